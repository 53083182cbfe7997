// Executes the bodies of functions on one worker. It reads a run's calls for a body, shares the worker's slots between
// the bodies that run steps side by side, and keeps a body alive while it gives way to other work or, in a long run, is
// set aside. If that run comes back to this worker, the body reads only what has changed, so a run's cost does not grow
// with the square of its length.
import { LRUCache } from 'lru-cache'
import { Batcher, fulfilled } from '../../base/batcher.js'
import { quote, StepFailure } from '../../base/errors.js'
import { MIB } from '../../base/limits.js'
import type { FlowRequest } from '../../commit/reader.js'
import type { Claim } from '../../commit/tasks.js'
import type { Commit } from '../../commit/write.js'
import { affectsWholeBatch } from '../../db/errors.js'
import { bodyOf } from '../../definition/builder/function.js'
import type { FunctionBody } from '../../definition/builder/function-types.js'
import type { Admitter } from '../../dispatch/admitter.js'
import { isCallPath } from '../../interpreter/functions/call-paths.js'
import type { Run } from '../../interpreter/model.js'
import { ask, type Flow } from '../../interpreter/needs.js'
import { parentOf } from '../../interpreter/paths.js'
import { type SlotGrant, type SlotRequest, setExtraSlots } from '../../limits/extra-slots.js'
import type { ActionStep } from '../../types/workflows.js'
import type { Handler } from '../../workflows/registry.js'
import { Attempt, type AttemptHost } from '../attempt.js'
import { knownHandler } from '../find-handler.js'
import { idsOf } from '../observe.js'
import type { Slots } from '../slots.js'
import { retryDuringOutage, type WorkerContext } from '../worker-context.js'
import { Body, stageOf } from './body.js'
import { Execution, inlineHandler } from './execution.js'
import { ExtraSlots } from './extra-slots.js'
import type { Ledger } from './ledger.js'

/** While other work waits for a slot, a body keeps its own for this long, and then until its step has ended. */
const TIME_SLICE_MS = 100
/** A shorter run is quick to replay, and is not worth the memory. */
const KEPT_FROM_STEPS = 50
const KEPT = { max: 1000, maxSize: 64 * MIB, ttl: 600_000 }
/** What a kept body is taken to hold for each step, beside its result. */
const BYTES_PER_STEP = 200
/** With more transitions than this to catch up on, a kept body is dropped, since that read has no pages. */
const MOST_REVISIONS_BEHIND = 1000
const MOST_AT_ONCE = 256
const NO_CONTEXT = { context: new Map() }

interface Kept {
  body: Body
  revision: number
}

function isLong({ state }: Run): boolean {
  return state.steps >= KEPT_FROM_STEPS
}

/** Reads all of a run's calls into a ledger, or those that have changed since a revision. */
function* readCalls(ledger: Ledger, { state }: Run, since: number | undefined): Flow {
  const { endings } = state
  if (since !== undefined) {
    for (const step of yield* ask('changedSteps', since))
      if (isCallPath(step.path)) ledger.record(step, endings)
    return
  }
  for (let after = '', hasMore = true; hasMore; ) {
    const { items, more } = yield* ask('calls', after)
    for (const step of items) {
      ledger.record(step, endings)
      if (step.path > after) after = step.path
    }
    hasMore = more
  }
}

export class Executor {
  readonly #workerContext: WorkerContext
  readonly #slots: Slots
  readonly #admitter: Admitter
  /** All of the worker's attempts, to which those of inline calls are added. */
  readonly #attempts: Set<Attempt>
  readonly #executions = new Map<string, Execution>()
  readonly #kept = new LRUCache<string, Kept>(KEPT)
  readonly #reading: Batcher<FlowRequest<void>, void>
  readonly #resizing: Batcher<SlotRequest, SlotGrant | undefined>

