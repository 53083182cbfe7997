import { eq, type SQL, sql } from 'drizzle-orm'
import { firstIdAt } from '../base/ids.js'
import { PROTOCOL, VERSION } from '../base/release.js'
import {
  AFTER_QUEUE_PARTITIONS,
  admittedTasks,
  type InFlightPosition,
  QUEUE_PARTITION,
} from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { list } from '../db/rowset.js'
import { SLACK_MS, TOOK_MS } from '../db/scan-position.js'
import { milliseconds, timestamp } from '../db/sql-terms.js'
import { earliestTick } from '../db/tick-terms.js'
import type { Holder } from '../interpreter/model.js'
import { partitionsServedBy } from '../limits/held-partitions.js'

export interface WorkerProfile {
  id: string
  leaseMs: number
  queues: string[] | undefined
  handlers: string[]
  concurrency: number
  transport: string
  jobQueue: string
}

export async function registerWorker(db: Db, worker: WorkerProfile): Promise<void> {
  await db.rows(sql`insert into ${db.t.workers} (id, lease_ms, lease_until, queues, handlers, concurrency, transport, job_queue, started_at,
      version, protocol, db_role)
    values (${worker.id}, ${worker.leaseMs}, ${db.now} + ${milliseconds(worker.leaseMs)}, ${worker.queues ? list('text', worker.queues) : null},
      ${list('text', worker.handlers)}, ${worker.concurrency}, ${worker.transport}, ${worker.jobQueue}, ${db.now},
      ${VERSION}, ${PROTOCOL}, current_user)
    on conflict (id) do update set lease_until = excluded.lease_until, handlers = excluded.handlers`)
}

/**
 * Deletes the worker's row, after which any claim still in its name is free to take back. Returns whether another live
 * worker shares its job queue.
 */
export async function retireWorker(db: Db, { id, jobQueue, transport }: WorkerProfile): Promise<boolean> {
  const { workers } = db.t
  await db.build((orm) => orm.delete(workers).where(eq(workers.id, id)))
  const peers = await db.rows(
    sql`select from ${workers} where id > '' and job_queue = ${jobQueue} and transport = ${transport} and lease_until > ${db.now}`,
  )
  return peers.length > 0
}

/** What a worker learns each time that it renews its lease. */
export interface HeartbeatResult {
  now: number
  registered: boolean
  /** The tasks that are in its name. */
  held: { id: string; fence: number; aborted: boolean }[]
  /** Claims whose leases have run out. */
  expired: (Holder & { id: string })[]
  /** Queues that have a backlog. */
  backlogs: string[]
  /** Some job has not been claimed yet. */
  unclaimed: boolean
  /** Some job has not been claimed for so long that it may be lost. */
  overdue: boolean
  nextMessageAt: number | null
  nextTickAt: number | null
  nextRunLimitAt: number | null
  nextPartitionAt: number | null
  unrouted: boolean
  /** Some steps wait for a handler, and no worker has looked at them lately. */
  unhandled: boolean
  hasPeers: boolean
  /** Changes when a worker comes or goes. */
  fleet: string
  /** With `listsOlder`, the admitted tasks that a scan from a recent position would miss. */
  older: string[]
  tookMs: number
}

export interface HeartbeatRequest {
  worker: WorkerProfile
  /** How long this worker has reached the database without a break. It takes back no lease that is longer. */
  steadyMs: number
  overdueMs: number
  /** Where its scans start, or undefined for full scans. See `db/scan-position.ts`. */
  position: InFlightPosition | undefined
  /** The tasks that the worker believes itself to hold. A scan from a position must not miss them. */
  ownIds: string[]
  listsOlder: boolean
}

/**
 * Renews the worker's lease, and finds everything that is due, in one statement. `in_flight` is every admitted task,
 * and `queue_partitions` hops through the backlog's index from one queue to the next. The commit does not wait for
 * the disk, since a server that crashes breaks every worker's connection, which gives them all time to renew.
 */
export async function sendHeartbeat(
  db: Db,
  { worker, steadyMs, overdueMs, position, ownIds, listsOlder }: HeartbeatRequest,
): Promise<HeartbeatResult> {
  const { workers, tasks, messages, runLimitEntries, partitions, unrouted } = db.t
  const from = timestamp(position?.from ?? 0)
  const nextQueuePartition = (before: string): SQL => sql`(select lane from ${tasks}
    where admitted_at is null and lane > ${sql.raw(`'${QUEUE_PARTITION}'`)} and lane < ${sql.raw(before)} and run_created_at >= ${from}
    order by lane desc limit 1)`
  const known = position && { from: position.from, older: [...position.older, ...ownIds] }
  const [result] = await db.hot<HeartbeatResult>(sql`
    with recursive clock as (select ${db.now} as now, set_config('synchronous_commit', 'off', true)),
    renewed as (
      update ${workers} set lease_until = (select now from clock) + ${milliseconds(worker.leaseMs)} where id = ${worker.id} returning 1
    ),
    in_flight as materialized (select id, worker_id, fence, aborted, admitted_at from ${admittedTasks(db, known)}),
    queue_partitions as (
      select ${nextQueuePartition(`'${AFTER_QUEUE_PARTITIONS}'`)} as name
      union all
      select ${nextQueuePartition('name')} from queue_partitions where name is not null
    )
    select now, exists (select from renewed) as registered,
      to_json(array(select json_build_object('id', id, 'fence', fence, 'aborted', aborted) from in_flight where worker_id = ${worker.id})) as held,
      to_json(array(select json_build_object('id', id, 'workerId', worker_id, 'fence', fence) from in_flight where worker_id <> ${worker.id}
        and (worker_id in (select id from ${workers} where id > '' and (lease_until >= (select now from clock) or lease_ms > ${Math.floor(steadyMs)}))) is false
        limit 1000)) as expired,
      to_json(array(select substr(name, ${sql.raw(String(QUEUE_PARTITION.length + 1))}) from queue_partitions where name is not null)) as backlogs,
      exists (select from in_flight where worker_id is null) as unclaimed,
      exists (select from in_flight where worker_id is null and admitted_at <= now - ${milliseconds(overdueMs)}) as overdue,
      (select min(fire_at) from ${messages} where fire_at >= ${from}) as "nextMessageAt",
      ${earliestTick(db)} as "nextTickAt",
      (select min(due_at) from ${runLimitEntries} where due_at >= ${from}) as "nextRunLimitAt",
      (select wake_at from ${partitionsServedBy(db, worker.id)} and wake_at <= now + ${milliseconds(overdueMs)} order by wake_at limit 1) as "nextPartitionAt",
      exists (select from ${partitions} where wake_at <= now - ${milliseconds(overdueMs / 4)} and gate is null) as unhandled,
      exists (select from ${workers} where id > '' and id <> ${worker.id} and lease_until > now) as "hasPeers",
      (select concat(count(*), max(id)) from ${workers} where id > '' and lease_until > now) as fleet,
      exists (select from ${unrouted} where trigger_id > ${position ? firstIdAt('trg', position.from) : ''})
        or exists (select from ${db.t.fanOuts} where tenant_id > '') as unrouted,
      to_json(array(select id from in_flight where ${listsOlder} and admitted_at < now - ${milliseconds(SLACK_MS)})) as older,
      ${TOOK_MS}
    from clock`)
  return result as HeartbeatResult
}
