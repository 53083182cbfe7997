// `RunState` is one run in memory. A transition applies events to it, such as a handler's outcome or a timer, and the
// store then commits the resulting `Changes` together.
//
// A run may have very many steps, so they are read only on demand. The generator methods ask the store for what is
// missing (see `needs.ts`), and remember what has been read. A run also has values: a small key-value store for the
// items of a `foreach`, the answers to waits and the like.
import { newId } from '../base/ids.js'
import type { Json } from '../base/json.js'
import type { Limits } from '../base/limits.js'
import type { EndedStatus, PauseReason, RunError, WorkflowStatus } from '../types/records.js'
import { COST, WorkBudget } from './budget.js'
import type { AddressedMessage, CacheWrite, LimitKeys, Subscription, TaskRequest } from './changes.js'
import {
  type Instant,
  type LogEntry,
  NOW,
  type Run,
  type Signal,
  type Step,
  UNREAD_INPUT,
  type Version,
} from './model.js'
import { ask, type Flow } from './needs.js'
import { ancestryOf, isBelow, parentOf, placeOf, type Sequence, scopeOf, sequencePath } from './paths.js'
import type { Message, RunLimitTerms, StoredEntry } from './stored.js'

/** All that one transition of one run asks the store to commit. In the maps, `null` deletes. */
export class Changes {
  /** Steps to write, each with whether it is new. */
  readonly steps = new Map<Step, boolean>()
  readonly tasks = new Map<string, TaskRequest | 'abort' | null>()
  readonly entries: StoredEntry[] = []
  readonly logs: (LogEntry & { step: Step })[] = []
  /** This run's own messages by key. `hold` sets a stored message aside until the run is resumed. */
  readonly messages = new Map<string, AddressedMessage | 'hold' | null>()
  /** Messages to other runs. */
  readonly outgoingMessages: AddressedMessage[] = []
  readonly values = new Map<string, Json | null>()
  readonly subscriptions = new Map<string, Subscription | null>()
  readonly cache = new Map<string, CacheWrite | null>()
  readonly children: { signal: Signal; runState: RunState }[] = []
  /** The run asks for a place under its workflow's limits, or gives its place up. */
  readonly runLimitEntries: {
    stage: 'arrived' | 'ended'
    keys: LimitKeys
    terms?: RunLimitTerms
    dueAt?: Instant
  }[] = []
  /** Steps that ended, for hooks. */
  readonly ended: Step[] = []
  /**
   * For the log: steps that failed by their own fault, with no attempt left. `isHandled` means that the step has a
   * fallback or `onError: 'continue'`.
   */
  readonly failures: { step: Step; error: RunError; isHandled: boolean }[] = []
  /** Set when the run's status became `completed`, `failed` or `canceled`. Its clean-up may still be going on. */
  ending: EndedStatus | undefined
  /** Set, to the status that the run had, when a retry reopened it. */
  reopenedFrom: WorkflowStatus | undefined
  /** Set when a fault in a function's code paused the run. */
  fault: PauseReason | undefined
  /** Set, to its queue, when a function's body keeps its claim. The commit then tells whether a pause has come. */
  goesOnIn: string | undefined
  /** Set when the run's place under its workflow's limits passes to the run that it has restarted as. */
  passesPlace = false
  /** Set when the run has moved to another version of its workflow. */
  upgraded = false
  /** Set when the messages that were held must become due again. */
  resumed = false
  /** Set by a change that `isEmpty` would otherwise miss, such as one to the run's own row or to its values. */
  touched = false

  get isEmpty(): boolean {
    return (
      !this.touched && this.steps.size + this.entries.length + this.logs.length + this.messages.size === 0
    )
  }
}

/** A place at which the walk goes on: a step to enter, or the end of a sequence, with `error` if the sequence failed. */
export type Continuation = { parent: Step | undefined; sequence: Sequence } & (
  | { to: 'enter'; index: number }
  | { to: 'close'; error: RunError | undefined }
)

/** How a step ends without doing its own work. Each is a `Move`. */
export type StandIn = { to: 'complete'; result?: Json } | { to: 'skip'; reason: 'dryRun' }

/** One run as a transition sees it: the part that has been read so far, and the changes made to it. */
export class RunState {
  readonly run: Run
  /** Only an upgrade replaces it. */
  version: Version
  readonly signal: Signal
  readonly limits: Limits
  changes = new Changes()
  /** Replaced for each transition by whatever drives it. */
  budget = new WorkBudget()
  /** Set in an automation's test, to give a step's first move in place of its type. */
  standIn: ((step: Step) => StandIn | undefined) | undefined