  constructor(workerContext: WorkerContext, slots: Slots, admitter: Admitter, attempts: Set<Attempt>) {
    const { db, runtime } = workerContext
    this.#workerContext = workerContext
    this.#slots = slots
    this.#admitter = admitter
    this.#attempts = attempts
    this.#reading = new Batcher({
      maxInFlight: 2,
      maxWeight: MOST_AT_ONCE,
      weigh: ({ runState: { run } }) => 1 + run.state.steps / 10 + (run.state.callBytes ?? 0) / 32_768,
      keyOf: ({ runState }) => runState.run.tenantId,
      // A flow cannot be run twice, so a batch that fails is not tried again in halves.
      isShared: () => true,
      run: (requests) => runtime.reader.drive(db, requests),
    })
    this.#resizing = new Batcher({
      maxInFlight: 1,
      maxWeight: MOST_AT_ONCE,
      isShared: affectsWholeBatch,
      run: async (requests) => (await setExtraSlots(db, requests)).map(fulfilled),
    })
  }

  /** Whether every body is only waiting for the code of its steps. */
  get isQuiet(): boolean {
    return [...this.#executions.values()].every(({ isAsleep }) => isAsleep)
  }

  /** Called when a slot may have come free. */
  offerSlots(): void {
    if (this.#executions.size === 0 || this.#admitter.room <= 0) return
    for (const execution of this.#executions.values()) if (execution.wantsSlots) execution.wake()
  }

  noteCommit({ runState: { run }, changes }: Commit): void {
    if (changes.goesOnIn === undefined) this.#executions.get(run.id)?.hearOf(run.revision)
    if (run.state.phase === 'done') this.#kept.delete(run.id)
  }

  async execute(claim: Claim, host: AttemptHost, code: FunctionBody, signal: AbortSignal): Promise<void> {
    const { logFault } = this.#workerContext
    const { id } = claim.runState.run
    const body = await this.#bodyFor(claim, code)
    const sliceEndsAt = performance.now() + TIME_SLICE_MS
    const execution: Execution = new Execution(
      this.#workerContext,
      claim,
      body,
      {
        extraSlots: (onAnswer) =>
          new ExtraSlots(
            this.#slots,
            (extraSlots) =>
              this.#resizing
                .submit({ claim, extraSlots })
                .catch((error) => void logFault(error, idsOf(claim))),
            onAnswer,
          ),
        allowance: (wanted) => this.#allowance(execution, wanted),
        mustGiveWay: () =>
          !this.#slots.takesMore ||
          this.#isReplaced(claim, code) ||
          (this.#slots.free <= 0 &&
            performance.now() > sliceEndsAt &&
            this.#admitter.othersWait(execution.run)),
        newAttempt: (own, inline) => new Attempt(this.#workerContext, own, host, inline),
        run: async (attempt) => {
          this.#attempts.add(attempt)
          try {
            await attempt.run(NO_CONTEXT)
          } finally {
            this.#attempts.delete(attempt)
          }
        },
      },
      signal,
    )
    this.#executions.set(id, execution)
    try {
      const revision = await execution.toEnd()
      const hasGivenWay = execution.isQueued && this.#slots.takesMore
      if (revision !== undefined && (hasGivenWay || isLong(execution.run)))
        this.#keep(execution.run, body, revision)
    } finally {
      if (this.#executions.get(id) === execution) this.#executions.delete(id)
    }
  }

  /** Replays the body, which starts no step, to find the `compensate` of the call that this claim is to undo. */
  async findCompensation(claim: Claim, code: FunctionBody): Promise<Handler> {
    const { runState, step } = claim
    const body = await this.#bodyFor(claim, code)
    const undone = runState.step(parentOf(step.path) ?? '')
    await body.comeBackTo(undone.path)
    if (isLong(runState.run)) this.#keep(runState.run, body, runState.run.revision)
    const compensation = body.compensations?.get(undone.path)?.()
    if (!compensation)
      throw new StepFailure(
        'HANDLER_MISSING',
        `The function no longer reaches the step ${quote(undone.name)} with a compensate, so that step was not undone. Undo its work by hand.`,
      )
    const call: Handler['call'] = (ctx) => {
      body.listener = {
        wake() {},
        log: (level, message, data) => (level === 'info' ? ctx.log : ctx.log[level])(message as string, data),
      }
      return compensation.call(ctx)
    }
    return inlineHandler(body, claim, { ...compensation, call })
  }

  /** Whether a deploy has given the function other code since this body began. */
  #isReplaced(claim: Claim, code: FunctionBody): boolean {
    const current = knownHandler(this.#workerContext, claim)
    return current !== undefined && bodyOf(current.call) !== code
  }

  /** A body whose ledger has the run's calls: the one that was kept if it still fits, or else a new one. */
  async #bodyFor(claim: Claim, code: FunctionBody): Promise<Body> {
    const { runState } = claim
    const { run } = runState
    const kept = this.#kept.get(run.id)
    this.#kept.delete(run.id)
    const behind = kept ? run.revision - kept.revision : -1
    const fits =
      kept?.body.code === code &&
      kept.body.stage === stageOf(run) &&
      behind >= 0 &&
      behind <= MOST_REVISIONS_BEHIND
    const body = fits ? kept.body : this.#newBody(claim, code)
    if (run.state.steps > 1 && !(fits && body.compensations)) {
      await retryDuringOutage(this.#workerContext.gone, () =>
        this.#reading.submit({
          runState,
          flow: readCalls(body.ledger, run, fits ? kept.revision : undefined),
        }),
      )
    }
    body.resume(runState)
    return body
  }

  #newBody({ runState }: Claim, code: FunctionBody): Body {
    const { settings, runtime } = this.#workerContext
    const { tenantId, id: runId, definitionId } = runState.run
    return new Body(code, runState, settings.services, {
      limits: runState.limits,
      bodyHandler: (runState.version.spec.steps[0] as ActionStep).handler ?? '',
      warn: (message) => runtime.throttledLogger.log('warn', message, { tenantId, runId, definitionId }),
    })
  }

  #keep(run: Run, body: Body, revision: number): void {
    const { steps, callBytes = 0 } = run.state
    this.#kept.set(run.id, { body, revision }, { size: callBytes + steps * BYTES_PER_STEP })
  }

  /**
   * A body takes free slots as it likes. While other work waits for one, its tenant's steps may hold only an equal
   * part of this worker's.
   */
  #allowance(execution: Execution, wanted: number): number {
    const { held } = execution.extraSlots
    const { tenantId } = execution.run
    const most = Math.min(wanted, held + Math.max(this.#admitter.room, 0))
    if (most === 0) return 0
    const executions = [...this.#executions.values()]
    const othersWait = this.#admitter.othersWait(execution.run)
    if (!othersWait && !executions.some((other) => other.run.tenantId !== tenantId && other.wantsSlots))
      return most
    const tenants = new Set<string>()
    let own = 0
    for (const { claim, inline } of this.#attempts) {
      tenants.add(claim.runState.run.tenantId)
      if (!inline && claim.runState.run.tenantId === tenantId) own++
    }
    for (const { run, extraSlots } of executions) if (run.tenantId === tenantId) own += extraSlots.held
    const share = Math.ceil(this.#workerContext.settings.concurrency / (tenants.size + Number(othersWait)))
    return Math.max(Math.min(most, held + share - own), 0)
  }
}
