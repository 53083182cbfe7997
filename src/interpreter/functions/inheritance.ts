// A run that `step.restart` began goes on with the signals that its chain has not taken. Its waits search from the
// signal that started the chain's first run, and pass over the ones that earlier runs took.
//
// Those are listed by id in a value of the run. So that the list stays short, an old entry becomes a cursor for its
// topic: a wait takes the oldest signal first, so all before that one are taken too. The newest entries stay as they
// are, since a signal can commit after one with a higher number. So do those of a wait with a filter.
import { canonicalJson, Json } from '../../base/json.js'
import type { Signal, Step } from '../model.js'
import { ask, type Flow } from '../needs.js'
import type { RunState } from '../run-state.js'

const KEY = 'inherited'
const TAKEN_KEPT = 500

interface Taken {
  id: string
  type: string
  resourceId?: string
  isFiltered?: boolean
}

/** The run's value `KEY`, as it is stored. */
interface Inherited {
  taken: Taken[]
  /** By `topicKey`, the number of the signal up to which all are taken. */
  cursors: Record<string, number>
}

const NOTHING: Inherited = { taken: [], cursors: {} }

function topicKey(type: string, resourceId?: string): string {
  return JSON.stringify([type, resourceId ?? null])
}

function* readInherited(runState: RunState): Flow<Inherited> {
  if (!runState.run.state.inherits) return NOTHING
  return ((yield* runState.value(KEY))?.shared as Inherited | undefined) ?? NOTHING
}

/** Where a wait's search begins, and what it leaves out. */
export interface Exclusions {
  after: number
  except: string[]
  isTaken(signal: Signal, seq: number): boolean
}

export function* exclusionsFor(runState: RunState, type: string, resourceId?: string): Flow<Exclusions> {
  const { taken, cursors } = yield* readInherited(runState)
  const cursorOf = (resource?: string): number => cursors[topicKey(type, resource)] ?? 0
  return {
    after: Math.max(cursorOf(), cursorOf(resourceId)),
    except: taken.flatMap((each) => (each.type === type ? each.id : [])),
    isTaken: (signal, seq) => seq <= cursorOf(signal.resourceId),
  }
}

function takenBy({ status, state: { call, search } }: Step): Taken[] {
  const { signal: type, filter } = call?.fields ?? {}
  if (status !== 'completed' || search?.taken === undefined) return []
  const isFiltered = filter !== undefined || undefined
  return [{ id: search.taken, type: type as string, resourceId: search.resourceId, isFiltered }]
}

/**
 * Has each `cancelOn` rule of `next` go on with the search of the same rule in `runState`. A signal that is stored during
 * the restart is otherwise told to the old run alone. A retried run hands on nothing, since a signal may have canceled it.
 */
export function* bequeathCancelOn({ run, version }: RunState, next: RunState): Flow {
  const searches = next.run.state.cancelOn
  if (!searches || run.state.retries > 0) return
  for (const [n, search] of searches.entries()) {
    const before = run.state.cancelOn?.[n]
    if (!before || before.resourceId !== search.resourceId) continue
    if (canonicalJson(version.spec.cancelOn?.[n]) !== canonicalJson(next.version.spec.cancelOn?.[n])) continue
    search.cursor = before.cursor
    search.origin = before.origin ?? (yield* ask('signalSeqs', [run.triggerId])).get(run.triggerId)
  }
}

/** Tells `next` which signals its chain has taken, those of `runState` included. */
export function* bequeath(runState: RunState, next: RunState): Flow {
  const { state, triggerId } = runState.run
  const steps = state.dynamicWait ? yield* (yield* runState.outline()).all() : []
  const inherited = yield* readInherited(runState)
  const all = [...inherited.taken, ...steps.toSorted((a, b) => a.ordinal - b.ordinal).flatMap(takenBy)]
  const old = new Set(all.filter(({ isFiltered }) => !isFiltered).slice(0, -TAKEN_KEPT))
  const seqs = yield* ask('signalSeqs', [triggerId, ...Array.from(old, ({ id }) => id)])
  const origin = state.inherits?.origin ?? seqs.get(triggerId) ?? 0
  const cursors = { ...inherited.cursors }
  for (const { id, type, resourceId } of old) {
    const key = topicKey(type, resourceId)
    cursors[key] = Math.max(cursors[key] ?? 0, seqs.get(id) ?? 0)
  }
  const taken = all.filter((each) => !old.has(each))
  if (all.length > 0) next.setValue(KEY, Json.of({ taken, cursors } satisfies Inherited))

  const awaited = new Map(state.inherits?.awaited)
  for (const { state } of steps) {
    const type = state.call?.fields?.signal as string | undefined
    if (type !== undefined) awaited.set(type, cursors[topicKey(type, state.search?.resourceId)] ?? origin)
  }
  const originAt = state.inherits?.originAt ?? runState.signal.createdAt
  next.run.state.inherits = { origin, originAt, previous: seqs.get(triggerId), awaited: [...awaited] }
}
