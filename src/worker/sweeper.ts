// The sweep does what has fallen due, and repairs what a crash or a lost job has left. Each heartbeat reports which
// kinds of work are waiting, and the sweeper starts the sweep for each. A sweep of one kind never overlaps itself in
// a process, and all of them skip locked rows, so any number of workers can sweep at once.
import { LRUCache } from 'lru-cache'
import { SingleFlight } from '../base/timing.js'
import { splitTaskId } from '../commit/tasks.js'
import { classify, reasonOf, timeoutSetting } from '../db/errors.js'
import { ScanPosition } from '../db/scan-position.js'
import { withdrawUnclaimed } from '../dispatch/claim.js'
import type { JobQueue } from '../dispatch/job-queue.js'
import { failUnstorable } from '../interpreter/control.js'
import type { Holder } from '../interpreter/model.js'
import { abandon, report } from '../interpreter/outcomes.js'
import { findUnhandled, wakeChangedPartitions } from '../limits/held-partitions.js'
import { settleOnce } from '../limits/run-limits.js'
import { dueRunLimitGroups } from '../limits/run-limits-sql.js'
import { pruneOlder } from '../maintenance/prune.js'
import { tidy } from '../maintenance/upkeep.js'
import { vacuumWork } from '../maintenance/vacuum.js'
import { Ticker } from '../schedules/ticks.js'
import { fanOutPage } from '../signals/fan-out.js'
import { routeEndings, routeSignals } from '../signals/routing.js'
import { instruments, labelsOf } from '../telemetry/metrics.js'
import { describeHandler } from '../workflows/registry.js'
import type { Applied, Routing, RunEvent } from './committer.js'
import { OVERDUE_MS } from './heartbeat.js'
import type { HeartbeatResult } from './heartbeat-sql.js'
import { MessageSweep, TOO_NEW } from './message-sweep.js'
import type { WorkerContext } from './worker-context.js'

const TIDY_EVERY_MS = 10_000
const UNHANDLED_EVERY_MS = 1000
/** Pruning runs ten times in a retention period, within these bounds. */
const PRUNE_EVERY_MS = { least: 1000, most: 300_000 }
const COMMITS_PER_VACUUM = 20_000
/** A run is failed once its transition has failed this often in a row for a reason that no wait is likely to mend. */
const MOST_FAULTS = 10

export class Sweeper {
  readonly #workerContext: WorkerContext
  readonly #sweeps: Record<
    | 'ticks'
    | 'routing'
    | 'endings'
    | 'fanOuts'
    | 'runLimitEntries'
    | 'changedLimits'
    | 'overdue'
    | 'unhandled'
    | 'tidying'
    | 'vacuum'
    | 'pruning',
    SingleFlight
  > & { messages: MessageSweep }
  /** Claims that are being taken back. */
  readonly #takingBack = new Set<string>()
  /** Workflows that are too new for this worker. Their run limit entries are left to newer workers. */
  readonly #leftWorkflows = new LRUCache<string, true>(TOO_NEW)
  /** How often in a row each run's transition has failed. */
  readonly #faults = new LRUCache<string, number>({ max: 10_000 })
  #fleet = ''
  #commits = 0
  #pruneAt = 0
  #isStopped = false
  /** Set by a test engine between its drains. */
  isSuspended = false

