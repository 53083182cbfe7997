import { and, eq, type SQL, sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { fields, list } from '../db/rowset.js'
import { SPEC } from '../db/sql-terms.js'
import { bytesOf, type Fitted, fitting, listSize } from '../queries/page-size.js'
import { type Listed, NEWEST_FIRST, newestPage, pageWindow } from '../queries/paging.js'
import type { Page } from '../types/records.js'
import type { ScheduleName, ScheduleQuery } from '../types/schedules.js'
import type { LossColumns, ScheduleRow, SummaryRow } from './rows.js'

export type FoundSchedule = ScheduleRow & LossColumns

/** The `LossColumns` of a schedule `r`, and the join that they need. */
function losses({ t }: Db): { columns: SQL; join: SQL } {
  return {
    columns: fields(t.lostTicks, 'l', ['scheduleId', 'tenantId']),
    join: sql`left join lateral (select * from ${t.lostTicks} where schedule_id = r.id limit 1) l on true`,
  }
}

/** With `lock`, no tick or other change can touch the schedule until the transaction ends. */
export async function findSchedule(
  db: Db,
  { tenantId, key }: ScheduleName,
  lock = false,
): Promise<FoundSchedule | undefined> {
  const { columns, join } = losses(db)
  const [row] = await db.rows<FoundSchedule>(sql`select ${fields(db.t.schedules, 'r')}, ${columns}
    from ${db.t.schedules} r ${join} where r.tenant_id = ${tenantId} and r.key = ${key} ${sql.raw(lock ? 'for update of r' : '')}`)
  return row
}

/** Returns false if another call has just created a schedule with this key. */
export async function insertSchedule(db: Db, row: ScheduleRow): Promise<boolean> {
  const { schedules } = db.t
  const made = await db.build((orm) =>
    orm.insert(schedules).values(row).onConflictDoNothing().returning({ id: schedules.id }),
  )
  return made.length > 0
}

export async function updateSchedule(db: Db, row: ScheduleRow): Promise<void> {
  const { schedules } = db.t
  await db.build((orm) => orm.update(schedules).set(row).where(eq(schedules.id, row.id)))
}

/**
 * Deletes the schedules that match a condition, with their counts of lost ticks, and returns how many. The counts go in
 * a second statement, which sees those of a round that the first had to wait for.
 */
export function deleteSchedules(db: Db, where: SQL): Promise<number> {
  const { schedules, lostTicks } = db.t
  return db.transaction(async (tx) => {
    const gone = await tx.rows<{ id: string }>(sql`delete from ${schedules} where ${where} returning id`)
    const ids = list(
      'text',
      gone.map(({ id }) => id),
    )
    if (gone.length > 0) await tx.rows(sql`delete from ${lostTicks} where schedule_id = any(${ids})`)
    return gone.length
  })
}

/** The condition for the rows of a page, in a table whose column `workflow` holds a workflow's id. */
function matching(table: Listed, workflow: SQL, query: ScheduleQuery): SQL {
  const { tenantId, key, definitionId } = query
  const conditions = and(
    tenantId === undefined ? undefined : sql`tenant_id = ${tenantId}`,
    key === undefined ? undefined : sql`key = ${key}`,
    definitionId === undefined ? undefined : sql`${workflow} = ${definitionId}`,
    pageWindow(table, query),
  )
  return conditions ?? sql`true`
}

export async function listSchedules(db: Db, query: ScheduleQuery): Promise<Page<FoundSchedule>> {
  const { schedules } = db.t
  const { columns, join } = losses(db)
  const rows = sql`select * from ${schedules} where ${matching(schedules, sql`definition_id`, query)}`
  const page = fitting(rows, NEWEST_FIRST, bytesOf('payload'), listSize(query.limit))
  return newestPage(
    await db.rows<Fitted<FoundSchedule>>(
      sql`select ${fields(schedules, 'r')}, ${columns}, "hasMore" from ${page} r ${join} order by place`,
    ),
  )
}

/** A page of both kinds of schedule together, without payloads. A disabled workflow has no tick, so its spec is read. */
export async function listAllSchedules(db: Db, query: ScheduleQuery): Promise<Page<SummaryRow>> {
  const { schedules, definitions, versions } = db.t
  const { columns, join } = losses(db)
  const size = listSize(query.limit)
  const first = sql`${NEWEST_FIRST} limit ${size.limit + 1}`
  const ofSpec = (field: string): SQL => sql`(select ${SPEC} ->> ${sql.raw(`'${field}'`)} from ${versions} v
    where v.definition_id = ${definitions}.id and v.version = ${definitions}.version)`
  const rows = sql`select * from (
    (select id, tenant_id, key, definition_id, cron_expression, cron_timezone, cron_catch_up, every_ms, jitter_ms,
        start_at, end_at, is_enabled, next_tick_at, created_at
      from ${schedules} where ${matching(schedules, sql`definition_id`, query)} ${first})
    union all
    (select id, tenant_id, null, id, ${ofSpec('cronExpression')}, ${ofSpec('cronTimezone')}, ${ofSpec('cronCatchUp')}, null, null,
        null, null, is_enabled, next_tick_at, created_at
      from ${definitions} where ${matching(definitions, sql`id`, query)} and deleted_at is null
        and (next_tick_at is not null or not is_enabled and ${ofSpec('cronExpression')} is not null) ${first})) kinds`
  const unlisted = ['workflow', 'payload', 'resourceType', 'resourceId', 'tickGapMs', 'updatedAt']
  return newestPage(
    await db.rows<Fitted<SummaryRow>>(sql`select ${fields(schedules, 'r', unlisted)}, ${columns}, "hasMore",
        (select ${ofSpec('name')} from ${definitions} where id = r.definition_id) as "workflowName"
      from ${fitting(rows, NEWEST_FIRST, bytesOf('cron_expression'), size)} r ${join} order by place`),
  )
}
