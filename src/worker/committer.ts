// Applies a worker's events (outcomes, logs, due messages) to their runs, and commits them in batches, in one of two
// ways. A top-level step's outcome is applied to the copy of the run that came with its claim, and written in one
// statement, which succeeds only if the run is unchanged. Any other event, and any that fails that way, goes through
// a transaction that locks and reads its run first. Neither way waits for a locked run: its event moves to a later
// batch, and the rest of the batch goes ahead.
import { setTimeout as sleep } from 'node:timers/promises'
import { Batcher, fulfilled, rejected } from '../base/batcher.js'
import { groupBy } from '../base/group-by.js'
import { endsWithin } from '../base/timing.js'
import { publish } from '../commit/publish.js'
import type { Runtime } from '../commit/runtime.js'
import type { Claim, Placement, Placer } from '../commit/tasks.js'
import { transition, writeLocked } from '../commit/transitions.js'
import { type BatchKind, POSTPONED, type Postponed } from '../commit/turn.js'
import { type Commit, write } from '../commit/write.js'
import type { Db } from '../db/db.js'
import { affectsWholeBatch, isContention } from '../db/errors.js'
import { allSteps } from '../definition/walk.js'
import { type TaskRequest, unguardedHandler } from '../interpreter/changes.js'
import type { Holder } from '../interpreter/model.js'
import type { Flow } from '../interpreter/needs.js'
import type { RunState } from '../interpreter/run-state.js'
import { readSurroundings } from '../interpreter/scope.js'
import { isTooNew } from '../interpreter/too-new.js'
import type { WorkflowSpec } from '../types/workflows.js'
import { dropMessagesToMissing } from './messages-sql.js'

/** The slot of a step that is ending, offered to one of the steps that follow it. */
export interface SlotOffer {
  /** The worker and fence under which the commit may claim that step. */
  holder: Holder
  /** Gives nothing if the task may not have the slot. */
  place(runState: RunState, request: TaskRequest): Placement | undefined
}

/** Something that a worker wants applied to a run. */
export interface RunEvent {
  runId: string
  /** Events of different tenants take turns. It is empty where the tenant is not known. */
  tenantId: string
  apply(runState: RunState): Flow<unknown>
  /** The step that it concerns. What the steps of a batch will need is read in one go. */
  path?: string
  /** The run as this worker last saw it, when nothing else is likely to have changed it. Only the first try uses it. */
  known?: RunState
  offer?: SlotOffer
  /** The size of the data that it stores, by which it weighs more in a batch. */
  bytes?: number
}

/** How the sweep of due messages steers an event between the batches, and hears where it goes. */
export interface Routing {
  /** The event is part of one tenant's backlog, and goes straight to the batches for heavy tenants. */
  isBulk?: boolean
  /** Called when the event moves to the batches for heavy tenants. */
  onHeavy?(): void
}

export interface Applied {
  result: unknown
  /** The step that was claimed under the event's offer. */
  next?: Claim
  /** The run as it is now, unless it no longer exists, and what was written of it, if anything was. */
  runState?: RunState
  commit?: Commit
}

/** The run was locked, or had moved on. */
const BUSY = Symbol('busy')
type Tried = Applied | typeof BUSY | Postponed

/** The events in one batch, where each `BYTES_PER_WEIGHT` of a result counts as one more. */
const MAX_WEIGHT = 256
/** A smaller batch is not worth splitting, since each statement has a fixed cost. */
const MIN_SPLIT_WEIGHT = 16
const SMALL_BATCH = 64
/** A batch can pay for few events that have been postponed before, and to load more would be wasted. */
const POSTPONED_WEIGHT = 8
const BYTES_PER_WEIGHT = 32_768
const SLOWEST_RETRY_MS = 50
const GIVE_WAY_MS = 100

function isFulfilled<Value>(
  result: PromiseSettledResult<Value> | Postponed | undefined,
): result is PromiseFulfilledResult<Value> {
  return result !== POSTPONED && result?.status === 'fulfilled'
}

const contextUse = new WeakMap<WorkflowSpec, boolean>()

/** Whether the steps inside containers are likely to evaluate expressions. It only decides what is read ahead. */
function usesContext(spec: WorkflowSpec): boolean {
  let uses = contextUse.get(spec)
  if (uses === undefined) {
    const top = new Set(spec.steps)
    uses = [...allSteps(spec)].some(
      (step) =>
        !top.has(step) &&
        (step.type !== 'action' || (step.when ?? step.input ?? step.cache ?? step.fallback) !== undefined),
    )
    contextUse.set(spec, uses)
  }
  return uses
}

