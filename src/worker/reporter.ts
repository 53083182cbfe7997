// Commits what one attempt has to report: its logs and progress while the handler runs, and at last its outcome. A
// step's reports go through the `Committer`, and those of a function's inline call through the body's checkpoints.
import { newId } from '../base/ids.js'
import type { Claim } from '../commit/tasks.js'
import { classify, reasonOf } from '../db/errors.js'
import { type LogEntry, NOW, type Outcome } from '../interpreter/model.js'
import { type Report, report } from '../interpreter/outcomes.js'
import type { RunState } from '../interpreter/run-state.js'
import type { StepLimit } from '../interpreter/stored.js'
import type { Handler } from '../workflows/registry.js'
import type { Notes } from './attempt-log.js'
import type { Applied, RunEvent, SlotOffer } from './committer.js'
import { idsOf } from './observe.js'
import { failure } from './results.js'
import { submitUntilStored, type WorkerContext } from './worker-context.js'

/** A report, without the step and the claim that it is about. */
export type AttemptNews = Omit<Report, 'path' | 'holder'>

/** A call of a function whose code is in the body. It has no task, and reports through the body's checkpoints. */
export interface InlineCall {
  handler: Handler
  send(news: AttemptNews): Promise<Pick<Applied, 'next'>>
  /** The same report as an event, for the step's own transaction. */
  eventFor(news: AttemptNews): RunEvent
}

/** What a reporter reads of its `Attempt`. */
interface Reported {
  readonly claim: Claim
  readonly inline: InlineCall | undefined
  readonly stepLimits: StepLimit[]
}

export class Reporter {
  readonly #workerContext: WorkerContext
  readonly #attempt: Reported

  constructor(workerContext: WorkerContext, attempt: Reported) {
    this.#workerContext = workerContext
    this.#attempt = attempt
  }

  /** `known` is the worker's copy of the run, if that is likely to be up to date. */
  send(news: AttemptNews, offer?: SlotOffer, known?: RunState): Promise<Pick<Applied, 'next'>> {
    return (
      this.#attempt.inline?.send(news) ??
      submitUntilStored(this.#workerContext, { known, ...this.eventFor(news, offer) })
    )
  }

  /** The report as an event, which a transactional step applies in its own transaction. */
  eventFor(news: AttemptNews, offer?: SlotOffer): RunEvent {
    if (this.#attempt.inline) return this.#attempt.inline.eventFor(news)
    const { runState, step, holder } = this.#attempt.claim
    const { path } = step
    const bytes = news.outcome?.kind === 'succeeded' ? news.outcome.data?.text.length : 0
    return {
      runId: runState.run.id,
      tenantId: runState.run.tenantId,
      path,
      offer,
      bytes,
      apply: (current) =>
        report(current, {
          path,
          holder,
          stepLimits: this.#attempt.stepLimits.map(({ key }) => key),
          ...news,
        }),
    }
  }

  /**
   * Commits the outcome. If the database refuses the data, it tries without the logs, and then with a failure in the
   * outcome's place, so that the step always ends.
   */
  async sendOutcome(
    outcome: Outcome,
    notes: Notes,
    offer: SlotOffer | undefined,
    known?: RunState,
  ): Promise<Pick<Applied, 'next'>> {
    const reasonFor = (error: unknown): string => {
      if (classify(error) === 'outage' || this.#workerContext.gone.aborted) throw error
      this.#workerContext.logFault(error, idsOf(this.#attempt.claim))
      return reasonOf(error)
    }
    try {
      return await this.send({ outcome, ...notes }, offer, known)
    } catch (error) {
      const reason = reasonFor(error)
      if (notes.logs?.length || notes.progress) {
        const message = `The last logs of this attempt could not be stored: ${reason}`
        const logs: LogEntry[] = [{ id: newId('log'), level: 'warn', message, at: NOW }]
        const applied = await this.send({ outcome, logs }).catch(reasonFor)
        if (typeof applied !== 'string') return applied
      }
      const standIn =
        outcome.kind === 'failed'
          ? failure(
              outcome.error.code,
              `The handler failed, and its error could not be stored: ${reason}`,
              outcome.retryable,
            )
          : failure('INVALID_RESULT', `The result could not be stored: ${reason}`, false)
      return this.send({ outcome: standIn })
    }
  }
}