  readonly #steps = new Map<string, Step>()
  readonly #byScope = new Map<string, Step[]>()
  readonly #values = new Map<string, Json | null>()
  readonly #readScopes = new Set<string>()
  #readAll: boolean
  #readLive = false
  #continuations: Continuation[] = []

  constructor(run: Run, version: Version, signal: Signal, limits: Limits) {
    this.run = run
    this.version = version
    this.signal = signal
    this.limits = limits
    this.#readAll = run.state.steps === 0
  }

  /** Adds steps that were read from the store. A step that is already loaded is kept, since it may have changes. */
  absorb(steps: Step[]): void {
    for (const step of steps) {
      this.budget.spend((step.input?.text.length ?? 0) * COST.byte)
      const held = this.#steps.get(step.path)
      if (held) {
        if (held.input === UNREAD_INPUT) held.input = step.input
        // A worker may have claimed it since it was first read.
        if (held.task && !this.changes.tasks.has(step.path)) held.task = step.task
        continue
      }
      this.#steps.set(step.path, step)
      // A function's calls give their results to its body, and show none in a context.
      if (step.state.call) continue
      const scope = scopeOf(step.path)
      const peers = this.#byScope.get(scope)
      if (peers) peers.push(step)
      else this.#byScope.set(scope, [step])
    }
  }

  /** Drops a function's call that has no changes, so that a long run is not held in memory. */
  forget({ path }: Step): void {
    this.#steps.delete(path)
    this.#readAll = false
  }

  /** A step that is known to have been read. */
  step(path: string): Step {
    const step = this.#steps.get(path)
    if (!step) throw new Error(`Run ${this.run.id} has no step at ${path}`)
    return step
  }

  peek(path: string): Step | undefined {
    return this.#steps.get(path)
  }

  parent(step: Step): Step | undefined {
    const path = parentOf(step.path)
    return path === undefined ? undefined : this.step(path)
  }

