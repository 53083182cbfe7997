// Keeps runs in memory for the interpreter. Every transition starts from a copy, and is told only
// what it asks for, so one that relies on something that it never read goes wrong here too.
import { newId } from '../../src/base/ids.js'
import { Json } from '../../src/base/json.js'
import { DEFAULT_LIMITS } from '../../src/base/limits.js'
import { parseSpec } from '../../src/definition/validate.js'
import { newRun } from '../../src/interpreter/create.js'
import type { Flow } from '../../src/interpreter/needs.js'
import { scopeOf } from '../../src/interpreter/paths.js'
import { requestStart } from '../../src/interpreter/phases.js'
import { RunState } from '../../src/interpreter/run-state.js'
import { apply } from '../../src/interpreter/walk.js'

const asStored = (value) => JSON.parse(JSON.stringify(value))
const copyOf = (row) => ({ ...row, state: asStored(row.state) })
const UNFINISHED = ['pending', 'scheduled', 'running']

export class Archive {
  now = 1_800_000_000_000
  readonly runs = new Map()
  readonly #versions = new Map()
  readonly #signals = []

  define(key: string, fields: object) {
    this.#versions.set(key, {
      definitionId: key,
      version: 1,
      key,
      isEnabled: true,
      spec: parseSpec({ name: key, ...fields }),
    })
  }

  /** Stores a signal, and tells those that listen for it. */
  emit(type: string, payload: object) {
    const signal = {
      id: newId('trg'),
      tenantId: 'acme',
      source: 'test',
      type,
      resourceId: 'r',
      payload: Json.of(payload),
      createdAt: this.now,
    }
    this.#store(signal)
    for (const { subscriptions, messages } of this.runs.values())
      for (const [path, wanted] of subscriptions)
        if (wanted.type === type)
          messages.set(newId('msg'), {
            message: { type: 'look', path, triggerId: signal.id },
            dueAt: this.now,
          })
    return signal
  }

  start(key: string, payload: object) {
    const runState = newRun(this.#versions.get(key), this.emit('start', payload), DEFAULT_LIMITS, {
      depth: 0,
    })
    this.#open(runState)
    this.#drive(runState, apply(runState, requestStart(runState)))
    this.#commit(runState)
    return this.runs.get(runState.run.id)
  }

  /** Runs a flow and keeps none of its changes. */
  read(kept, flow: (runState: RunState) => Flow<unknown>) {
    const runState = new RunState(copyOf(kept.run), kept.version, kept.signal, DEFAULT_LIMITS)
    return { runState, result: this.#drive(runState, flow(runState)) }
  }

  transition(kept, event: (runState: RunState) => Flow<unknown>) {
    const { runState, result } = this.read(kept, (read) => apply(read, event(read)))
    const { changes } = runState
    if (!changes.isEmpty) this.#commit(runState)
    return { result, changes }
  }

  #store(signal) {
    this.#signals.push({ ...signal, seq: this.#signals.length + 1 })
  }

  #open({ run, version, signal }: RunState) {
    const tables = Object.fromEntries(
      ['steps', 'tasks', 'values', 'messages', 'subscriptions'].map((name) => [name, new Map()]),
    )
    this.runs.set(run.id, { run, version, signal, entries: [], claims: [], ...tables })
  }

  #drive(runState: RunState, flow: Flow<unknown>) {
    let next = flow.next()
    while (!next.done) next = flow.next(this.#answer(this.runs.get(runState.run.id), next.value))
    return next.value
  }

  #answer(kept, { kind, ask }) {
    const steps = (isWanted) =>
      [...kept.steps.values()]
        .filter(isWanted)
        .map((step) => ({ ...copyOf(step), task: structuredClone(kept.tasks.get(step.path)) ?? null }))
    switch (kind) {
      case 'steps':
      case 'stepsWithInputs':
        return steps(({ path }) => ask.includes(path))
      case 'scopes':
        return steps(({ path, inContext }) => inContext && ask.includes(scopeOf(path)))
      case 'itemResults':
        return new Map(
          steps(({ path, inContext }) => inContext && scopeOf(path).startsWith(`${ask.path}/`))
            .sort((a, b) => a.ordinal - b.ordinal)
            .map(({ path, result }) => [scopeOf(path), result]),
        )
      case 'pause':
        return undefined
      case 'outline':
        return steps(() => true).map((step) => ({ ...step, input: null, result: null }))
      case 'live':
        return steps(
          ({ path, status, state }) =>
            (UNFINISHED.includes(status) || state.fallingBack) && (!ask || path.startsWith(`${ask}/`)),
        )
      case 'all':
        return steps(() => true)
      case 'values':
        return new Map([...kept.values].filter(([key]) => ask.includes(key)))
      case 'messages': {
        const items = [...kept.messages]
          .filter(([, { dueAt, isHeld }]) => dueAt <= this.now && (ask.withHeld || !isHeld))
          .sort(([a, one], [b, other]) => one.dueAt - other.dueAt || (a < b ? -1 : 1))
          .map(([key, { message, dueAt }]) => ({ key, dueAt, message: asStored(message) }))
        return { items, more: false }
      }
      case 'workflow':
        return this.#versions.get(ask)
      case 'missingRuns':
        return ask.filter((id) => !this.runs.has(id))
      case 'otherRun':
        return this.read(this.runs.get(ask.runId), (runState) => runState.read([ask.path])).runState
      case 'signals': {
        const after = Math.max(
          this.#signals.findIndex(({ id }) => id === kept.signal.id) + 1,
          ask.cursor ?? 0,
        )
        const isWanted = ({ id, type }) => type === ask.type && !kept.values.has(ask.takenPrefix + id)
        const found = this.#signals.slice(after).filter(isWanted)
        return {
          items: found.slice(0, 2).map((signal) => ({ signal, seq: signal.seq })),
          more: found.length > 2,
        }
      }
      default:
        throw new Error(`The interpreter asked for ${kind}, which this archive cannot answer.`)
    }
  }

  #commit(runState: RunState) {
    const kept = this.runs.get(runState.run.id)
    const changes = runState.committed(this.now)
    const post = ({ runId, key, message, dueAt }) =>
      this.runs
        .get(runId)
        .messages.set(key, { message, dueAt: typeof dueAt === 'number' ? dueAt : this.now + dueAt.afterMs })
    kept.run = copyOf(runState.run)
    kept.version = runState.version
    kept.entries.push(...changes.entries.map((entry) => ({ ...entry, at: entry.at ?? this.now })))
    for (const step of changes.steps.keys()) kept.steps.set(step.path, copyOf(step))
    for (const [path, task] of changes.tasks) {
      if (task === null) kept.tasks.delete(path)
      else if (task !== 'abort') kept.tasks.set(path, {})
    }
    for (const table of ['values', 'subscriptions'])
      for (const [key, value] of changes[table])
        value === null ? kept[table].delete(key) : kept[table].set(key, value)
    if (changes.resumed) for (const message of kept.messages.values()) message.isHeld = false
    for (const [key, change] of changes.messages) {
      if (change === null) kept.messages.delete(key)
      else if (change === 'hold') kept.messages.get(key).isHeld = true
      else post(change)
    }
    for (const child of changes.children) {
      this.#store(child.signal)
      this.#open(child.runState)
      this.#commit(child.runState)
    }
    changes.outgoingMessages.forEach(post)
  }
}
