// Implements a test engine's `drain()` and `clock.advance()`. With the clock standing still, it drives the worker
// until nothing more is due. It then moves the clock straight to the next time at which something is, and repeats that
// up to the target time. A handler that hangs does not hold the clock back if a timeout or a timer could stop it.
import { MillraceError } from '../base/errors.js'
import { endsWithin } from '../base/timing.js'
import type { Claim } from '../commit/tasks.js'
import type { Attempt } from '../worker/attempt.js'
import { hasTimerBy } from './pending-work.js'
import type { TestDriver } from './test-driver.js'
import { DrainTimeouts } from './timeouts.js'

// These are real times. The test's clock stands still while they pass.

/** How often the database is read while handlers run. */
const POLL_MS = 25
const UNSTICK_EVERY_MS = 500
/** A handler that has run for this long is taken to hang, if a timer could stop it. */
const HANGS_AFTER_MS = 1000

export class ClockDriver {
  readonly #driver: TestDriver
  readonly #clock: { now: number }
  readonly #timeoutMs: number

  constructor(driver: TestDriver, clock: { now: number }, timeoutMs: number) {
    this.#driver = driver
    this.#clock = clock
    this.#timeoutMs = timeoutMs
  }

  async runUntil(end: number): Promise<void> {
    const timeouts = new DrainTimeouts(this.#timeoutMs)
    for (;;) {
      const nextAt = await this.#settle(end, timeouts)
      if (this.#clock.now >= end) return
      this.#clock.now = Math.min(nextAt, end)
    }
  }

  /** Runs all that is due at the clock's present time. Returns the next time at which anything can change. */
  async #settle(end: number, timeouts: DrainTimeouts): Promise<number> {
    const { slots, sweeper, workerContext } = this.#driver.parts
    const { now } = this.#clock
    timeouts.restartAt(now)
    const called = new Set<Claim>()
    workerContext.onCall = (claim) => void called.add(claim)
    let unstuckAt = performance.now()
    for (;;) {
      if (slots.isClosed)
        throw new MillraceError(
          'INVALID_STATE',
          'The test engine was stopped while it ran. Await drain() and advance() first.',
        )
      for (const { call } of this.#running()) if (call && call.timesOutAt <= now) call.timeOut()
      const idle = slots.nextIdle()
      const { swept, admitted, hasBacklog, nextAt } = await this.#driver.turn(now)
      const hasSwept = swept.length > 0
      // Also wait until the worker holds no claim. The database can show a commit before the worker has had the reply
      // to it, and has called the hooks.
      if (!hasSwept && !hasBacklog && admitted === 0 && slots.openFences().size === 0) {
        await sweeper.quiet()
        return nextAt
      }
      const running = this.#running()
      if (
        !hasSwept &&
        now < end &&
        running.length > 0 &&
        running.length >= admitted &&
        running.every(hangs) &&
        this.#driver.parts.runner.executor.isQuiet
      ) {
        const timesOutAt = Math.min(
          ...running.map(({ call }) => call?.timesOutAt ?? Number.POSITIVE_INFINITY),
        )
        const runIds = running.map(({ claim }) => claim.runState.run.id)
        if (timesOutAt <= end || (await hasTimerBy(workerContext.db, runIds, end)))
          return Math.min(nextAt, timesOutAt)
      }
      timeouts.checkSteps([...called, ...running.map(({ claim }) => claim)])
      timeouts.checkSweeps(swept, sweeper.commits)
      called.clear()
      if (performance.now() - unstuckAt > UNSTICK_EVERY_MS) {
        await this.#driver.unstick()
        unstuckAt = performance.now()
      }
      if (!hasSwept) await endsWithin(idle, POLL_MS)
    }
  }

  #running(): Attempt[] {
    return [...this.#driver.parts.runner.attempts].filter(({ call }) => call)
  }
}

function hangs({ call }: Attempt): boolean {
  return call !== undefined && performance.now() - call.beganAt >= HANGS_AFTER_MS
}
