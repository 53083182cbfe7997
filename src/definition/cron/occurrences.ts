// Computes a schedule's ticks, which are the instants at which it fires. `pattern.ts` gives wall-clock times, and
// this file converts them by the zone's offset. When the clocks change, a schedule with fixed hours still fires for a
// time that is skipped, and fires only once for a time that is repeated. One that fires every hour follows the clock.
import { type Issue, invalidOption, quote, refusal } from '../../base/errors.js'
import { isRecord } from '../../base/shapes.js'
import { findZone, UTC, type Zone } from '../../base/zone.js'
import { type CronPattern, DAY_MS, readCron } from './pattern.js'
import { cronFault, readSchedule, zoneFault } from './schedule.js'

const MAX_COUNT = 10_000
export const END_OF_TIME = Date.UTC(10_000, 0)

/** Gives the first tick after an instant, or infinity. */
export type Ticks = (afterMs: number) => number

/** The instant in `(from, to]` at which the zone's offset changes. */
function findClockChange(zone: Zone, from: number, to: number): number {
  const offset = zone(from)
  let [low, high] = [Math.floor(from / 1000), Math.ceil(to / 1000)]
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2)
    if (zone(middle * 1000) === offset) low = middle
    else high = middle
  }
  return high * 1000
}

/** The next tick, by the zone's offsets within a day of `from`. It is exact only if it falls within that day. */
function nearbyTick(pattern: CronPattern, zone: Zone, from: number): number {
  const [before, after] = [zone(from - DAY_MS), zone(from + DAY_MS)]
  const byOldClock = pattern.after(from + before) - before
  if (before === after) return byOldClock

  const change = findClockChange(zone, from - DAY_MS, from + DAY_MS)
  // With fixed hours, a skipped time fires by the old offset, and a repeated time does not fire again by the new one.
  const skipped = pattern.isEveryHour ? 0 : Math.max(0, after - before)
  const repeated = pattern.isEveryHour ? 0 : Math.max(0, before - after)
  const byNewClock = pattern.after(Math.max(from, change + repeated - 1) + after) - after
  return byOldClock < change + skipped ? Math.min(byOldClock, byNewClock) : byNewClock
}

function readOrThrow(expression: string, timezone = 'UTC'): { pattern: CronPattern; zone: Zone } {
  const pattern = readCron(expression)
  const zone = findZone(timezone)
  if (typeof pattern === 'string' || !zone) {
    const faults = { cronExpression: cronFault(expression), cronTimezone: zoneFault(timezone) }
    throw refusal('INVALID_DEFINITION', 'Invalid schedule', toIssues(faults))
  }
  return { pattern, zone }
}

export function cronTicks(expression: string, timezone: string | undefined): Ticks {
  const { pattern, zone } = readOrThrow(expression, timezone)
  if (zone === UTC) return pattern.after
  return (afterMs) => {
    for (let from = afterMs; from < END_OF_TIME; ) {
      const tick = nearbyTick(pattern, zone, from)
      if (tick <= from + DAY_MS) return tick
      // The offset may be another by then: look again from shortly before.
      from = Math.max(from + DAY_MS, tick - DAY_MS - 1)
    }
    return Number.POSITIVE_INFINITY
  }
}

function toIssues(faults: Record<string, string | undefined>): Issue[] {
  return Object.entries(faults).flatMap(([path, message]) => (message ? [{ path, message }] : []))
}

/**
 * How many ticks there are in `(from, to]`, without computing each. When the clocks have changed in between, the count
 * can be out by the ticks of that hour.
 */
export function countCronTicks(
  expression: string,
  timezone: string | undefined,
  from: number,
  to: number,
): number {
  const { pattern, zone } = readOrThrow(expression, timezone)
  return pattern.count(from + zone(from), to + zone(pattern.isEveryHour ? from : to))
}

/** The first ticks in `(from, to]`, `count` at most. */
export function firstTicks(ticks: Ticks, from: number, to: number, count: number): number[] {
  const found: number[] = []
  for (let tick = from; found.length < count; found.push(tick)) {
    tick = ticks(tick)
    if (tick > to) break
  }
  return found
}

/** Options of `nextOccurrences`. */
export interface OccurrenceOptions {
  /** An IANA zone name. UTC by default. */
  timezone?: string
  /** Now by default. A tick at this very instant is left out. */
  after?: Date
  /** 5 by default, and 10,000 at most. */
  count?: number
  /** Also refuses a schedule that `validateWorkflow` would warn of. */
  strict?: boolean
}

/** The coming ticks of a cron expression, exactly as the scheduler would fire them. */
export function nextOccurrences(expression: string, options: OccurrenceOptions = {}): Date[] {
  const given: unknown = options
  if (!isRecord(given) || given instanceof Date) {
    const message = 'is not an object of options. Pass { timezone, after, count }.'
    throw invalidOption('options', message)
  }
  const { timezone, after = new Date(), count = 5, strict = false, ...unknown } = options
  const isTime = after instanceof Date && after.getUTCFullYear() >= 1000 && after.getTime() < END_OF_TIME
  const isCount = Number.isInteger(count) && count >= 0 && count <= MAX_COUNT
  const issues = toIssues({
    ...Object.fromEntries(
      Object.keys(unknown).map((key) => [key, 'is unknown. Use timezone, after, count or strict.']),
    ),
    after: isTime ? undefined : 'is not a valid Date. Pass one with a year of four digits.',
    strict: typeof strict === 'boolean' ? undefined : `${quote(strict)} is not true or false.`,
    count: isCount ? undefined : `${quote(count)} is not a count. Use a whole number up to ${MAX_COUNT}.`,
  })
  if (issues.length > 0) throw refusal('INVALID_OPTIONS', 'Invalid options', issues)

  const schedule = readSchedule(expression, timezone)
  const faults = [...toIssues(schedule.faults), ...(strict ? toIssues(schedule.warnings) : [])]
  if (faults.length > 0) throw refusal('INVALID_DEFINITION', 'Invalid schedule', faults)
  const ticks = cronTicks(schedule.expression, schedule.timezone)
  return firstTicks(ticks, after.getTime(), END_OF_TIME, count).map((ms) => new Date(ms))
}
