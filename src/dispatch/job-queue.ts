// A worker's use of its BullMQ queue, made safe against Redis failing. No call here hangs or throws: on any error or
// silence the connection (`channel.ts`) is discarded, the state becomes `away`, and a new one is tried twice a
// second. Jobs that are lost this way do no harm. Their tasks stay unclaimed, and the sweep returns them to the
// backlog.
import type { ThrottledLogger } from '../base/throttled-logger.js'
import { deferred, endsWithin, Wakeup } from '../base/timing.js'
import type { RedisOption } from '../types/queue-address.js'
import { Channel } from './channel.js'
import type { Job } from './claim.js'
import { discoveryMs } from './redis-client.js'

/** BullMQ's calls can wait for ever on a server that is down or silent. */
const REPLY_WITHIN_MS = 3000
const WAIT_WITHIN_MS = 10_000
const RECONNECT_MS = 500
const CLOSE_WITHIN_MS = 1000

export interface JobQueueOptions {
  name: string
  redis: RedisOption
  prefix: string
  workerId: string
  throttledLogger: ThrottledLogger
  /** Called when there may be jobs to take, or Redis has gone or come back. */
  onActivity(): void
}

export class JobQueue {
  readonly #options: JobQueueOptions
  readonly #broken = new Wakeup()
  readonly #keeping: Promise<void>
  readonly #firstTry = deferred()
  /** For each call in flight, a function that ends it with no result when the connection is lost. */
  readonly #pending = new Set<(result: undefined) => void>()
  #channel: Channel | undefined
  #waitingOn: Channel | undefined
  #closed = false
  #hasTried = false

  /** Jobs that this worker has added and nobody is known to have taken. */
  outstanding = 0
  #adding = 0
  /**
   * Counts the reports of new jobs. The queue is taken to be empty only while this equals `#emptyAt`, its value when
   * the last `take` that found too few began.
   */
  #announcements = 1
  #emptyAt = 0
  #lastTaken = 0

  constructor(options: JobQueueOptions) {
    this.#options = options
    this.#keeping = this.#keepConnected()
  }

  /** Resolves once the first try to connect has ended, either way. */
  get tried(): Promise<void> {
    return this.#firstTry.promise
  }

