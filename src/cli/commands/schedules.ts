import { noSuchSchedule } from '../../schedules/schedules.js'
import type { CatchUp } from '../../types/schedules.js'
import { withEngine } from '../connect.js'
import { workflowId } from '../filters.js'
import type { GlobalFlags } from '../flags.js'
import { print, printJson, report, tell } from '../terminal/output.js'
import { scheduleDetails, scheduleTable } from '../views/schedule.js'

interface NameFlags extends GlobalFlags {
  tenant: string
}

interface ListFlags extends GlobalFlags {
  tenant?: string
  workflow?: string
  limit?: number
  cursor?: string
}

interface UpsertFlags extends NameFlags {
  workflow: string
  cron?: string
  timezone?: string
  catchUp?: CatchUp
  every?: number
  jitter?: number
  startAt?: Date
  endAt?: Date
  payload?: Record<string, unknown>
  resourceType?: string
  resourceId?: string
  enabled?: boolean
}

export function list(flags: ListFlags): Promise<void> {
  const { tenant: tenantId, limit, cursor } = flags
  return withEngine(flags, async (connection) => {
    const definitionId = await workflowId(connection, flags)
    const page = await connection.engine.listSchedules({ tenantId, definitionId, limit, cursor })
    if (flags.json) return printJson(page, 2)
    if (page.items.length === 0) return tell('No schedules found.')
    print(scheduleTable(page.items))
    if (page.nextCursor) tell(`For older schedules, add: --cursor ${page.nextCursor}`)
  })
}

export async function show(flags: NameFlags, key: string): Promise<void> {
  const schedule = await withEngine(flags, ({ engine }) =>
    engine.getSchedule({ tenantId: flags.tenant, key }),
  )
  if (!schedule) throw noSuchSchedule(key)
  report(flags, schedule, () => scheduleDetails(schedule))
}

export async function upsert(flags: UpsertFlags, key: string): Promise<void> {
  const { workflow, startAt, endAt, payload, resourceType, resourceId } = flags
  const schedule = await withEngine(flags, ({ engine }) =>
    engine.upsertSchedule({
      tenantId: flags.tenant,
      key,
      workflow,
      cronExpression: flags.cron,
      cronTimezone: flags.timezone,
      cronCatchUp: flags.catchUp,
      everyMs: flags.every,
      jitterMs: flags.jitter,
      startAt,
      endAt,
      payload,
      resourceType,
      resourceId,
      isEnabled: flags.enabled,
    }),
  )
  report(flags, schedule, () => scheduleDetails(schedule))
}

export async function remove(flags: NameFlags, key: string): Promise<void> {
  await withEngine(flags, ({ engine }) => engine.deleteSchedule({ tenantId: flags.tenant, key }))
  report(flags, { deleted: true }, () => [`Deleted the schedule ${key}.`])
}
