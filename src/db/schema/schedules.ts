import { sql } from 'drizzle-orm'
import { bigint, boolean, check, index, primaryKey, text, uniqueIndex } from 'drizzle-orm/pg-core'
import type { CatchUp, SkipCause } from '../../types/schedules.js'
import { instant, json, key, type Namer } from './columns.js'

/** Schedules, and what has become of their ticks. A workflow's own schedule is part of the workflow. */
export function scheduleTables({ table, name }: Namer) {
  const schedules = table(
    name('schedules'),
    {
      id: key('id').notNull(),
      tenantId: key('tenant_id').notNull(),
      key: key('key').notNull(),
      /** The key or id by which the workflow was named. It is looked up again if `definition_id` is deleted. */
      workflow: key('workflow').notNull(),
      definitionId: key('definition_id').notNull(),
      cronExpression: text('cron_expression'),
      cronTimezone: text('cron_timezone'),
      cronCatchUp: text('cron_catch_up').$type<CatchUp>(),
      everyMs: bigint('every_ms', { mode: 'number' }),
      jitterMs: bigint('jitter_ms', { mode: 'number' }),
      startAt: instant('start_at'),
      endAt: instant('end_at'),
      payload: json('payload').notNull(),
      resourceType: text('resource_type'),
      resourceId: key('resource_id'),
      isEnabled: boolean('is_enabled').notNull(),
      /** Null while it is disabled, and after its last tick. */
      nextTickAt: instant('next_tick_at'),
      /** The time from its last tick to its next, by which the frequent ones go first. Null until it has ticked. */
      tickGapMs: bigint('tick_gap_ms', { mode: 'number' }),
      createdAt: instant('created_at').notNull(),
      updatedAt: instant('updated_at').notNull(),
    },
    (t) => [
      primaryKey({ name: name('schedules_pk'), columns: [t.id] }),
      uniqueIndex(name('schedules_key')).on(t.tenantId, t.key),
      index(name('schedules_list')).on(t.createdAt, t.id),
      index(name('schedules_tenant')).on(t.tenantId, t.createdAt, t.id),
      index(name('schedules_workflow')).on(t.definitionId, t.createdAt, t.id),
      index(name('schedules_resource')).on(t.tenantId, t.resourceId).where(sql`resource_id is not null`),
      index(name('schedules_tick')).on(t.nextTickAt).where(sql`next_tick_at is not null`),
      index(name('schedules_turns')).on(t.tenantId, t.nextTickAt).where(sql`next_tick_at is not null`),
      index(name('schedules_frequent')).on(t.tickGapMs, t.nextTickAt).where(sql`tick_gap_ms is not null`),
      check(name('schedules_timing'), sql`(cron_expression is null) <> (every_ms is null)`),
      check(name('schedules_ticking'), sql`next_tick_at is null or is_enabled`),
    ],
  )

  /**
   * Counts of one schedule's ticks that started no run. They have a table of their own because a workflow's limits
   * skip ticks too, and must not wait for the lock on a schedule's row.
   */
  const lostTicks = table(
    name('lost_ticks'),
    {
      /** The id of a schedule, or of a workflow that has its own. */
      scheduleId: key('schedule_id').notNull(),
      tenantId: key('tenant_id').notNull(),
      dropped: bigint('dropped', { mode: 'number' }).notNull(),
      lastDroppedAt: instant('last_dropped_at'),
      skipped: bigint('skipped', { mode: 'number' }).notNull(),
      lastSkippedAt: instant('last_skipped_at'),
      lastSkipCause: text('last_skip_cause').$type<SkipCause>(),
    },
    (t) => [primaryKey({ name: name('lost_ticks_pk'), columns: [t.scheduleId] })],
  )

  /** One row, which all workers share. See `schedules/ticks.ts`. */
  const ticker = table(
    name('ticker'),
    {
      id: boolean('id').notNull(),
      /** When the present series of rounds began, and when its latest round did. */
      busySince: instant('busy_since'),
      lastRoundAt: instant('last_round_at'),
      /** Totals of `lost_ticks`, which go on counting when a schedule is deleted. */
      dropped: bigint('dropped', { mode: 'number' }).notNull().default(0),
      skipped: bigint('skipped', { mode: 'number' }).notNull().default(0),
    },
    (t) => [primaryKey({ name: name('ticker_pk'), columns: [t.id] })],
  )

  return { schedules, lostTicks, ticker }
}
