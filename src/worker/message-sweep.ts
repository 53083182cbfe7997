// Delivers due messages, such as timers, with turns between tenants. The common sweep takes the oldest and newest due
// messages of all tenants. A tenant that fills much of a round, or whose runs prove heavy, is left out of that sweep
// and gets one of its own until it has nothing due. So its backlog never stands in front of another tenant's timer.
import { LRUCache } from 'lru-cache'
import { deferred, endsWithin, SingleFlight } from '../base/timing.js'
import { versionKey } from '../commit/record-cache.js'
import { ScanPosition } from '../db/scan-position.js'
import { deliverDue } from '../interpreter/messages.js'
import type { Flow } from '../interpreter/needs.js'
import type { RunState } from '../interpreter/run-state.js'
import { isTooNew } from '../interpreter/too-new.js'
import type { Routing, RunEvent } from './committer.js'
import { type DueRun, takeDueRuns, takeDueRunsOf } from './messages-sql.js'
import type { WorkerContext } from './worker-context.js'

/** Kept small, so that a flood of timers never holds up other steps for long. */
const MESSAGES_PER_ROUND = 40
/** A run that another process has locked must not keep the next round waiting for longer than this. */
const ROUND_MS = 500
/** A heavy tenant's round may rightly take longer. */
const OWN_ROUND_MS = 1500
const MOST_OWN_SWEEPS = 16
/** A worker passes over a workflow that is too new for it for this long. It then looks again, and repeats its warning. */
export const TOO_NEW = { max: 1000, ttl: 30_000 }

interface Delivery {
  tenantId: string
  done: Promise<unknown>
}

export class MessageSweep {
  readonly #workerContext: WorkerContext
  readonly #submit: (event: RunEvent, routing: Routing) => Promise<unknown>
  readonly #common: SingleFlight
  readonly #ownSweeps = new Map<string, Promise<void>>()
  readonly #delivering = new Set<Delivery>()
  readonly #position = new ScanPosition()
  /** The versions that are too new for this worker. Their messages are left to newer workers. */
  readonly #leftVersions = new LRUCache<string, true>(TOO_NEW)
  readonly #isActive: () => boolean
  /** To pass over a long backlog takes time, so the common sweep then waits until this `performance.now()`. */
  #restUntil = 0

  constructor(
    workerContext: WorkerContext,
    submit: (event: RunEvent, routing: Routing) => Promise<unknown>,
    isActive: () => boolean,
  ) {
    this.#workerContext = workerContext
    this.#submit = submit
    this.#isActive = isActive
    this.#common = new SingleFlight(async () => isActive() && this.#sweepAll(), workerContext.logFault)
  }

  request(): void {
    this.#common.request()
  }

  requestIn(ms: number): void {
    this.#common.requestIn(ms)
  }

  async done(): Promise<void> {
    await this.#common.done()
    while (this.#ownSweeps.size > 0) {
      await Promise.all(this.#ownSweeps.values())
      await this.#common.done()
    }
  }

  async stop(): Promise<void> {
    await this.#common.stop()
    await Promise.all(this.#ownSweeps.values())
  }

  async #sweepAll(): Promise<void> {
    if (this.#ownSweeps.size > 0 && performance.now() < this.#restUntil)
      return this.requestIn(this.#restUntil - performance.now())
    const from = this.#position.begin()
    const { runs, oldestAt, nextAt, now, tookMs } = await takeDueRuns(this.#workerContext.db, {
      limit: MESSAGES_PER_ROUND,
      from,
      exceptTenants: [...this.#ownSweeps.keys()],
      exceptVersions: [...this.#leftVersions.keys()],
    })
    this.#position.end(from, oldestAt ?? now, tookMs)
    this.#restUntil = performance.now() + tookMs * 2
    if (nextAt !== null) this.requestIn(nextAt - now)
    if (runs.length === 0) return
    for (const { tenantId } of runs) {
      const taken = runs.reduce((sum, run) => sum + (run.tenantId === tenantId ? run.messages : 0), 0)
      if (taken >= MESSAGES_PER_ROUND / 2) this.#beginOwnSweep(tenantId)
    }
    const deliveries = runs.map((run) => {
      const heavy = deferred()
      const onHeavy = (): void => {
        if (this.#beginOwnSweep(run.tenantId)) heavy.resolve()
      }
      const delivery = this.#deliver(run, onHeavy)
      return this.#ownSweeps.has(run.tenantId) ? undefined : Promise.race([delivery, heavy.promise])
    })
    await endsWithin(Promise.all(deliveries), ROUND_MS)
    this.request()
  }

  /** Returns whether the tenant has a sweep of its own. */
  #beginOwnSweep(tenantId: string): boolean {
    if (!this.#ownSweeps.has(tenantId) && this.#ownSweeps.size < MOST_OWN_SWEEPS) {
      const sweeping = this.#sweepTenant(tenantId).catch(this.#workerContext.logFault)
      this.#ownSweeps.set(
        tenantId,
        sweeping.then(() => {
          this.#ownSweeps.delete(tenantId)
          this.request()
        }),
      )
    }
    return this.#ownSweeps.has(tenantId)
  }

  async #sweepTenant(tenantId: string): Promise<void> {
    // A new message can be due earlier than those already taken, so the scan cannot simply go on from them.
    const position = new ScanPosition()
    for (;;) {
      // The common sweep has just begun the first of these deliveries.
      await new Promise(setImmediate)
      await endsWithin(Promise.all(this.#deliveriesOf(tenantId)), OWN_ROUND_MS)
      if (!this.#isActive()) return
      const from = position.begin()
      const { runs, oldestAt, tookMs } = await takeDueRunsOf(this.#workerContext.db, tenantId, {
        limit: MESSAGES_PER_ROUND / 2,
        from,
        exceptVersions: [...this.#leftVersions.keys()],
      })
      if (oldestAt === null) return
      position.end(from, oldestAt, tookMs)
      for (const run of runs) void this.#deliver(run)
    }
  }

  #deliveriesOf(tenantId: string): Promise<unknown>[] {
    return [...this.#delivering.values()].flatMap((delivery) =>
      delivery.tenantId === tenantId ? delivery.done : [],
    )
  }

  #deliver({ runId, tenantId }: DueRun, onHeavy?: () => void): Promise<unknown> {
    const apply = (runState: RunState): Flow => {
      if (isTooNew(runState.version)) this.#leftVersions.set(versionKey(runState.version), true)
      return deliverDue(runState)
    }
    const routing = { onHeavy, isBulk: this.#ownSweeps.has(tenantId) }
    const delivery: Delivery = {
      tenantId,
      done: this.#submit({ runId, tenantId, apply }, routing).finally(() =>
        this.#delivering.delete(delivery),
      ),
    }
    this.#delivering.add(delivery)
    return delivery.done
  }
}
