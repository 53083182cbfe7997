// Follows a run's timeline live, for `watchRun` and the HTTP event stream. A follower reads the entries after its
// bookmark, sleeps until `Watchers` reports a change, and reads again. It reads one small page at a time, and only when
// its caller asks for more, so a caller who has stopped reading holds little memory. `streams.ts` follows
// a stream with the same loop.
import { abortSignal, options, parseArgument } from '../base/arguments.js'
import { notFound } from '../base/errors.js'
import { Wakeup } from '../base/timing.js'
import { isOutage } from '../db/errors.js'
import type { PageSize } from '../queries/page-size.js'
import { lookupId } from '../queries/parse.js'
import type { RunTimelineEntry } from '../types/records.js'
import { Bookmark } from './bookmark.js'
import { entryView, readEntries, readHead } from './timeline.js'
import type { Subject, Watchers } from './watchers.js'

const UPDATE_SIZE: PageSize = { limit: 1000, bytes: 256 * 1024 }
const OUTAGE_PAUSE_MS = 500

const watchOptions = options({ abortSignal }).partial()

export interface FollowOptions {
  tenantId?: string
  /** The id of the last event that the caller has, or the cursor of a page of the timeline. */
  after?: string
  abortSignal?: AbortSignal
}

/** The new entries that one read of a run has found. */
export interface Update<Entry> {
  /** `entry` makes the caller's own copy. */
  entries: { entry(): Entry; eventId: string }[]
  /** The run has more entries already. */
  hasMore: boolean
  /** The run and its clean-up have ended, and it has no more entries. */
  isLast: boolean
}

async function readUpdate(
  watchers: Watchers,
  runId: string,
  tenantId: string | undefined,
  bookmark: Bookmark,
): Promise<Update<RunTimelineEntry> | undefined> {
  const from = bookmark.nextFrom
  const tail = from === undefined ? undefined : { from, size: UPDATE_SIZE }
  const head = await watchers.read(`${from} ${runId}`, (db) => readHead(db, runId, tail))
  if (!head || head.tenantId !== (tenantId ?? head.tenantId)) return undefined
  const stretch = bookmark.stretch(runId, head)
  const { place } = bookmark
  const page =
    head.tail ??
    (await watchers.read(JSON.stringify([stretch, place]), (db) =>
      readEntries(db, stretch, place, UPDATE_SIZE),
    ))
  const entries = Array.from(bookmark.undelivered(page), (entry) => ({
    entry: () => entryView(runId, entry),
    eventId: bookmark.eventId,
  }))
  const hasMore = !bookmark.hasReached(head)
  return { entries, hasMore, isLast: head.isDone && !hasMore }
}

/**
 * Yields a first update without waiting for the run, even if it has no entries, and then one whenever there are new
 * entries. A database outage before the first update throws. Later reads are repeated until the outage ends.
 */
export async function* follow<Entry>(
  watchers: Watchers,
  subject: Subject,
  id: unknown,
  read: () => Promise<Update<Entry> | undefined>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Update<Entry>, void> {
  const wakeup = new Wakeup()
  const wake = (): void => wakeup.wake()
  const stopListening = watchers.onChange(subject, lookupId(id), wake)
  signal?.addEventListener('abort', wake)
  try {
    for (let isFirst = true; !signal?.aborted; ) {
      const update = await read().catch((error) => {
        if (isFirst || !isOutage(error)) throw error
        return 'outage' as const
      })
      if (!update) throw notFound('run', id)
      if (update === 'outage') {
        await wakeup.sleep(OUTAGE_PAUSE_MS)
        continue
      }
      if (update.entries.length > 0 || (isFirst && !update.hasMore)) {
        isFirst = false
        yield update
      }
      if (update.isLast) return
      if (!update.hasMore) await wakeup.sleep()
    }
  } finally {
    stopListening()
    signal?.removeEventListener('abort', wake)
  }
}

/** Yields the entries of these updates one by one, and none after the signal has fired. */
export async function* entriesOf<Entry>(
  updates: AsyncIterable<Update<Entry>>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Entry, void> {
  for await (const { entries } of updates) {
    for (const { entry } of entries) {
      if (signal?.aborted) return
      yield entry()
    }
  }
}

export async function* followRun(
  watchers: Watchers,
  id: unknown,
  { tenantId, after, abortSignal: signal }: FollowOptions,
): AsyncGenerator<Update<RunTimelineEntry>, void> {
  const runId = lookupId(id)
  const bookmark = Bookmark.ofEventId(after)
  yield* follow(watchers, 'timeline', id, () => readUpdate(watchers, runId, tenantId, bookmark), signal)
}

/** Implements `watchRun`. It ends once the run and its clean-up have ended, or when the caller aborts. */
export async function* watchTimeline(
  watchers: Watchers,
  id: unknown,
  given: unknown,
  tenantId?: string,
): AsyncGenerator<RunTimelineEntry> {
  const { abortSignal: signal } = parseArgument(watchOptions, given ?? {})
  yield* entriesOf(followRun(watchers, id, { tenantId, abortSignal: signal }), signal)
}
