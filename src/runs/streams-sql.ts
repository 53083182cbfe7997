// The statements that read a run's streams. `retractions.ts` describes what they read.
import { type SQL, sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import type { Db } from '../db/db.js'
import { list } from '../db/rowset.js'
import { milliseconds } from '../db/sql-terms.js'
import { fitting, type PageSize } from '../queries/page-size.js'
import { holdsClaim, writersInDoubt } from './retractions.js'

/**
 * A run can end while a handler that was told to stop is still running. Its streams stay open this long for that
 * handler's outcome, which decides whether its values stand.
 */
const STOPPED_WRITER_MS = 2000
const PAGE_SIZE: PageSize = { limit: 1000, bytes: 256 * 1024 }
/** Stands in for a value's id and writer. */
const VALUE_BYTES = 64
const STREAMS_LISTED = 100

/** How the streams of a run stand. */
interface StreamsHead {
  tenantId: string
  /** The last position that any of them has. */
  position: number
  /** Some writer has ended, and has been neither confirmed nor retracted. */
  needsReview: boolean
  /** The run and its clean-up have ended, and nothing more is waited for. */
  isOver: boolean
}

/** The `StreamsHead` of some runs. The column `memory` holds a run's state. */
function heads(db: Db, which: SQL): SQL {
  return sql`select id, tenant_id as "tenantId", coalesce((select position from ${db.t.streams} where run_id = r.id), 0) as position,
      has_ended is true as "needsReview",
      memory ->> 'phase' = 'done' and (has_ended is null
        or not has_ended and updated_at <= ${db.now} - ${milliseconds(STOPPED_WRITER_MS)}) as "isOver"
    from ${db.t.runs} r,
      lateral (select bool_or(is_void or not ${holdsClaim(db)}) as has_ended from ${writersInDoubt(db)}) writers
    where ${which}`
}

/** As `readMarks`, for streams. A run that needs a review gets no mark, and so counts as changed until it has had one. */
export async function readStreamMarks(db: Db, runIds: string[]): Promise<Map<string, string>> {
  const rows = await db.rows<StreamsHead & { id: string }>(heads(db, sql`id = any(${list('text', runIds)})`))
  return new Map(
    rows.filter((row) => !row.needsReview).map(({ id, position, isOver }) => [id, `${position} ${isOver}`]),
  )
}

/** `values` is null for a retraction. */
type Chunk = [position: number, writer: string, values: unknown[] | null]

/** The position of a retraction, and that of the first value which it has replaced. */
type Gap = [since: number, retractedAt: number]

export interface StreamPage extends StreamsHead {
  chunks: Json<Chunk[]>
  /** The page holds all that the stream has up to this position. */
  through: number
  /** The retracted writers whose first value would have been in this page, in that order. */
  gaps: Gap[]
}

/** Reads one stream's next chunks after a position, and how the run's streams stand, from one snapshot. */
export async function readStreamPage(
  db: Db,
  runId: string,
  name: string,
  after: number,
): Promise<StreamPage | undefined> {
  const ofStream = sql`${db.t.streamChunks} where run_id = ${runId} and name = ${name}`
  const bytes = sql`bytes + case when items is null then 1 else position - since + 1 end * ${VALUE_BYTES}`
  const page = fitting(
    sql`select * from ${ofStream} and position > ${after}`,
    sql`order by position`,
    bytes,
    PAGE_SIZE,
  )
  const [row] = await db.rows<StreamPage>(sql`
    select head.*, chunks, through,
      to_json(array(select json_build_array(since, position) from ${ofStream}
        and items is null and since > ${after} and since <= through order by since)) as gaps
    from (${heads(db, sql`id = ${runId}`)}) head, lateral (
      select coalesce(jsonb_agg(jsonb_build_array(c.position, writer, items::jsonb) order by place), '[]') as chunks,
        case when bool_or("hasMore") then max(c.position) else head.position end as through
      from ${page} c) found`)
  return row
}

/**
 * The first streams by name that have values in a run, or values of one step. The ids of a step's writers begin with
 * its own and a dot, and `/` is the character after that.
 */
export function readStreamNames(db: Db, runId: string, stepId?: string): Promise<{ name: string }[]> {
  const ofStep = stepId === undefined ? sql`true` : sql`writer > ${`${stepId}.`} and writer < ${`${stepId}/`}`
  return db.rows(sql`select distinct name from ${db.t.streamChunks}
    where run_id = ${runId} and ${ofStep} and items is not null order by name limit ${STREAMS_LISTED}`)
}
