// The arithmetic of step limits. A step limit is one key of an action's `concurrency`, `rateLimit` or `breaker`.
// `limits/acquire.ts` reads their state from the database, and uses these functions to decide which steps may start.
import type { StepLimit } from './stored.js'

export interface StepLimitState {
  /** Handlers that are running under this limit. */
  running: number
  /** Starts within the window, and when the first of them leaves it. */
  starts: number
  firstExpiry: number | null
  /** For a breaker, the failures in a row. */
  failures: number
  /**
   * No step starts before this time. A breaker sets it when it trips, and a `RetryAfterError` sets it on a rate
   * limit.
   */
  closedUntil: number | null
  /** What replaces the limit for its tenant. */
  quota: number | null
}

/** How many more steps may start now. */
export function roomAt({ kind, limit }: StepLimit, state: StepLimitState, now: number): number {
  if ((state.closedUntil ?? 0) > now) return 0
  switch (kind) {
    case 'concurrency':
      return (state.quota ?? limit) - state.running
    case 'rateLimit':
      return (state.quota ?? limit) - state.starts
    case 'breaker':
      // A breaker that has tripped, and whose time has passed, lets one step through as a trial.
      return state.failures < limit ? Number.POSITIVE_INFINITY : 1 - state.running
  }
}

/** Whether two limits apply to the same set of steps, which is so when their keys differ only in the kind. */
export function coverSameSteps(a: StepLimit, b: StepLimit): boolean {
  return a.key.slice(a.kind.length) === b.key.slice(b.kind.length)
}

/**
 * The limits that must all have room before a step that `closed` has stopped is tried again. `stepLimits` is ordered
 * narrowest first, and the result is `closed`, the limits after it, and any that cover the same steps. If the waiting
 * steps watched only `closed`, they would all be sent to workers whenever it had room, just to be stopped by the next
 * limit.
 */
export function awaitedLimits(stepLimits: StepLimit[], closed: StepLimit): StepLimit[] {
  return stepLimits.filter(
    (stepLimit, n) => n >= stepLimits.indexOf(closed) || coverSameSteps(stepLimit, closed),
  )
}

/** When the limit gains room just by time passing, or null if it does not. */
export function opensAt(state: StepLimitState, now: number): number | null {
  return (state.closedUntil ?? 0) > now ? state.closedUntil : state.firstExpiry
}
