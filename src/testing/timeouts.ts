// Fails a `drain()` or `advance()` that would never end, with a `TIMEOUT` that names the cause. It detects a step that
// does not finish, runs that keep starting one another, and a sweep that fails each time. These limits are measured in
// real time, since the test's clock stands still.
import { MillraceError, quote } from '../base/errors.js'
import { newId } from '../base/ids.js'
import { type Claim, taskId } from '../commit/tasks.js'

/**
 * A step must be called in this many generations to count as endless. With fewer it may be part of a finite fan-out.
 */
const ENDLESS_GENERATIONS = 10
/** A call from a run this many generations old resets the counts: that one run may be starting all the newer ones. */
const OLD_GENERATIONS = 5

/**
 * Detects runs that keep starting one another, as when a handler passes its own signal to `engine.emit`. Nothing
 * records which run caused which, so it goes by the order of ids. A call in a run that was made after the current
 * generation began opens the next generation.
 */
class Chain {
  /** An id made as each generation opened. Runs made later sort after it. */
  readonly #marks = [newId('run')]
  readonly #steps = new Map<string, { since: number; generation: number; generations: number }>()

  /**
   * Records a handler's call. Returns the real time for which its step has kept recurring, or 0 if it is not endless.
   */
  note({ step, runState: { run } }: Claim): number {
    const marks = this.#marks
    const origin = run.parentRunId ?? run.id
    if (origin > (marks.at(-1) as string)) marks.push(newId('run'))
    else if (origin < (marks.at(-OLD_GENERATIONS) ?? '')) this.#steps.clear()
    const key = `${run.definitionId} ${step.name}`
    const seen = this.#steps.get(key) ?? { since: performance.now(), generation: 0, generations: 0 }
    this.#steps.set(key, seen)
    if (seen.generation !== marks.length) seen.generations++
    seen.generation = marks.length
    return seen.generations < ENDLESS_GENERATIONS ? 0 : performance.now() - seen.since
  }
}

/** The timeouts of one `drain()` or `advance()`. They restart each time that the test's clock moves. */
export class DrainTimeouts {
  readonly #timeoutMs: number
  #clockAt = 0
  /** The real time at which each task's handler was first called. */
  readonly #firstCalled = new Map<string, number>()
  /**
   * The same for steps that keep throwing a `RetryAfterError` with next to no wait. The engine backs those off, which
   * moves the clock, so this map is not cleared by a restart.
   */
  readonly #firstRepeated = new Map<string, number>()
  #chain = new Chain()
  #progress = { commits: -1, at: 0 }

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs
  }

  restartAt(clockAt: number): void {
    this.#clockAt = clockAt
    this.#firstCalled.clear()
    this.#chain = new Chain()
    this.#progress = { commits: -1, at: 0 }
  }

  /**
   * Throws if a step has run for too long. It times the step and not the attempt, so that it also catches a handler
   * which for ever asks to be run again at once.
   */
  checkSteps(claims: Claim[]): void {
    for (const claim of claims) {
      const { step, runState } = claim
      // A function's inline calls share one claim.
      const id = taskId(runState.run.id, step.path)
      if (this.#chain.note(claim) > this.#timeoutMs)
        throw this.#timeout(
          `The step ${quote(step.name)} is called in one new run after another, which did not end`,
          'Look for a handler or hook that starts its own workflow again, or raise drainTimeoutMs.',
        )
      const isRepeating = (step.state.shortWaits ?? 0) > 1
      if (!isRepeating) this.#firstRepeated.delete(id)
      const firsts = isRepeating ? this.#firstRepeated : this.#firstCalled
      const since = firsts.get(id) ?? performance.now()
      firsts.set(id, since)
      if (performance.now() - since <= this.#timeoutMs) continue
      throw this.#timeout(
        `The step ${quote(step.name)} of run ${runState.run.id} did not end`,
        'Let its handler return, advance the clock past its timeoutMs, or raise drainTimeoutMs.',
      )
    }
  }

  /**
   * Throws if work has stayed due for too long while no sweep committed anything, which means that each sweep fails.
   */
  checkSweeps(due: string[], commits: number): void {
    if (due.length === 0 || commits !== this.#progress.commits)
      this.#progress = { commits, at: performance.now() }
    else if (performance.now() - this.#progress.at > this.#timeoutMs)
      throw this.#timeout(`${due.join(' and ')} could not be handled`, "The engine's log names the fault.")
  }

  #timeout(what: string, remedy: string): MillraceError {
    const clock = new Date(this.#clockAt).toISOString()
    return new MillraceError(
      'TIMEOUT',
      `${what} within ${this.#timeoutMs} ms of real time, with the clock at ${clock}. ${remedy}`,
    )
  }
}