/**
 * Makes a placer that puts each of a run's new tasks into the slot of one of the steps that are ending, if one
 * accepts it.
 */
export function offering(place: Placer | undefined, eventsOf: (runState: RunState) => RunEvent[]): Placer {
  const used = new Set<RunEvent>()
  return (runState, request) => {
    for (const event of eventsOf(runState)) {
      const placement = used.has(event) ? undefined : event.offer?.place(runState, request)
      if (placement === undefined) continue
      used.add(event)
      return placement
    }
    return place?.(runState, request) ?? 'backlog'
  }
}

export function claimUnder({ offer }: RunEvent, commit: Commit | undefined): Claim | undefined {
  const task = offer && commit?.tasks.find(({ placement }) => placement === offer.holder)
  return (
    task &&
    commit && {
      holder: offer.holder,
      runState: commit.runState,
      ...task,
      handler: unguardedHandler(task.handler),
    }
  )
}

function appliedOf(
  event: RunEvent,
  result: unknown,
  runState: RunState,
  commit: Commit | undefined,
): Applied {
  return { result, next: claimUnder(event, commit), runState, commit }
}

export class Committer {
  readonly #runtime: Runtime
  readonly #db: Db
  readonly #gone: AbortSignal
  readonly #unlocked: Batcher<RunEvent, Tried>
  readonly #reports: Batcher<RunEvent, Tried>
  /** Timers can fall due in their thousands, so they have batches of their own. */
  readonly #deliveries: Batcher<RunEvent, Tried>
  /** For the events of heavy tenants, one tenant at a time. See `commit/turn.ts`. */
  readonly #heavy: Batcher<RunEvent, Tried>
  readonly #postponed = new WeakSet<RunEvent>()
  /** The latest batch of `#deliveries`. */
  #delivering: Promise<PromiseSettledResult<Tried>[]> | undefined

