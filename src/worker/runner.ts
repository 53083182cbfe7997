// Keeps the worker's slots full. Whenever a slot is free it asks the admitter for more work, takes jobs from
// delivery, claims their tasks in one statement, and runs an `Attempt` for each claim. A slot stays taken until the
// attempt's outcome has committed. That commit may claim the run's next step, which then inherits the slot
// (`#placeInSlot`).
import { setTimeout as sleep } from 'node:timers/promises'
import { Batcher, fulfilled } from '../base/batcher.js'
import { inBackground } from '../base/detached.js'
import { wakeWorkers } from '../commit/publish.js'
import type { Claim, Placement } from '../commit/tasks.js'
import { type BatchKind, POSTPONED, type Postponed } from '../commit/turn.js'
import { affectsWholeBatch } from '../db/errors.js'
import type { Admitter } from '../dispatch/admitter.js'
import { claim, type Job, stillUnclaimed, withdrawTasks } from '../dispatch/claim.js'
import type { Delivery } from '../dispatch/delivery.js'
import { hasCancelSignal, heedsCancelOn } from '../interpreter/cancel-on.js'
import { type TaskRequest, unguardedHandler } from '../interpreter/changes.js'
import { findsOwnDefinition } from '../interpreter/lists.js'
import type { Holder, Step } from '../interpreter/model.js'
import type { Flow } from '../interpreter/needs.js'
import { report } from '../interpreter/outcomes.js'
import { ancestryOf } from '../interpreter/paths.js'
import type { RunState } from '../interpreter/run-state.js'
import { readSurroundings, type Surroundings, surroundings } from '../interpreter/scope.js'
import { isTooNew } from '../interpreter/too-new.js'
import { type AcquireRequest, acquire } from '../limits/acquire.js'
import { heldPartition } from '../limits/step-limits-sql.js'
import { Attempt, type AttemptHost } from './attempt.js'
import { Executor } from './functions/executor.js'
import { OVERDUE_MS } from './heartbeat.js'
import { idsOf } from './observe.js'
import { RecentRuns } from './recent-runs.js'
import type { Slots } from './slots.js'
import { retryDuringOutage, type WorkerContext } from './worker-context.js'

const MOST_AT_ONCE = 256
const CONTEXT_BYTES_PER_WEIGHT = 32_768
const REDELIVER_AFTER_MS = 20

function weighContext({ runState: { run }, step }: Claim): number {
  // The items of a foreach each see a small part of all that their run has recorded.
  return step.parentSeq === null ? 1 + run.state.resultBytes / CONTEXT_BYTES_PER_WEIGHT : 1
}

export class Runner {
  readonly attempts = new Set<Attempt>()
  readonly recent: RecentRuns
  readonly executor: Executor
  readonly #workerContext: WorkerContext
  readonly #slots: Slots
  readonly #delivery: Delivery
  readonly #admitter: Admitter
  readonly #acquiring: Batcher<AcquireRequest, number | undefined>
  readonly #preparing: Batcher<Claim, Surroundings>
  readonly #seekingCancel: Record<'shared' | 'heavy', Batcher<Claim, boolean | Postponed>>
  #isTaking = false
  #isScheduled = false
  /** A worker whose lease may have run out takes nothing, since others would take it back at once. */
  hasLease = false

