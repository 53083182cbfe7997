// Commits the checkpoints of one claim of a function's body, one at a time. Entries gather while a checkpoint is in
// flight, and go together in the next. An entry that nobody waits for, such as the start of a step, goes with the next
// that somebody does, or after `FLUSH_MS`. So a quick step costs one write.
import { inBackground } from '../../base/detached.js'
import type { Claim } from '../../commit/tasks.js'
import { isOutage } from '../../db/errors.js'
import { isInline, isOpen } from '../../interpreter/functions/calls.js'
import { type Checked, checkpoint, type Entry } from '../../interpreter/functions/checkpoint.js'
import type { Step } from '../../interpreter/model.js'
import { isHeldBy } from '../../interpreter/outcomes.js'
import { BODY_PATH } from '../../interpreter/paths.js'
import type { RunState } from '../../interpreter/run-state.js'
import type { Applied, RunEvent } from '../committer.js'
import { submitUntilStored, type WorkerContext } from '../worker-context.js'

const FLUSH_MS = 100
const MOST_ENTRIES = 250
const MOST_BYTES = 1024 * 1024

interface Queued {
  /** Without one, it only waits for the entries before it, and for the changes of other transitions. */
  entry?: Entry
  /** How many checkpoints had been committed when it was queued. */
  after: number
  waiter?: { resolve(): void; reject(error: unknown): void }
}

export interface JournalListener {
  /** A checkpoint has been committed, and these calls have changed by it or before it. */
  onCommit(changed: Step[]): void
  /** An entry that nobody waits for could not be stored. */
  onFault(error: unknown): void
}

function bytesOf(entry: Entry | undefined): number {
  if (entry?.type === 'open') return entry.input?.text.length ?? 0
  return entry?.type === 'report' && entry.outcome?.kind === 'succeeded'
    ? (entry.outcome.data?.text.length ?? 0)
    : 0
}

export class Journal {
  /** The run as the last checkpoint left it. */
  runState: RunState
  /** The revision up to which the listener has been told of every change. */
  revision: number
  /** Whether this worker still holds the body. */
  isHeld = true
  /** A checkpoint has ended the claim. */
  hasLeft = false
  /** The stored run knows that it has a step with a compensation. */
  mayRollBack: boolean
  /** Its tenant or its queue is paused. */
  isHeldBack = false
  isCommitting = false
  readonly #workerContext: WorkerContext
  readonly #claim: Claim
  readonly #listener: JournalListener
  readonly #queue: Queued[] = []
  #commits = 0
  /** The number of queued entries that are to be committed now. */
  #due = 0
  /** A checkpoint that fails leaves its changes in the copy of the run. */
  #isCopySound = true
  #timer: NodeJS.Timeout | undefined

  constructor(workerContext: WorkerContext, claim: Claim, listener: JournalListener) {
    this.#workerContext = workerContext
    this.#claim = claim
    this.#listener = listener
    this.runState = claim.runState
    this.revision = claim.runState.run.revision
    this.mayRollBack = claim.runState.run.state.dynamicUndo === true
  }

  add(entry: Entry): void {
    this.#queue.push({ entry, after: this.#commits })
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined
      this.flush()
    }, FLUSH_MS)
  }

  /** Resolves once the entry and all before it are committed, or the claim is known to be lost. */
  commit(entry?: Entry): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ entry, after: this.#commits, waiter: { resolve, reject } })
      this.flush()
    })
  }

  flush(): void {
    this.#due = this.#queue.length
    if (this.isCommitting || this.#due === 0) return
    this.isCommitting = true
    void inBackground(() => this.#commitDue())
  }

  close(): void {
    clearTimeout(this.#timer)
    this.isHeld = false
  }

  /** The event that commits these entries. A transactional step applies its own in its transaction. */
  eventFor(entries: Entry[], path = BODY_PATH): RunEvent {
    const { id: runId, tenantId } = this.runState.run
    const request = { holder: this.#claim.holder, revision: this.revision, entries }
    const bytes = entries.reduce((sum, entry) => sum + bytesOf(entry), 0)
    return { runId, tenantId, path, bytes, apply: (runState) => checkpoint(runState, request) }
  }

  async #commitDue(): Promise<void> {
    // What is added in this turn goes along.
    await undefined
    while (this.#due > 0) {
      let count = 0
      for (let bytes = 0; count < Math.min(this.#queue.length, MOST_ENTRIES) && bytes < MOST_BYTES; count++)
        bytes += bytesOf(this.#queue[count]?.entry)
      this.#due -= count
      await this.#commitAll(this.#queue.splice(0, count))
    }
    this.isCommitting = false
  }

  /** If the database refuses several entries, each is tried by itself, so that only the one to blame fails. */
  async #commitAll(queued: Queued[]): Promise<void> {
    try {
      // A body must not be set aside over an outcome that a checkpoint has brought since it asked for that.
      const entries = queued.flatMap(({ entry, after }) =>
        !entry || (entry.type === 'leave' && entry.leaving.to === 'setAside' && after < this.#commits)
          ? []
          : entry,
      )
      if (this.isHeld) this.#takeIn(await this.#send(entries))
      for (const { waiter } of queued) waiter?.resolve()
    } catch (error) {
      if (queued.length > 1 && !isOutage(error)) for (const each of queued) await this.#commitAll([each])
      else for (const { waiter } of queued) (waiter?.reject ?? this.#listener.onFault)(error)
    }
  }

  #send(entries: Entry[]): Promise<Applied> {
    const { active, aborting } = this.runState.run.state
    // Only a transaction can lock the tasks of other steps while it stops them.
    const mayStopTasks = active > 1 || aborting > 0
    const known = this.#isCopySound && entries.length > 0 && !mayStopTasks ? this.runState : undefined
    this.#isCopySound = false
    return submitUntilStored(this.#workerContext, { known, ...this.eventFor(entries) })
  }

  #takeIn({ result, runState, commit }: Applied): void {
    this.#commits++
    if (!result || !runState) {
      this.isHeld = false
      this.#listener.onCommit([])
      return
    }
    const own = [...(commit?.changes.steps.keys() ?? [])].filter(({ state }) => state.call)
    const changed = [...(result as Checked).changed, ...own]
    this.runState = runState
    this.revision = runState.run.revision
    this.isHeld = isHeldBy(runState.step(BODY_PATH), this.#claim.holder)
    this.hasLeft = !this.isHeld
    this.mayRollBack = runState.run.state.dynamicUndo === true
    if (commit?.changes.goesOnIn !== undefined) this.isHeldBack = commit.isHeldBack
    this.#isCopySound = true
    this.#listener.onCommit(changed)
    // An action that the same commit has claimed for this worker shares the copy, and needs its own step in it.
    for (const step of changed)
      if (!step.task && !(isInline(step) && isOpen(step)) && !step.state.steps) runState.forget(step)
  }
}
