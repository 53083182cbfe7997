// The queries by which a test engine learns exactly what work is left, and when the next of it is due. A real worker
// can rely on time passing and on its next heartbeat, but a test's clock stands still.
import { sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { list } from '../db/rowset.js'
import { isPaused } from '../db/rule-terms.js'
import { milliseconds, timestamp } from '../db/sql-terms.js'
import { earliestTick } from '../db/tick-terms.js'

/**
 * All unfinished work, read in one snapshot. Every transition commits atomically, so work that moves from one of these
 * kinds to another is always seen as one of them.
 */
export interface PendingWork {
  /**
   * When the next message is due, or null if there is none. The next two fields say the same of their kinds of work.
   */
  messages: number | null
  ticks: number | null
  runLimitEntries: number | null
  /** When a step will have waited too long for its handler. */
  unhandled: number | null
  /** Whether any signal is still to be routed. */
  unrouted: boolean
  /** A run that has a message due. */
  dueRunId: string | null
  /** The number of tasks that have left the backlog, and are on their way to a worker or on one. */
  admitted: number
  /** Partitions with a task that no pause holds back. */
  partitions: { partition: string; queue: string; handler: string }[]
}

export async function readPendingWork(db: Db, graceMs: number): Promise<PendingWork> {
  const { messages, runLimitEntries, tasks, unrouted } = db.t
  // The column `lane` is a task's partition. `trigger_id > ''` is always true: it lets the planner use the primary
  // key, since a worker's connections have sequential scans turned off.
  const [pendingWork] = await db.hot<PendingWork>(sql`select
    (select min(due_at) from ${messages} where fire_at is not null) as messages,
    ${earliestTick(db)} as ticks,
    (select min(due_at) from ${runLimitEntries} where due_at is not null) as "runLimitEntries",
    (select min(ready_at) + ${milliseconds(graceMs)} from ${tasks} k where admitted_at is null and held_by = 'handler'
      and (select true from ${db.t.partitions} where lane = k.lane)
      and not exists (select from ${db.t.workers} w where k.handler = any(w.handlers))) as unhandled,
    exists (select from ${unrouted} where trigger_id > '') or exists (select from ${db.t.fanOuts} where tenant_id > '') as unrouted,
    (select run_id from ${messages} where fire_at is not null and due_at <= ${db.now} limit 1) as "dueRunId",
    (select count(*) from ${tasks} where admitted_at is not null) as admitted,
    to_json(array(select json_build_object('partition', lane, 'queue', min(queue), 'handler', min(handler)) from ${tasks} k
      where admitted_at is null and not ${isPaused(db, 'tenant', sql`k.tenant_id`)} and not ${isPaused(db, 'queue', sql`k.queue`)}
      group by lane)) as partitions`)
  return pendingWork as PendingWork
}

/** Whether any of these runs has a timer that is due by then. */
export async function hasTimerBy(db: Db, runIds: string[], time: number): Promise<boolean> {
  const rows = await db.rows(sql`select from ${db.t.messages} where run_id = any(${list('text', runIds)})
    and fire_at is not null and due_at <= ${timestamp(time)} limit 1`)
  return rows.length > 0
}

/**
 * Makes messages due again that a worker took and did not deliver. Taking one moves its `fire_at` a little ahead,
 * which a stopped clock would never reach. The subquery finds rows by address (`ctid`) so that it can skip locked
 * ones.
 */
export async function releaseTakenMessages(db: Db): Promise<void> {
  await db.rows(sql`update ${db.t.messages} set fire_at = due_at where ctid = any(array(
    select ctid from ${db.t.messages} where fire_at > ${db.now} and due_at <= ${db.now} for update skip locked))`)
}

export function inOneSnapshot<Result>(db: Db, read: (tx: Db) => Promise<Result>): Promise<Result> {
  return db.transaction(async (tx) => {
    await tx.rows(sql`set transaction isolation level repeatable read`)
    return read(tx)
  })
}
