// Runs admission for one worker. The admitter remembers which partitions of the backlog may hold work: it learns that
// from this process's commits, from hints and from heartbeats. Whenever the worker has free slots it runs the
// admission statement (`admission-sql.ts`) for that many tasks, and hands them to delivery. So BullMQ's queue stays
// short, and each choice is made among the tasks that are ready when a slot is free.
//
// A queue's partition holds ordinary tasks. A held partition holds tasks that a step limit turned away, and is
// admitted from only as far as that limit has room. A worker looks at one when its own step leaves the limit, and
// also in a periodic review, which finds the room that other workers, or dead ones, have left. Handlers
// that share a named limit have a partition each, and the worker then looks at all of them, so that they take turns.
import { setTimeout as sleep } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import { SingleFlight } from '../base/timing.js'
import { type InFlightPosition, queuePartition } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { ScanPosition } from '../db/scan-position.js'
import type { Run } from '../interpreter/model.js'
import {
  closedUntil,
  lockDuePartitions,
  type PartitionState,
  readPartitions,
  reschedulePartitions,
  roomIn,
} from '../limits/held-partitions.js'
import { type Admission, admit, type PartitionRequest } from './admission-sql.js'
import type { Delivery } from './delivery.js'
import { isNextChoice, together, type Waiting } from './own-admission.js'

const MOST_AT_ONCE = 500
const PARTITIONS_AT_ONCE = 100
/** How often a held partition is reviewed when it is not known when its limit will have room. */
const RECHECK_MS = 400
/** What it costs admission to visit one tenant or task, at most. */
const MS_PER_VISIT = 0.03
const LOCKED_PAUSE_MS = 5
/** A worker with no free slot delays its review by this much, so that a worker with room gets there first. */
const GIVE_WAY_MS = 300
/** `AdmitRequest.turn` wraps at this value, below which a float can still tell `JUST_PAST` from zero. */
const TURN_WRAP = 1e6
const JUST_PAST = 1e-9
const SPARE_TENANTS = { fewest: 8, most: 2048 }

export interface AdmitterOptions {
  db: Db
  delivery: Delivery
  workerId: string
  queues: string[] | undefined
  freeSlots(): number
  inFlight(): InFlightPosition | undefined
  /** A partition's step limits, with the limits that this worker has registered. */
  stepLimitsOf(partition: PartitionState): PartitionState['stepLimits']
  onError(error: unknown): void
}

interface QueueBacklog {
  cursor: string
  /** How often the cursor has gone round all tenants with nothing admitted. */
  emptyRounds: number
  /** New work was reported after the admission in flight began, so that admission may have missed it. */
  hasNews: boolean
}

export class Admitter {
  readonly #options: AdmitterOptions
  readonly #admitting: SingleFlight
  /** Looks at the held partitions that are due. */
  readonly #reviewing: SingleFlight
  /** Queues that may have a backlog. */
  readonly #backlogs = new Map<string, QueueBacklog>()
  /** Queues whose backlog a pause or a tenant's cap held back when last seen. */
  readonly #blocked = new Set<string>()
  /** Held partitions that may have room, each with its cursor. */
  readonly #held = new Map<string, string>()
  /** The held partitions that a review found, as opposed to the end of one of this worker's steps. */
  readonly #reviewed = new Set<string>()
  /** Held partitions for which a timer is set, at the time when their limit opens. */
  readonly #timed = new Set<string>()
  /** For each key of a named limit, the held partitions that were last seen waiting for it. */
  readonly #sharers = new LRUCache<string, Set<string>>({ max: 10_000 })
  /** What the last admission left in the backlog, with all that has been heard of since. */
  #waiting: Waiting = 'anything'
  /** What has been heard of since the last admission began, which it may not have seen. */
  #heard: Waiting = 'nothing'
  /** The last admission took all that it found. */
  #isKeepingUp = false
  readonly #scans = new ScanPosition()
  #turn = Math.random()
  #spareTenants = SPARE_TENANTS.fewest

  constructor(options: AdmitterOptions) {
    this.#options = options
    this.#admitting = new SingleFlight(() => this.#admit(), options.onError)
    this.#reviewing = new SingleFlight(() => this.#review(), options.onError)
  }

  serves(queue: string): boolean {
    return this.#options.queues?.includes(queue) ?? true
  }

  /** Free slots for which no job is on its way. */
  get room(): number {
    const { delivery, freeSlots } = this.#options
    return delivery.isReady ? Math.min(freeSlots() - delivery.outstanding, MOST_AT_ONCE) : 0
  }

  /** Whether the tasks of several tenants wait, and this worker has yet to catch up with them. */
  get isCrowded(): boolean {
    return this.#backlogs.size > 0 && this.#waiting === 'anything'
  }

