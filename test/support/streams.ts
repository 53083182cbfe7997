import type { StreamEntry } from 'millrace'
import { onTestFinished } from 'vitest'
import { until } from './until.js'

export async function collect<Item>(items: AsyncIterable<Item>) {
  const all: Item[] = []
  for await (const item of items) all.push(item)
  return all
}

/** The values of some entries, with `'retracted'` for each retraction. */
export const shown = (entries: StreamEntry[]) =>
  entries.map((entry) => (entry.retracted ? 'retracted' : entry.value))

/** Reads a stream in the background, from an engine or a client, until it or the test ends. */
export function reader(source, runId: string, options = {}) {
  const entries: StreamEntry[] = []
  const stop = new AbortController()
  const done = (async () => {
    for await (const entry of source.readStream(runId, { ...options, abortSignal: stop.signal }))
      entries.push(entry)
    return entries
  })()
  onTestFinished(async () => {
    stop.abort()
    await done
  })
  return { entries, done, has: (value: unknown) => until(() => shown(entries).includes(value)) }
}
