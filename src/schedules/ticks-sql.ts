// The statements of a round of ticks (see `ticks.ts`). Two tables hold schedules: `schedules`, and `definitions` for
// a workflow's own. They have the columns for ticks in common, with the same indexes, so one statement serves either.
import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { list, rowset } from '../db/rowset.js'
import { fromEpoch, milliseconds, timestamp } from '../db/sql-terms.js'
import { MISSED_AFTER_MS } from '../definition/cron/timing.js'

export type ScheduleTable = 'definitions' | 'schedules'

/**
 * Notes that a round begins. Gives the time, and since when some worker has been firing ticks with no break long
 * enough to miss one. The commit does not wait for the disk: a crash of the server is such a break, or near enough.
 */
export async function beginRound(db: Db): Promise<{ now: number; busySince: number }> {
  const [round] = await db.hot<{ now: number; busySince: number }>(sql`
    insert into ${db.t.ticker} as k (id, busy_since, last_round_at)
    select true, now, now from (select ${db.now} as now, set_config('synchronous_commit', 'off', true) offset 0) clock
    on conflict (id) do update set last_round_at = excluded.last_round_at, busy_since = case
      when k.last_round_at > excluded.last_round_at - ${milliseconds(MISSED_AFTER_MS)} then least(k.busy_since, excluded.busy_since)
      else excluded.busy_since end
    returning last_round_at as now, busy_since as "busySince"`)
  return round as { now: number; busySince: number }
}

async function lockIds(tx: Db, select: SQL): Promise<string[]> {
  return (await tx.hot<{ id: string }>(sql`${select} for update skip locked`)).map(({ id }) => id)
}

/** Locks the schedules that have been due for longest. Like the next three, it skips those that another worker holds. */
export function lockOldest(tx: Db, table: ScheduleTable, now: number, limit: number): Promise<string[]> {
  return lockIds(
    tx,
    sql`select id from ${tx.t[table]} where next_tick_at <= ${timestamp(now)} order by next_tick_at limit ${limit}`,
  )
}

/** Locks the schedules that fell due last, and no earlier than `after`. */
export function lockNewest(
  tx: Db,
  table: ScheduleTable,
  { after, now }: { after: number; now: number },
  limit: number,
): Promise<string[]> {
  return lockIds(
    tx,
    sql`select id from ${tx.t[table]} where next_tick_at > ${timestamp(after)} and next_tick_at <= ${timestamp(now)}
      order by next_tick_at desc limit ${limit}`,
  )
}

/** The due rows. The time comes from a subquery, so that the planner cannot conclude from old statistics that few are due, and sort them all. */
function dueIn({ t }: Db, table: ScheduleTable, now: number): SQL {
  return sql`from ${t[table]} where next_tick_at <= (select ${timestamp(now)})`
}

/** Locks the due schedules that tick most often. */
export function lockFrequent(tx: Db, table: ScheduleTable, now: number, limit: number): Promise<string[]> {
  return lockIds(
    tx,
    sql`select id ${dueIn(tx, table, now)} and tick_gap_ms is not null order by tick_gap_ms, next_tick_at limit ${limit}`,
  )
}

/**
 * Finds the next `tenants` tenants after `cursor` that have a schedule due, and locks an equal share of `limit`
 * schedules of each. Gives the cursor to go on from, which is `''` after the last tenant.
 *
 * `= any(array[…])` stands for `=`, with which the planner might take the order from the index on the time alone, and
 * pass over all of another tenant's schedules.
 */
export async function lockInTurn(
  tx: Db,
  table: ScheduleTable,
  { cursor, now }: { cursor: string; now: number },
  { tenants, limit }: { tenants: number; limit: number },
): Promise<{ ids: string[]; cursor: string }> {
  const due = dueIn(tx, table, now)
  const inOrder = sql`order by tenant_id, next_tick_at`
  const [taken] = await tx.hot<{ ids: string[]; cursor: string }>(sql`with recursive walk as (
      select ${cursor}::text collate "C" as tenant, 0 as n
      union all
      select (select tenant_id ${due} and tenant_id > tenant ${inOrder} limit 1), n + 1 from walk where tenant is not null and n < ${tenants}
    ), turns as (select tenant from walk where n > 0 and tenant is not null)
    select coalesce((select tenant from walk where n = ${tenants}), '') as cursor, to_json(array(
      select id from turns, lateral (select id ${due} and tenant_id = any(array[tenant]) ${inOrder}
        limit ${limit} / (select count(*) from turns) for update skip locked) s)) as ids`)
  return taken as { ids: string[]; cursor: string }
}

/** Where a schedule goes on from. */
export interface Move {
  id: string
  nextTickAt: number | null
  /** The workflow that it now means. */
  definitionId: string
}

/** The update finds its rows by `= any` and its values by a subquery. With a join, the planner could choose to scan the table. */
export async function moveOn(tx: Db, table: ScheduleTable, moves: Move[]): Promise<void> {
  if (moves.length === 0) return
  const own = sql`from ${rowset('v', moves, {
    id: ['text', ({ id }) => id],
    at: ['int8', ({ nextTickAt }) => nextTickAt],
    definition_id: ['text', ({ definitionId }) => definitionId],
  })} where v.id = s.id`
  const next = fromEpoch('v.at')
  const gap = sql`coalesce(nullif(extract(epoch from ${next} - s.next_tick_at) * 1000, 0), s.tick_gap_ms)`
  const changes =
    table === 'schedules'
      ? sql`(next_tick_at, tick_gap_ms, definition_id) = (select ${next}, ${gap}, v.definition_id ${own})`
      : sql`(next_tick_at, tick_gap_ms) = (select ${next}, ${gap} ${own})`
  await tx.hot(
    sql`update ${tx.t[table]} s set ${changes} where id = any(${list(
      'text',
      moves.map(({ id }) => id),
    )})`,
  )
}
