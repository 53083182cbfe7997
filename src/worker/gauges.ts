import type { BatchObservableCallback, Meter } from '@opentelemetry/api'
import { inBackground } from '../base/detached.js'
import type { Db } from '../db/db.js'
import { readOverdueMs } from '../queries/stalls.js'
import { countPausedByFault, countQueues, countRuns } from '../queries/stats.js'
import { instruments, labelsOf } from '../telemetry/metrics.js'
import { LIVE_STATUSES } from '../types/records.js'

/** Reads the backlog from the database whenever the SDK collects, for as long as a worker is up. */
export class Gauges {
  readonly #db: Db
  /** Gives undefined without Redis. */
  readonly #isRedisUp: () => boolean | undefined
  #meter: Meter | undefined
  #detach: (() => void) | undefined
  /** An SDK repeats a gauge's last value, so a queue that has emptied must be told as 0. */
  readonly #queues = new Set<string>()

  constructor(db: Db, isRedisUp: () => boolean | undefined) {
    this.#db = db
    this.#isRedisUp = isRedisUp
  }

  attach(): void {
    const meter = instruments()?.meter
    if (meter === this.#meter) return
    this.detach()
    this.#meter = meter
    if (!meter) return
    const live = meter.createObservableGauge('millrace.runs.live', {
      unit: '{run}',
      description: 'Runs that have not ended',
    })
    const pausedByFault = meter.createObservableGauge('millrace.runs.paused_by_fault', {
      unit: '{run}',
      description: "Runs that a fault in a function's code has paused",
    })
    const depth = meter.createObservableGauge('millrace.queue.depth', {
      unit: '{step}',
      description: 'Steps that are ready, running or delayed',
    })
    const age = meter.createObservableGauge('millrace.queue.age', {
      unit: 's',
      description: 'How long the oldest ready step has waited',
    })
    const runnableAge = meter.createObservableGauge('millrace.queue.runnable_age', {
      unit: 's',
      description: 'How long the oldest step has waited that no limit or pause holds',
    })
    const overdue = meter.createObservableGauge('millrace.overdue', {
      unit: 's',
      description: 'How late the most overdue timer, tick or start is',
    })
    const redis = meter.createObservableGauge('millrace.redis.up', {
      description: '1 while this worker reaches Redis',
    })
    const own = labelsOf(this.#db.installation)
    const observe: BatchObservableCallback = async (result) => {
      const isRedisUp = this.#isRedisUp()
      if (isRedisUp !== undefined) result.observe(redis, Number(isRedisUp), own)
      const runs = await inBackground(() => countRuns(this.#db))
      const queues = new Map(
        (await inBackground(() => countQueues(this.#db))).map((queue) => [queue.name, queue]),
      )
      result.observe(overdue, (await inBackground(() => readOverdueMs(this.#db))) / 1000, own)
      result.observe(pausedByFault, await inBackground(() => countPausedByFault(this.#db)), own)
      for (const status of LIVE_STATUSES)
        result.observe(live, runs.find((row) => row.status === status)?.runs ?? 0, {
          ...own,
          'millrace.status': status,
        })
      for (const name of queues.keys()) this.#queues.add(name)
      for (const name of this.#queues) {
        const queue = queues.get(name)
        result.observe(age, (queue?.oldestReadyMs ?? 0) / 1000, { ...own, 'millrace.queue': name })
        result.observe(runnableAge, (queue?.oldestRunnableMs ?? 0) / 1000, { ...own, 'millrace.queue': name })
        for (const state of ['ready', 'running', 'delayed'] as const)
          result.observe(depth, queue?.[state] ?? 0, {
            ...own,
            'millrace.queue': name,
            'millrace.state': state,
          })
      }
    }
    const gauges = [live, pausedByFault, depth, age, runnableAge, overdue, redis]
    meter.addBatchObservableCallback(observe, gauges)
    this.#detach = () => meter.removeBatchObservableCallback(observe, gauges)
  }

  detach(): void {
    this.#detach?.()
    this.#detach = undefined
  }
}
