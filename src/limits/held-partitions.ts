// The backlog is divided into partitions. Each queue has one, which needs no row of its own. A task that a step limit
// or a missing handler holds back moves to a held partition, so that it does not block the tasks behind it. A held
// partition has a row, with the limits that it waits for and the time at which a worker should next look at it.
// `dispatch/admitter.ts` uses these functions to admit only as many of its tasks as the limits have room for.
//
// In the SQL, `lane` is the stored name of a partition, and `gate` of the step limits that it waits for.
import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { jsonParameter, list, rowset } from '../db/rowset.js'
import { fromEpoch, milliseconds } from '../db/sql-terms.js'
import { coverSameSteps, opensAt, roomAt, type StepLimitState } from '../interpreter/step-limits.js'
import type { StepLimit } from '../interpreter/stored.js'
import { hasWaiting, runningCounts, stepLimitState } from './step-limits-sql.js'

export interface PartitionState {
  partition: string
  queue: string
  handler: string
  stepLimits: (StepLimit & StepLimitState)[]
  hasWaiting: boolean
  /** Tasks that have been admitted from it and have not started yet. */
  underWay: number
  now: number
}

/** Whether the worker `w` could run the tasks of the partition `l`. */
const SERVES = sql.raw('l.handler = any(w.handlers) and (w.queues is null or l.queue = any(w.queues))')

/**
 * The held partitions that a worker could run, as a table `l` and a `where` clause that the caller may extend. The
 * worker is read in a scalar subquery and not joined, so that the outer query stays a scan of one table.
 */
export function partitionsServedBy({ t }: Db, workerId: string): SQL {
  return sql`${t.partitions} l where (select ${SERVES} from ${t.workers} w where w.id = ${workerId})`
}

/**
 * Reads held partitions, with the current state of their step limits. `under_way` is `materialized` so that the
 * admitted tasks are read once, and not again for each partition.
 */
export function readPartitions(db: Db, partitions: string[]): Promise<PartitionState[]> {
  return db.hot(sql`with ${runningCounts(db)},
    under_way as materialized (select lane from ${db.t.tasks} where admitted_at is not null and started_at is null)
    select l.lane as partition, l.queue, l.handler, ${db.now} as now, ${hasWaiting(db, sql`l.lane`)} as "hasWaiting",
      (select count(*) from under_way u where u.lane = l.lane) as "underWay",
      to_json(array(select e.gate || jsonb_build_object('running', running, 'starts', starts, 'failures', failures, 'quota', quota,
          'firstExpiry', extract(epoch from "firstExpiry") * 1000, 'closedUntil', extract(epoch from "closedUntil") * 1000)
        from jsonb_array_elements(l.gate) with ordinality e(gate, n), ${stepLimitState(db, (field) => sql.raw(`(e.gate ->> '${field}')`))} order by n)) as "stepLimits"
    from ${db.t.partitions} l where l.lane = any(${list('text', partitions)})`)
}

/**
 * Locks the held partitions that are due for a look by this worker. No task can join a locked partition, so one that
 * is then found empty can safely be removed.
 */
export async function lockDuePartitions(db: Db, workerId: string, limit: number): Promise<string[]> {
  const rows = await db.hot<{ partition: string }>(
    sql`select lane as partition from ${partitionsServedBy(db, workerId)} and wake_at <= ${db.now} order by wake_at limit ${limit} for update of l skip locked`,
  )
  return rows.map(({ partition }) => partition)
}

/**
 * Sets when each partition is next looked at, and removes those that have no `wakeAt`. The update finds its rows by
 * `= any` and its values by a subquery. With a join instead, the planner could choose to scan the table.
 */
export async function reschedulePartitions(
  db: Db,
  plans: { partition: string; wakeAt?: number }[],
): Promise<void> {
  const named = (kept: boolean): SQL =>
    list(
      'text',
      plans.filter(({ wakeAt }) => (wakeAt !== undefined) === kept).map(({ partition }) => partition),
    )
  await db.hot(sql`with gone as (delete from ${db.t.partitions} where lane = any(${named(false)}))
    update ${db.t.partitions} l set wake_at = (select ${fromEpoch('v.at')}
      from ${rowset('v', plans, { lane: ['text', ({ partition }) => partition], at: ['int8', ({ wakeAt }) => wakeAt] })} where v.lane = l.lane)
    where lane = any(${named(true)})`)
}

/** Tasks that have waited out the grace time for a handler that no live worker has. Partitions left empty are dropped. */
export function findUnhandled(db: Db, graceMs: number): Promise<{ id: string; handler: string }[]> {
  const { partitions, workers, tasks } = db.t
  return db.transaction(async (tx) => {
    const orphaned = await tx.rows<{
      partition: string
    }>(sql`select lane as partition from ${partitions} l where gate is null
      and not exists (select from ${workers} w where w.lease_until > ${tx.now} and ${SERVES}) for update skip locked`)
    const names = list(
      'text',
      orphaned.map(({ partition }) => partition),
    )
    return tx.rows(sql`with gone as (delete from ${partitions} l where lane = any(${names}) and not ${hasWaiting(tx, sql`l.lane`)})
      select id, handler from ${tasks} where admitted_at is null and lane = any(${names}) and ready_at <= ${tx.now} - ${milliseconds(graceMs)} limit 500`)
  })
}

/**
 * How many of a held partition's tasks could start now. A wider concurrency limit, which other partitions share, may
 * be full every time that this partition is checked, and so starve it. With `joinWider` such a limit counts as empty:
 * some tasks are admitted, are stopped by it, and move to the partition that waits for that limit itself.
 */
export function roomIn({ stepLimits, hasWaiting, underWay, now }: PartitionState, joinWider = false): number {
  const rooms = stepLimits.map((stepLimit) =>
    joinWider && stepLimit.kind === 'concurrency' && !coverSameSteps(stepLimit, stepLimits[0] as StepLimit)
      ? (stepLimit.quota ?? stepLimit.limit)
      : roomAt(stepLimit, stepLimit, now),
  )
  return hasWaiting ? Math.min(...rooms) - underWay : 0
}

/** The time before which a partition has no room, if one is known. */
export function closedUntil({ stepLimits, underWay, now }: PartitionState): number | undefined {
  const openings = stepLimits.flatMap((stepLimit) =>
    roomAt(stepLimit, stepLimit, now) > underWay ? [] : (opensAt(stepLimit, now) ?? []),
  )
  return openings.length > 0 ? Math.max(...openings) : undefined
}

/**
 * Makes due the sleeping partitions whose rate limit or breaker these handlers have dropped, or whose rate limit they
 * have changed. Nothing else opens such a limit before its time, so nothing else has to look at it.
 */
export async function wakeChangedPartitions(
  db: Db,
  handlers: { id: string; rateLimit: number | undefined; hasBreaker: boolean }[],
): Promise<void> {
  const { partitions } = db.t
  const registered = Object.fromEntries(handlers.map(({ id, ...limits }) => [id, limits]))
  await db.rows(sql`update ${partitions} set wake_at = ${db.now} where ctid = any(array(
    select l.ctid from ${partitions} l, lateral (select ${jsonParameter(registered)}::jsonb -> l.handler as own) h
    where wake_at > ${db.now} and own is not null and exists (select from jsonb_array_elements(l.gate) g
      where g ->> 'kind' = 'rateLimit' and g -> 'limit' is distinct from own -> 'rateLimit'
        or g ->> 'kind' = 'breaker' and own -> 'hasBreaker' = 'false')
    for update of l skip locked))`)
}
