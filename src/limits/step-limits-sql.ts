// The statements with which `acquire.ts` decides whether a claimed step may start. A step limit is one key of one
// limit on an action: its concurrency, rate limit or breaker. Concurrency is counted from the started tasks, and a
// rate from the rows in `starts` that have not expired. Each step limit also has a row, which serves as its lock and
// holds a breaker's state.
//
// In the SQL, `gate` and `gates` are the stored names of step limits, and `lane` of a partition.
import { type SQL, sql } from 'drizzle-orm'
import { digest } from '../base/ids.js'
import { type Claim, queuePartition } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { list, rowset } from '../db/rowset.js'
import { isPaused, tenantSetting } from '../db/rule-terms.js'
import { milliseconds, timestamp } from '../db/sql-terms.js'
import { awaitedLimits, type StepLimitState } from '../interpreter/step-limits.js'
import type { StepLimit } from '../interpreter/stored.js'
import { quotaOf } from './quotas.js'
import { addingStarts, type StartCount, startCount } from './starts.js'

/**
 * The name of the held partition for a task that the limit `closed` has stopped. Without `closed`, it is the
 * partition for tasks that wait for a worker with their handler.
 */
export function heldPartition(
  { queue, handler }: Claim,
  stepLimits: StepLimit[],
  closed?: StepLimit,
): string {
  return `h:${digest(queue, handler, ...(closed ? awaitedLimits(stepLimits, closed).map(({ key }) => key) : []))}`
}

/**
 * Defines the table `running`, whose one row holds the counts of started tasks by step limit and by tenant.
 * `materialized` reads those tasks once for both counts. `admitted_at is not null` is true of every started task, and
 * is there so that the partial index `tasks_admitted` can be used.
 */
export function runningCounts({ t }: Db): SQL {
  const counts = (
    key: string,
    count: string,
    from: string,
  ): SQL => sql`(select coalesce(jsonb_object_agg(key, n), '{}') from
    (select ${sql.raw(key)} as key, ${sql.raw(count)} as n from started ${sql.raw(from)} group by 1) c)`
  return sql`started as materialized (select tenant_id, gates, extra_slots from ${t.tasks} where admitted_at is not null and started_at is not null),
    running as (select ${counts('gate', 'count(*)', ', unnest(gates) gate')} as by_gate, ${counts('tenant_id', 'sum(1 + extra_slots)', '')} as by_tenant)`
}

/**
 * The columns of a `StepLimitState`, as a lateral table `state`. It needs `runningCounts`. The `limit 1` keeps the
 * planner from flattening its subquery into a join, so the step limit's row is found by its primary key.
 */
export function stepLimitState(db: Db, fieldOf: (field: 'key' | 'name' | 'tenantId') => SQL): SQL {
  const key = fieldOf('key')
  return sql`lateral (select coalesce(((select by_gate from running) ->> ${key})::int4, 0) as running, w.*,
      coalesce(g.failures, 0) as failures, g.closed_until as "closedUntil",
      ${quotaOf(db, fieldOf('tenantId'), fieldOf('name'))} as quota
    from ${startCount(db, key)} w
    left join lateral (select * from ${db.t.stepLimits} where key = ${key} limit 1) g on true) state`
}

/** Locks the rows of these step limits, and makes those that are missing. The keys are sorted to avoid deadlocks. */
export async function lockStepLimits(db: Db, keys: string[]): Promise<void> {
  await db.hot(sql`insert into ${db.t.stepLimits} (key, failures, used_at) select key, 0, ${db.now}
    from unnest(${list('text', [...new Set(keys)].sort())}) v(key) on conflict (key) do update set used_at = excluded.used_at`)
}

/** A tenant has a row like a step limit's under this key, so that workers check its concurrency one at a time. */
export function tenantLockKey(tenantId: string): string {
  return digest('tenant', tenantId)
}

