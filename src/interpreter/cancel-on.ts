// Cancels a run when a signal matches one of its workflow's `cancelOn` rules. Each rule has a subscription (see
// `signal-search.ts`), through which a matching signal sends the run a `look` message. That message can arrive late,
// so the run also searches the stored signals itself when a timer fires or a handler ends.
import { quote, StepFailure } from '../base/errors.js'
import { Json } from '../base/json.js'
import type { Signal } from './model.js'
import { ask, type Flow } from './needs.js'
import { markCanceled } from './phases.js'
import type { RunState } from './run-state.js'
import { variables } from './scope.js'
import { findSignal, passes, RULE, type SignalWanted, UNFINISHED } from './signal-search.js'
import type { Message } from './stored.js'

/**
 * The prefix of the run's values that mark the signals which have canceled it. A run that is retried with `fromStep`
 * skips those signals, or they would cancel it again.
 */
const TAKEN = 'canceled:'

/** What the rule at `path` listens for, unless the run no longer does. A signal on which the filter throws is not it. */
export function* wantedByRule(runState: RunState, path: string): Flow<SignalWanted | undefined> {
  const number = Number(path.slice(RULE.length))
  const rule = runState.version.spec.cancelOn?.[number]
  const search = runState.run.state.cancelOn?.[number]
  if (!rule || !search) return undefined
  const { signal: type, filter, lookbackMs } = rule
  const seen = filter === undefined ? {} : yield* variables(runState)
  const accepts = (signal: Signal): boolean => {
    try {
      return passes(filter, seen, signal)
    } catch (error) {
      if (error instanceof StepFailure) return false
      throw error
    }
  }
  return {
    type,
    search,
    accepts,
    lookbackMs,
    // A signal that was stored while the previous run restarted has reached neither run's subscription.
    origin: runState.run.state.inherits?.previous,
    takenPrefix: runState.run.state.retries > 0 ? TAKEN : undefined,
  }
}

/**
 * Cancels the run if a signal that was stored by the time `until` matches the rule at `path`. Returns false if the
 * search was left unfinished, which without a `prompt` it never is.
 */
export function* cancelOnSignal(
  runState: RunState,
  path: string,
  prompt?: Message,
  until = Number.POSITIVE_INFINITY,
): Flow<boolean> {
  const wanted = yield* wantedByRule(runState, path)
  const signal = wanted && (yield* findSignal(runState, wanted, prompt))
  if (signal === UNFINISHED) return false
  if (signal && signal.createdAt <= until) {
    runState.setValue(TAKEN + signal.id, Json.of(true))
    yield* markCanceled(runState, `Canceled by the signal ${quote(signal.type)} (${signal.id}).`)
  }
  return true
}

/** Searches for each rule as `cancelOnSignal` does, as far as the budget goes. Returns whether all searches ended. */
export function* cancelOnSignalsUntil(runState: RunState, until: number): Flow<boolean> {
  for (const n of runState.version.spec.cancelOn?.keys() ?? []) {
    const path = RULE + n
    if (!(yield* cancelOnSignal(runState, path, { type: 'look', path }, until))) return false
  }
  return true
}

/**
 * Whether the run should search for a canceling signal before it moves on. The signal's `look` message may arrive
 * late, and the next step must not start meanwhile. A paused run reads its `look` messages when it is resumed.
 */
export function heedsCancelOn({ run: { state } }: RunState): boolean {
  return state.cancelOn !== undefined && !state.paused
}

/** Whether a stored signal cancels the run, or has done so since it was read. `path` is that of a claimed step. */
export function* hasCancelSignal(runState: RunState, path: string): Flow<boolean> {
  for (const n of runState.version.spec.cancelOn?.keys() ?? []) {
    const wanted = yield* wantedByRule(runState, RULE + n)
    if (wanted && (yield* findSignal(runState, wanted))) return true
  }
  if (runState.run.state.retries === 0) return false
  // The search of a retried run skips the signals that are marked as taken, and so one that was taken a moment ago.
  const current = yield* ask('otherRun', { runId: runState.run.id, path })
  return current?.run.state.cancelOn === undefined
}

export function* cancelOnAnySignal(runState: RunState): Flow {
  for (const n of runState.version.spec.cancelOn?.keys() ?? []) yield* cancelOnSignal(runState, RULE + n)
}
