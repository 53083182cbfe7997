// Drives a test engine's worker one turn at a time. A turn reads what work is pending, runs the sweeps that are due,
// and tells the admitter of any backlog. That is what the worker's heartbeat does, without the wait for the next beat.
import { queuePartition } from '../commit/tasks.js'
import { withdrawUnclaimed } from '../dispatch/claim.js'
import { unguardedHandler } from '../interpreter/changes.js'
import { closedUntil, type PartitionState, readPartitions, roomIn } from '../limits/held-partitions.js'
import { pruneOlder } from '../maintenance/prune.js'
import { registerWorker } from '../worker/heartbeat-sql.js'
import type { WorkerParts } from '../worker/worker.js'
import { inOneSnapshot, type PendingWork, readPendingWork, releaseTakenMessages } from './pending-work.js'

/** What one turn found. */
export interface Turn {
  /** A description of each kind of work that was due and has been swept. If there is any, more may have become due. */
  swept: string[]
  /** The number of tasks that have left the backlog, and are on their way to a worker or on one. */
  admitted: number
  /** Whether some step could start as soon as the worker has a free slot. */
  hasBacklog: boolean
  /** The next time at which work falls due, or infinity if none will. */
  nextAt: number
}

const NEVER = Number.POSITIVE_INFINITY

const SWEPT = {
  routing: 'A signal for a wait or a listening workflow',
  ticks: "A schedule's tick",
  runLimitEntries: "A run or signal under a workflow's limits",
  unhandled: 'A step without a handler',
}

export class TestDriver {
  readonly parts: WorkerParts
  #handlers = -1

  constructor(parts: WorkerParts) {
    this.parts = parts
  }

  /** While the worker rests, it starts no step and runs no sweep. */
  rest(isSuspended: boolean): void {
    this.parts.slots.isSuspended = isSuspended
    this.parts.sweeper.isSuspended = isSuspended
    this.parts.workerContext.onCall = undefined
    this.parts.runner.wake()
  }

  async turn(now: number): Promise<Turn> {
    const { workerContext, sweeper, profile } = this.parts
    const handlers = workerContext.registry.revision
    if (handlers !== this.#handlers) await registerWorker(workerContext.db, profile())
    this.#handlers = handlers
    const { pendingWork, states } = await this.#readPending()
    const times = { ...pendingWork, routing: pendingWork.unrouted ? now : null }
    const sweeps = (['routing', 'ticks', 'runLimitEntries', 'messages', 'unhandled'] as const).map(
      (name) => ({
        name,
        at: times[name] ?? NEVER,
      }),
    )
    const due = sweeps.filter(({ at }) => at <= now)
    for (const { name } of due) await sweeper.doNow(name)
    const { hasBacklog, nextAt } = this.#openPartitions(pendingWork, states)
    return {
      swept: due.map(({ name }) =>
        name === 'messages' ? `A timer or message of run ${pendingWork.dueRunId}` : SWEPT[name],
      ),
      admitted: pendingWork.admitted,
      hasBacklog,
      nextAt: Math.min(nextAt, ...sweeps.map(({ at }) => at)),
    }
  }

  /**
   * Recovers lost jobs, and messages that were taken and not delivered. A real worker does so once a timeout has
   * passed.
   */
  async unstick(): Promise<void> {
    await withdrawUnclaimed(this.parts.workerContext.db, 0)
    await releaseTakenMessages(this.parts.workerContext.db)
  }

  async prune(): Promise<void> {
    const { runtime, db, settings } = this.parts.workerContext
    if (settings.retention) await pruneOlder(runtime, db, settings.retention)
  }

  /**
   * Reads the pending work, and the state of the partitions that a limit holds. Both come from one snapshot, since a
   * step that left its partition between two reads would be seen in neither.
   */
  async #readPending(): Promise<{ pendingWork: PendingWork; states: PartitionState[] }> {
    const { workerContext, admitter } = this.parts
    const graceMs = workerContext.settings.missingHandlerGraceMs
    const heldIn = ({ partitions }: PendingWork): string[] =>
      partitions
        .filter(
          ({ partition, queue, handler }) =>
            partition !== queuePartition(queue) &&
            admitter.serves(queue) &&
            workerContext.registry.handlers.has(unguardedHandler(handler)),
        )
        .map(({ partition }) => partition)
    const first = await readPendingWork(workerContext.db, graceMs)
    if (heldIn(first).length === 0) return { pendingWork: first, states: [] }
    return inOneSnapshot(workerContext.db, async (tx) => {
      const pendingWork = await readPendingWork(tx, graceMs)
      return { pendingWork, states: await readPartitions(tx, heldIn(pendingWork)) }
    })
  }

  /** Tells the admitter of each partition with a step that could start, and finds when the next closed one opens. */
  #openPartitions(
    { partitions }: PendingWork,
    states: PartitionState[],
  ): Pick<Turn, 'hasBacklog' | 'nextAt'> {
    const { admitter } = this.parts
    const backlogs = partitions.filter(
      ({ partition, queue }) => partition === queuePartition(queue) && admitter.serves(queue),
    )
    const open = states.filter((state) => roomIn(state) > 0)
    for (const { queue } of backlogs) admitter.noteBacklog(queue)
    for (const { partition } of open) admitter.noteHeld(partition)
    return {
      hasBacklog: backlogs.length + open.length > 0,
      nextAt: Math.min(...states.map((state) => closedUntil(state) ?? NEVER)),
    }
  }
}