  /** Once `gone` has fired, an event that finds its run locked is not tried again. */
  constructor(runtime: Runtime, db: Db, concurrency: number, gone: AbortSignal) {
    this.#runtime = runtime
    this.#db = db
    this.#gone = gone
    const batcher = (
      maxInFlight: number,
      maxWeight: number,
      run: (events: RunEvent[]) => Promise<PromiseSettledResult<Tried>[]>,
      oneKeyPerBatch = false,
    ): Batcher<RunEvent, Tried> =>
      new Batcher({
        maxInFlight,
        run,
        maxWeight,
        weigh: (event) =>
          (this.#postponed.has(event) ? POSTPONED_WEIGHT : 1) + (event.bytes ?? 0) / BYTES_PER_WEIGHT,
        keyOf: ({ tenantId }) => tenantId,
        oneKeyPerBatch,
        isShared: affectsWholeBatch,
      })
    // With all slots in one batch, this process and the database would each sit idle while the other worked.
    const halfOfSlots = Math.min(Math.max(Math.ceil(concurrency / 2), MIN_SPLIT_WEIGHT), MAX_WEIGHT)
    this.#unlocked = batcher(2, halfOfSlots, (events) => this.#commitUnlocked(events))
    this.#reports = batcher(1, MAX_WEIGHT, (events) => this.#commitLocked(events, 'shared'))
    this.#deliveries = batcher(1, SMALL_BATCH, (events) => {
      this.#delivering = this.#commitLocked(events, 'shared')
      return this.#delivering
    })
    this.#heavy = batcher(1, SMALL_BATCH, (events) => this.#commitHeavy(events), true)
  }

  /** An event for a run that no longer exists has the result `undefined`. */
  async submit(event: RunEvent, routing?: Routing): Promise<Applied> {
    const locked = event.path === undefined ? this.#deliveries : this.#reports
    let batcher = event.known ? this.#unlocked : locked
    for (let pauseMs = 0; ; pauseMs = Math.min(pauseMs * 1.5 + 1, SLOWEST_RETRY_MS)) {
      if (routing?.isBulk || this.#runtime.reader.heavyTenants.has(event.tenantId)) batcher = this.#heavy
      if (batcher === this.#heavy) routing?.onHeavy?.()
      const tried = await batcher.submit(event).catch((error): Tried => {
        if (isContention(error)) return BUSY
        throw error
      })
      if (tried !== BUSY && tried !== POSTPONED) return tried
      this.#gone.throwIfAborted()
      if (tried === BUSY && batcher !== this.#unlocked) await sleep(pauseMs * (0.5 + Math.random()))
      if (tried === POSTPONED) this.#postponed.add(event)
      batcher = tried === POSTPONED ? this.#heavy : locked
    }
  }

  async #commitUnlocked(events: RunEvent[]): Promise<PromiseSettledResult<Tried>[]> {
    const byRun = new Map<string, { event: RunEvent; runState: RunState }>()
    for (const event of events) {
      if (event.known && !byRun.has(event.runId)) byRun.set(event.runId, { event, runState: event.known })
      event.known = undefined
    }
    const requests = [...byRun.values()].map(({ event, runState }) => ({
      event,
      runState,
      flow: transition(this.#runtime, runState, event.apply(runState)),
    }))
    const results = await this.#runtime.reader.driveInTurn(this.#db, requests, 'shared')
    const applied = requests.filter(({ runState }, n) => isFulfilled(results[n]) && !runState.changes.isEmpty)
    const place = offering(this.#runtime.worker?.placer(), ({ run }) => {
      const event = byRun.get(run.id)?.event
      return event ? [event] : []
    })
    const { commits = [] } =
      applied.length > 0
        ? await write(this.#db, { advanced: applied.map(({ runState }) => runState), place })
        : {}
    publish(this.#runtime, this.#db, commits)
    const byRunState = new Map(commits.map((commit) => [commit.runState, commit]))
    const done = new Map<RunEvent, Tried>()
    for (const [n, { event, runState }] of requests.entries()) {
      const result = results[n]
      if (result === POSTPONED) done.set(event, result)
      else if (isFulfilled(result) && byRunState.has(runState))
        done.set(event, appliedOf(event, result.value, runState, byRunState.get(runState)))
    }
    return events.map((event) => fulfilled(done.get(event) ?? BUSY))
  }

  /**
   * Lets the current batch of due messages finish first, for up to `GIVE_WAY_MS`. That batch takes many round trips,
   * and each would otherwise wait for a heavy tenant's work on the event loop.
   */
  async #commitHeavy(events: RunEvent[]): Promise<PromiseSettledResult<Tried>[]> {
    await endsWithin(Promise.allSettled([this.#delivering]), GIVE_WAY_MS)
    return this.#commitLocked(events, 'heavy')
  }

  async #commitLocked(events: RunEvent[], kind: BatchKind): Promise<PromiseSettledResult<Tried>[]> {
    const { reader } = this.#runtime
    const byRun = groupBy(events, ({ runId }) => runId)
    const eventsOf = ({ run }: RunState): RunEvent[] => byRun.get(run.id) ?? []

    const { runStates, results, commits, missing } = await this.#db.transaction(async (tx) => {
      const locked = await reader.load(tx, [...byRun.keys()], 'skip')
      const absent = [...byRun.keys()].filter((id) => !locked.has(id))
      const runStates = [...byRun.keys()].flatMap((id) => locked.get(id) ?? [])
      const results = await reader.driveInTurn(
        tx,
        runStates.map((runState) => ({ runState, flow: this.#applyAll(runState, eventsOf(runState)) })),
        kind,
      )
      const applied = runStates.filter((_, n) => isFulfilled(results[n]))
      const commits = await writeLocked(tx, applied, offering(this.#runtime.worker?.placer(), eventsOf))
      return {
        runStates,
        results,
        commits,
        missing: absent.length > 0 ? await dropMessagesToMissing(tx, absent) : [],
      }
    })
    publish(this.#runtime, this.#db, commits)

    const byRunState = new Map(commits.map((commit) => [commit.runState, commit]))
    const outcomes = new Map<RunEvent, PromiseSettledResult<Tried>>()
    for (const id of missing)
      for (const event of byRun.get(id) ?? []) outcomes.set(event, fulfilled({ result: undefined }))
    for (const [n, runState] of runStates.entries()) {
      const result = results[n]
      for (const [position, event] of eventsOf(runState).entries()) {
        if (result === POSTPONED) outcomes.set(event, fulfilled(result))
        else if (result?.status !== 'fulfilled') outcomes.set(event, rejected(result?.reason))
        else
          outcomes.set(
            event,
            fulfilled(appliedOf(event, result.value[position], runState, byRunState.get(runState))),
          )
      }
    }
    return events.map((event) => outcomes.get(event) ?? fulfilled(BUSY))
  }

  *#applyAll(runState: RunState, events: RunEvent[]): Flow<unknown[]> {
    const paths = events.flatMap(({ path }) => path ?? [])
    if (paths.length > 1 && !isTooNew(runState.version) && usesContext(runState.version.spec))
      yield* readSurroundings(runState, paths)
    else yield* runState.read(paths)
    const results: unknown[] = []
    for (const event of events)
      results.push(yield* transition(this.#runtime, runState, event.apply(runState)))
    return results
  }
}
