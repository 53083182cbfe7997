// What readers were given of a run's stream. A handler streams `{ step, call, n }`, where `call` is random and `n` counts
// from 0, and returns `call` with the count in its result. So the steps' results tell which calls' values must be left standing.
import { type Objection, type RunRecord, retriesOf } from './record.js'

interface Entry {
  writer: string
  value?: { step: string; call: string; n: number }
  retracted?: true
}

/** Applies the entries in their order as an application would, and returns the calls that stand with their counts. */
function replay(entries: Entry[], object: (message: string) => void) {
  const standing = new Map<string, { step: string; call: string; count: number }>()
  const retracted = new Set<string>()
  for (const { writer, value } of entries) {
    if (!value) {
      if (!standing.delete(writer)) object(`got a retraction of ${writer}, of which it had nothing`)
      retracted.add(writer)
      continue
    }
    const { step, call, n } = value
    const had = standing.get(writer) ?? { step, call, count: 0 }
    standing.set(writer, had)
    if (retracted.has(writer)) object(`got a value of ${writer} after its retraction`)
    if (call !== had.call) object(`got the values of two calls from ${writer}`)
    if (n !== had.count++) object(`got value ${n} of ${writer} in the place of ${had.count - 1}`)
    if ([...standing.values()].some((other) => other !== had && other.step === step))
      object(`had two attempts of ${step} at once`)
  }
  return [...standing.values()].map(({ call, count }) => `${call} × ${count}`).sort()
}

/** No reader sees a value twice or misses one, and each ends up with just the output of the successes that count. */
export function checkStreams(
  record: RunRecord,
  readers: Record<'live' | 'late', Entry[]>,
  object: Objection,
) {
  const isEarlierFinally = (path: string) =>
    path.startsWith('f') && !path.startsWith(`f${retriesOf(record)}.`)
  const expected = record.steps
    .filter(
      ({ path, status, isSetAside }) => status === 'completed' && !isSetAside && !isEarlierFinally(path),
    )
    .flatMap(({ type, result }) => (type === 'action' && result?.streamed) || [])
    .map(({ call, count }) => `${call} × ${count}`)
    .sort()
  for (const [reader, entries] of Object.entries(readers)) {
    const found = replay(entries, (message) => object('stream', `the ${reader} reader ${message}`))
    if (`${found}` !== `${expected}`)
      object('stream', `the ${reader} reader was left with [${found}], not [${expected}]`)
  }
  if (readers.late.some(({ retracted }) => retracted)) object('stream', 'the late reader got a retraction')
}
