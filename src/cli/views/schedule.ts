import { formatDuration } from '../../base/duration.js'
import type { Schedule } from '../../types/schedules.js'
import { type Line, styled } from '../terminal/output.js'
import { columns, table } from '../terminal/table.js'
import { moment, number } from './words.js'

function timingOf({ everyMs, cronExpression, cronTimezone = 'UTC' }: Schedule): string {
  return everyMs ? `every ${formatDuration(everyMs)}` : `${cronExpression} ${cronTimezone}`
}

function nextTickOf({ nextTickAt, isEnabled }: Schedule): Line {
  return nextTickAt ? moment(nextTickAt) : styled('dim', isEnabled ? 'ended' : 'disabled')
}

export function scheduleTable(schedules: Schedule[]): Line[] {
  return table(
    ['TENANT', 'KEY', 'WORKFLOW', 'TICKS', 'NEXT TICK', 'DROPPED', 'SKIPPED'],
    schedules.map((schedule) => [
      schedule.tenantId,
      schedule.key,
      schedule.workflow,
      timingOf(schedule),
      nextTickOf(schedule),
      ...[schedule.droppedTicks, schedule.skippedTicks].map((count) => (count > 0 ? number(count) : '')),
    ]),
  )
}

export function scheduleDetails(schedule: Schedule): Line[] {
  const { jitterMs, startAt, endAt, payload, lastDroppedAt, lastSkippedAt } = schedule
  const facts: Record<string, Line | false | undefined> = {
    Key: schedule.key,
    Tenant: schedule.tenantId,
    Workflow: schedule.workflow,
    Ticks: timingOf(schedule),
    Jitter: jitterMs !== undefined && `up to ${formatDuration(jitterMs)}`,
    'Catch-up': schedule.cronCatchUp,
    Start: startAt && moment(startAt),
    End: endAt && moment(endAt),
    'Next tick': nextTickOf(schedule),
    Resource: [schedule.resourceType, schedule.resourceId].filter(Boolean).join(' '),
    Payload: Object.keys(payload).length > 0 && JSON.stringify(payload),
    Dropped: lastDroppedAt && `${number(schedule.droppedTicks)}, last at ${moment(lastDroppedAt)}`,
    Skipped:
      lastSkippedAt &&
      `${number(schedule.skippedTicks)}, last at ${moment(lastSkippedAt)} (${schedule.lastSkipCause})`,
  }
  return columns(
    Object.entries(facts).flatMap(([label, fact]) => (fact ? [[styled('dim', label), fact]] : [])),
  )
}
