// One connection to one BullMQ queue. A job's name is a handler, and its data is a task's id. Jobs are fetched by
// hand and finished at once, since the claim in PostgreSQL, and not BullMQ's lock, is what holds a step.
import { Job as BullJob, type JobJson, Queue, Worker } from 'bullmq'
import type { Cluster, Redis } from 'ioredis'
import type { RedisOption } from '../types/queue-address.js'
import { isCluster } from './address.js'
import type { Job } from './claim.js'
import { connectRedis } from './redis-client.js'

const JOB_OPTIONS = { removeOnComplete: true, removeOnFail: true }
/** Nothing reads BullMQ's stream of events, so it is kept as short as possible. */
const STREAMS = { events: { maxLen: 1 } }
/** A job is finished as soon as it is taken, so one that stays locked this long belonged to a worker that died. */
const LOCK_MS = 5000
const WAIT_SECONDS = 5
/** A taken job is finished by the call that takes the next, which saves a call. This is how long it waits for one. */
const FINISH_WITHIN_MS = 50

type QueuedJob = BullJob<string>

export interface ChannelOptions {
  name: string
  redis: RedisOption
  prefix: string
  /** Marks the jobs that this worker has taken. */
  token: string
  onError(error: Error): void
  onClose(): void
}

export class Channel {
  readonly #redis: RedisOption
  readonly #client: Redis | Cluster
  readonly #worker: Worker<string>
  readonly #queue: Queue<string>
  readonly #token: string
  #subscriber: Redis | Cluster | undefined
  #unfinished: QueuedJob[] = []
  #finishTimer: NodeJS.Timeout | undefined

  constructor({ name, redis, prefix, token, onError, onClose }: ChannelOptions) {
    this.#redis = redis
    this.#token = token
    this.#client = connectRedis(redis)
    this.#client.on('error', () => {})
    this.#client.on('close', onClose)
    const options = { connection: this.#client, prefix, skipVersionCheck: true }
    const locks = { lockDuration: LOCK_MS, stalledInterval: LOCK_MS, maxStalledCount: 100 }
    this.#worker = new Worker<string>(name, null, { ...options, ...locks, autorun: false })
    this.#worker.on('error', onError)
    this.#queue = new Queue<string>(name, { ...options, streams: STREAMS, skipMetasUpdate: true }, () =>
      this.#worker.getBackend(),
    )
    this.#queue.on('error', () => {})
  }

  /** All commands go over one connection, and so run in the order in which they were given. */
  get isOrdered(): boolean {
    return !isCluster(this.#client)
  }

  async ready(): Promise<void> {
    await this.#worker.waitUntilReady()
    await this.configure()
    await this.#worker.startStalledCheckTimer()
  }

  /**
   * Stores the queue's settings, which a Redis that lost its data no longer has. It also resumes the
   * queue: removing one begins by pausing it, and a worker may have died just then.
   */
  async configure(): Promise<void> {
    const backend = this.#queue.getBackend()
    await backend.setQueueMeta(this.#queue.metaValues)
    if (await this.#queue.isPaused()) await backend.pause(false)
  }

  async add(jobs: Job[]): Promise<void> {
    // `addBulk` uses an ioredis pipeline, which costs more than separate commands that leave in one write. Only a
    // Cluster needs it.
    this.#cork('turn')
    if (this.isOrdered)
      await Promise.all(jobs.map(({ handler, id }) => this.#queue.add(handler, id, JOB_OPTIONS)))
    else
      await this.#queue.addBulk(
        jobs.map(({ handler, id }) => ({ name: handler, data: id, opts: JOB_OPTIONS })),
      )
  }

  /** Fewer than `count` means that the queue is empty. */
  async take(count: number): Promise<Job[]> {
    this.#cork('tick')
    const fetched = await Promise.all(Array.from({ length: count }, () => this.#next(this.#unfinished.pop())))
    const jobs = fetched.filter((job) => job !== undefined)
    this.#unfinished.push(...jobs)
    if (jobs.length > 0) {
      if (this.#finishTimer) this.#finishTimer.refresh()
      else this.#finishTimer = setTimeout(() => this.#finishAll(), FINISH_WITHIN_MS)
    }
    return jobs.map(({ name, data }) => ({ id: data, handler: name }))
  }

  async #next(finished: QueuedJob | undefined): Promise<QueuedJob | undefined> {
    // Finishing fails when the job or its lock is gone, which does no harm.
    const reply = await finished?.moveToCompleted(null, this.#token, true).catch(() => null)
    if (!finished || reply === null) return this.#worker.getNextJob(this.#token, { block: false })
    const [data, id] = (reply ?? []) as [JobJson?, string?]
    return data ? BullJob.fromJSON(this.#worker, data, id) : undefined
  }

  async #finishAll(): Promise<void> {
    this.#cork('tick')
    await Promise.allSettled(
      this.#unfinished.splice(0).map((job) => job.moveToCompleted(null, this.#token, false)),
    )
  }

  /** Resolves when a job may have been added, or after some seconds. */
  async wait(): Promise<boolean> {
    return (await this.#worker.getBackend().waitForJob(WAIT_SECONDS)) !== null
  }

  /** Listens on a connection of its own. A user who may not subscribe simply hears nothing. */
  subscribe(channel: string, onMessage: (payload: string) => void): void {
    if (this.#subscriber) return
    this.#subscriber = connectRedis(this.#redis)
    this.#subscriber.on('error', () => {})
    this.#subscriber.on('message', (_channel: string, payload: string) => onMessage(payload))
    this.#subscriber.subscribe(channel).catch(() => {})
  }

  /** Finishes the jobs that were taken. With `obliterate`, nothing at all is left of the queue. */
  async leave(obliterate: boolean): Promise<void> {
    await this.#finishAll()
    if (obliterate) await this.#queue.obliterate({ force: true })
  }

  async obliterateOther(name: string): Promise<void> {
    const backend = this.#worker.getBackend().forQueue(name)
    await backend.pause(true)
    while (await backend.obliterate({ force: true, count: 1000 }));
  }

  async close(): Promise<void> {
    clearTimeout(this.#finishTimer)
    this.#unfinished = []
    void this.#worker
      .getBackend()
      .disconnectBlocking(false)
      .catch(() => {})
    const closing = this.#worker.close(true)
    this.#client.disconnect()
    this.#subscriber?.disconnect()
    await closing
  }

  /**
   * Corks the socket so that several commands leave in one write: all that are issued in this turn of the event loop,
   * or only those that are being issued now.
   */
  #cork(until: 'turn' | 'tick'): void {
    if (isCluster(this.#client)) return
    const { stream } = this.#client
    const uncork = (): void => stream?.uncork()
    stream?.cork()
    if (until === 'turn') setImmediate(uncork)
    // A tick that is queued from a microtask runs after all pending promises, by when BullMQ has issued its commands.
    else queueMicrotask(() => process.nextTick(uncork))
  }
}
