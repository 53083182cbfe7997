import { isDeepStrictEqual } from 'node:util'
import { z } from 'zod'
import { duration, name, options, parseArgument } from '../base/arguments.js'
import { inBackground } from '../base/detached.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { warnOfMismatch } from '../dispatch/mismatch.js'
import { describeSkippedVacuum, findSkippedVacuums } from '../maintenance/vacuum.js'
import type { Registry } from '../workflows/registry.js'
import type { Worker } from './worker.js'
import type { WorkerSettings } from './worker-context.js'

const startOptions = options({
  queues: z
    .array(name, 'must be a list of queue names.')
    .min(1, 'is empty. Leave it out to take all queues.')
    .optional(),
})
const stopOptions = options({ timeoutMs: duration().default(30_000) })

/** Starts and stops this process's worker. Calls take effect in the order in which they were made. */
export class Lifecycle {
  readonly #runtime: Runtime
  readonly #settings: WorkerSettings
  readonly #registry: Registry
  #worker: Worker | undefined
  #queues: string[] | undefined
  #isMeantToWork = false
  #last: Promise<unknown> = Promise.resolve()

  constructor(runtime: Runtime, settings: WorkerSettings, registry: Registry) {
    this.#runtime = runtime
    this.#settings = settings
    this.#registry = registry
  }

  async migrate(): Promise<void> {
    const { database, throttledLogger } = this.#runtime
    await database.migrate(({ reason, pids }) =>
      throttledLogger.log(
        'warn',
        `The migration is waiting, because ${reason}. It goes on by itself.`,
        { pids },
        'migration',
      ),
    )
  }

  async start(given: unknown): Promise<void> {
    const { queues } = parseArgument(startOptions, given ?? {})
    this.#isMeantToWork = true
    await this.#inTurn(async () => {
      if (this.#worker) return this.#warnOfOtherQueues(queues)
      this.#queues = queues
      // A process that only emits and reads never loads BullMQ.
      const { Worker } = await import('./worker.js')
      this.#worker = await Worker.start(this.#runtime, this.#settings, this.#registry, queues)
      const db = await this.#runtime.database.open()
      await warnOfMismatch(this.#runtime, db)
      await this.#warnOfSkippedVacuum(db)
    })
  }

  async stop(given: unknown): Promise<void> {
    const { timeoutMs } = parseArgument(stopOptions, given ?? {})
    void this.#worker?.drain(timeoutMs)
    await this.#inTurn(async () => {
      await this.#worker?.stop(timeoutMs)
      this.#worker = undefined
      await Promise.all([this.#runtime.notifier.close(), this.#runtime.database.close()])
    })
  }

  /** Once `start()` has been called, false whenever this process can take no step: also before, after and if it fails. */
  get isReady(): boolean {
    return !this.#isMeantToWork || (this.#worker?.canWork ?? false)
  }

  /** Undefined unless this process is a worker that uses Redis. */
  async reachesRedis(): Promise<boolean | undefined> {
    return this.#worker?.reachesRedis()
  }

  /** The worker has started by now, so a failure to find out must not fail `start()`. */
  async #warnOfSkippedVacuum(db: Db): Promise<void> {
    for (const skipped of await findSkippedVacuums(db, [null]).catch(() => []))
      this.#runtime.logger.warn(describeSkippedVacuum(skipped))
  }

  #warnOfOtherQueues(asked: string[] | undefined): void {
    if (isDeepStrictEqual(asked && new Set(asked), this.#queues && new Set(this.#queues))) return
    this.#runtime.logger.warn(
      { queues: this.#queues ?? 'all', asked: asked ?? 'all' },
      'This worker has started, and keeps its queues. Call stop() before start() to change them.',
    )
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    const turn = this.#last.then(() => inBackground(work))
    this.#last = turn.catch(() => {})
    return turn
  }
}
