import { type CronExpression, CronExpressionParser } from 'cron-parser'
import { LRUCache } from 'lru-cache'
import { quote } from '../../base/errors.js'

/** A cron expression as a series of wall-clock times, each written as if the clock showed UTC. */
export interface CronPattern {
  isEveryHour: boolean
  /** The first time after `wallMs`, or infinity when there is none. */
  after(wallMs: number): number
  /** How many times there are in `(fromWallMs, toWallMs]`. Its cost follows the number of days. */
  count(fromWallMs: number, toWallMs: number): number
  /** Whether two of its times are less than `ms` apart on the clock. */
  hasGapUnder(ms: number): boolean
}

export const DAY_MS = 86_400_000

const REMEDY = 'Use five fields such as "0 9 * * 1-5", six with seconds first, or a name such as "@daily".'
const NAMES = /^@(yearly|annually|monthly|weekly|daily|hourly|minutely|secondly|weekdays|weekends)$/
const patterns = new LRUCache<string, CronPattern>({ max: 1000 })

/** On a day that the expression matches, how many of its times lie between midnight and `wallMs`, both included. */
function timesOfDayUpTo({ fields }: CronExpression, wallMs: number): number {
  const time = new Date(wallMs)
  const parts: [readonly number[], number][] = [
    [fields.second.values, time.getUTCSeconds()],
    [fields.minute.values, time.getUTCMinutes()],
    [fields.hour.values, time.getUTCHours()],
  ]
  let [count, inWholeUnit] = [1, 1]
  for (const [values, own] of parts) {
    count = values.filter((value) => value < own).length * inWholeUnit + (values.includes(own) ? count : 0)
    inWholeUnit *= values.length
  }
  return count
}

/** Enough days with a tick to meet the closest two of any pattern that is in real use. */
const DAYS_SAMPLED = 64

function hasGapUnder({ fields }: CronExpression, after: CronPattern['after'], ms: number): boolean {
  const sorted = ({ values }: { values: readonly number[] }): number[] =>
    [...new Set(values)].sort((a, b) => a - b)
  // The times of a day are all combinations of the three fields. Each field adds the gaps between its own values, less
  // the span that the smaller fields cover.
  let spanMs = 0
  for (const [values, unitMs] of [
    [sorted(fields.second), 1000],
    [sorted(fields.minute), 60_000],
    [sorted(fields.hour), 3_600_000],
  ] as const) {
    if (values.some((value, at) => at > 0 && (value - (values[at - 1] ?? 0)) * unitMs - spanMs < ms))
      return true
    spanMs += ((values.at(-1) ?? 0) - (values[0] ?? 0)) * unitMs
  }
  if (DAY_MS - spanMs >= ms) return false
  let first = after(Date.UTC(2000, 0) - 1)
  for (let days = 0; days < DAYS_SAMPLED && Number.isFinite(first); days++) {
    const last = first + spanMs
    first = after(last)
    if (first - last < ms) return true
  }
  return false
}

/** The pattern of `expression`, or a message that says what is wrong with it. */
export function readCron(expression: string): CronPattern | string {
  const known = patterns.get(expression)
  if (known) return known

  const refuse = (reason: string): string => `${quote(expression)} ${reason}. ${REMEDY}`
  if (expression.length > 1024) return refuse('is too long')
  const text = expression.trim().replace(/^@midnight$/, '@daily')
  const fields = text.split(/\s+/).length
  if (!NAMES.test(text) && fields !== 5 && fields !== 6) return refuse('is not a cron expression')
  if (/(?<![Tt])H/.test(text)) return refuse('uses "H", which would give each worker another time')

  let parsed: CronExpression
  try {
    parsed = CronExpressionParser.parse(text, { tz: 'UTC' })
  } catch (error) {
    return refuse(`is not a cron expression: ${quote(error instanceof Error ? error.message : error)}`)
  }
  const pattern: CronPattern = {
    isEveryHour: new Set(parsed.fields.hour.values).size === 24,
    hasGapUnder: (ms) => hasGapUnder(parsed, pattern.after, ms),
    after(wallMs) {
      try {
        parsed.reset(new Date(wallMs))
        return parsed.next().getTime()
      } catch {
        // The parser throws when its search finds no date.
        return Number.POSITIVE_INFINITY
      }
    },
    count(fromWallMs, toWallMs) {
      let count = 0
      for (let first = pattern.after(fromWallMs); first <= toWallMs; ) {
        const last = Math.min(toWallMs, (Math.floor(first / DAY_MS) + 1) * DAY_MS - 1)
        count += 1 + timesOfDayUpTo(parsed, last) - timesOfDayUpTo(parsed, first)
        first = pattern.after(last)
      }
      return count
    },
  }
  if (!Number.isFinite(pattern.after(Date.UTC(2000, 0))))
    return `${quote(expression)} never fires. Check its day and month.`
  patterns.set(expression, pattern)
  return pattern
}