  get state(): 'connecting' | 'up' | 'away' {
    if (this.#channel) return 'up'
    return this.#hasTried ? 'away' : 'connecting'
  }

  get mayHaveJobs(): boolean {
    return this.#channel !== undefined && this.#emptyAt !== this.#announcements
  }

  expectJobs(): void {
    this.#announcements++
    this.#options.onActivity()
  }

  /** Tells whether Redis took the jobs. */
  async add(jobs: Job[]): Promise<boolean> {
    this.outstanding += jobs.length
    // On a single connection commands run in order, so a `take` can follow at once, without waiting for this reply.
    const unseen = this.#channel?.isOrdered ? 0 : jobs.length
    if (unseen === 0) this.expectJobs()
    this.#adding += unseen
    const isAdded = await this.#call((channel) => channel.add(jobs).then(() => true))
    this.#adding -= unseen
    if (unseen > 0) this.expectJobs()
    return isAdded ?? false
  }

  /**
   * Takes up to `most` jobs. Each job asked for costs a Redis command, so it asks only for as many as are likely to
   * be there.
   */
  async take(most: number): Promise<Job[]> {
    const count = Math.min(most, Math.max(1, this.outstanding - this.#adding, this.#lastTaken * 2))
    const announcements = this.#announcements
    const jobs = (await this.#call((channel) => channel.take(count))) ?? []
    const isEmpty = jobs.length < count
    this.#lastTaken = isEmpty || this.outstanding > 0 ? 0 : count
    this.outstanding = Math.max(
      this.#adding,
      isEmpty && announcements === this.#announcements ? 0 : this.outstanding - jobs.length,
    )
    if (isEmpty) this.#emptyAt = announcements
    // Redis may have evicted a job and kept its place in the list. It then comes empty, and the sweep sends it again.
    return jobs.filter(({ handler }) => handler !== undefined)
  }

  /** Listens for jobs that other workers add. Only a worker with room should, since one job wakes one listener. */
  async listen(): Promise<void> {
    if (!this.#channel || this.#waitingOn === this.#channel) return
    const channel = this.#channel
    this.#waitingOn = channel
    const woken = await this.#call(() => channel.wait(), WAIT_WITHIN_MS)
    if (this.#waitingOn === channel) this.#waitingOn = undefined
    if (woken) this.#announcements++
    this.#options.onActivity()
  }

  /** Stores the queue's settings again, and returns whether Redis answered. */
  async refresh(): Promise<boolean> {
    return (await this.#call((channel) => channel.configure().then(() => true))) ?? false
  }

  /** The subscription ends with the connection, so call it again from time to time. */
  subscribe(channel: string, onMessage: (payload: string) => void): void {
    this.#channel?.subscribe(channel, onMessage)
  }

  async obliterateOther(name: string): Promise<void> {
    await this.#call((channel) => channel.obliterateOther(name))
  }

  async close(obliterate: boolean): Promise<void> {
    // Workers that stop together may both remove the queue, and one then fails to. Nothing is lost by that.
    await this.#call((channel) => channel.leave(obliterate).catch(() => {}), CLOSE_WITHIN_MS)
    this.#closed = true
    this.#broken.wake()
    await this.#keeping
  }

  async #call<Result>(
    work: (channel: Channel) => Promise<Result>,
    withinMs = REPLY_WITHIN_MS,
  ): Promise<Result | undefined> {
    const channel = this.#channel
    if (!channel) return undefined
    return new Promise((resolve) => {
      const timer = setTimeout(
        () => setImmediate(fail, new Error(`it did not answer for ${withinMs} ms`)),
        withinMs,
      ).unref()
      let ended = false
      const fail = (error: unknown): void => {
        if (!ended && this.#channel === channel) this.#lose(error)
        end(undefined)
      }
      const end = (result: Result | undefined): void => {
        if (ended) return
        ended = true
        clearTimeout(timer)
        this.#pending.delete(end)
        resolve(result)
      }
      this.#pending.add(end)
      work(channel).then(end, fail)
    })
  }

  #lose(error: unknown): void {
    this.#logFault(error)
    this.#channel = undefined
    this.#broken.wake()
  }

  #logFault(err: unknown): void {
    if (this.#closed) return
    const reason = err instanceof Error ? err.message : String(err)
    this.#options.throttledLogger.log(
      'warn',
      'Redis is unavailable. No step is lost, and this worker takes steps straight from PostgreSQL until it is back.',
      { reason },
    )
  }

  async #keepConnected(): Promise<void> {
    const { name, redis, prefix, workerId, onActivity } = this.#options
    const readyWithinMs = REPLY_WITHIN_MS + discoveryMs(redis)
    while (!this.#closed) {
      let channel: Channel | undefined
      try {
        const onClose = (): void => {
          if (this.#channel && this.#channel === channel) this.#lose(new Error('the connection was closed'))
        }
        channel = new Channel({
          name,
          redis,
          prefix,
          token: workerId,
          onError: (error) => this.#logFault(error),
          onClose,
        })
        const ready = channel.ready().then(() => true)
        ready.finally(() => this.#broken.wake()).catch(() => {})
        await this.#broken.sleep(readyWithinMs)
        if (!(await endsWithin(ready, 0))) throw new Error(`it did not answer for ${readyWithinMs} ms`)
        this.#channel = channel
        this.#hasTried = true
        this.#firstTry.resolve()
        this.expectJobs()
        while (this.#channel && !this.#closed) await this.#broken.sleep()
      } catch (error) {
        this.#logFault(error)
      }
      this.#channel = undefined
      this.#hasTried = true
      this.outstanding = 0
      this.#firstTry.resolve()
      for (const end of this.#pending) end(undefined)
      onActivity()
      if (channel) await endsWithin(channel.close(), CLOSE_WITHIN_MS).catch(() => {})
      if (!this.#closed) await this.#broken.sleep(RECONNECT_MS)
    }
  }
}
