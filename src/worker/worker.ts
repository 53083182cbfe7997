// Wires up one worker, from `start()` to `stop()`. Its `Admitter` chooses tasks from the backlog, `Delivery` carries
// them, the `Runner` claims and runs them in its `Slots`, and the `Committer` stores the outcomes. Beside those, the
// `Heartbeat` renews the lease and the `Sweeper` does what has fallen due.
import { inBackground } from '../base/detached.js'
import { digest, newId } from '../base/ids.js'
import { deferred, endsWithin } from '../base/timing.js'
import { firstDueIn } from '../commit/publish.js'
import type { LocalWorker, Runtime } from '../commit/runtime.js'
import { type Placer, taskId } from '../commit/tasks.js'
import type { Commit } from '../commit/write.js'
import type { Db, Installation } from '../db/db.js'
import { WorkerPools } from '../db/worker-pools.js'
import { describeAddress, hintChannel, keyPrefixOf } from '../dispatch/address.js'
import { Admitter } from '../dispatch/admitter.js'
import type { Job } from '../dispatch/claim.js'
import { Delivery } from '../dispatch/delivery.js'
import type { JobQueue } from '../dispatch/job-queue.js'
import { parseHint } from '../dispatch/notifier.js'
import { guardedHandler } from '../interpreter/changes.js'
import { Emitter } from '../signals/emitter.js'
import type { Registry } from '../workflows/registry.js'
import { asRegistered } from './action-limits.js'
import { Committer } from './committer.js'
import { faultLogger } from './fault-logger.js'
import { Gauges } from './gauges.js'
import { Heartbeat, type HeartbeatListener } from './heartbeat.js'
import { type HeartbeatResult, retireWorker, type WorkerProfile } from './heartbeat-sql.js'
import { Runner } from './runner.js'
import { Slots } from './slots.js'
import { streamAppender } from './stream-writer-sql.js'
import { Sweeper } from './sweeper.js'
import type { WorkerContext, WorkerSettings } from './worker-context.js'

const CONNECT_QUEUE_WITHIN_MS = 2000
/** Short, since a readiness probe waits for it. */
const REDIS_ANSWER_MS = 500
/** How long each stage of closing waits for a server. Whatever is left then is mended when the lease runs out. */
const CLOSE_WITHIN_MS = 2000

const STOPPED =
  'The step was stopped: its run was canceled, timed out or failed elsewhere, or another branch won.'

/** The parts that a test engine drives step by step. */
export interface WorkerParts {
  workerContext: WorkerContext
  slots: Slots
  runner: Runner
  admitter: Admitter
  sweeper: Sweeper
  profile(): WorkerProfile
}

export class Worker implements LocalWorker {
  hasPeers = true
  readonly parts: WorkerParts
  readonly #workerContext: WorkerContext
  readonly #gone = new AbortController()
  readonly #identity: Omit<WorkerProfile, 'handlers'>
  readonly #slots: Slots
  readonly #delivery: Delivery
  readonly #admitter: Admitter
  readonly #runner: Runner
  readonly #sweeper: Sweeper
  readonly #heartbeat: Heartbeat
  readonly #drained = deferred()
  #idle: Promise<void> | undefined
  readonly #gauges: Gauges

