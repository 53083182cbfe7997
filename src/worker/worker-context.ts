import { setTimeout as sleep } from 'node:timers/promises'
import type { Batcher } from '../base/batcher.js'
import type { Runtime } from '../commit/runtime.js'
import type { Claim } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { classify, isOutage } from '../db/errors.js'
import type { WorkerPools } from '../db/worker-pools.js'
import type { Emitter } from '../signals/emitter.js'
import type { Middleware } from '../types/handlers.js'
import type { Registry } from '../workflows/registry.js'
import type { Applied, Committer, RunEvent } from './committer.js'
import type { Appended, StreamBatch } from './stream-writer-sql.js'

/** The engine's options that only a worker uses. */
export interface WorkerSettings {
  concurrency: number
  stepsPerJob: number
  leaseMs: number
  missingHandlerGraceMs: number
  retention?: { olderThanMs: number }
  automations: { minIntervalMs: number }
  services: unknown
  middleware: Middleware[]
}

/** What the parts of one worker share, from a `start()` to its `stop()`. */
export interface WorkerContext {
  readonly id: string
  readonly runtime: Runtime
  readonly settings: WorkerSettings
  readonly registry: Registry
  /** On the worker's own pool, so that nothing which handlers do to the application's can hold it up. */
  readonly db: Db
  readonly pools: WorkerPools
  readonly emitter: Emitter
  readonly committer: Committer
  readonly streamAppender: Batcher<StreamBatch, Appended>
  /** Fires when `stop()` has given up on what is left. */
  readonly gone: AbortSignal
  /** Set by a test engine, which must hear of every call however brief. */
  onCall?(claim: Claim): void
  logFault(error: unknown, ids?: object): void
  /** Whether the heartbeat has reached the database without a break, from this `performance.now()` until after the call. */
  wasConnectedSince(time: number): Promise<boolean>
}

const FIRST_RETRY_MS = 25
const SLOWEST_RETRY_MS = 500
const SETUP_RETRY_MS = 1000

/**
 * Tries `work` until the database is back, or until `signal` fires. It must be safe to repeat. A signal that is costly
 * to make can be given as a function, which is called only in an outage.
 */
export async function retryDuringOutage<Result>(
  signal: AbortSignal | (() => AbortSignal),
  work: () => Promise<Result>,
): Promise<Result> {
  for (let pauseMs = FIRST_RETRY_MS; ; pauseMs = Math.min(pauseMs * 2, SLOWEST_RETRY_MS)) {
    try {
      return await work()
    } catch (error) {
      if (!isOutage(error) || (typeof signal === 'function' ? signal() : signal).aborted) throw error
      await sleep(pauseMs)
    }
  }
}

/** Commits an event, retrying while the database is away or its tables or privileges are missing. */
export async function submitUntilStored(
  { committer, gone, logFault }: WorkerContext,
  event: RunEvent,
): Promise<Applied> {
  for (;;) {
    try {
      return await retryDuringOutage(gone, () => committer.submit(event))
    } catch (error) {
      if (classify(error) !== 'setup') throw error
      logFault(error, { tenantId: event.tenantId, runId: event.runId })
      await sleep(SETUP_RETRY_MS, undefined, { signal: gone })
    }
  }
}
