// Finds signals for `wait` steps and `cancelOn` rules. Each of them stores a subscription, and a signal that matches
// it sends the run a `look` message. The message is only a prompt: the run then reads the stored signals from its
// cursor on, and applies its own filter to them.
import { quote, StepFailure } from '../base/errors.js'
import { keyFault } from '../base/names.js'
import { evaluateCondition, type Variables } from '../expressions/expression.js'
import { renderText } from '../expressions/template.js'
import { COST, pauseIfDue } from './budget.js'
import { NOW, type Signal } from './model.js'
import { ask, type Flow, type SignalQuery } from './needs.js'
import type { RunState } from './run-state.js'
import { signalVariable, variables } from './scope.js'
import type { Message, SignalSearch } from './stored.js'

/**
 * Subscribes to matching signals, and schedules a first search for those that are already stored. That search is a
 * transition of its own, after this one has committed. A signal that commits meanwhile is then either found by the
 * search or routed to the subscription, and cannot fall between the two.
 */
export function subscribe(
  runState: RunState,
  path: string,
  type: string,
  resourceTemplate: string | undefined,
  seen: Variables,
): SignalSearch {
  const resourceId = resourceTemplate === undefined ? undefined : renderText(resourceTemplate, seen)
  const fault = resourceId === undefined ? undefined : keyFault(resourceId)
  if (fault)
    throw new StepFailure('EXPRESSION_FAILED', `resourceId: what ${quote(resourceTemplate)} gave ${fault}`)
  runState.changes.subscriptions.set(path, { type, resourceId })
  lookLater(runState, path)
  return { resourceId }
}

/** The start of the keys by which a run marks the signals that its waits of this name have taken. */
export function takenKey(waitName: string): string {
  return `taken:${waitName}:`
}

/** Most searches end at once, and a long one should not pay for many round trips. */
const SIGNALS_PER_READ = { first: 20, later: 1000 }

/** A search that stopped because the budget was spent. Its cursor says where to go on. */
export const UNFINISHED = Symbol('unfinished')

export interface SignalWanted
  extends Pick<SignalQuery, 'type' | 'takenPrefix' | 'lookbackMs' | 'origin' | 'except'> {
  search: SignalSearch
  accepts(signal: Signal, seq?: number): boolean
}

/**
 * Finds the oldest signal that is accepted, and moves the search's cursor past the others. Signals can commit out of
 * order, so those that a `look` message names are considered even if the cursor has passed them. A search that
 * no message has prompted always goes on to its end.
 */
export function* findSignal(
  { budget }: RunState,
  { search, accepts, ...wanted }: SignalWanted,
  prompt?: Message,
): Flow<Signal | undefined | typeof UNFINISHED> {
  let limit = SIGNALS_PER_READ.first
  const look = prompt?.type === 'look' ? prompt : undefined
  if (look?.from !== undefined) search.cursor = Math.min(search.cursor ?? 0, look.from - 1)
  for (
    let named = { triggerId: look?.triggerId, late: look?.late };
    ;
    named = { triggerId: undefined, late: undefined }
  ) {
    const { items, more } = yield* ask('signals', { ...wanted, ...search, ...named, limit })
    for (const [position, { signal, seq }] of items.entries()) {
      if (accepts(signal, seq)) return signal
      search.cursor = Math.max(search.cursor ?? 0, seq)
      budget.spend(COST.signal + signal.payload.text.length * COST.byte)
      if (prompt && budget.isSpent && (more || position + 1 < items.length)) return UNFINISHED
      yield* pauseIfDue(budget)
    }
    if (!more) return undefined
    limit = SIGNALS_PER_READ.later
  }
}

const signalVariables = new WeakMap<Signal, object>()

/** Whether a signal passes the filter of a wait or a rule. It throws a `StepFailure` if the filter fails. */
export function passes(filter: string | undefined, seen: Variables, signal: Signal): boolean {
  if (filter === undefined) return true
  // One signal may be shown to thousands of filters.
  seen.signal = signalVariables.get(signal)
  if (!seen.signal) {
    seen.signal = signalVariable(signal)
    signalVariables.set(signal, seen.signal as object)
  }
  return evaluateCondition(filter, seen)
}

/** Has a later transition search for the signals of the wait or rule at `path`. */
export function lookLater(runState: RunState, path: string): void {
  runState.schedule(`look:${path}`, { type: 'look', path }, NOW)
}

/** A subscription is named by its wait's path. A `cancelOn` rule has no path, and uses this prefix and its index. */
export const RULE = '!'

export function isCancelRule(path: string): boolean {
  return path.startsWith(RULE)
}

export function* watchCancelOn(runState: RunState): Flow {
  const { cancelOn } = runState.version.spec
  if (!cancelOn || runState.run.state.cancelOn) return
  const seen = yield* variables(runState)
  const searches: SignalSearch[] = []
  for (const [n, rule] of cancelOn.entries()) {
    searches.push(subscribe(runState, RULE + n, rule.signal, rule.resourceId, seen))
    yield* pauseIfDue(runState.budget)
  }
  runState.run.state.cancelOn = searches
}

/**
 * Whether a signal that is stored already may cancel a run that has just entered its first step. That step must then
 * begin by a message, since `deliverDue` searches for such signals before it delivers one.
 */
export function mayBeCanceledAlready({ run: { state }, version }: RunState): boolean {
  return (
    state.steps === 1 &&
    state.cancelOn !== undefined &&
    (version.spec.cancelOn ?? []).some(({ lookbackMs }) => lookbackMs)
  )
}

export function unwatchCancelOn(runState: RunState): void {
  for (const n of runState.version.spec.cancelOn?.keys() ?? [])
    runState.changes.subscriptions.set(RULE + n, null)
  runState.run.state.cancelOn = undefined
}
