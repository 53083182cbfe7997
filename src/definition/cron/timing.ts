// When a schedule ticks, whether it is a workflow's own or was saved by `upsertSchedule`: which ticks are due, which of
// those were missed, and where a schedule goes on after a save.
//
// A tick that is a minute or more overdue counts as missed, and `cronCatchUp` says how many missed ticks still fire.
import type { CatchUp } from '../../types/schedules.js'
import { countCronTicks, cronTicks, END_OF_TIME, firstTicks, type Ticks } from './occurrences.js'
import { cronFault, zoneFault } from './schedule.js'

export const MISSED_AFTER_MS = 60_000
const CAUGHT_UP = { none: 0, latest: 1, all: 1000 }
/** A schedule that has waited long behind others gives at most this many of its late ticks at a time. */
const MOST_LATE = 1000

/** It has either `cronExpression` or `everyMs`. A workflow has only the first three fields. */
export interface Timing {
  cronExpression?: string
  cronTimezone?: string
  cronCatchUp?: CatchUp
  everyMs?: number
  /** Bounds the ticks before they are delayed, and is the first of an interval's. */
  startAt?: number
  /** Bounds the ticks after they are delayed. */
  endAt?: number
  /** Is added to every tick. */
  delayMs?: number
}

const TIME_FIELDS = ['cronExpression', 'cronTimezone', 'everyMs', 'startAt', 'endAt', 'delayMs'] as const

/** An interval with no `startAt` keeps step with `knownTick`, a time at which it ticks. */
function ticksOf(timing: Timing, knownTick: number): Ticks {
  const { cronExpression = '', cronTimezone, everyMs, startAt, endAt = END_OF_TIME, delayMs = 0 } = timing
  const origin = startAt ?? knownTick - delayMs
  const undelayed: Ticks = everyMs
    ? (afterMs) => origin + (Math.floor((afterMs - origin) / everyMs) + 1) * everyMs
    : cronTicks(cronExpression, cronTimezone)
  return (afterMs) => {
    const tick = undelayed(Math.max(afterMs - delayMs, (startAt ?? Number.NEGATIVE_INFINITY) - 1)) + delayMs
    return tick <= endAt ? tick : Number.POSITIVE_INFINITY
  }
}

const finite = (ms: number): number | undefined => (ms < END_OF_TIME ? ms : undefined)

/**
 * The last ticks in `(from, to]`, `count` at most. Ticks can only be computed forwards, so a span with many is halved
 * and its later half is searched first. The cost then depends on `count`, and hardly on the span's length.
 */
function lastTicks(ticks: Ticks, from: number, to: number, count: number): number[] {
  const few = 8
  const first = firstTicks(ticks, from, to, few)
  if (first.length < few) return first.slice(-count)
  const middle = Math.floor((from + to) / 2)
  const later = lastTicks(ticks, middle, to, count)
  return later.length === count ? later : [...lastTicks(ticks, from, middle, count - later.length), ...later]
}

/** The first and the last of some ticks in a row. */
export interface TickRange {
  from: number
  to: number
}

export interface DueTicks {
  /** Oldest first. */
  fire: number[]
  /** The ticks that the catch-up policy drops. */
  dropped?: TickRange
  next: number | undefined
}

/**
 * Applies the catch-up policy to the ticks from `firstDueMs` to `nowMs`, both included. Whether one was missed goes by
 * how late it was at `noticedMs`.
 */
export function dueTicks(timing: Timing, firstDueMs: number, nowMs: number, noticedMs = nowMs): DueTicks {
  const ticks = ticksOf(timing, firstDueMs)
  const kept = CAUGHT_UP[timing.cronCatchUp ?? 'latest']
  const start = firstDueMs - 1
  const missedUntil = noticedMs - MISSED_AFTER_MS

  const missed = missedUntil > start ? lastTicks(ticks, start, missedUntil, kept + 1) : []
  const lastDropped = missed.length > kept ? missed.shift() : undefined
  const late: number[] = []
  let next = ticks(Math.max(start, missedUntil))
  for (; next <= nowMs && late.length < MOST_LATE; next = ticks(next)) late.push(next)
  return {
    fire: [...missed, ...late],
    ...(lastDropped !== undefined && { dropped: { from: ticks(start), to: lastDropped } }),
    next: finite(next),
  }
}

export function countTicks(timing: Timing, { from, to }: TickRange): number {
  const { cronExpression = '', cronTimezone, everyMs, delayMs = 0 } = timing
  if (everyMs) return (to - from) / everyMs + 1
  return 1 + countCronTicks(cronExpression, cronTimezone, from - delayMs, to - delayMs)
}

/** A stored schedule that is about to be replaced, with the tick that it has yet to fire. */
export interface Pending {
  timing: Timing
  nextTickAt: number
}

function isReadable({ everyMs, cronExpression, cronTimezone = 'UTC' }: Timing): boolean {
  return everyMs !== undefined || !(cronFault(cronExpression) || zoneFault(cronTimezone))
}

/**
 * The tick from which a schedule goes on when it is saved. If its times are unchanged, that is its pending tick, even
 * an overdue one. Otherwise the latest due ticks that the old and the new schedule share still fire, however each is
 * spelt, and no other past tick does. Ticks are compared without their delays, so a new delay neither repeats a tick
 * nor loses one.
 */
export function tickAfterSave(saved: Timing, nowMs: number, old?: Pending): number | undefined {
  const { delayMs = 0 } = saved
  const delayedNow = nowMs + delayMs
  if (!old || !isReadable(old.timing))
    return finite(ticksOf(saved, delayedNow)(saved.startAt === nowMs ? delayedNow - 1 : delayedNow))
  if (TIME_FIELDS.every((field) => old.timing[field] === saved[field])) return old.nextTickAt

  const pending = old.nextTickAt - (old.timing.delayMs ?? 0) + delayMs
  const oldTicks = ticksOf({ ...old.timing, delayMs }, pending)
  const ticks = ticksOf(saved, saved.everyMs === old.timing.everyMs ? pending : delayedNow)
  const due = pending > delayedNow ? [] : lastTicks(ticks, pending - 1, delayedNow, CAUGHT_UP.all + MOST_LATE)
  return due[due.findLastIndex((tick) => oldTicks(tick - 1) !== tick) + 1] ?? finite(ticks(delayedNow))
}
