// Four times a second, or sooner when asked, a worker sends one statement (`heartbeat-sql.ts`). It renews the lease
// on all of the worker's claims, and reports what is due and whose leases have run out. The heartbeat has a
// connection of its own, so a busy pool cannot delay it. That connection also listens for hints.
import { inBackground } from '../base/detached.js'
import { deferred, Wakeup } from '../base/timing.js'
import type { InFlightPosition } from '../commit/tasks.js'
import type { Connection } from '../db/connection.js'
import { Db } from '../db/db.js'
import { ScanPosition, SLACK_MS } from '../db/scan-position.js'
import { channelOf } from '../dispatch/notifier.js'
import { type HeartbeatResult, registerWorker, sendHeartbeat, type WorkerProfile } from './heartbeat-sql.js'
import { retryDuringOutage, type WorkerContext } from './worker-context.js'

const BEAT_MS = 250
const START_WITHIN_MS = 5000
/** The least time between two heartbeats, however often `beatNow` is called. */
const FASTEST_BEAT_MS = 20
/** A job that nobody has claimed for this long is taken to be lost. */
export const OVERDUE_MS = 2000

export interface HeartbeatListener {
  /** Called before each heartbeat. `isFull` is false if the heartbeat looked only at recent rows. */
  beforeHeartbeat(): { ownIds: string[]; onResult(found: HeartbeatResult, isFull: boolean): void }
  onLease(isHeld: boolean): void
  onHint(payload: string | undefined): void
}

export class Heartbeat {
  readonly #workerContext: WorkerContext
  readonly #profile: () => WorkerProfile
  readonly #listener: HeartbeatListener
  readonly #wakeup = new Wakeup()
  readonly #scans = new ScanPosition()
  /** Set while a full scan of the admitted tasks is slow. */
  inFlight: InFlightPosition | undefined
  #connection: Connection | undefined
  #beating: Promise<void> | undefined
  #isStopped = false
  #registeredHandlers = -1
  #steadySince = 0
  #lastBeatAt = Number.NEGATIVE_INFINITY
  #lastFailedAt = Number.NEGATIVE_INFINITY
  /** Resolves once a beat that has not begun yet is over. */
  #nextBeat = deferred()

  constructor(workerContext: WorkerContext, profile: () => WorkerProfile, listener: HeartbeatListener) {
    this.#workerContext = workerContext
    this.#profile = profile
    this.#listener = listener
  }

  /**
   * Sends the first heartbeat. It retries for some seconds, since one try would give up on a server that is only
   * slow.
   */
  async start(): Promise<void> {
    const late = AbortSignal.timeout(START_WITHIN_MS)
    await retryDuringOutage(late, () => this.#tryBeat())
    this.#beating = this.#keepBeating()
  }

  /** Whether hints come by NOTIFY, which they cannot through a pooler. */
  get isListening(): boolean {
    return this.#connection?.isDirect ?? false
  }

  beatNow(): void {
    this.#wakeup.wake()
  }

  /** Waits for a fresh beat, since a connection that has just broken may not show it yet. */
  async wasConnectedSince(time: number): Promise<boolean> {
    this.beatNow()
    if (!this.#isStopped) await this.#nextBeat.promise
    return !this.#isStopped && this.#lastFailedAt < time
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    this.#nextBeat.resolve()
    this.#wakeup.wake()
    this.#connection?.release(true)
    await this.#beating
    this.#connection?.release(true)
  }

  async #keepBeating(): Promise<void> {
    const rest = new Wakeup()
    while (!this.#isStopped) {
      await rest.sleep(FASTEST_BEAT_MS)
      await this.#wakeup.sleep(BEAT_MS - FASTEST_BEAT_MS)
      if (this.#isStopped) return
      await this.#tryBeat().catch((error) => this.#isStopped || this.#workerContext.logFault(error))
    }
  }

  async #tryBeat(): Promise<void> {
    const thisBeat = this.#nextBeat
    this.#nextBeat = deferred()
    try {
      // Each beat enters the background anew, since an OpenTelemetry SDK may be registered after the start.
      await inBackground(() => this.#beat())
    } catch (error) {
      this.#connection?.release(true)
      this.#connection = undefined
      this.#lastBeatAt = Number.NEGATIVE_INFINITY
      this.#lastFailedAt = performance.now()
      this.inFlight = undefined
      this.#listener.onLease(false)
      throw error
    } finally {
      thisBeat.resolve()
    }
  }

  async #connect(): Promise<Connection> {
    const { db, pools, settings } = this.#workerContext
    const silenceMs = Math.min(Math.max(settings.leaseMs / 3, 1500), 5000)
    const connection = await pools.openHeartbeat(silenceMs)
    this.#connection = connection
    // A restore or a failover may have brought an older row back.
    this.#registeredHandlers = -1
    if (!connection.isDirect) return connection
    connection.client.on('notification', ({ payload }) => this.#listener.onHint(payload))
    await connection.run({ text: `listen "${channelOf(db)}"` })
    return connection
  }

  async #beat(): Promise<void> {
    const db = Db.onSession(this.#workerContext.db.installation, this.#connection ?? (await this.#connect()))
    const worker = this.#profile()
    if (worker.handlers.length !== this.#registeredHandlers) await registerWorker(db, worker)
    this.#registeredHandlers = worker.handlers.length
    // If this worker was cut off from the database, the others may have been too. So after a break it takes back
    // nobody's claims until they have had a whole lease in which to renew.
    const askedAt = performance.now()
    const isBreak = (at: number): boolean => at - this.#lastBeatAt > Math.max(worker.leaseMs * 0.75, 1000)
    const { ownIds, onResult } = this.#listener.beforeHeartbeat()
    const from = this.#scans.begin()
    const position = from === 0 ? undefined : this.inFlight
    const listsOlder = this.#scans.isInUse
    const found = await sendHeartbeat(db, {
      worker,
      steadyMs: isBreak(askedAt) ? 0 : askedAt - this.#steadySince,
      overdueMs: OVERDUE_MS,
      position,
      ownIds,
      listsOlder,
    })
    this.#scans.end(position?.from ?? 0, found.now, found.tookMs)
    this.inFlight = listsOlder ? { from: found.now - SLACK_MS, older: found.older } : undefined
    const answeredAt = performance.now()
    if (isBreak(answeredAt)) {
      this.#steadySince = answeredAt
      found.expired = []
    }
    this.#lastBeatAt = answeredAt
    if (!found.registered) await registerWorker(db, worker)
    if (this.#isStopped) return
    this.#listener.onLease(true)
    onResult(found, !position)
  }
}
