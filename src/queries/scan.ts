// Walks through runs or signals, oldest first, for pruning and the bulk commands. Each query continues after the last
// row of the one before. The ids come in batches that are bounded in rows and in the bytes that their records hold, so
// a caller can load a whole batch into memory.
import { and, or, type SQL, sql } from 'drizzle-orm'
import { newId } from '../base/ids.js'
import type { Db } from '../db/db.js'
import type { WorkflowStatus } from '../types/records.js'
import { bytesOf, type Fitted, fitting, listSize } from './page-size.js'
import { comparedTo, OLDEST_FIRST, type PageQuery, type Position, pageWindow } from './paging.js'
import { type RunFilter, runMatches } from './runs-sql.js'
import { type SignalFilter, signalMatches } from './signal-lists.js'
import { splitByWorkflow } from './workflow-filter.js'

const BATCH_SIZE = listSize(200)
/** An estimate of what one step costs to read or delete, apart from its result. */
const STEP_BYTES = 1000

export type Span = Pick<PageQuery, 'from' | 'to'>

/**
 * Runs a query with sorting discouraged, so that it reads an index in order. The planner might otherwise sort all the
 * remaining rows for every batch. `maySort` is for a filter on a resource, a key or ids, whose rows are few enough to sort.
 */
export function inIndexOrder<Found>(db: Db, query: SQL, maySort = false): Promise<Found[]> {
  return db.transaction(async (tx) => {
    if (!maySort) await tx.rows(sql`set local enable_sort = off`)
    return tx.rows<Found>(query)
  })
}

/**
 * A subquery for the next runs after a position. Each status is read as its own range of the index, and they are
 * merged.
 */
export function nextRuns(
  db: Db,
  filter: RunFilter,
  after: Position | undefined,
  limit: number,
  also?: SQL,
): SQL {
  const { runs } = db.t
  const order = sql.raw(`order by created_at, id limit ${limit}`)
  const where = and(
    runMatches(db, { ...filter, status: undefined }),
    pageWindow(runs, filter),
    comparedTo(runs, '>', after),
    also,
  )
  const range = (status?: WorkflowStatus): SQL =>
    sql`(select * from ${runs} where ${where ?? sql`true`} ${sql.raw(status ? `and status = '${status}'` : '')} ${order})`
  return sql`(select * from (${sql.join(filter.status?.map(range) ?? [range()], sql` union all `)}) ranges ${order})`
}

/** `rows` gives the query for the rows after a position, and `bytes` the size of one of them. */
async function* batches(
  db: Db,
  rows: (after?: Position) => SQL,
  bytes: SQL,
  maySort: boolean,
): AsyncGenerator<string[]> {
  for (let after: Position | undefined; ; ) {
    const batch: Fitted<Position>[] = await inIndexOrder(
      db,
      sql`select id, created_at as "createdAt", "hasMore"
        from ${fitting(rows(after), OLDEST_FIRST, bytes, BATCH_SIZE)} batch order by place`,
      maySort,
    )
    if (batch.length > 0) yield batch.map(({ id }) => id)
    if (!batch[0]?.hasMore) return
    after = batch.at(-1)
  }
}

/**
 * An estimate of what a run `r` costs to load or delete. The column `memory` holds its state, with counters of its
 * steps and results. Logs and values are only ever deleted in bulk, so their stored size is what counts. The runs of a
 * batch share their workflow versions, so only the first run of each is charged for it.
 */
function runBytes({ t }: Db): SQL {
  return sql`${bytesOf('memory', 'error', 'output')}
    + (memory ->> 'resultBytes')::int8 + coalesce((memory ->> 'callBytes')::int8, 0)
    + (memory ->> 'steps')::int8 * ${sql.raw(String(STEP_BYTES))}
    + coalesce((select octet_length(payload::text) from ${t.triggers} where id = r.trigger_id), 0)
    + coalesce((select octet_length(spec::text) from ${t.versions}
      where r.is_first_of_version and definition_id = r.definition_id and version = r.definition_version), 0)
    + (select coalesce(sum(octet_length(bytes)), 0) from ${t.artifacts} where run_id = r.id)
    + (select coalesce(sum(200 + pg_column_size(message) + coalesce(pg_column_size(data), 0)), 0) from ${t.logs} where run_id = r.id)
    + (select coalesce(sum(pg_column_size(value)), 0) from ${t.values} where run_id = r.id)`
}

export interface RunScan extends RunFilter {
  /** Leaves out children. */
  topLevel?: boolean
  /** Adds the runs that a restart begins during the walk, in the place of one that existed. */
  withRestarts?: boolean
  /** A further condition on a run's row. */
  where?: SQL
}

/** Narrows the filter to those of `statuses` that it already allows. */
export function among(filter: RunScan, statuses: WorkflowStatus[]): RunScan {
  return { ...filter, status: statuses.filter((status) => filter.status?.includes(status) ?? true) }
}

/** The ids of the matching runs that existed when the walk began. */
export async function* scanRuns(db: Db, filter: RunScan): AsyncGenerator<string[]> {
  if (filter.status?.length === 0) return
  const { runs } = db.t
  const end = { createdAt: await db.readClock(), id: newId('run') }
  const existed = or(
    comparedTo(runs, '<=', end),
    filter.withRestarts ? sql`first_run_id is not null` : undefined,
  )
  const also = and(existed, filter.topLevel ? sql`parent_run_id is null` : undefined, filter.where)
  for (const each of await splitByWorkflow(db, filter)) {
    const rows = (
      after?: Position,
    ): SQL => sql`with next as materialized ${nextRuns(db, each, after, BATCH_SIZE.limit + 1, also)}
    select *, row_number() over (partition by definition_id, definition_version ${OLDEST_FIRST}) = 1 as is_first_of_version
    from next`
    yield* batches(
      db,
      rows,
      runBytes(db),
      (filter.resourceId ?? filter.uniqueKey ?? filter.ids) !== undefined,
    )
  }
}

/** The ids of the matching signals that existed when the walk began. */
export async function* scanSignals(db: Db, filter: SignalFilter & Span): AsyncGenerator<string[]> {
  const { triggers } = db.t
  const end = { createdAt: await db.readClock(), id: newId('trg') }
  const where = and(signalMatches(db, filter), pageWindow(triggers, filter), comparedTo(triggers, '<=', end))
  const rows = (after?: Position): SQL =>
    sql`select * from ${triggers} where ${and(where, comparedTo(triggers, '>', after))}`
  yield* batches(db, rows, bytesOf('payload'), filter.resourceId !== undefined)
}