  /** Reads the steps at these paths, with their ancestors. */
  *read(paths: string[]): Flow {
    if (this.#readAll) return
    const missing = new Set(paths.flatMap(ancestryOf).filter((path) => !this.#steps.has(path)))
    if (missing.size > 0) this.absorb(yield* ask('steps', [...missing]))
  }

  /** Reads the large inputs of these steps, which `read` leaves out. */
  *readInputs(steps: Step[]): Flow {
    const paths = steps.flatMap(({ input, path }) => (input === UNREAD_INPUT ? path : []))
    if (paths.length > 0) this.absorb(yield* ask('stepsWithInputs', paths))
  }

  *find(path: string): Flow<Step | undefined> {
    yield* this.read([path])
    return this.#steps.get(path)
  }

  /** The unfinished steps below `parent`, or in the whole run, in order of creation. */
  *live(parent?: Step): Flow<Step[]> {
    const isStored = parent ? !this.changes.steps.get(parent) : this.run.revision > 0
    if (isStored && !this.#readLive) this.absorb(yield* ask('live', parent?.path))
    this.#readLive ||= !parent
    const live = [...this.#steps.values()]
      .filter((step) => isLive(step) && isBelow(step.path, parent?.path))
      .sort((a, b) => a.seq - b.seq)
    yield* this.read(live.map((step) => step.path))
    return live
  }

  *all(): Flow<Step[]> {
    if (!this.#readAll) this.absorb(yield* ask('all', null))
    this.#readAll = true
    return [...this.#steps.values()].sort((a, b) => a.seq - b.seq)
  }

  /** A copy of the run with all of its steps, which may lack their inputs and results. It is only to be looked at. */
  *outline(): Flow<RunState> {
    const outline = new RunState(this.run, this.version, this.signal, this.limits)
    outline.absorb([...this.#steps.values()])
    if (!this.#readAll) outline.absorb(yield* ask('outline', null))
    outline.#readAll = true
    return outline
  }

  *readScopes(scopes: string[]): Flow {
    if (scopes.every((scope) => this.#readScopes.has(scope))) return
    const missing = [...new Set(scopes)].filter((scope) => !this.#readScopes.has(scope))
    if (!this.#readAll && this.run.state.resultBytes > 0) this.absorb(yield* ask('scopes', missing))
    for (const scope of missing) this.#readScopes.add(scope)
  }

  /** Marks a scope that has only just begun as read, since the store can hold no results for it. */
  knowEmpty(scope: string): void {
    this.#readScopes.add(scope)
  }

  /** The steps whose results are in the context of a scope. The scope must have been read. */
  shown(scope: string): Step[] {
    return (this.#byScope.get(scope) ?? []).filter((step) => step.inContext)
  }

  *readValues(keys: string[]): Flow {
    const missing = [...new Set(keys)].filter((key) => !this.#values.has(key))
    if (missing.length === 0) return
    const found = this.run.revision === 0 ? undefined : yield* ask('values', missing)
    for (const key of missing) this.#values.set(key, found?.get(key) ?? null)
  }

  hasRead(key: string): boolean {
    return this.#values.has(key)
  }

  *value(key: string): Flow<Json | undefined> {
    yield* this.readValues([key])
    return this.#values.get(key) ?? undefined
  }

  setValue(key: string, value: Json | null): void {
    this.#values.set(key, value)
    this.changes.values.set(key, value)
    this.budget.spend(COST.value)
    this.changes.touched = true
  }

  add(step: Step): void {
    this.absorb([step])
    this.changes.steps.set(step, true)
  }

  /** Marks a step as changed. */
  touch(step: Step): void {
    if (!this.changes.steps.has(step)) this.changes.steps.set(step, false)
  }

  /** Adds an entry to the run's timeline. */
  record(
    type: string,
    step?: Step,
    detail?: Record<string, unknown>,
    extra?: Pick<StoredEntry, 'at' | 'errorDetails'>,
  ): void {
    this.changes.entries.push({
      type,
      step: step && [step.seq, placeOf(step.path).index, step.name, step.type],
      detail,
      ...extra,
    })
  }

  /** Stores a message to this run, due at `dueAt`. It replaces any message with the same key. */
  schedule(key: string, message: Message, dueAt: Instant): void {
    this.changes.messages.set(key, { runId: this.run.id, key, message, dueAt })
  }

  /** Stores a message to another run, due at once. */
  send(runId: string, message: Message): void {
    this.changes.outgoingMessages.push({ runId, key: newId('msg'), message, dueAt: NOW })
  }

  /** Withdraws a message that was left with `schedule`. */
  unschedule(key: string): void {
    this.changes.messages.set(key, null)
  }

  /**
   * Has the walk enter a sequence of `parent`, or of the run, at `index`. That happens once the current event has been
   * handled, so that a long chain of steps needs no deep stack.
   */
  open(parent: Step | undefined, sequence: Sequence, index = 0): void {
    this.#continuations.push({ to: 'enter', parent, sequence, index })
  }

  /** Has the walk end a sequence, once the current event has been handled. */
  close(parent: Step | undefined, sequence: Sequence, error?: RunError): void {
    this.#continuations.push({ to: 'close', parent, sequence, error })
  }

  get continuations(): number {
    return this.#continuations.length
  }

  /** Takes the oldest continuation that `open` or `close` has left. */
  takeContinuation(): Continuation | undefined {
    return this.#continuations.shift()
  }

  /** Drops the continuations in the sequences below `stopped`, or in the whole run. */
  dropContinuations(stopped?: Step): void {
    this.#continuations = this.#continuations.filter(
      ({ parent, sequence }) => !isBelow(sequencePath(parent?.path, sequence), stopped?.path),
    )
  }

  /** Leaves the stored run as it is. This copy may have changed all the same, and is of no further use. */
  discardChanges(): void {
    this.changes = new Changes()
    this.#continuations = []
  }

  /** Called by the store after a commit. Turns relative times into absolute ones, and returns what was committed. */
  committed(now: number): Changes {
    const { run, changes } = this
    const settle = <T extends Instant | null>(time: T): T | number =>
      typeof time === 'object' && time !== null ? now + time.afterMs : time
    run.revision++
    run.createdAt = settle(run.createdAt)
    run.updatedAt = now
    run.startedAt = settle(run.startedAt)
    run.endedAt = settle(run.endedAt)
    for (const step of changes.steps.keys()) {
      step.createdAt = settle(step.createdAt)
      step.scheduledFor = settle(step.scheduledFor)
      step.startedAt = settle(step.startedAt)
      step.completedAt = settle(step.completedAt)
    }
    for (const { signal } of changes.children) signal.createdAt = now
    this.changes = new Changes()
    this.#readLive = false
    return changes
  }
}

export function isLive(step: Step): boolean {
  const { status } = step
  return (
    status === 'pending' || status === 'scheduled' || status === 'running' || step.state.fallingBack === true
  )
}