  constructor(workerContext: WorkerContext, slots: Slots, delivery: Delivery, admitter: Admitter) {
    this.#workerContext = workerContext
    this.#slots = slots
    this.recent = new RecentRuns(workerContext.settings.concurrency)
    this.executor = new Executor(workerContext, slots, admitter, this.attempts)
    this.#delivery = delivery
    this.#admitter = admitter
    const plan = { maxWeight: MOST_AT_ONCE, isShared: affectsWholeBatch }
    const keyOf = ({ runState }: Claim): string => runState.run.tenantId
    this.#acquiring = new Batcher({
      ...plan,
      maxInFlight: 1,
      run: async (requests) => (await acquire(workerContext.db, requests)).map(fulfilled),
    })
    this.#preparing = new Batcher({
      ...plan,
      keyOf,
      maxInFlight: 2,
      weigh: weighContext,
      run: (claims) => this.#prepare(claims),
    })
    const seeking = (kind: 'shared' | 'heavy'): Batcher<Claim, boolean | Postponed> =>
      new Batcher({
        ...plan,
        keyOf,
        oneKeyPerBatch: kind === 'heavy',
        maxInFlight: 2,
        run: (claims) => this.#seekCancel(claims, kind),
      })
    this.#seekingCancel = { shared: seeking('shared'), heavy: seeking('heavy') }
  }

  /** Called whenever a slot may be free, or a job may be there. */
  wake(): void {
    if (this.#isScheduled) return
    this.#isScheduled = true
    setImmediate(inBackground, () => {
      this.#isScheduled = false
      this.executor.offerSlots()
      this.#admitter.wake()
      const free = this.hasLease ? this.#slots.free : 0
      void this.#withdraw(this.#delivery.takeSurplus(free))
      if (this.#isTaking || free <= 0) return
      if (this.#delivery.mayHaveJobs) void this.#take(free)
      else if (this.#workerContext.runtime.worker?.hasPeers) void this.#delivery.redis?.listen()
    })
  }

  async #take(free: number): Promise<void> {
    this.#isTaking = true
    const jobs = await this.#delivery.take(Math.min(free, MOST_AT_ONCE))
    this.#isTaking = false
    // The worker may have begun to stop meanwhile, or given slots to a quarantined step or a function.
    void this.#withdraw(jobs.splice(Math.max(this.#slots.free, 0)))
    if (jobs.length > 0) void this.#claim([...new Map(jobs.map((job) => [job.id, job])).values()])
    this.wake()
  }

  /** Returns tasks that this worker will not claim to the backlog. If that fails, the sweep does it two seconds later. */
  async #withdraw(jobs: Job[]): Promise<void> {
    if (jobs.length === 0) return
    const { db, runtime, logFault } = this.#workerContext
    await withdrawTasks(
      db,
      jobs.map(({ id }) => id),
    ).catch(logFault)
    wakeWorkers(runtime, db)
  }

  async #claim(jobs: Job[]): Promise<void> {
    const { id: workerId, db, runtime, registry, gone, logFault } = this.#workerContext
    const firstFence = this.#slots.take(jobs.length)
    const ids = jobs.map(({ id }) => id)
    const limited = jobs.filter(
      ({ handler }) => registry.handlers.get(unguardedHandler(handler))?.isLimited ?? true,
    )
    const reserve = new Set(limited.map(({ id }) => id))
    const claims = await retryDuringOutage(gone, () =>
      claim(db, runtime.reader, { workerId, firstFence, ids, reserve }, this.recent.take),
    ).catch((error) => {
      logFault(error)
      return undefined
    })
    const claimed = new Set(claims?.map(({ holder }) => holder.fence))
    const missed = jobs.filter((_, n) => !claimed.has(firstFence + n))
    for (let fence = firstFence; fence < firstFence + ids.length; fence++)
      if (!claimed.has(fence)) this.#slots.close(fence)
    if (!claims) return
    for (const held of claims) void this.#run(held, 1)
    if (missed.length > 0) await this.#redeliver(missed).catch(logFault)
  }

  /**
   * Sends new jobs for those of the tasks that a claim missed only because they were locked. Another worker's admission
   * does that for a moment when it has chosen the same task. They would otherwise wait for the sweep, which takes
   * over once they are overdue.
   */
  async #redeliver(missed: Job[]): Promise<void> {
    await sleep(REDELIVER_AFTER_MS)
    if (this.#slots.isClosed) return
    const jobs = await stillUnclaimed(this.#workerContext.db, missed, OVERDUE_MS)
    if (jobs.length > 0 && !this.#slots.isClosed) await this.#delivery.send(jobs)
  }

  /** Reads what the handlers will be shown, with one query for all that need one. */
  async #prepare(claims: Claim[]): Promise<PromiseSettledResult<Surroundings>[]> {
    const { db, runtime } = this.#workerContext
    const paths = new Map<RunState, string[]>()
    for (const { runState, step } of claims) paths.set(runState, [...(paths.get(runState) ?? []), step.path])
    await runtime.reader.drive(
      db,
      [...paths].map(([runState, own]) => ({ runState, flow: readSurroundings(runState, own) })),
    )
    return runtime.reader.drive(
      db,
      claims.map(({ runState, step }) => ({ runState, flow: forHandler(runState, step) })),
    )
  }

  /** Runs one claim to its end. `stepsInJob` counts the steps of one job, this one included. */
  async #run(held: Claim, stepsInJob: number): Promise<void> {
    const { id: workerId, gone, logFault } = this.#workerContext
    const { fence } = held.holder
    let offered: number | undefined
    let next: Claim | undefined
    const host: AttemptHost = {
      isClosed: () => this.#slots.isClosed,
      quarantine: () => this.#slots.quarantine(fence),
      acquire: (request) =>
        retryDuringOutage(gone, () => this.#acquiring.submit(request)).finally(() =>
          this.#noteHeldPartitions(attempt),
        ),
      offerSlot: () => {
        offered = this.#slots.offer()
        const holder = { workerId, fence: offered }
        return {
          holder,
          place: (runState, request) => this.#placeInSlot(holder, stepsInJob, runState, request),
        }
      },
      execute: (body, signal) => this.executor.execute(held, host, body, signal),
      findCompensation: (body) => this.executor.findCompensation(held, body),
    }
    const attempt = new Attempt(this.#workerContext, held, host)
    this.attempts.add(attempt)
    try {
      next = isTooNew(held.runState.version) ? await this.#decline(held) : await this.#attempt(attempt)
    } catch (error) {
      await attempt.giveUp(error).catch((fault) => logFault(fault, idsOf(held)))
    }
    this.attempts.delete(attempt)
    this.#noteHeldPartitions(attempt)
    if (!next) this.#admitter.noteEnded()
    if (next) {
      this.#slots.handOn(fence, next.holder.fence)
      void this.#run(next, stepsInJob + 1)
      return
    }
    if (offered !== undefined) this.#slots.close(offered)
    this.#slots.close(fence)
  }

  async #attempt(attempt: Attempt): Promise<Claim | undefined> {
    const held = attempt.claim
    const seen = alreadyRead(held) ?? (await this.#read(held))
    if (!seen) return this.#decline(held, true)
    // The handler is not called. The commit that gives the step back finds the signal, and cancels the run.
    if (heedsCancelOn(held.runState) && (await this.#hasCancelSignal(held)))
      attempt.abort('A signal has canceled the run.')
    return attempt.run(seen)
  }

  /**
   * Reads what the handler is shown. A step's ancestors are read after its claim, and without a lock. If the run was
   * upgraded or erased in between, they are missing or lead to the wrong definition, and this gives nothing.
   */
  async #read(held: Claim): Promise<Surroundings | undefined> {
    try {
      const seen = await retryDuringOutage(this.#workerContext.gone, () => this.#preparing.submit(held))
      if (held.step.parentSeq === null || findsOwnDefinition(held.runState, held.step)) return seen
      return (await this.#hasChanged(held)) ? undefined : seen
    } catch (error) {
      const lacksAncestor = ancestryOf(held.step.path).some((path) => !held.runState.peek(path))
      if (lacksAncestor && (await this.#hasChanged(held))) return undefined
      throw error
    }
  }

  async #hasChanged({ runState: { run } }: Claim): Promise<boolean> {
    const { db, runtime, gone } = this.#workerContext
    const current = await retryDuringOutage(gone, () => runtime.reader.load(db, [run.id], 'none'))
    return current.get(run.id)?.run.revision !== run.revision
  }

  /** Gives a step back without calling its handler, as when this worker is too old for its workflow. */
  async #decline({ runState, step: { path }, holder }: Claim, notStarted?: true): Promise<undefined> {
    const { committer } = this.#workerContext
    const apply = (current: RunState): Flow<boolean> =>
      report(current, { path, holder, outcome: { kind: 'released', notStarted } })
    await committer.submit({ runId: runState.run.id, tenantId: runState.run.tenantId, path, apply })
  }

  async #hasCancelSignal(held: Claim): Promise<boolean> {
    for (let batcher = this.#seekingCancel.shared; ; batcher = this.#seekingCancel.heavy) {
      const found = await retryDuringOutage(this.#workerContext.gone, () => batcher.submit(held))
      if (found !== POSTPONED) return found
    }
  }

  async #seekCancel(claims: Claim[], kind: BatchKind): Promise<PromiseSettledResult<boolean | Postponed>[]> {
    const { db, runtime } = this.#workerContext
    const requests = claims.map(({ runState, step }) => ({
      runState,
      flow: hasCancelSignal(runState, step.path),
    }))
    const results = await runtime.reader.driveInTurn(db, requests, kind)
    return results.map((result) => (result === POSTPONED ? fulfilled(result) : result))
  }

  /**
   * Decides what a commit does with a next step, when the slot of the step that it ends is about to come free.
   * It admits the step if admission would. It also claims it if no job is needed in between: under direct
   * delivery, or within `stepsPerJob`, which is the one shortcut that goes ahead of other waiting work.
   */
  #placeInSlot(
    holder: Holder,
    stepsInJob: number,
    { run }: RunState,
    { queue, handler, quarantined }: TaskRequest,
  ): Placement | undefined {
    const { registry, settings } = this.#workerContext
    if (!this.#slots.takesMore || !this.#admitter.serves(queue)) return undefined
    const isChosen = this.#admitter.wouldChoose(run, queue)
    const needsNoJob = stepsInJob < settings.stepsPerJob || (isChosen && this.#delivery.isDirect)
    // A claim made by a commit starts the step at once, which a step with limits or in quarantine must not do.
    const mayStart = registry.handlers.get(unguardedHandler(handler))?.isLimited === false && !quarantined
    if (needsNoJob && mayStart) return holder
    return isChosen ? 'admitted' : undefined
  }

  #noteHeldPartitions({ claim: held, stepLimits }: Attempt): void {
    for (const stepLimit of stepLimits) {
      this.#admitter.noteHeld(heldPartition(held, stepLimits, stepLimit))
      this.#admitter.noteRoomAt(stepLimit.key)
    }
  }
}

/** What a top-level step's handler is shown, if that needs no further query. */
function alreadyRead({ runState, step }: Claim): Surroundings | undefined {
  if (step.parentSeq !== null) return undefined
  const first = forHandler(runState, step).next()
  return first.done ? first.value : undefined
}

function* forHandler(runState: RunState, step: Step): Flow<Surroundings> {
  yield* runState.readInputs([step])
  return yield* surroundings(runState, step.path)
}
