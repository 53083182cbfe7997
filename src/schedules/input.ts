// Checks what callers give to the methods for schedules. A probable mistake in a cron expression is refused here,
// where on a workflow it gets a warning.
import { z } from 'zod'
import {
  date,
  duration,
  expected,
  flag,
  longKey,
  name,
  oneOf,
  oneTenant,
  options,
  parseArgument,
  text,
} from '../base/arguments.js'
import { type Issue, refusal } from '../base/errors.js'
import type { Json } from '../base/json.js'
import type { Limits } from '../base/limits.js'
import { nameFault } from '../base/names.js'
import { payloadOf } from '../base/payload.js'
import { isRecord } from '../base/shapes.js'
import type { Startable } from '../definition/builder/compiled.js'
import { isStartable } from '../definition/builder/startable.js'
import { readSchedule, zoneFault } from '../definition/cron/schedule.js'
import { jsonObject, paging } from '../queries/parse.js'
import type { Schedule, ScheduleInput, ScheduleName, ScheduleQuery } from '../types/schedules.js'

const SHORTEST_INTERVAL_MS = 1000

/** What the engine adds to a schedule. These are ignored, so that one which was read back can be saved again. */
export const ADDED_FIELDS = [
  'definitionId',
  'nextTickAt',
  'droppedTicks',
  'lastDroppedAt',
  'skippedTicks',
  'lastSkippedAt',
  'lastSkipCause',
  'createdAt',
  'updatedAt',
] as const satisfies Exclude<keyof Schedule, keyof ScheduleInput>[]

const time = date.transform((given) => given.getTime())
const scheduleName = options({ tenantId: oneTenant, key: name })
const scheduleQuery = options({ tenantId: name, key: name, definitionId: name, ...paging }).partial()

const scheduleInput = options({
  ...scheduleName.shape,
  workflow: expected<string | Startable>(
    'the key or id of a workflow, or a built workflow',
    (given) => isStartable(given) || nameFault(given) === undefined,
  ),
  cronExpression: text.optional(),
  cronTimezone: text.optional(),
  cronCatchUp: oneOf(['none', 'latest', 'all']).optional(),
  everyMs: duration(SHORTEST_INTERVAL_MS).optional(),
  jitterMs: duration().optional(),
  startAt: time.optional(),
  endAt: time.optional(),
  payload: jsonObject.optional(),
  resourceType: name.optional(),
  resourceId: longKey.optional(),
  isEnabled: flag.optional(),
})

type Fields = z.output<typeof scheduleInput>

export type ParsedSchedule = Omit<Fields, 'payload'> & {
  payload: Json<Record<string, unknown>>
  /** The payload as the caller gave it, which is what a schema checks. */
  givenPayload: Record<string, unknown>
}

/** Rewrites the cron expression and its zone as they are stored, and gives the faults of the timing by field. */
function reviewTiming(fields: Fields): Record<string, string | undefined> {
  const { cronExpression, cronTimezone, everyMs, startAt = 0, endAt = Number.POSITIVE_INFINITY } = fields
  const found = {
    endAt: endAt < startAt ? 'is before startAt, so nothing would ever fire. Use a later time.' : undefined,
  }
  if (cronExpression === undefined)
    return {
      ...found,
      cronExpression:
        everyMs === undefined
          ? 'is required, unless everyMs is given. Use one such as "0 9 * * *".'
          : undefined,
      cronTimezone: cronTimezone === undefined ? undefined : zoneFault(cronTimezone),
    }
  const { expression, timezone, faults, warnings } = readSchedule(cronExpression, cronTimezone)
  Object.assign(fields, { cronExpression: expression, cronTimezone: timezone })
  return {
    ...found,
    everyMs:
      everyMs === undefined ? undefined : 'cannot be combined with cronExpression. Give only one of them.',
    cronExpression: faults.expression ?? warnings.expression,
    cronTimezone: faults.timezone ?? warnings.timezone,
  }
}

/** A caller that is confined to a tenant gets that tenant, whatever it names. */
function confined(
  tenantId: string | undefined,
  ignored: readonly string[] = [],
): (given: unknown) => unknown {
  return (given) => {
    if (!isRecord(given)) return given
    const fields = Object.entries(given).filter(([field]) => !ignored.includes(field))
    return { ...Object.fromEntries(fields), ...(tenantId !== undefined && { tenantId }) }
  }
}

export function parseSchedule(given: unknown, limits: Limits, confinedTo?: string): ParsedSchedule {
  const fields = parseArgument(z.preprocess(confined(confinedTo, ADDED_FIELDS), scheduleInput), given)
  const issues = Object.entries(reviewTiming(fields)).flatMap(([path, message]): Issue[] =>
    message ? [{ path, message }] : [],
  )
  if (issues.length > 0) throw refusal('INVALID_OPTIONS', 'Invalid options', issues)
  const { payload: givenPayload = {} } = fields
  return { ...fields, givenPayload, payload: payloadOf(givenPayload, ['payload'], limits, 'INVALID_OPTIONS') }
}

/** It takes a whole schedule too, and reads only its name. */
export function parseScheduleName(given: unknown, confinedTo?: string): ScheduleName {
  const others = [...ADDED_FIELDS, ...Object.keys(scheduleInput.omit({ tenantId: true, key: true }).shape)]
  return parseArgument(z.preprocess(confined(confinedTo, others), scheduleName), given)
}

export function parseScheduleQuery(given: unknown, confinedTo?: string): ScheduleQuery {
  return parseArgument(z.preprocess(confined(confinedTo), scheduleQuery), given ?? {})
}
