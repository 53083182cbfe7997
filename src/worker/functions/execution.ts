// One claim of a function's body. In a loop, it lets the body take the outcomes that are recorded, has the body's new
// calls recorded, and starts its inline calls in the slots that it holds. It ends when the body has ended, waits only
// for things that need no worker, must give way to other work, or is stopped.
import { Wakeup } from '../../base/timing.js'
import type { Claim } from '../../commit/tasks.js'
import { isOpen } from '../../interpreter/functions/calls.js'
import type { CallReport } from '../../interpreter/functions/checkpoint.js'
import type { Leaving } from '../../interpreter/functions/leaving.js'
import type { Run, Step } from '../../interpreter/model.js'
import { BODY_PATH } from '../../interpreter/paths.js'
import type { LogLevel } from '../../types/records.js'
import type { Handler } from '../../workflows/registry.js'
import type { Attempt } from '../attempt.js'
import { logEntry, overflowEntry } from '../attempt-log.js'
import type { AttemptNews, InlineCall } from '../reporter.js'
import type { WorkerContext } from '../worker-context.js'
import { type Body, MOST_STRAY_MS } from './body.js'
import type { ExtraSlots } from './extra-slots.js'
import { Journal } from './journal.js'
import type { Call } from './ledger.js'
import { Planner } from './planner.js'
import type { InlineCode } from './requests.js'

/** How often a busy body looks for outcomes that other workers have recorded, and for free slots. */
const POLL_MS = 250

const LOST_RACE = 'The step was stopped: another step won its race.'
const STOPPED =
  "The step was stopped: its function's body has ended, or its run was canceled, timed out or failed."

/** What an execution needs of its worker. */
export interface ExecutionHost {
  extraSlots(onAnswer: () => void): ExtraSlots
  /** How many of the extra slots that it wants it may hold now. */
  allowance(wanted: number): number
  /** Whether it should leave between steps: for other work, or for code that has replaced its own. */
  mustGiveWay(): boolean
  newAttempt(claim: Claim, inline: InlineCall): Attempt
  run(attempt: Attempt): Promise<void>
}

/** An action's handler that calls inline code. */
export function inlineHandler(body: Body, { handler: id, step }: Claim, code: InlineCode): Handler {
  return {
    kind: 'action',
    name: step.name,
    id,
    call: async (ctx) => ({ success: true, data: await body.runStep(code, ctx) }),
    options: code.options,
    isLimited: false,
  }
}

export class Execution {
  readonly extraSlots: ExtraSlots
  readonly #claim: Claim
  readonly #claimedAt: number
  readonly #body: Body
  readonly #host: ExecutionHost
  readonly #signal: AbortSignal
  readonly #journal: Journal
  readonly #planner: Planner
  readonly #wakeup = new Wakeup()
  readonly #running = new Map<Call, Attempt>()
  /** The work that keeps it from leaving: calls that are running, and answers that are being checked. */
  #busy = 0
  #fault: { error: unknown } | undefined
  /** It has started a step or had an outcome. Until then it does not give way, so that each claim gets something done. */
  #hasProgressed = false
  #isAsleep = false
  #heardOfRevision = 0
  #lastCommitAt = performance.now()
  #linesLogged = 0

