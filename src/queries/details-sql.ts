// Reads pages of one run's steps and logs.
import { and, type SQL, sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import { type StepRow, withTask } from '../commit/rows.js'
import type { Db } from '../db/db.js'
import { fields } from '../db/rowset.js'
import { isPaused, tenantSetting } from '../db/rule-terms.js'
import type { Row } from '../db/schema/index.js'
import { timestamp } from '../db/sql-terms.js'
import { itemKey } from '../interpreter/scope.js'
import { bytesOf, type Fitted, fitting, type PageSize } from './page-size.js'

/** Which run's rows to read. With a `tenantId`, another tenant's run has none. */
interface OfRun {
  runId: string
  tenantId?: string
}

function ofRun({ runId, tenantId }: OfRun): SQL {
  return tenantId === undefined ? sql`run_id = ${runId}` : sql`run_id = ${runId} and tenant_id = ${tenantId}`
}

/**
 * A run's steps in order of creation, after the one whose `seq` is `after`. `heldBy` names the pause, limit or missing
 * handler that a step waits for. The first step of an item of a `foreach` has the path `<scope>0`, and gets that `item`.
 */
export function listSteps(
  db: Db,
  query: OfRun & { after: number },
  size: PageSize,
): Promise<Fitted<StepRow & { tenantId: string; heldBy: string | null; item: Json | null }>[]> {
  const { steps, tasks, values } = db.t
  const { runId, after } = query
  const item = sql`case when scope <> '' and path = scope || '0' then
    (select value from ${values} where run_id = ${runId} and key = ${itemKey('')} || scope) end`
  const page = fitting(
    sql`select * from ${steps} where ${ofRun(query)} and seq > ${after}`,
    sql`order by seq`,
    sql`${bytesOf('name', 'input', 'result', 'error', 'memory')} + coalesce(octet_length((${item})::text), 0)`,
    size,
  )
  return db.rows(sql`select ${fields(steps, 's', ['scope'])}, "hasMore", ${item} as item,
      k.id is not null as "hasTask", k.worker_id as "workerId", k.fence, k.started_at as "taskStartedAt",
      case when k.id is null or k.started_at is not null then null
        when ${isPaused(db, 'tenant', sql`s.tenant_id`)} then 'tenantPaused'
        when ${isPaused(db, 'queue', sql`k.queue`)} then 'queuePaused'
        when k.held_by is not null then k.held_by
        when ${tenantSetting(db, 'concurrency', sql`s.tenant_id`)} <= (select sum(1 + extra_slots) from ${tasks}
          where admitted_at is not null and started_at is not null and tenant_id = (select tenant_id from ${db.t.runs} where id = ${runId})) then 'tenantConcurrency'
      end as "heldBy"
    from ${page} s ${withTask(db)} order by s.place`)
}

interface LogQuery extends OfRun {
  after?: Pick<Row<'logs'>, 'createdAt' | 'revision' | 'id'>
  /** The latest time to include. */
  until?: number
  /** Only the logs that were stored after the revision `from`, and by the revision `through`. */
  revisions?: { from: number; through: number }
}

/** A run's logs in order of time. */
export function listLogs(db: Db, query: LogQuery, size: PageSize): Promise<Fitted<Row<'logs'>>[]> {
  const { logs } = db.t
  const { after, until, revisions } = query
  const where = and(
    ofRun(query),
    after &&
      sql`(created_at, revision, id) > (${timestamp(after.createdAt)}, ${after.revision}::int8, ${after.id})`,
    until === undefined ? undefined : sql`created_at <= ${timestamp(until)}`,
    revisions && sql`revision > ${revisions.from} and revision <= ${revisions.through}`,
  )
  const page = fitting(
    sql`select * from ${logs} where ${where}`,
    sql`order by created_at, revision, id`,
    bytesOf('step', 'message', 'data'),
    size,
  )
  return db.rows(sql`select ${fields(logs, 'l')}, "hasMore" from ${page} l order by place`)
}
