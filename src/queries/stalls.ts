// Measures work that workers should have done by now. All of it is read from the tables, so any process can tell of a
// stall, also with every worker down. What waits by design, for a limit, a pause or a time, is left out.
import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { isPaused, tenantSetting } from '../db/rule-terms.js'

/** The tasks that are on a live worker or on their way to one. Those of a dead worker would hide the stall behind them. */
function underWay(db: Db): SQL {
  return sql`${db.t.tasks} k where admitted_at is not null and coalesce(
    (select lease_until from ${db.t.workers} where id = k.worker_id), admitted_at + interval '2 s') > ${db.now}`
}

/**
 * Since when nothing has held the line `l`, or null if something does. A line is the waiting tasks of one `tenant_id`,
 * `queue` and partition (`lane`), with the time of the `oldest`. If it `is_limited`, it waits for step limits, which
 * hold it until its partition is due for a look and none of them is in use. A missing handler is no limit.
 */
export function runnableSince(db: Db): SQL {
  const { partitions, starts, stepLimits } = db.t
  const tenant = sql`l.tenant_id`
  const byTenant = sql`select jsonb_object_agg(tenant_id, steps) from (select tenant_id, sum(1 + extra_slots) as steps from ${underWay(db)} group by 1) tenants`
  const isAtQuota = sql`((${byTenant}) ->> l.tenant_id)::int4 >= ${tenantSetting(db, 'concurrency', tenant)}`
  const isInUse = sql`awaited.key = any(array(select unnest(gates) from ${underWay(db)}))
    or (select true from ${starts} s where s.key = awaited.key and expires_at > ${db.now} limit 1)
    or (select closed_until > ${db.now} from ${stepLimits} g where g.key = awaited.key)`
  return sql`case
    when l.oldest is null or ${isPaused(db, 'tenant', tenant)} or ${isPaused(db, 'queue', sql`l.queue`)} or ${isAtQuota} then null
    when l.is_limited then (select greatest(wake_at, l.oldest) from ${partitions} where lane = l.lane and wake_at <= ${db.now}
      and not exists (select from jsonb_to_recordset(gate) awaited(key text) where ${isInUse}))
    else l.oldest end`
}

/** The messages that one run or signal sends to another. They are due at once, and are no timers. */
const NEWS = sql.raw(`('look', 'childStarted', 'childEnded', 'cancel', 'revive')`)

/**
 * How late the most overdue timer, tick or start is. It goes by a message's `due_at`, since each worker that takes one
 * and fails on it puts its `fire_at` off. A debounce, a throttle, and `startAt` under a limit are due in a run limit entry.
 */
export async function readOverdueMs(db: Db, tenantId?: string): Promise<number> {
  const { messages, runLimitEntries, definitions, schedules, runs, triggers } = db.t
  const isOwn = tenantId === undefined ? sql`true` : sql`tenant_id = ${tenantId}`
  // `offset 0` has the rows sorted first, so that runs are looked up only until one counts.
  const earliest = (due: SQL, counts: SQL): SQL =>
    sql`(select due_at from (${due} and due_at < ${db.now} order by due_at offset 0) d where ${counts} limit 1)`
  const ofRun = sql`(select status <> 'paused' and ${isOwn} from ${runs} where id = d.run_id)`
  const ofSignal = sql`(select ${isOwn} from ${triggers} where id = d.trigger_id)`
  const times = [
    earliest(
      sql`select run_id, due_at from ${messages} where fire_at is not null and message ->> 'type' not in ${NEWS}`,
      ofRun,
    ),
    earliest(
      sql`select run_id, trigger_id, due_at from ${runLimitEntries} where stage <> 'ended'`,
      sql`coalesce(${ofRun}, ${ofSignal})`,
    ),
    ...[definitions, schedules].map(
      (table) => sql`(select min(next_tick_at) from ${table} where next_tick_at < ${db.now} and ${isOwn})`,
    ),
  ]
  const [row] = await db.rows<{ ms: number }>(
    sql`select coalesce(extract(epoch from ${db.now} - least(${sql.join(times, sql`, `)})) * 1000, 0) as ms`,
  )
  return row?.ms ?? 0
}
