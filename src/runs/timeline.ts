// Builds a run's timeline, a page at a time, from three sources: the history rows that transitions write, the logs of
// handlers, and the tasks that are running. A claim writes a step's start only to its task, and the history records it
// with a later transition, so until then the start is read from the task. The entries are merged in order of time.
//
// The history is stored in order of revision, which is nearly the order of time: only a start can be recorded after
// entries that followed it. So a page reads the history until it is full, and then on for the longest such lag.
// A short timeline, or the little that is new to a follower, needs none of that and is read in one statement.
import { stepRunId } from '../base/ids.js'
import { Json } from '../base/json.js'
import type { Db } from '../db/db.js'
import type { Row } from '../db/schema/index.js'
import { placeOf } from '../interpreter/paths.js'
import type { StoredEntry } from '../interpreter/stored.js'
import { listLogs } from '../queries/details-sql.js'
import type { PageSize } from '../queries/page-size.js'
import type { RunTimelineEntry } from '../types/records.js'
import { type HeadRow, type Revisions, readHeadRow, readHistory, readLag, type Tail } from './timeline-sql.js'

/** The order of entries within one time and revision. */
export const RANK = { start: 0, log: 1, transition: 2 } as const
/** The revision of a start that is only on its task. */
export const UNRECORDED = Number.MAX_SAFE_INTEGER
/** Stands in for what `entryView` adds to a stored entry. */
const VIEW_BYTES = 150

/** The fields that a timeline is sorted by. No two entries of a run have the same. */
export interface EntryKey {
  at: number
  revision: number
  rank: number
  /** A log's id, an entry's place in its history row, or the number of a running step. */
  tieBreak: string
}

export interface OrderedEntry extends EntryKey {
  /** The number of its step. */
  seq: number | undefined
  /** It stays text until it is delivered, since parsed JSON can take twenty times the memory. */
  stored: Json<StoredEntry>
}

function inCausalOrder(a: EntryKey, b: EntryKey): number {
  return (
    a.at - b.at ||
    a.revision - b.revision ||
    a.rank - b.rank ||
    Number(a.tieBreak > b.tieBreak) - Number(a.tieBreak < b.tieBreak)
  )
}

function ordered(entry: StoredEntry, { at, revision, rank, tieBreak }: EntryKey): OrderedEntry {
  return { at, revision, rank, tieBreak, seq: entry.step?.[0], stored: new Json(JSON.stringify(entry)) }
}

/** Pads a number, so that it sorts as text. */
function sortable(number: number): string {
  return String(number).padStart(9, '0')
}

function fromHistory(revision: number, at: number, entries: StoredEntry[]): OrderedEntry[] {
  return entries.map((entry, n) =>
    ordered(entry, {
      at: entry.at ?? at,
      revision,
      rank: entry.at ? RANK.start : RANK.transition,
      tieBreak: sortable(n),
    }),
  )
}

function fromLog({
  id,
  revision,
  createdAt,
  stepSeq,
  step,
  level,
  message,
  data,
}: Row<'logs'>): OrderedEntry {
  const detail = `{${data ? `"data":${data.text},` : ''}"level":${JSON.stringify(level)},"message":${message.text}}`
  const stored = new Json<StoredEntry>(`{"type":"log","step":${step.text},"detail":${detail}}`)
  return { at: createdAt, revision, rank: RANK.log, tieBreak: id, seq: stepSeq, stored }
}

export function entryView(runId: string, { at, stored }: OrderedEntry): RunTimelineEntry {
  const { type, step, detail, errorDetails } = stored.copy()
  return {
    timestamp: new Date(at),
    type,
    ...(detail && { detail: errorDetails ? { ...detail, details: errorDetails } : detail }),
    ...(step && {
      stepRunId: stepRunId(runId, step[0]),
      stepIndex: step[1],
      stepName: step[2],
      stepType: step[3],
    }),
  }
}

/** How far a run's timeline goes at one moment. */
export interface Head extends Omit<HeadRow, 'starts' | 'history' | 'logs'> {
  starts: OrderedEntry[]
  /** The tail that was asked for, merged with `starts`, if that is just one page. */
  tail: EntryPage | undefined
}

export async function readHead(db: Db, runId: string, tail?: Tail): Promise<Head | undefined> {
  const row = await readHeadRow(db, runId, tail)
  if (!row) return undefined
  const starts = row.starts
    .copy()
    .map(([at, path, seq, name, type, attempt]) =>
      ordered(
        { type: 'step_started', step: [seq, placeOf(path).index, name, type], detail: { attempt } },
        { at, revision: UNRECORDED, rank: RANK.start, tieBreak: sortable(seq) },
      ),
    )
  const { history, logs, ...head } = row
  if (!tail || !history || !logs) return { ...head, starts, tail: undefined }
  const page = new Earliest(undefined, tail.size)
  page.offer([
    ...starts,
    ...history.copy().flatMap((stored) => fromHistory(...stored)),
    ...logs
      .copy()
      .map(([revision, at, tieBreak, entry]) => ordered(entry, { at, revision, rank: RANK.log, tieBreak })),
  ])
  return { ...head, starts, tail: page.edge ? undefined : { entries: page.entries, next: undefined } }
}