/** The claims as a table `v`, with the columns by which `tasks` names a claim. */
export function claimRows(claims: Claim[]): SQL {
  return rowset('v', claims, {
    id: ['text', ({ id }) => id],
    worker_id: ['text', ({ holder }) => holder.workerId],
    fence: ['int8', ({ holder }) => holder.fence],
  })
}

export interface ClaimStatus {
  id: string
  /** Set if the claim started already, in a transaction whose reply was lost. */
  startedAt: number | null
  paused: boolean
  cap: number | null
  tenantRunning: number
}

/**
 * Locks the tasks whose claims are still current, and reads the pauses and the tenant's concurrency that apply to
 * each. The lateral subquery with `limit 1` makes each claim one lookup by primary key, and must not become a join.
 */
export function readClaimStatuses(db: Db, claims: Claim[]): Promise<ClaimStatus[]> {
  return db.hot(sql`with ${runningCounts(db)}
    select k.id, k.started_at as "startedAt", ${isPaused(db, 'tenant', sql`k.tenant_id`)} or ${isPaused(db, 'queue', sql`k.queue`)} as paused,
      ${tenantSetting(db, 'concurrency', sql`k.tenant_id`)} as cap,
      coalesce(((select by_tenant from running) ->> k.tenant_id)::int4, 0) as "tenantRunning"
    from ${claimRows(claims)}, lateral (select * from ${db.t.tasks} where id = v.id and worker_id = v.worker_id and fence = v.fence limit 1 for update) k`)
}

/** For each pair of a step limit and its held partition, reads the limit's state and whether any task waits there. */
export function readStepLimits(
  db: Db,
  partitions: (StepLimit & { partition: string })[],
): Promise<
  (StepLimitState & StartCount & { key: string; partition: string; hasWaiting: boolean; now: number })[]
> {
  return db.hot(sql`with ${runningCounts(db)}
    select v.key, v.lane as partition, state.*, ${db.now} as now, ${hasWaiting(db, sql`v.lane`)} as "hasWaiting"
    from ${rowset('v', partitions, {
      key: ['text', ({ key }) => key],
      lane: ['text', ({ partition }) => partition],
      name: ['text', ({ name }) => name],
      tenantId: ['text', ({ tenantId }) => tenantId],
    })}, ${stepLimitState(db, (field) => sql.raw(`v."${field}"`))}`)
}

/**
 * Whether any task waits in the partition. `order by tenant_id limit 1` steers the planner to one probe of the index
 * `tasks_waiting`. Do not write it as `exists`, in which PostgreSQL drops the ordering and may scan the table.
 */
export function hasWaiting({ t }: Db, partition: SQL): SQL {
  return sql`((select true from ${t.tasks} where admitted_at is null and lane = ${partition} order by tenant_id limit 1) is not null)`
}

/** What becomes of a reserved claim: it starts, goes back to its queue, or waits at a step limit or for its handler. */
export interface Decision {
  claim: Claim
  stepLimits: StepLimit[]
  verdict: 'start' | 'requeue' | 'handler' | StepLimit
}

function partitionOf({ claim, stepLimits, verdict }: Decision): string {
  if (verdict === 'start' || verdict === 'requeue') return queuePartition(claim.queue)
  return heldPartition(claim, stepLimits, verdict === 'handler' ? undefined : verdict)
}

/**
 * Carries out the decisions on claims that `readClaimStatuses` has locked, and returns the start time of those that
 * start. The statement has three parts:
 *
 * - `lines` makes the row of each held partition that a task joins, or locks the row if it exists.
 * - `addingStarts` records each start under a rate limit.
 * - `ruled` starts each task, or clears its claim and moves it to its partition.
 *
 * A task that begins to wait for its handler gets a new `ready_at`, from which the grace time counts. The update
 * finds its rows by `= any` and its values by a subquery. With a join instead, the planner could choose to scan
 * `tasks`.
 */
