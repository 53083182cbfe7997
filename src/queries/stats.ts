import { type SQL, sql } from 'drizzle-orm'
import { name, options, parseArgument } from '../base/arguments.js'
import { FIRST_RELEASE } from '../base/release.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { IS_LIVE, IS_PAUSED_BY_FAULT } from '../db/sql-terms.js'
import { LIVE_STATUSES, present, RUN_STATUSES, type WorkflowStatus } from '../types/records.js'
import type { QueueStats, Stats, VersionCounts } from '../types/reports.js'
import { readOverdueMs, runnableSince } from './stalls.js'

function ofTenant(tenantId: string | undefined): SQL {
  return tenantId === undefined ? sql`true` : sql`tenant_id = ${tenantId}`
}

/** Counts live runs in their table, and ended runs from the tallies. A status may have several rows, to be added up. */
export function countRuns(db: Db, tenantId?: string): Promise<{ status: WorkflowStatus; runs: number }[]> {
  // Folded and new tallies are summed apart, so that each can use its partial index. After a burst of tallies the
  // table is mostly dead space, and far larger than those indexes.
  const tallied = (half: SQL): SQL =>
    sql`select status, sum(runs) from ${db.t.tallies} where ${half} and ${ofTenant(tenantId)} group by 1`
  return db.rows(sql`
    select status, count(*) as runs from ${db.t.runs} where ${IS_LIVE} and ${ofTenant(tenantId)} group by 1
    union all
    ${tallied(sql`folded`)} union all ${tallied(sql`not folded`)}`)
}

/** How many runs of functions are paused because their code no longer fits what they have recorded. */
export async function countPausedByFault(db: Db, tenantId?: string): Promise<number> {
  const [row] = await db.rows<{ runs: number }>(sql`select count(*) as runs from ${db.t.runs}
    where ${IS_PAUSED_BY_FAULT} and ${ofTenant(tenantId)}`)
  return row?.runs ?? 0
}

/** A workflow's unfinished and failed runs, for each version that has any. */
export function countByVersion(db: Db, definitionId: string, tenantId?: string): Promise<VersionCounts[]> {
  const versionsOf = (status: SQL): SQL => sql`select definition_version, status from ${db.t.runs}
    where ${status} and definition_id = ${definitionId} and ${ofTenant(tenantId)}`
  // Each status is read by itself, so that it can use a partial index and no completed run is read.
  const ranges = [...LIVE_STATUSES, 'failed'].map((status) => versionsOf(sql.raw(`status = '${status}'`)))
  return db.rows(sql`select definition_version as version, count(*) filter (where ${IS_LIVE}) as unfinished,
      count(*) filter (where status = 'failed') as failed
    from (${sql.join(ranges, sql` union all `)}) r group by 1 order by 1`)
}

export function countQueues(db: Db, tenantId?: string): Promise<QueueStats[]> {
  const { tasks, messages, runs, rules } = db.t
  const ownRun =
    tenantId === undefined
      ? sql`true`
      : sql`exists (select from ${runs} where id = m.run_id and ${ofTenant(tenantId)})`
  const age = (time: string): SQL =>
    sql`coalesce(extract(epoch from ${db.now} - min(${sql.raw(time)})) * 1000, 0)`
  return db.rows(sql`with lines as materialized (
      select queue, tenant_id, lane, (held_by <> 'handler') is true as is_limited, count(*) - count(started_at) as ready,
        count(started_at) as running, min(ready_at) filter (where started_at is null) as oldest
      from ${tasks} where ${ofTenant(tenantId)} group by 1, 2, 3, 4)
    select name, sum(ready) as ready, sum(running) as running, sum(delayed) as delayed, bool_or(paused) as paused,
      ${age('oldest')} as "oldestReadyMs", ${age('runnable')} as "oldestRunnableMs"
    from (
      select queue as name, ready, running, 0 as delayed, false as paused, oldest,
        ${runnableSince(db)} as runnable from lines l
      union all
      select coalesce(message ->> 'queue', 'default'), 0, 0, count(*), false, null, null from ${messages} m where key like 'timer:%' and ${ownRun} group by 1
      union all
      select name, 0, 0, 0, true, null, null from ${rules} where kind = 'queue' and paused
      union all
      select 'default', 0, 0, 0, false, null, null
    ) q group by name order by name`)
}

export function listWorkers(db: Db): Promise<
  {
    id: string
    queues: string[] | null
    handlers: string[]
    concurrency: number
    running: number
    startedAt: number
    version: string
    protocol: number
    /** Null for a worker of 0.1.0. */
    role: string | null
  }[]
> {
  return db.rows(sql`select id, to_json(queues) as queues, to_json(handlers) as handlers, concurrency, started_at as "startedAt",
      coalesce(version, ${FIRST_RELEASE.version}) as version, coalesce(protocol, ${FIRST_RELEASE.protocol}) as protocol, db_role as role,
      (select coalesce(sum(1 + extra_slots), 0) from ${db.t.tasks} where admitted_at is not null and started_at is not null and worker_id = w.id) as running
    from ${db.t.workers} w where lease_until > ${db.now} order by id`)
}

/** The handlers and queues of the steps that have not started yet. */
export function waitingHandlers(db: Db): Promise<{ handler: string; queue: string }[]> {
  return db.rows(
    sql`select distinct handler, queue from ${db.t.tasks} where started_at is null order by 1, 2`,
  )
}

const statsQuery = options({ tenantId: name }).partial()

/** Workers are shared, so a caller that is confined to a tenant is told nothing of them. */
export async function getStats({ database }: Runtime, query: unknown, confinedTo?: string): Promise<Stats> {
  const tenantId = confinedTo ?? parseArgument(statsQuery, query ?? {}).tenantId
  const db = await database.open()
  const runs = Object.fromEntries(RUN_STATUSES.map((status) => [status, 0])) as Stats['runs']
  for (const row of await countRuns(db, tenantId)) runs[row.status] += row.runs
  const workers = (confinedTo === undefined ? await listWorkers(db) : []).map(
    ({ queues, handlers, startedAt, protocol, role, ...worker }) => ({
      ...worker,
      ...present({ queues }),
      handlers: [...new Set(handlers.map((handler) => handler.slice(handler.indexOf(':') + 1)))],
      load: Math.min(worker.running / worker.concurrency, 1),
      startedAt: new Date(startedAt),
    }),
  )
  return {
    runs,
    queues: await countQueues(db, tenantId),
    pausedByFault: runs.paused > 0 ? await countPausedByFault(db, tenantId) : 0,
    overdueMs: await readOverdueMs(db, tenantId),
    workers,
  }
}
