import { parseIsoTime } from '../../base/iso-time.js'
import { findZone } from '../../base/zone.js'
import { type Budget, Fault } from './budget.js'
import { type Library, type Overload, overload } from './overload.js'
import { Span, Timestamp } from './values.js'

const DAY_MS = 86_400_000
const UNIT_MS = { ns: 1e-6, us: 1e-3, ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: DAY_MS, w: 7 * DAY_MS }
const SPAN_PART = /(\d+(?:\.\d*)?|\.\d+)(ns|us|ms|s|m|h|d|w)/gy
const PARSE_UNITS = 30

function parseTimestamp(budget: Budget, text: string): Timestamp {
  budget.spend(PARSE_UNITS)
  const ms = parseIsoTime(text)
  if (ms === undefined)
    throw new Fault('the string given to timestamp() is not an ISO time such as "2030-01-31T09:00:00Z"')
  return new Timestamp(ms)
}

function parseSpan(budget: Budget, text: string): Span {
  budget.spend(PARSE_UNITS + Math.min(text.length, 64))
  if (text === '0') return new Span(0)
  const unsigned = text.length > 64 ? '' : text.replace(/^[+-]/, '')
  let ms = 0
  let read = 0
  for (const [part, amount, unit] of unsigned.matchAll(SPAN_PART)) {
    ms += Math.round(Number(amount) * UNIT_MS[unit as keyof typeof UNIT_MS] * 1e6) / 1e6
    read += part.length
  }
  if (read === 0 || read < unsigned.length)
    throw new Fault('the string given to duration() is not a duration such as "1h30m"')
  return new Span(text.startsWith('-') ? -ms : ms)
}

function offsetIn(budget: Budget, name: string, instantMs: number): number {
  budget.spend(50)
  const fixed = /^([+-]?)(\d\d):(\d\d)$/.exec(name)
  if (fixed) return (fixed[1] === '-' ? -60_000 : 60_000) * (Number(fixed[2]) * 60 + Number(fixed[3]))
  budget.spendOnce(`zone ${name.slice(0, 64)}`, 5000)
  const zone = findZone(name)
  if (zone) return zone(instantMs)
  budget.spend(5000)
  throw new Fault('the string given as a zone is not a time zone such as "Europe/Paris"')
}

/** A part of a time, in UTC or in a zone. Given `unitMs`, also the whole units in a duration. */
function part(read: (wall: Date) => number, unitMs?: number): Overload[] {
  const ofTime = [
    overload(['timestamp'], (_, time) => BigInt(read(new Date(time.ms)))),
    overload(['timestamp', 'string'], (budget, time, zone) =>
      BigInt(read(new Date(time.ms + offsetIn(budget, zone, time.ms)))),
    ),
  ]
  return unitMs
    ? [...ofTime, overload(['duration'], (_, span) => BigInt(Math.trunc(span.ms / unitMs)))]
    : ofTime
}

export const TIME_FUNCTIONS: Library = {
  timestamp: [
    overload(['string'], parseTimestamp),
    overload(['whole'], (_, seconds) => new Timestamp(seconds * 1000)),
    overload(['timestamp'], (_, time) => time),
  ],
  duration: [overload(['string'], parseSpan), overload(['duration'], (_, span) => span)],
  '.getFullYear': part((wall) => wall.getUTCFullYear()),
  '.getMonth': part((wall) => wall.getUTCMonth()),
  '.getDate': part((wall) => wall.getUTCDate()),
  '.getDayOfMonth': part((wall) => wall.getUTCDate() - 1),
  '.getDayOfWeek': part((wall) => wall.getUTCDay()),
  '.getDayOfYear': part((wall) => (wall.getTime() - new Date(wall).setUTCMonth(0, 1)) / DAY_MS),
  '.getHours': part((wall) => wall.getUTCHours(), UNIT_MS.h),
  '.getMinutes': part((wall) => wall.getUTCMinutes(), UNIT_MS.m),
  '.getSeconds': part((wall) => wall.getUTCSeconds(), UNIT_MS.s),
  '.getMilliseconds': part((wall) => wall.getUTCMilliseconds(), UNIT_MS.ms),
}