export async function applyDecisions(db: Db, decisions: Decision[]): Promise<number> {
  const { tasks, partitions } = db.t
  const held = decisions.filter(({ verdict }) => verdict !== 'start' && verdict !== 'requeue')
  const rated = decisions.flatMap(({ verdict, stepLimits }) =>
    verdict === 'start' ? stepLimits.filter(({ kind }) => kind === 'rateLimit') : [],
  )
  const starts = rowset('v', rated, { key: ['text', ({ key }) => key], ms: ['int8', ({ ms }) => ms] })
  const [row] = await db.hot<{ now: number }>(sql`with clock as (select ${db.now} as now),
    lines as (
      insert into ${partitions} (lane, queue, handler, gate, wake_at)
      select distinct on (lane) lane, queue, handler, gate, now from clock, ${rowset('v', held, {
        lane: ['text', partitionOf],
        queue: ['text', ({ claim }) => claim.queue],
        handler: ['text', ({ claim }) => claim.handler],
        gate: [
          'jsonb',
          ({ stepLimits, verdict }) =>
            typeof verdict === 'object' ? awaitedLimits(stepLimits, verdict) : null,
        ],
      })} order by lane on conflict (lane) do update set gate = excluded.gate
    ), ${addingStarts(db, sql`(select key, now + ${milliseconds(sql`ms`)} as expires_at from clock, ${starts}) s`)},
    ruled as (
      update ${tasks} k set (started_at, admitted_at, worker_id, fence, lane, held_by, gates, ready_at) = (
        select case when v.starts then now end, case when v.starts then k.admitted_at end, case when v.starts then k.worker_id end,
          case when v.starts then k.fence end, case when v.starts then k.lane else v.lane end, v.held_by,
          coalesce(string_to_array(v.gates, ' '), k.gates), case when v.held_by = 'handler' and k.held_by is distinct from 'handler' then now else k.ready_at end
        from clock, ${rowset('v', decisions, {
          id: ['text', ({ claim }) => claim.id],
          starts: ['bool', ({ verdict }) => verdict === 'start'],
          lane: ['text', partitionOf],
          held_by: [
            'text',
            ({ verdict }) =>
              typeof verdict === 'object' ? verdict.kind : verdict === 'handler' ? verdict : null,
          ],
          gates: ['text', ({ stepLimits }) => stepLimits.map(({ key }) => key).join(' ') || null],
        })} where v.id = k.id)
      where id = any(${list(
        'text',
        decisions.map(({ claim }) => claim.id),
      )})
    ) select now from clock`)
  return (row as { now: number }).now
}

export type StepLimitUpdate =
  | { stepLimit: StepLimit; succeeded: boolean; startedAt: number }
  | { stepLimit: StepLimit; closeForMs: number }

/**
 * Tells a breaker how an attempt ended, or closes a rate limit's key for a time. A breaker that has tripped ignores
 * the attempts that were already running. It counts only its trial, which is the one attempt that can have started at
 * or after `closed_until`.
 */
export async function updateStepLimit(db: Db, change: StepLimitUpdate): Promise<void> {
  const { key, limit, ms } = change.stepLimit
  const update = (set: SQL, where = sql`true`): Promise<unknown> =>
    db.hot(sql`update ${db.t.stepLimits} set ${set} where key = ${key} and ${where}`)
  if ('closeForMs' in change) {
    await update(sql`closed_until = greatest(closed_until, ${db.now} + ${milliseconds(change.closeForMs)})`)
    return
  }
  const isHeeded = sql`(closed_until is null or closed_until <= ${timestamp(change.startedAt)})`
  if (change.succeeded)
    await update(sql`failures = 0, closed_until = null`, sql`failures > 0 and ${isHeeded}`)
  else
    await update(
      sql`failures = failures + 1, closed_until = case when failures + 1 >= ${limit} then ${db.now} + ${milliseconds(ms)} end`,
      isHeeded,
    )
}