/** The entries of some revisions, and the unrecorded starts to merge with them. */
export interface Stretch extends Revisions, Pick<Head, 'starts' | 'hasLogs'> {}

/** Where the next page of a stretch begins. */
export interface Place {
  /** The last entry of the page before. */
  after: EntryKey
  /** The history up to this revision has no later entry. */
  floor: number
  /** See `readLag`. It is measured at most once for a stretch. */
  lagMs: number | undefined
}

const PLACE_FORMAT = /^(\d{1,13})-(\d{1,16})-([012])-([0-9a-z_]{1,30})-(\d{1,9})-(\d{0,13})$/

export function formatPlace({ after, floor, lagMs }: Place): string {
  return [after.at, after.revision, after.rank, after.tieBreak, floor, lagMs].join('-')
}

export function parsePlace(text: string): Place | undefined {
  const [, at, revision, rank, tieBreak, floor, lagMs] = PLACE_FORMAT.exec(text) ?? []
  if (tieBreak === undefined) return undefined
  const after = { at: Number(at), revision: Number(revision), rank: Number(rank), tieBreak }
  return { after, floor: Number(floor), lagMs: lagMs ? Number(lagMs) : undefined }
}

export interface EntryPage {
  entries: OrderedEntry[]
  next: Place | undefined
}

/** Keeps the earliest entries after a key that fit a page, out of all that it is offered. */
class Earliest {
  entries: OrderedEntry[] = []
  /** The page's last entry, once others are known to follow it. Nothing after it can join the page. */
  edge: OrderedEntry | undefined
  /** The lowest revision in the history that has an entry after the page. */
  firstLeftOut = UNRECORDED
  readonly #after: EntryKey | undefined
  readonly #size: PageSize

  constructor(after: EntryKey | undefined, size: PageSize) {
    this.#after = after
    this.#size = size
  }

  /** `isPrefix` says that the entries are in order, and that their source has later ones which are not offered. */
  offer(offered: OrderedEntry[], isPrefix = false): void {
    const last = isPrefix ? offered.at(-1) : undefined
    if (last && (!this.edge || inCausalOrder(last, this.edge) < 0)) this.edge = last
    const later = offered.filter((entry) => !this.#after || inCausalOrder(entry, this.#after) > 0)
    const all = [...this.entries, ...later].sort(inCausalOrder)
    let bytes = 0
    const cut = all.findIndex((entry, n) => {
      bytes += entry.stored.bytes + VIEW_BYTES
      const isFull = n === this.#size.limit || (n > 0 && bytes > this.#size.bytes)
      return isFull || (this.edge !== undefined && inCausalOrder(entry, this.edge) > 0)
    })
    this.entries = all
    if (cut < 0) return
    for (const { rank, revision } of all.splice(cut))
      if (rank !== RANK.log) this.firstLeftOut = Math.min(this.firstLeftOut, revision)
    this.edge = all.at(-1)
  }
}

/** The position among a run's logs that corresponds to an entry of any kind. Every log's id sorts before `~`. */
function amongLogs({
  at,
  revision,
  rank,
  tieBreak,
}: EntryKey): Pick<Row<'logs'>, 'createdAt' | 'revision' | 'id'> {
  const id = rank === RANK.log ? tieBreak : rank < RANK.log ? '' : '~'
  return { createdAt: at, revision, id }
}

/** Reads the page of a stretch that begins at `place`, or its first page. */
export async function readEntries(
  db: Db,
  stretch: Stretch,
  place: Place | undefined,
  size: PageSize,
): Promise<EntryPage> {
  const { runId, from, through } = stretch
  const page = new Earliest(place?.after, size)
  page.offer(stretch.starts)

  const floor = place?.floor ?? from
  let lagMs = place?.lagMs
  let readTo = floor
  // A row mostly has three entries. If the first read does not settle the page, later ones take more rows.
  for (let limit = Math.ceil(size.limit * 0.4) + 1; readTo < through; limit = Math.min(limit * 2, 2000)) {
    const rows = await readHistory(db, { runId, from: readTo, through }, { ...size, limit })
    page.offer(rows.flatMap((row) => fromHistory(row.revision, row.at, row.entries.copy())))
    const last = rows.at(-1)
    readTo = last?.hasMore ? last.revision : through
    if (!last?.hasMore || !page.edge) continue
    lagMs ??= await readLag(db, { runId, from: floor, through })
    const earliestUnread = { at: last.at - lagMs, revision: readTo + 1, rank: RANK.start, tieBreak: '' }
    if (inCausalOrder(earliestUnread, page.edge) > 0) break
  }
  if (stretch.hasLogs && from < through) {
    const after = place && amongLogs(place.after)
    const logs = await listLogs(db, { runId, after, until: page.edge?.at, revisions: stretch }, size)
    page.offer(logs.map(fromLog), logs[0]?.hasMore)
  }
  if (!page.edge) return { entries: page.entries, next: undefined }
  const { at, revision, rank, tieBreak } = page.edge
  const next = {
    after: { at, revision, rank, tieBreak },
    floor: Math.min(readTo, page.firstLeftOut - 1),
    lagMs,
  }
  return { entries: page.entries, next }
}
