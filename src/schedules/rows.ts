// Turns the rows of schedules into their timing, and into the records that callers get.
import { digest } from '../base/ids.js'
import type { Row } from '../db/schema/index.js'
import type { Timing } from '../definition/cron/timing.js'
import type { Version } from '../interpreter/model.js'
import { present } from '../types/records.js'
import type { Schedule, ScheduleSummary } from '../types/schedules.js'

export type ScheduleRow = Row<'schedules'>

/** The columns of `lost_ticks`, which are null for a schedule that has no row there. */
export type LossColumns = {
  [Column in Exclude<keyof Row<'lostTicks'>, 'scheduleId' | 'tenantId'>]: Row<'lostTicks'>[Column] | null
}

type TimingColumns = Pick<
  ScheduleRow,
  'cronExpression' | 'cronTimezone' | 'cronCatchUp' | 'everyMs' | 'jitterMs' | 'startAt' | 'endAt'
>

export type SummaryRow = TimingColumns &
  LossColumns &
  Pick<ScheduleRow, 'id' | 'tenantId' | 'definitionId' | 'isEnabled' | 'nextTickAt' | 'createdAt'> & {
    key: string | null
    workflowName: string | null
  }

/** The type of a tick's signal, which is that of a `startRun`'s. A damaged workflow may have no spec at all. */
export function typeOfTicks(version: Version | undefined): string {
  return version?.spec?.triggerType ?? 'millrace.start'
}

/**
 * The delay depends on the tenant too, since many tenants use the same key. Stored ticks include it, so the formula
 * must never change.
 */
function delayOf({ tenantId, key, jitterMs }: Pick<ScheduleRow, 'tenantId' | 'key' | 'jitterMs'>): number {
  return jitterMs ? Buffer.from(digest('jitter', tenantId, key), 'base64url').readUIntBE(0, 6) % jitterMs : 0
}

export function timingOf(row: TimingColumns & Pick<ScheduleRow, 'tenantId' | 'key'>): Timing {
  const { cronExpression, cronTimezone, cronCatchUp, everyMs, startAt, endAt } = row
  return {
    ...present({ cronExpression, cronTimezone, cronCatchUp, everyMs, startAt, endAt }),
    delayMs: delayOf(row),
  }
}

const dateOf = (ms: number | null): Date | null => (ms === null ? null : new Date(ms))

/** The fields that a schedule and its summary share. */
function commonView(
  row: Omit<SummaryRow, 'key' | 'workflowName'>,
): Omit<ScheduleSummary, 'key' | 'workflowName'> {
  const { tenantId, definitionId, cronExpression, cronTimezone, cronCatchUp, everyMs, jitterMs } = row
  return {
    tenantId,
    definitionId,
    ...present({ cronExpression, cronTimezone, cronCatchUp, everyMs, jitterMs }),
    ...present({
      startAt: dateOf(row.startAt),
      endAt: dateOf(row.endAt),
      nextTickAt: dateOf(row.nextTickAt),
    }),
    isEnabled: row.isEnabled,
    droppedTicks: row.dropped ?? 0,
    skippedTicks: row.skipped ?? 0,
    ...present({
      lastDroppedAt: dateOf(row.lastDroppedAt),
      lastSkippedAt: dateOf(row.lastSkippedAt),
      lastSkipCause: row.lastSkipCause,
    }),
    createdAt: new Date(row.createdAt),
  }
}

export function scheduleView(row: ScheduleRow & LossColumns): Schedule {
  const { key, workflow, resourceType, resourceId } = row
  return {
    key,
    workflow,
    ...commonView(row),
    updatedAt: new Date(row.updatedAt),
    ...present({ resourceType, resourceId }),
    payload: row.payload.copy() as Schedule['payload'],
  }
}

export function summaryView(row: SummaryRow): ScheduleSummary {
  return {
    ...present({ key: row.key }),
    workflowName: row.workflowName ?? row.definitionId,
    ...commonView(row),
  }
}
