// Follows one of a run's streams, for `readStream` and the HTTP API, in the way that `follow.ts` follows a timeline.
import { abortSignal, name, options, parseArgument, text } from '../base/arguments.js'
import { lookupId } from '../queries/parse.js'
import { DEFAULT_STREAM, type StreamEntry } from '../types/records.js'
import { entriesOf, type FollowOptions, follow, type Update } from './follow.js'
import { reviewWriters } from './retractions.js'
import { StreamCursor } from './stream-cursor.js'
import { readStreamPage, type StreamPage } from './streams-sql.js'
import type { Watchers } from './watchers.js'

const readOptions = options({ name, after: text, abortSignal }).partial()

export interface StreamOptions extends FollowOptions {
  name: string
  /** What an error calls `after`. */
  afterField?: string
}

async function readUpdate(
  watchers: Watchers,
  runId: string,
  { name: streamName, tenantId }: StreamOptions,
  cursor: StreamCursor,
): Promise<Update<StreamEntry> | undefined> {
  const { position } = cursor
  const readPage = (): Promise<StreamPage | undefined> =>
    watchers.read(JSON.stringify(['stream', runId, streamName, position]), (db) =>
      readStreamPage(db, runId, streamName, position),
    )
  let page = await readPage()
  if (!page || page.tenantId !== (tenantId ?? page.tenantId)) return undefined
  if (page.needsReview) {
    await watchers.read(`review ${runId}`, (db) => reviewWriters(db, runId))
    page = await readPage()
    if (!page) return undefined
  }
  const entries = cursor.take(page).map((entry) => ({ entry: () => entry, eventId: entry.id }))
  const hasMore = page.through < page.position
  return { entries, hasMore, isLast: page.isOver && !hasMore }
}

/** As `followRun`, for a stream. */
export async function* followStream(
  watchers: Watchers,
  id: unknown,
  given: StreamOptions,
): AsyncGenerator<Update<StreamEntry>, void> {
  parseArgument(name, given.name, ['name'])
  const cursor = new StreamCursor(given.after, given.afterField)
  const read = (): ReturnType<typeof readUpdate> => readUpdate(watchers, lookupId(id), given, cursor)
  yield* follow(watchers, 'streams', id, read, given.abortSignal)
}

/** Implements `readStream`. It ends once the run and its clean-up have ended, or when the caller aborts. */
export async function* readStream(
  watchers: Watchers,
  id: unknown,
  given: unknown,
  tenantId?: string,
): AsyncGenerator<StreamEntry, void> {
  const parsed = parseArgument(readOptions, given ?? {})
  const updates = followStream(watchers, id, { ...parsed, name: parsed.name ?? DEFAULT_STREAM, tenantId })
  yield* entriesOf(updates, parsed.abortSignal)
}
