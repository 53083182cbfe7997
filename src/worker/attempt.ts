// One attempt at a step, from its claim to the commit of its outcome:
//
//   1. Find the handler. If this worker lacks it, leave the step for a worker that has it.
//   2. Acquire the step's limits. If one has no room, the step goes back to wait.
//   3. Begin `ctx.tx` for a transactional handler, and check that the run has not timed out, expired or been canceled.
//   4. Call the handler, under its timeout (`invoke.ts`).
//   5. Store the rest of what it streamed, and commit the outcome with its last logs, retrying for as long as the
//      database is away (`reporter.ts`).
//
// A function's body takes the place of steps 4 and 5 with an execution (see `functions/`), which makes an attempt of
// its own for each inline call.
import { detached } from '../base/detached.js'
import { StepFailure } from '../base/errors.js'
import { newId } from '../base/ids.js'
import { after } from '../base/timing.js'
import { wakeWorkers } from '../commit/publish.js'
import type { Claim } from '../commit/tasks.js'
import { isOutage } from '../db/errors.js'
import { bodyOf } from '../definition/builder/function.js'
import type { FunctionBody } from '../definition/builder/function-types.js'
import { isFunction } from '../definition/function-shape.js'
import { heedsCancelOn } from '../interpreter/cancel-on.js'
import { isBody } from '../interpreter/functions/calls.js'
import { definitionOf } from '../interpreter/lists.js'
import { type Holder, NOW, type Outcome } from '../interpreter/model.js'
import { isCleanUp } from '../interpreter/paths.js'
import type { RunState } from '../interpreter/run-state.js'
import type { Surroundings } from '../interpreter/scope.js'
import type { StepLimit } from '../interpreter/stored.js'
import type { AcquireRequest } from '../limits/acquire.js'
import { updateStepLimit } from '../limits/step-limits-sql.js'
import type { WorkflowContext } from '../types/handlers.js'
import { describeHandler, type Handler } from '../workflows/registry.js'
import { stepLimitsOf, stepLimitUpdatesFor } from './action-limits.js'
import { AppTransaction } from './app-transaction.js'
import type { HandlersTransaction } from './attempt-context.js'
import { AttemptLog, type Notes } from './attempt-log.js'
import { refuseUnexposed } from './automation-guard.js'
import type { Applied, SlotOffer } from './committer.js'
import { hasExpired, isNearDeadline, isNearExpiry, stopIfOverdue } from './deadline.js'
import { findHandler, knownHandler, withMock } from './find-handler.js'
import { contextFor } from './handler-context.js'
import { interruption } from './interruptions.js'
import { invokeHandler } from './invoke.js'
import { idsOf, observed } from './observe.js'
import { type InlineCall, Reporter } from './reporter.js'
import { failure, outcomeOfThrow } from './results.js'
import { StepTransaction } from './step-transaction.js'
import { StreamWriter } from './stream-writer.js'
import { retryDuringOutage, type WorkerContext } from './worker-context.js'

const RELEASED: Outcome = { kind: 'released' }
const NOT_STARTED: Outcome = { kind: 'released', notStarted: true }
const EXPIRED: Outcome = { kind: 'released', notStarted: true, isExpired: true }

/** What an attempt needs of the worker's slots. */
export interface AttemptHost {
  /** The worker is stopping, so no handler may begin. */
  isClosed(): boolean
  /** Resolves once nothing else is running in this process. */
  quarantine(): Promise<void>
  /** Acquires a reserved claim's limits. Gives the time at which it started, or nothing if it was put back to wait. */
  acquire(request: AcquireRequest): Promise<number | undefined>
  /** Call it once, for the commit that ends the attempt. */
  offerSlot(): SlotOffer
  /** Executes a function's body, and commits all that comes of that. */
  execute(body: FunctionBody, signal: AbortSignal): Promise<void>
  /** The code of a compensation, which has to be found by replaying the function's body. */
  findCompensation(body: FunctionBody): Promise<Handler>
}