  constructor(
    workerContext: WorkerContext,
    claim: Claim,
    body: Body,
    host: ExecutionHost,
    signal: AbortSignal,
  ) {
    this.#claim = claim
    this.#claimedAt = claim.step.task?.startedAt ?? 0
    this.#body = body
    this.#host = host
    this.#signal = signal
    this.extraSlots = host.extraSlots(this.wake)
    this.#journal = new Journal(workerContext, claim, {
      onCommit: (changed) => this.#takeIn(changed),
      onFault: this.#noteFault,
    })
    this.#planner = new Planner(body, this.#journal, {
      now: () => this.#now,
      isRunning: (call) => this.#running.has(call),
      abort: (call) => this.#running.get(call)?.abort(LOST_RACE),
      keepBusy: (work) => this.#keepBusy(work),
    })
  }

  get run(): Run {
    return this.#journal.runState.run
  }

  /** It has calls that only lack a slot. */
  get wantsSlots(): boolean {
    return this.#planner.ready.size > 0 && this.#mayStart
  }

  /** It has gone back to the backlog, and needs only a slot to go on. */
  get isQueued(): boolean {
    const { hasLeft, isHeldBack, runState } = this.#journal
    return hasLeft && !isHeldBack && runState.step(BODY_PATH).task !== null
  }

  /** Nothing is happening but the code of its steps. */
  get isAsleep(): boolean {
    return this.#isAsleep && !this.#journal.isCommitting
  }

  readonly wake = (): void => {
    this.#isAsleep = false
    this.#wakeup.wake()
  }

  /** Another transition in this process has brought the run to this revision. */
  hearOf(revision: number): void {
    this.#heardOfRevision = revision
    this.wake()
  }

  /** Returns the run's revision if the body was left in a state from which it can be resumed. */
  async toEnd(): Promise<number | undefined> {
    const body = this.#body
    body.listener = { wake: this.wake, log: (...line) => this.#log(...line) }
    this.#signal.addEventListener('abort', this.wake)
    try {
      while (this.#journal.isHeld && !this.#fault) await this.#iterate()
    } finally {
      for (const attempt of this.#running.values()) attempt.abort(STOPPED)
      while (this.#busy > 0) await this.#wakeup.sleep()
      body.listener = undefined
      this.#signal.removeEventListener('abort', this.wake)
      this.#journal.close()
      this.extraSlots.keepAtMost(0)
    }
    if (this.#fault) throw this.#fault.error
    for (const call of this.#planner.ready) body.ledger.revisit(call)
    return this.#journal.hasLeft && !body.ending && this.run.state.phase === 'main'
      ? this.#journal.revision
      : undefined
  }

  async #iterate(): Promise<void> {
    const body = this.#body
    if (!this.#isStopped) {
      await body.advance()
      if (body.canAdvance || this.#fault || !this.#journal.isHeld) return
    }
    this.#wakeup.reset()
    if (this.#isStopped) for (const attempt of this.#running.values()) attempt.abort(STOPPED)
    else this.#planner.plan()
    this.#startCalls()
    const leaving = this.#leaving()
    if (leaving) return this.#journal.commit({ type: 'leave', leaving })
    if (this.#busy > 0) return this.#awaitNews()
    return this.#awaitStrayBody()
  }

  /** The database's time, as of the last claim, commit or grant of a slot. Each step starts on one of those. */
  get #now(): number {
    return Math.max(this.#claimedAt, this.run.updatedAt as number, this.extraSlots.grantedAt)
  }

  get #isStopped(): boolean {
    return (
      this.#signal.aborted ||
      !this.#journal.isHeld ||
      this.#journal.runState.step(BODY_PATH).state.abort !== undefined
    )
  }

  get #mayStart(): boolean {
    if (
      this.#isStopped ||
      this.#body.ending ||
      this.#journal.isHeldBack ||
      this.run.state.paused ||
      this.run.state.expired
    )
      return false
    return !this.#hasProgressed || !this.#host.mustGiveWay()
  }

  /** How the body leaves the worker now, if it does. */
  #leaving(): Leaving | undefined {
    const { ending, ledger } = this.#body
    const isBusy = this.#busy > 0
    if (this.#isStopped) return isBusy ? undefined : { to: 'release' }
    if (ending && !(isBusy && ending.to === 'pause')) {
      const hasOpenCalls = isBusy || [...ledger.records.values()].some(isOpen)
      return { hasOpenCalls, isBusy, ...ending }
    }
    if (isBusy) return undefined
    if (this.#planner.ready.size > 0) return { to: 'release' }
    return ledger.waiting.size > 0
      ? { to: 'setAside', orRelease: !this.#mayStart && !this.run.state.expired }
      : undefined
  }

  /** Whether another process may give it something to do: by ending one of its calls, or by resuming its run. */
  get #waitsOnOthers(): boolean {
    const { ready } = this.#planner
    if (ready.size > 0 && this.run.state.paused) return true
    let own = ready.size
    // The loser of a race may still be running, and the body no longer waits for it.
    for (const { status } of this.#running.keys()) if (status === 'waiting') own++
    return this.#body.ledger.waiting.size > own
  }

  async #awaitNews(): Promise<void> {
    const waitsOnOthers = !this.#isStopped && this.#waitsOnOthers
    const isDue = waitsOnOthers && performance.now() - this.#lastCommitAt >= POLL_MS
    if ((isDue || this.#heardOfRevision > this.#journal.revision) && !this.#journal.isCommitting)
      return this.#journal.commit()
    const polls = waitsOnOthers || this.#planner.ready.size > 0 || this.extraSlots.isOutOfDate
    this.#isAsleep = true
    await this.#wakeup.sleep(polls ? POLL_MS : undefined)
    this.#isAsleep = false
  }

  /** No step is open, so the body awaits something else. That breaks the rule, but may end soon enough. */
  async #awaitStrayBody(): Promise<void> {
    const leftMs = this.#lastCommitAt + MOST_STRAY_MS - performance.now()
    if (leftMs > 0) await this.#wakeup.sleep(leftMs)
    else this.#body.giveUp()
  }

  #takeIn(changed: Step[]): void {
    for (const step of changed) this.#body.ledger.record(step, this.run.state.endings)
    this.#hasProgressed = true
    this.#lastCommitAt = performance.now()
    this.#linesLogged = 0
    this.wake()
  }

  readonly #noteFault = (error: unknown): void => {
    this.#fault ??= { error }
    this.wake()
  }

  #keepBusy(work: Promise<unknown>): void {
    this.#busy++
    work.catch(this.#noteFault).then(() => {
      this.#busy--
      this.wake()
    })
  }

  #log(level: LogLevel, message: unknown, data: unknown, through?: number): void {
    const limit = this.#journal.runState.limits.logsPerAttempt
    if (this.#linesLogged > limit) return
    const at = this.#now + (through === undefined ? Math.floor(performance.now() - this.#lastCommitAt) : 0)
    const entry = ++this.#linesLogged > limit ? overflowEntry(limit, at) : logEntry(level, message, data, at)
    this.#journal.add({ type: 'logs', logs: [entry], through })
  }

  #startCalls(): void {
    const { ready } = this.#planner
    const mayStart = ready.size > 0 && this.#mayStart
    const inUse = Math.max(this.#running.size - 1, 0)
    const wanted = mayStart ? this.#running.size + ready.size - 1 : inUse
    if (wanted > 0 || this.extraSlots.held > 0 || this.extraSlots.isOutOfDate)
      this.extraSlots.resize(Math.max(this.#host.allowance(wanted), inUse))
    if (!mayStart) return
    for (const call of ready) {
      if (this.#running.size > this.extraSlots.granted) return
      ready.delete(call)
      this.#keepBusy(this.#runCall(call))
    }
  }

  async #runCall(call: Call): Promise<void> {
    const journal = this.#journal
    const { code, compensation } = call.request as { code: InlineCode; compensation?: InlineCode }
    const { transactional, transaction, replaySafe } = code.options
    const record = this.#body.ledger.records.get(call.path) as Step
    const startedAt = this.#now
    const step = { ...record, task: { holder: this.#claim.holder, startedAt } }
    const claim = { ...this.#claim, runState: journal.runState, step, quarantined: false }
    const report = (news: AttemptNews): CallReport => ({
      type: 'report',
      path: call.path,
      attempt: step.attempt,
      epoch: step.state.epoch,
      startedAt,
      isStopped: call.status === 'stopped',
      ...news,
    })
    const attempt = this.#host.newAttempt(claim, {
      handler: inlineHandler(this.#body, claim, code),
      send: (news) => journal.commit(report(news)).then(() => ({})),
      eventFor: (news) => journal.eventFor([report(news)], call.path),
    })
    this.#running.set(call, attempt)
    this.#hasProgressed = true
    try {
      if (!this.run.isReplay || replaySafe !== false) journal.add(report({}))
      // A step that commits by itself needs its row. A cancel must know that there may be something to undo.
      if (transactional || transaction || (compensation && !journal.mayRollBack)) await journal.commit()
      if (this.#isStopped) attempt.abort(STOPPED)
      await this.#host.run(attempt)
      // The next step starts on the last checkpoint's reply, which must be fresh enough to tell of a pause. An outcome that is
      // committed in the step's own transaction makes no checkpoint, and confirming a stream takes time after one.
      if (transactional || attempt.hasStream) await journal.commit()
    } finally {
      this.#running.delete(call)
      if (call.status === 'waiting') this.#body.ledger.revisit(call)
    }
  }
}