  /** Whether a commit may admit this run's new task itself, given a slot for it. */
  wouldChoose({ tenantId, priority, revision }: Run, queue: string): boolean {
    // Only admission knows whom a pause or a limit holds back, and who is first in a held partition.
    if (this.#blocked.size + this.#held.size > 0 || !this.serves(queue)) return false
    return isNextChoice({ tenantId, priority, isOfNewRun: revision === 0 }, this.#knownWaiting())
  }

  /** Whether admission would give a free slot to some other task before this run's next step. */
  othersWait({ tenantId, priority }: Run): boolean {
    return !isNextChoice({ tenantId, priority, isOfNewRun: false }, this.#knownWaiting())
  }

  #knownWaiting(): Waiting {
    if (this.#backlogs.size === 0) return 'nothing'
    return this.#isKeepingUp && this.room > 0 ? 'arrivals' : this.#waiting
  }

  noteBacklog(queue: string, added: Waiting = 'anything'): void {
    if (!this.serves(queue)) return
    this.#waiting = this.#backlogs.size === 0 ? added : together(this.#waiting, added)
    this.#heard = together(this.#heard, added)
    const backlog = this.#backlogs.get(queue)
    if (backlog) backlog.hasNews = true
    else this.#backlogs.set(queue, { cursor: '', emptyRounds: 0, hasNews: true })
    this.wake()
  }

  /** Called for a task that a commit of this process has put into the backlog. */
  noteOwnTask(queue: string, { tenantId, priority, createdAt }: Run): void {
    this.#scans.include(createdAt as number)
    this.noteBacklog(queue, { tenantId, priority })
  }

  /** Called with queues that have a backlog now, which with `isAll` are all that have. */
  noteBacklogs(queues: string[], isAll: boolean): void {
    for (const queue of this.#blocked) if (isAll && !queues.includes(queue)) this.#blocked.delete(queue)
    for (const queue of queues) this.noteBacklog(queue)
  }

  /** Called when a step has ended, since a tenant that was at its limit may then have room. */
  noteEnded(): void {
    for (const queue of this.#blocked) this.noteBacklog(queue)
  }

  noteHeld(partition: string): void {
    if (!this.#held.has(partition)) this.#held.set(partition, '')
    this.wake()
  }

  /** Called when a step has left a limit, which other handlers' partitions may be waiting for. */
  noteRoomAt(limitKey: string): void {
    for (const partition of this.#sharers.get(limitKey) ?? []) this.noteHeld(partition)
  }

  reviewIn(ms: number): void {
    this.#reviewing.requestIn(ms + (this.room > 0 ? 0 : GIVE_WAY_MS))
  }

  wake(): void {
    if (this.#backlogs.size + this.#held.size > 0 && this.room > 0) this.#admitting.request()
  }

  async stop(): Promise<void> {
    await Promise.all([this.#admitting.stop(), this.#reviewing.stop()])
  }

  async #admit(): Promise<void> {
    const { db, delivery, queues } = this.#options
    if (this.room <= 0) return
    const held = await this.#heldWithRoom()
    const limit = this.room
    const backlogs = [...this.#backlogs].slice(0, PARTITIONS_AT_ONCE)
    if (limit <= 0) for (const { partition, cursor } of held) this.#held.set(partition, cursor)
    if (limit <= 0 || backlogs.length + held.length === 0) return this.wake()
    for (const [, backlog] of backlogs) backlog.hasNews = false
    const partitions = [
      ...backlogs.map(([queue, { cursor }]) => ({
        partition: queuePartition(queue),
        queue,
        cursor,
        room: limit,
      })),
      ...held,
    ]
    this.#heard = 'nothing'
    const from = this.#scans.begin()
    const admission = await admit(db, {
      from,
      inFlight: this.#options.inFlight(),
      partitions,
      limit,
      queues,
      turn: this.#turn,
      spareTenants: this.#spareTenants,
    })
    // A statement that admits or visits many is slow for that alone.
    const scanMs = admission.tookMs - admission.visited * MS_PER_VISIT
    this.#scans.end(from, admission.oldest, scanMs)
    this.#adjustSearch(admission, limit)
    this.#turn = (this.#turn + admission.turned + JUST_PAST) % TURN_WRAP
    this.#waiting = together(admission.sole ?? 'anything', this.#heard)
    this.#isKeepingUp = admission.partitions.every(({ more, cursor }) => !more && cursor === '')
    const reports = new Map(admission.partitions.map((report) => [report.partition, report]))
    for (const [queue, backlog] of backlogs) {
      const { cursor = '', more, blocked } = reports.get(queuePartition(queue)) ?? {}
      // With more tenants than one look covers, the partition is done only after a whole round with nothing admitted.
      const hasWrapped = cursor !== '' && backlog.cursor !== '' && cursor >= backlog.cursor
      backlog.emptyRounds = admission.admitted.length > 0 ? 0 : backlog.emptyRounds + Number(hasWrapped)
      backlog.cursor = cursor
      this.#backlogs.delete(queue)
      if (more || backlog.hasNews || (cursor !== '' && backlog.emptyRounds < 2))
        this.#backlogs.set(queue, backlog)
      if (blocked) this.#blocked.add(queue)
      else this.#blocked.delete(queue)
    }
    for (const { partition } of held) {
      const { cursor = '', more } = reports.get(partition) ?? {}
      if (more || (cursor !== '' && admission.admitted.length > 0)) this.#held.set(partition, cursor)
    }
    if (admission.admitted.length > 0) void delivery.send(admission.admitted)
    // The chosen tasks are locked by another transaction. Asking again at once would find the same.
    else if (admission.partitions.some(({ more }) => more)) await sleep(LOCKED_PAUSE_MS)
    this.wake()
  }

  /**
   * Widens the search when the tenants that were examined are all paused or at their limits, and narrows it again
   * afterwards. Thousands of paused tenants then cost a few statements, and not hundreds.
   */
  #adjustSearch({ partitions, admitted }: Admission, limit: number): void {
    const { fewest, most } = SPARE_TENANTS
    const cutShort = partitions.filter(({ cursor }) => cursor !== '')
    if (cutShort.length === 0) return
    const isCrowded = admitted.length < limit && cutShort.some(({ blocked, more }) => blocked && !more)
    this.#spareTenants = isCrowded
      ? Math.min(this.#spareTenants * 4, most)
      : Math.max(Math.floor(this.#spareTenants / 2), fewest)
  }

  /**
   * Removes held partitions from `#held`, and returns those whose limits have room. `#admit` puts back any with more
   * work.
   */
  async #heldWithRoom(): Promise<PartitionRequest[]> {
    const cursors = new Map([...this.#held].slice(0, PARTITIONS_AT_ONCE))
    if (cursors.size === 0) return []
    for (const partition of cursors.keys()) this.#held.delete(partition)
    const states = await this.#read(this.#options.db, [...cursors.keys()])
    return states.flatMap((state) => {
      const room = Math.min(roomIn(state, this.#reviewed.delete(state.partition)), MOST_AT_ONCE)
      const opening = closedUntil(state)
      if (state.hasWaiting && opening !== undefined) this.#noteHeldIn(state.partition, opening - state.now)
      return room > 0
        ? { partition: state.partition, queue: state.queue, cursor: cursors.get(state.partition) ?? '', room }
        : []
    })
  }

  async #read(db: Db, partitions: string[]): Promise<PartitionState[]> {
    const states = await readPartitions(db, partitions)
    for (const state of states) this.#noteSharer(state)
    return states.map((state) => ({ ...state, stepLimits: this.#options.stepLimitsOf(state) }))
  }

  #noteSharer({ partition, stepLimits, hasWaiting, underWay }: PartitionState): void {
    for (const { key } of stepLimits.filter(({ name }) => name !== undefined)) {
      const sharers = this.#sharers.get(key) ?? new Set()
      if (hasWaiting || underWay > 0) this.#sharers.set(key, sharers.add(partition))
      else sharers.delete(partition)
    }
  }

  /** Looks at a partition again when its limit opens, if that is soon. Otherwise a review will. */
  #noteHeldIn(partition: string, ms: number): void {
    if (ms > RECHECK_MS * 2 || this.#timed.has(partition)) return
    this.#timed.add(partition)
    setTimeout(() => {
      this.#timed.delete(partition)
      this.noteHeld(partition)
    }, ms + 1).unref()
  }

  async #review(): Promise<void> {
    const { db, workerId } = this.#options
    const states = await db.transaction(async (tx) => {
      const due = await lockDuePartitions(tx, workerId, MOST_AT_ONCE)
      if (due.length === 0) return []
      const read = await this.#read(tx, due)
      const plans = read.map((state) => {
        // Tasks that are under way may yet give their room back, so only a limit that is closed without them counts.
        const closedMs = (closedUntil({ ...state, underWay: 0 }) ?? 0) - state.now
        const wakeAt = state.now + Math.max(closedMs - RECHECK_MS, RECHECK_MS)
        return { partition: state.partition, wakeAt: state.hasWaiting ? wakeAt : undefined }
      })
      await reschedulePartitions(tx, plans)
      return read
    })
    for (const { partition } of states.filter(({ hasWaiting }) => hasWaiting)) {
      this.#reviewed.add(partition)
      this.noteHeld(partition)
    }
    if (states.length === MOST_AT_ONCE) this.#reviewing.request()
  }
}