  private constructor(
    runtime: Runtime,
    installation: Installation,
    settings: WorkerSettings,
    registry: Registry,
    queues: string[] | undefined,
    RedisQueue: typeof JobQueue | undefined,
  ) {
    const { concurrency, leaseMs } = settings
    const {
      address,
      throttledLogger,
      database: { pool },
    } = runtime
    const id = newId('wrk')
    const logFault = faultLogger(throttledLogger, this.#gone.signal)
    const pools = new WorkerPools(pool, installation, concurrency, logFault)
    const { db } = pools
    this.#gauges = new Gauges(db, () => this.#delivery.redis && !this.#delivery.isDirect)
    this.#workerContext = {
      id,
      runtime,
      settings,
      registry,
      db,
      pools,
      logFault,
      wasConnectedSince: (time) => this.#heartbeat.wasConnectedSince(time),
      gone: this.#gone.signal,
      emitter: new Emitter(runtime, () => db),
      committer: new Committer(runtime, db, concurrency, this.#gone.signal),
      streamAppender: streamAppender(db, runtime.limits.streamBytes),
    }

    // Workers with the same queues and handlers share a job queue, so a job goes only where it can be run.
    // The braces are a hash tag, which keeps the queue's keys on one node of a Redis Cluster.
    const kind = digest(JSON.stringify(queues?.toSorted()), ...[...registry.handlers.keys()].sort())
      .replace(/\W/g, '')
      .slice(0, 10)
    const jobQueue = `{${installation.id}-${kind}}`
    const transport = describeAddress(address)
    this.#identity = { id, leaseMs, queues, concurrency, transport, jobQueue }

    const wake = (): void => this.#runner.wake()
    this.#slots = new Slots(concurrency, wake)
    const { redis } = address
    const jobs =
      redis !== undefined && RedisQueue
        ? new RedisQueue({
            name: jobQueue,
            redis,
            prefix: keyPrefixOf(address),
            workerId: id,
            throttledLogger,
            onActivity: wake,
          })
        : undefined
    this.#delivery = new Delivery(jobs, wake)
    this.#admitter = new Admitter({
      db,
      delivery: this.#delivery,
      workerId: id,
      queues,
      inFlight: () => this.#heartbeat.inFlight,
      freeSlots: () => (this.#runner.hasLease ? this.#slots.free : 0),
      stepLimitsOf: ({ handler, stepLimits }) => asRegistered(registry.handlers.get(handler), stepLimits),
      onError: logFault,
    })
    this.#runner = new Runner(this.#workerContext, this.#slots, this.#delivery, this.#admitter)
    this.#sweeper = new Sweeper(
      this.#workerContext,
      jobs,
      transport,
      () => this.pollNow(),
      () => this.#admitter.isCrowded,
    )
    this.parts = {
      workerContext: this.#workerContext,
      slots: this.#slots,
      runner: this.#runner,
      admitter: this.#admitter,
      sweeper: this.#sweeper,
      profile: () => this.#profile(),
    }
    this.#heartbeat = new Heartbeat(this.#workerContext, () => this.#profile(), {
      beforeHeartbeat: () => this.#beforeHeartbeat(),
      onLease: (isHeld) => {
        if (this.#runner.hasLease && !isHeld) pools.dropIdle()
        this.#runner.hasLease = isHeld
        wake()
      },
      onHint: this.#onHint,
    })
  }

  /** Resolves even with Redis down: the worker then delivers steps directly until it is back. */
  static async start(
    runtime: Runtime,
    settings: WorkerSettings,
    registry: Registry,
    queues: string[] | undefined,
  ): Promise<Worker> {
    const { installation } = await runtime.database.open()
    // Only a worker with Redis loads BullMQ.
    const bullmq = runtime.address.redis === undefined ? undefined : await import('../dispatch/job-queue.js')
    const worker = new Worker(runtime, installation, settings, registry, queues, bullmq?.JobQueue)
    runtime.worker = worker
    try {
      await worker.#heartbeat.start()
    } catch (error) {
      await worker.stop(0)
      throw error
    }
    if (worker.#delivery.redis) await endsWithin(worker.#delivery.redis.tried, CONNECT_QUEUE_WITHIN_MS)
    return worker
  }

  get db(): Db {
    return this.#workerContext.db
  }

  /** A commit admits a new task itself when admission would choose it, and a slot is free. */
  placer(): Placer {
    let admitted = 0
    return ({ run }, { queue }) => {
      if (admitted >= this.#admitter.room || !this.#admitter.wouldChoose(run, queue)) return 'backlog'
      admitted++
      return 'admitted'
    }
  }

  committed(commits: Commit[]): void {
    inBackground(() => this.#followUp(commits))
  }

  #followUp(commits: Commit[]): void {
    const jobs: Job[] = []
    const aborted = new Set<string>()
    let firstMessageInMs = Number.POSITIVE_INFINITY
    for (const commit of commits) {
      const { runState, changes, tasks } = commit
      this.#runner.executor.noteCommit(commit)
      for (const task of tasks) {
        const { id, handler, queue, placement } = task
        if (placement === 'backlog') this.#admitter.noteOwnTask(queue, runState.run)
        if (placement === 'admitted') jobs.push({ id, handler })
        if (typeof placement === 'string') this.#runner.recent.note(runState, task)
      }
      for (const [path, change] of changes.tasks)
        if (change === 'abort') aborted.add(taskId(runState.run.id, path))
      firstMessageInMs = Math.min(firstMessageInMs, firstDueIn(changes, runState.run.updatedAt as number))
    }
    if (jobs.length > 0) void this.#delivery.send(jobs)
    if (aborted.size > 0)
      for (const attempt of this.#runner.attempts) if (aborted.has(attempt.claim.id)) attempt.abort(STOPPED)
    this.#sweeper.noteCommits(
      commits.length,
      firstMessageInMs,
      commits.some(({ changes }) => changes.runLimitEntries.length > 0),
    )
  }

  pollNow(): void {
    this.#heartbeat.beatNow()
  }

  get canWork(): boolean {
    return this.#runner.hasLease && !this.#slots.isClosed
  }

  /** Asks Redis, since an idle connection that has gone silent looks like a sound one. */
  async reachesRedis(): Promise<boolean | undefined> {
    const answer = this.#delivery.redis?.refresh()
    return answer && (await endsWithin(answer, REDIS_ANSWER_MS)) && answer
  }

  /** Takes no new step, and hands back what is still running after `timeoutMs`. Of several calls, the earliest time counts. */
  drain(timeoutMs: number): Promise<void> {
    this.#slots.isClosed = true
    this.#idle ??= this.#slots.idle()
    void endsWithin(Promise.race([this.#idle, this.#drained.promise]), timeoutMs).then(() => {
      for (const attempt of this.#runner.attempts)
        attempt.handBack('The worker stopped, and handed the step back.')
      this.#drained.resolve()
    })
    return this.#drained.promise
  }

  async stop(timeoutMs: number): Promise<void> {
    const { runtime, db } = this.#workerContext
    this.#gauges.detach()
    const sweeping = Promise.all([this.#sweeper.stop(), this.#admitter.stop()])
    await this.drain(timeoutMs)
    await endsWithin(Promise.all([this.#idle, sweeping]), CLOSE_WITHIN_MS)
    if (runtime.worker === this) runtime.worker = undefined
    this.#gone.abort()
    let isLast = false
    const retiring = this.#heartbeat.stop().then(async () => {
      isLast = !(await retireWorker(db, this.#profile()))
    })
    await endsWithin(retiring, CLOSE_WITHIN_MS).catch(() => {})
    await this.#delivery.redis?.close(isLast)
    await this.#workerContext.pools.close()
  }

  readonly #onHint = (payload: string | undefined): void => {
    const hint = parseHint(payload)
    if (!hint || hint.from === this.#workerContext.runtime.id) return
    for (const queue of hint.queues) this.#admitter.noteBacklog(queue)
    if (hint.due) this.pollNow()
  }

  #profile(): WorkerProfile {
    const ids = [...this.#workerContext.registry.handlers.keys()]
    return { ...this.#identity, handlers: [...ids, ...ids.map(guardedHandler)] }
  }

  /**
   * Records what this worker holds before a heartbeat is sent, and returns the function that handles the reply. Only
   * claims from before the heartbeat can be compared with it.
   */
  #beforeHeartbeat(): ReturnType<HeartbeatListener['beforeHeartbeat']> {
    const { nextFence } = this.#slots
    const open = this.#slots.openFences()
    const attempts = [...this.#runner.attempts]
    const onResult = (found: HeartbeatResult, isFull: boolean): void => {
      const held = new Map(found.held.map((task) => [task.fence, task]))
      for (const attempt of attempts) {
        const task = held.get(attempt.holder.fence)
        if (!task) attempt.noteLost()
        else if (task.aborted) attempt.abort(STOPPED)
      }
      // A claim in this worker's name that it does not know was made by a statement whose reply was lost. Give it
      // back.
      for (const { id, fence } of found.held) {
        if (fence < nextFence && !open.has(fence))
          void this.#sweeper.takeBack(id, { workerId: this.#workerContext.id, fence }, 'released')
      }
      this.hasPeers = found.hasPeers
      if (this.#slots.isClosed) return
      this.#gauges.attach()
      this.#admitter.noteBacklogs(found.backlogs, isFull)
      if (found.nextPartitionAt !== null) this.#admitter.reviewIn(found.nextPartitionAt - found.now)
      const { redis } = this.#delivery
      if (!this.#heartbeat.isListening)
        redis?.subscribe(
          hintChannel(this.#workerContext.runtime.address, this.db.installation.id),
          this.#onHint,
        )
      if (found.unclaimed) redis?.expectJobs()
      // A worker with no peers knows of every job that it adds, so it waits on the queue only after a heartbeat, for
      // jobs that a stopped worker left.
      else if (!found.hasPeers) void redis?.listen()
      this.#sweeper.onHeartbeat(found)
    }
    return { ownIds: attempts.map(({ claim }) => claim.id), onResult }
  }
}