export class Attempt {
  readonly claim: Claim
  readonly inline: InlineCall | undefined
  /** The step limits that it acquired or waits for. */
  stepLimits: StepLimit[] = []
  /** Set while its handler is waited for. `timesOutAt` is by the database's clock, which a test engine may move past it. */
  call: { beganAt: number; timesOutAt: number; timeOut(): void } | undefined
  readonly #workerContext: WorkerContext
  readonly #host: AttemptHost
  readonly #attemptLog: AttemptLog
  readonly #reporter: Reporter
  #controller: AbortController | undefined
  #tx: StepTransaction | undefined
  #streamWriter: StreamWriter | undefined
  #appTx: AppTransaction | undefined
  #beganAt = performance.now()
  #cutShort: ((outcome: Outcome | Promise<Outcome>) => void) | undefined
  #isRunning = false
  #hasExecuted = false

  constructor(workerContext: WorkerContext, claim: Claim, host: AttemptHost, inline?: InlineCall) {
    this.inline = inline
    this.#workerContext = workerContext
    this.claim = claim
    this.#host = host
    this.#reporter = new Reporter(workerContext, this)
    this.#attemptLog = new AttemptLog(workerContext.runtime.limits.logsPerAttempt, this.#now, (notes) =>
      this.#reporter.send(notes).catch((error) => workerContext.logFault(error, idsOf(claim))),
    )
  }

  get holder(): Holder {
    return this.claim.holder
  }

  /** Estimates the database's clock: the claim's start, plus the time since its reply came. */
  readonly #now = (): number =>
    (this.claim.step.task?.startedAt ?? 0) + Math.floor(performance.now() - this.#beganAt)

  readonly #signal = (): AbortSignal => {
    this.#controller ??= new AbortController()
    return this.#controller.signal
  }

  get hasStream(): boolean {
    return this.#streamWriter !== undefined
  }

  /** Made when the handler first asks for a stream. If the attempt has ended by then, it takes no values. */
  readonly #writer = (): StreamWriter => {
    this.#streamWriter ??= new StreamWriter(this.#workerContext, this.claim, (outcome, reason) => {
      this.#cutShort?.(outcome)
      this.abort(reason)
    })
    if (!this.#cutShort) this.#streamWriter.refuseMore()
    return this.#streamWriter
  }

  /** Only asks the handler to stop. */
  abort(reason: string): void {
    if (this.#signal().aborted) return
    detached(() => this.#controller?.abort(new DOMException(reason, 'AbortError')))
  }

  /** Stops waiting for the handler, and gives the step back with no attempt spent. */
  handBack(reason: string): void {
    this.#cutShort?.(RELEASED)
    this.abort(reason)
  }

  /**
   * Called when the claim is no longer in this worker's name. Once the handler has returned, its own commit explains
   * that.
   */
  noteLost(): void {
    if (this.#isRunning) this.abort('The lease on this step was lost, and another worker may be running it.')
  }

  /** Returns the next step of the run, if this worker claimed one. */
  async run(seen: Surroundings): Promise<Claim | undefined> {
    try {
      let outcome = await this.#attempt(seen).catch((error) => this.#outcomeOfFault(error))
      if (!outcome) return undefined
      if (this.#streamWriter) outcome = await this.#streamWriter.close(outcome)
      // Update breakers and rate limits before the commit, so that the next step in this slot sees the change.
      if (this.stepLimits.length > 0) await this.#updateStepLimits(outcome)
      // A step that is handed back must go through delivery again, and not be claimed by the same commit.
      const offer = outcome.kind === 'released' || this.inline ? undefined : this.#host.offerSlot()
      const notes = await this.#attemptLog.close()
      const { next } = await this.#record(outcome, notes, offer)
      if (this.#streamWriter) await this.#streamWriter.settle()
      return next
    } finally {
      if (this.#tx) await this.#tx.session.rollBack(true)
    }
  }

  /** Gives the step back after an error of the engine's own, such as a failure to read its context. */
  async giveUp(error: unknown): Promise<void> {
    await this.#reporter.send({ outcome: await this.#outcomeOfFault(error) })
  }

  #outcomeOfFault(error: unknown): Outcome | Promise<Outcome> {
    if (error instanceof StepFailure) return failure(error.code, error.message, false, error.cause)
    this.#workerContext.logFault(error, idsOf(this.claim))
    // An outage is waited out, so it comes here only when the attempt is aborted or the worker stops.
    return isOutage(error) ? RELEASED : this.#interrupted(error)
  }

  readonly #interrupted = (error: unknown): Promise<Outcome> =>
    interruption(this.#workerContext, this.claim, this.#beganAt, error)

  /** A failure after an abort is not counted, since it says nothing about the service that a breaker protects. */
  async #updateStepLimits(outcome: Outcome): Promise<void> {
    const { db, gone } = this.#workerContext
    const wasAborted = this.#controller?.signal.aborted
    if (wasAborted && outcome.kind === 'failed' && outcome.error.code !== 'STEP_TIMEOUT') return
    for (const change of stepLimitUpdatesFor(this.stepLimits, this.claim.step, outcome))
      await retryDuringOutage(gone, () => updateStepLimit(db, change))
  }

  /** Gives nothing when there is no outcome to commit: the step was put back to wait, or is a function's body. */
  async #attempt(seen: Surroundings): Promise<Outcome | undefined> {
    const { claim } = this
    const { registry, gone } = this.#workerContext
    if (this.#host.isClosed()) return RELEASED
    const registered =
      this.inline?.handler ??
      knownHandler(this.#workerContext, claim) ??
      (await retryDuringOutage(gone, () => findHandler(this.#workerContext, claim)))
    const found = withMock(registry, claim, registered)
    const isMissing = typeof found === 'string'
    if ((isMissing || found.isLimited) && claim.step.task?.startedAt !== undefined) {
      // The claim started at once, because the job's handler name had no limits here. The handler that was found has
      // limits, or is missing, and only a reserved claim can be made to wait. Give the step back, and reserve it next
      // time.
      registry.reserveClaimsOf(claim.handler)
      return NOT_STARTED
    }
    // If the step has to wait, this handler id decides which workers may take it.
    claim.handler = isMissing ? found : found.id
    if (isMissing) return this.#leaveForAnother()
    refuseUnexposed(this.#workerContext, claim, found)
    if (claim.runState.run.isReplay && found.options.replaySafe === false) return { kind: 'withheld' }
    const newContext = (session: HandlersTransaction | undefined = this.#tx?.session): WorkflowContext =>
      contextFor(
        {
          workerContext: this.#workerContext,
          claim,
          attemptLog: this.#attemptLog,
          signal: this.#signal,
          streamWriter: this.#writer,
          session,
        },
        seen,
      )
    if (claim.quarantined) await this.#host.quarantine()
    if (this.#host.isClosed()) return RELEASED
    const { task } = claim.step
    if (task && task.startedAt === undefined) {
      this.stepLimits = stepLimitsOf(found, claim, newContext)
      task.startedAt = await this.#host.acquire({ claim, stepLimits: this.stepLimits })
      if (task.startedAt === undefined) return undefined
      this.#beganAt = performance.now()
    }
    const body = bodyOf(found.call)
    const isCompensation = body && isCleanUp(claim.step.path) && isFunction(claim.runState.version.spec)
    const handler = isCompensation ? await this.#host.findCompensation(body) : found
    if (handler.options.transactional) {
      const session = await retryDuringOutage(
        () => AbortSignal.any([gone, this.#signal()]),
        () => this.#workerContext.pools.lend(),
      )
      this.#tx = new StepTransaction(this.#workerContext, session, this.#interrupted)
    }
    if (handler.options.transaction) {
      this.#appTx = new AppTransaction(
        this.#workerContext,
        claim,
        handler.options.transaction,
        this.#interrupted,
      )
      const committed = await this.#appTx.recall()
      if (committed) return committed
    }
    if (isNearDeadline(claim, this.#now()) && (await stopIfOverdue(this.#workerContext, claim)))
      return NOT_STARTED
    if (isNearExpiry(claim, this.#now()) && (await hasExpired(this.#workerContext, claim))) return EXPIRED
    // If the run was canceled meanwhile, do not call the handler.
    if (this.#host.isClosed() || this.#controller?.signal.aborted) return RELEASED
    if (body && isBody(claim.runState, claim.step)) return this.#execute(body)
    return detached(() => observed(this.#workerContext, claim, () => this.#callOnce(handler, newContext)))
  }

  async #execute(body: FunctionBody): Promise<undefined> {
    this.#isRunning = true
    this.#hasExecuted = true
    await this.#host.execute(body, this.#signal())
  }

  async #leaveForAnother(): Promise<undefined> {
    const { claim } = this
    const { runtime, registry } = this.#workerContext
    registry.dropAlias(claim.handler)
    const message = `This worker has no ${describeHandler(claim.handler)}. The step waits for a worker that has.`
    runtime.throttledLogger.log('warn', message, idsOf(claim))
    if (claim.heldBy !== 'handler') {
      await this.#reporter.send({ logs: [{ id: newId('log'), level: 'warn', message, at: NOW }] })
    }
    await this.#host.acquire({ claim, stepLimits: [], unhandled: true })
    wakeWorkers(runtime, this.#workerContext.db)
    return undefined
  }

  /** With the `transaction` option, the handler's context is made inside the application's transaction. */
  #callOnce(
    handler: Handler,
    newContext: (session?: HandlersTransaction) => WorkflowContext,
  ): Promise<Outcome> {
    const ctx = newContext()
    const appTx = this.#appTx
    if (!appTx)
      return this.#call(handler, ctx, () => invokeHandler(this.#workerContext, this.claim, handler, ctx))
    const invoke = (): Promise<Outcome> =>
      appTx.run(async (session) => {
        await this.#discardStream()
        const outcome = await invokeHandler(this.#workerContext, this.claim, handler, newContext(session))
        return this.#streamWriter?.close(outcome) ?? outcome
      })
    return this.#call(handler, ctx, invoke).then((outcome) => appTx.settle(outcome))
  }

  /** An option that retries its transaction calls the handler again, and what that streamed before is void. */
  async #discardStream(): Promise<void> {
    await this.#streamWriter?.close(RELEASED)
    this.#streamWriter = undefined
  }

  #call(handler: Handler, ctx: WorkflowContext, invoke: () => Promise<Outcome>): Promise<Outcome> {
    const { timeoutMs } = definitionOf(this.claim.runState, this.claim.step)
    return new Promise((resolve) => {
      const timeOut = (): void => {
        const message = `The handler timed out after ${timeoutMs} ms. Make it quicker, or raise the step's timeoutMs.`
        end(outcomeOfThrow(new StepFailure('STEP_TIMEOUT', message), handler, ctx))
        this.#signal()
        this.#controller?.abort(new DOMException(message, 'TimeoutError'))
      }
      const cancelTimeout = timeoutMs === undefined ? undefined : after(timeoutMs, timeOut)
      const end = (outcome: Outcome | Promise<Outcome>): void => {
        cancelTimeout?.()
        this.#cutShort = undefined
        this.call = undefined
        resolve(outcome)
      }
      this.#cutShort = end
      this.#workerContext.onCall?.(this.claim)
      const timesOutAt = (this.claim.step.task?.startedAt ?? 0) + (timeoutMs ?? Number.POSITIVE_INFINITY)
      this.call = { beganAt: this.#beganAt, timesOutAt, timeOut: () => detached(timeOut) }
      this.#isRunning = true
      const settle = (outcome: () => Outcome | Promise<Outcome>): void => {
        this.#isRunning = false
        if (this.#cutShort) end(outcome())
      }
      invoke().then(
        (outcome) => settle(() => outcome),
        (thrown) => settle(() => outcomeOfThrow(thrown, handler, ctx)),
      )
    })
  }

  /** The run as the claim read it, unless something else is likely to have changed it since. */
  #known(): RunState | undefined {
    const { runState, step } = this.claim
    return step.parentSeq === null && !this.#attemptLog.hasFlushed && !this.#hasExecuted
      ? runState
      : undefined
  }

  async #record(given: Outcome, notes: Notes, offer: SlotOffer | undefined): Promise<Pick<Applied, 'next'>> {
    const tx = this.#tx
    if (!tx || given.kind !== 'succeeded') {
      const outcome = tx ? await tx.rollBack(given, this.#isRunning) : given
      return this.#reporter.sendOutcome(outcome, notes, offer, this.#known())
    }
    // A transition that cancels the run, or looks for stopped children, locks the run's tasks. Inside a transaction
    // the run must be locked before them to avoid a deadlock, so those cases read the run again with a lock.
    const { runState } = this.claim
    const known = heedsCancelOn(runState) || runState.run.state.aborting > 0 ? undefined : this.#known()
    const committed = await tx.commit({
      known,
      ...this.#reporter.eventFor({ outcome: given, ...notes }, offer),
    })
    // The failed commit has changed the claim's copy of the run, so the run must be read again.
    return 'result' in committed ? committed : this.#reporter.sendOutcome(committed, notes, offer)
  }
}