  constructor(
    workerContext: WorkerContext,
    jobs: JobQueue | undefined,
    transport: string,
    pollNow: () => void,
    isCrowded: () => boolean,
  ) {
    this.#workerContext = workerContext
    const { runtime, db } = workerContext
    const ticker = new Ticker(runtime, db, isCrowded)
    const routingPosition = new ScanPosition()
    let lastFannedOut = ''
    const singleFlight = (work: () => Promise<unknown>): SingleFlight =>
      new SingleFlight(async () => this.isSuspended || work(), workerContext.logFault)
    this.#sweeps = {
      messages: new MessageSweep(
        workerContext,
        (event, routing) => this.#submit(event, routing),
        () => !this.isSuspended && !this.#isStopped,
      ),
      ticks: singleFlight(async () => {
        if (!(await ticker.fireRound())) return
        pollNow()
        this.#sweeps.ticks.request()
      }),
      routing: singleFlight(async () => {
        const { told, more, endingsWait, fanOutsWait } = await routeSignals(db, routingPosition)
        if (told) this.#sweeps.messages.request()
        if (more) this.#sweeps.routing.request()
        if (endingsWait) this.#sweeps.endings.request()
        if (fanOutsWait) this.#sweeps.fanOuts.request()
      }),
      endings: singleFlight(async () => {
        if (!(await routeEndings(runtime, db))) return
        for (const name of ['endings', 'messages', 'fanOuts'] as const) this.#sweeps[name].request()
      }),
      fanOuts: singleFlight(async () => {
        const page = await fanOutPage(runtime, db, lastFannedOut)
        lastFannedOut = page?.tenantId ?? ''
        if (page?.told) this.#sweeps.messages.request()
        if (page) this.#sweeps.fanOuts.request()
      }),
      runLimitEntries: singleFlight(() => this.#settleRunLimits()),
      changedLimits: singleFlight(() => this.#wakeChangedPartitions()),
      overdue: singleFlight(async () => {
        await withdrawUnclaimed(db, OVERDUE_MS)
        await jobs?.refresh()
        pollNow()
      }),
      unhandled: singleFlight(() => this.#failUnhandled()),
      tidying: singleFlight(async () => {
        await jobs?.refresh()
        for (const left of await tidy(db))
          if (left.transport === transport) await jobs?.obliterateOther(left.jobQueue)
      }),
      pruning: singleFlight(() => this.#prune()),
      vacuum: singleFlight(() => vacuumWork(db).catch(() => {})),
    }
  }

  onHeartbeat(found: HeartbeatResult): void {
    const { messages, ticks, runLimitEntries, routing, overdue, unhandled, tidying } = this.#sweeps
    if (found.nextMessageAt !== null) messages.requestIn(found.nextMessageAt - found.now)
    if (found.nextTickAt !== null) ticks.requestIn(found.nextTickAt - found.now)
    if (found.nextRunLimitAt !== null) runLimitEntries.requestIn(found.nextRunLimitAt - found.now)
    if (found.unrouted) routing.request()
    // A deployment changes the fleet, and an old worker may put a partition to sleep until the moment that it leaves.
    const fleet = `${found.fleet} ${this.#workerContext.registry.revision}`
    if (fleet !== this.#fleet) this.#sweeps.changedLimits.request()
    this.#fleet = fleet
    if (found.overdue) overdue.request()
    if (found.unhandled)
      unhandled.requestIn(
        Math.min(UNHANDLED_EVERY_MS, this.#workerContext.settings.missingHandlerGraceMs / 2 + 100),
      )
    tidying.requestIn(TIDY_EVERY_MS)
    if (performance.now() >= this.#pruneAt) this.#sweeps.pruning.request()
    for (const { id, workerId, fence } of found.expired) void this.takeBack(id, { workerId, fence }, 'lost')
  }

  noteCommits(count: number, firstMessageInMs: number, hasRunLimitEntries: boolean): void {
    if (Number.isFinite(firstMessageInMs)) this.#sweeps.messages.requestIn(firstMessageInMs)
    if (hasRunLimitEntries) this.#sweeps.runLimitEntries.request()
    this.#commits += count
    if (this.#commits < COMMITS_PER_VACUUM) return
    this.#commits = 0
    this.#sweeps.vacuum.request()
  }

  /** Changes whenever this process commits to a run. */
  get commits(): number {
    return this.#commits
  }

  async doNow(name: 'messages' | 'ticks' | 'routing' | 'runLimitEntries' | 'unhandled'): Promise<void> {
    this.#sweeps[name].request()
    await this.#sweeps[name].done()
    if (name === 'routing')
      for (const next of ['endings', 'fanOuts'] as const) await this.#sweeps[next].done()
  }

  /** Resolves once the sweeps that are under way have ended. */
  async quiet(): Promise<void> {
    await Promise.all(Object.values(this.#sweeps).map((singleFlight) => singleFlight.done()))
  }

  async takeBack(id: string, holder: Holder, kind: 'lost' | 'released'): Promise<void> {
    if (this.#takingBack.has(id)) return
    this.#takingBack.add(id)
    const { runId, path } = splitTaskId(id)
    const tookBack = await this.#submit({
      runId,
      tenantId: '',
      path,
      apply: (runState) => report(runState, { path, holder, outcome: { kind } }),
    })
    this.#takingBack.delete(id)
    if (tookBack && kind === 'lost') {
      instruments()?.recoveries.add(1, labelsOf(this.#workerContext.db.installation))
      this.#workerContext.runtime.throttledLogger.log(
        'warn',
        'A worker went silent, so its steps were taken back.',
        { workerId: holder.workerId },
        holder.workerId,
      )
    }
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    await Promise.all(Object.values(this.#sweeps).map((singleFlight) => singleFlight.stop()))
  }

  /**
   * A transition that can never succeed fails its run. Any other failure is only logged, and a later sweep tries
   * again.
   */
  #submit(event: RunEvent, routing?: Routing): Promise<unknown> {
    const { committer, logFault } = this.#workerContext
    const failRun = (error: unknown): Promise<Applied> => {
      if (!this.#isHopeless(event.runId, error)) throw error
      return committer.submit({
        runId: event.runId,
        tenantId: event.tenantId,
        apply: (runState) => failUnstorable(runState, reasonOf(error)),
      })
    }
    return committer
      .submit(event, routing)
      .then((applied) => {
        this.#faults.delete(event.runId)
        return applied
      })
      .catch(failRun)
      .then(({ result }) => result, logFault)
  }

  #isHopeless(runId: string, error: unknown): boolean {
    const kind = classify(error)
    if (kind === 'data') return true
    const isOwnFault = kind === 'other' || timeoutSetting(error) === 'statement_timeout'
    if (!isOwnFault || this.#workerContext.gone.aborted) return false
    const faults = (this.#faults.get(runId) ?? 0) + 1
    this.#faults.set(runId, faults)
    return faults >= MOST_FAULTS
  }

  async #settleRunLimits(): Promise<void> {
    const { runtime, db, logFault } = this.#workerContext
    const groups = await dueRunLimitGroups(db, [...this.#leftWorkflows.keys()])
    const outcomes = await settleOnce(runtime, db, groups, 'skip')
    for (const [n, outcome] of outcomes.entries()) {
      if (outcome.status === 'rejected') logFault(outcome.reason)
      else if (outcome.value === 'tooNew') this.#leftWorkflows.set(groups[n]?.definitionId ?? '', true)
      else if (outcome.value !== 'idle') this.#sweeps.runLimitEntries.request()
    }
  }

  async #wakeChangedPartitions(): Promise<void> {
    const { db, registry } = this.#workerContext
    const handlers = Array.from(registry.handlers, ([id, { options }]) => ({
      id,
      rateLimit: options.rateLimit?.limit,
      hasBreaker: options.breaker !== undefined,
    }))
    await wakeChangedPartitions(db, handlers).catch((error) => {
      this.#fleet = ''
      throw error
    })
  }

  async #prune(): Promise<void> {
    const { runtime, db, settings } = this.#workerContext
    this.#pruneAt = Number.POSITIVE_INFINITY
    if (!settings.retention) return
    const { olderThanMs } = settings.retention
    try {
      const pruned = await pruneOlder(runtime, db, { olderThanMs, isStopped: () => this.#isStopped })
      if (pruned.runs + pruned.signals > 0) runtime.logger.info(pruned, 'Old runs and signals were pruned.')
    } finally {
      this.#pruneAt =
        performance.now() + Math.min(Math.max(olderThanMs / 10, PRUNE_EVERY_MS.least), PRUNE_EVERY_MS.most)
    }
  }

  async #failUnhandled(): Promise<void> {
    const { db, settings } = this.#workerContext
    const graceMs = settings.missingHandlerGraceMs
    await Promise.all(
      (await findUnhandled(db, graceMs)).map(({ id, handler }) => {
        const { runId, path } = splitTaskId(id)
        const message = `No worker with the ${describeHandler(handler)} came within ${graceMs} ms. Register it on a worker, then retry the run.`
        return this.#submit({
          runId,
          tenantId: '',
          path,
          apply: (runState) => abandon(runState, path, message),
        })
      }),
    )
  }
}
