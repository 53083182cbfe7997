import { notFound } from '../base/errors.js'
import { stepRunId } from '../base/ids.js'
import type { RunTimelineEntry } from '../base/records.js'
import { Bell } from '../base/timing.js'
import { abortSignal, options, parseArgument } from '../definition/arguments.js'
import type { StoredEntry } from '../flow/changes.js'
import { placeOf } from '../flow/paths.js'
import { isOutage } from '../store/faults.js'
import { type HistoryRow, type LogBody, readHistory } from '../store/history.js'
import { lookupId } from './queries.js'
import type { Runtime } from './runtime.js'

const WATCH_POLL_MS = 200

const watchOptions = options({ abortSignal }).partial()

interface Placed extends StoredEntry {
  at: number
  revision: number
  /** Within a revision, starts come first, then logs, and then what the transition did. */
  rank: number
  tieBreak: string
}

function entriesOf({ source, revision, at, body, key }: HistoryRow): Placed[] {
  switch (source) {
    case 'run':
      return []
    case 'history':
      return (body.copy() as StoredEntry[]).map((entry) => ({
        ...entry,
        at: entry.at ?? at,
        revision,
        rank: entry.at ? 0 : 2,
        tieBreak: '',
      }))
    case 'log': {
      const { step, ...detail } = body.copy() as LogBody
      return [{ type: 'log', step, detail, at, revision, rank: 1, tieBreak: key ?? '' }]
    }
    case 'live': {
      const [seq, name, type, attempt] = body.shared as [number, string, string, number]
      const step: StoredEntry['step'] = [seq, placeOf(key ?? '').index, name, type]
      return [
        {
          type: 'step_started',
          step,
          detail: { attempt },
          at,
          revision: Number.MAX_SAFE_INTEGER,
          rank: 0,
          tieBreak: '',
        },
      ]
    }
  }
}

function inCausalOrder(a: Placed, b: Placed): number {
  return (
    a.at - b.at ||
    a.revision - b.revision ||
    a.rank - b.rank ||
    Number(a.tieBreak > b.tieBreak) - Number(a.tieBreak < b.tieBreak)
  )
}

function entryView(runId: string, { type, step, detail, at }: Placed): RunTimelineEntry {
  return {
    timestamp: new Date(at),
    type,
    ...(detail && { detail }),
    ...(step && {
      stepRunId: stepRunId(runId, step[0]),
      stepIndex: step[1],
      stepName: step[2],
      stepType: step[3],
    }),
  }
}

interface Reading {
  entries: Placed[]
  revision: number
  done: boolean
}

async function read(
  { database }: Runtime,
  runId: string,
  tenantId: string | undefined,
  afterRevision: number,
): Promise<Reading | undefined> {
  const rows = await readHistory(await database.open(), runId, afterRevision)
  const run = rows.find(({ source }) => source === 'run')
  const body = run?.body.shared as { tenantId: string; done: boolean }
  if (!run || body.tenantId !== (tenantId ?? body.tenantId)) return undefined
  return { entries: rows.flatMap(entriesOf).sort(inCausalOrder), revision: run.revision, done: body.done }
}

export async function readTimeline(
  runtime: Runtime,
  id: unknown,
  tenantId?: string,
): Promise<RunTimelineEntry[]> {
  const runId = lookupId(id)
  return (await read(runtime, runId, tenantId, 0))?.entries.map((entry) => entryView(runId, entry)) ?? []
}

/** Ends when the run and its clean-up have, or when it is aborted. */
export async function* watchTimeline(
  runtime: Runtime,
  id: unknown,
  given: unknown,
  tenantId?: string,
): AsyncGenerator<RunTimelineEntry> {
  const runId = lookupId(id)
  const { abortSignal: signal } = parseArgument(watchOptions, given ?? {})
  const bell = new Bell()
  const ring = (): void => bell.ring()
  const stopListening = runtime.endings.onChange(runId, ring)
  signal?.addEventListener('abort', ring)
  // A start is seen first on its task, and again once a transition has recorded it.
  const liveStarts = new Set<string>()
  let revision = 0
  try {
    while (!signal?.aborted) {
      const reading = await read(runtime, runId, tenantId, revision).catch((error): Reading => {
        if (revision === 0 || !isOutage(error)) throw error
        return { entries: [], revision, done: false }
      })
      if (!reading) throw notFound('run', id)
      for (const entry of reading.entries) {
        const start = entry.rank === 0 ? `${entry.step?.[0]}@${entry.at}` : ''
        const isSeen = liveStarts.has(start)
        if (entry.revision > reading.revision) liveStarts.add(start)
        else liveStarts.delete(start)
        if (!isSeen) yield entryView(runId, entry)
        if (signal?.aborted) return
      }
      if (reading.done) return
      revision = reading.revision
      await bell.sleep(WATCH_POLL_MS)
    }
  } finally {
    stopListening()
    signal?.removeEventListener('abort', ring)
  }
}
