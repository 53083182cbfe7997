// Delivers a run's stored messages: its timers, prompts to look for signals, and what its parent and children tell
// it. A message is deleted in the same commit that stores its effects, so it takes effect once. It may be out of date
// by the time that it is due, so each case first checks that the run or the step still waits for it.
import { StepFailure } from '../base/errors.js'
import { hasEnded } from '../types/records.js'
import { reportEnding } from './caller.js'
import { cancelOnSignal, cancelOnSignalsUntil, heedsCancelOn } from './cancel-on.js'
import { meetsFilter } from './create.js'
import { expire } from './expiry.js'
import { isInline } from './functions/calls.js'
import { STAY } from './kind.js'
import { stepContextOf } from './lists.js'
import { ask, type DueMessage, type Flow } from './needs.js'
import { endStoppedChild } from './outcomes.js'
import { conclude, markCanceled, requestStart, start } from './phases.js'
import { reopen } from './retry.js'
import type { RunState } from './run-state.js'
import { isCancelRule, lookLater } from './signal-search.js'
import { enqueue } from './step-changes.js'
import { childNamedBy } from './steps/child.js'
import { kindOf } from './steps/index.js'
import type { Message } from './stored.js'
import { isTooNew } from './too-new.js'
import { act, apply, begin } from './walk.js'

/** The steps that messages name are read a few at first and then more, since the budget may pay for only one. */
const FIRST_STEPS_READ = 16

/**
 * Delivers the run's due messages in order. A paused run holds them until it is resumed, except for `cancel` and
 * `revive`. Those two must stay in order: a held `revive` that a later `cancel` overtook would start the run again
 * after its parent had stopped it.
 */
export function* deliverDue(runState: RunState): Flow {
  const { state } = runState.run
  const { items, more } = yield* ask('messages', { withHeld: !state.paused })
  const due = items.filter(({ message }) => canDeliver(runState, message))
  // The `look` message for a `cancelOn` signal can come after a timer that fell due later, or after a later signal's
  // message to a wait. Search for such a signal first, so that those do not move on a run that should be canceled.
  const [first] = due
  const until = heedsCancelOn(runState) ? cancelingUntil(due) : undefined
  if (first && until !== undefined && !(yield* apply(runState, cancelOnSignalsUntil(runState, until))))
    return runState.schedule(first.key, first.message, first.dueAt)
  let readUpTo = 0
  for (const [position, { key, message, dueAt }] of due.entries()) {
    const change = runState.changes.messages.get(key)
    // An earlier message has withdrawn or replaced this one.
    if (change !== undefined && change !== 'hold') continue
    // The sweep has put off the messages that it took. Storing this one again brings the run back at once for the rest.
    if (position > 0 && (runState.budget.isSpent || (more && position === due.length - 1)))
      return runState.schedule(key, message, dueAt)
    if (position >= readUpTo) {
      readUpTo = position * 2 + FIRST_STEPS_READ
      yield* runState.read(due.slice(position, readUpTo).flatMap(stepPathOf))
    }
    if (state.paused && message.type !== 'cancel' && message.type !== 'revive') {
      runState.changes.messages.set(key, 'hold')
    } else {
      runState.unschedule(key)
      yield* apply(runState, deliver(runState, message))
    }
  }
}

/** The latest time of a `cancelOn` signal that goes ahead of these messages. Nothing if none of them can move the run on. */
function cancelingUntil(due: DueMessage[]): number | undefined {
  if (due.some(({ message }) => message.type !== 'look')) return Number.POSITIVE_INFINITY
  return due.find((dueMessage) => stepPathOf(dueMessage).length > 0)?.dueAt
}

function stepPathOf({ message }: DueMessage): string[] {
  return 'path' in message && typeof message.path === 'string' && !isCancelRule(message.path)
    ? [message.path]
    : []
}

/** A process that is too old for the workflow can only cancel a run that has not begun. Other messages stay stored. */
function canDeliver({ run, version }: RunState, { type }: Message): boolean {
  return !isTooNew(version) || (type === 'cancel' && run.state.phase === 'pending')
}

/** A signal on which the filter fails starts nothing, as when it is emitted. */
function passesFilter({ version, signal, budget }: RunState): boolean {
  try {
    return meetsFilter(version, signal, budget)
  } catch (error) {
    if (error instanceof StepFailure) return false
    throw error
  }
}

function startPending(runState: RunState, unfiltered = false): Flow {
  const { state } = runState.run
  if (unfiltered && !passesFilter(runState)) {
    // The run should never have existed, so its ending starts no other workflow.
    state.quiet = true
    return markCanceled(
      runState,
      "Its signal does not pass the workflow's filter, which the emitting process was too old to evaluate.",
    )
  }
  // `ticketed` is the stored name for having a run limit entry. Such a run has already been granted its start, by a
  // process that was too old to carry it out, and must not wait for the limits again.
  return state.ticketed ? start(runState) : requestStart(runState)
}

function* deliver(runState: RunState, message: Message): Flow {
  const { run, version } = runState
  if (run.restartedAs && (message.type === 'cancel' || message.type === 'revive'))
    return runState.send(yield* ask('lastRestart', null), message)
  switch (message.type) {
    case 'start':
      if (run.state.phase === 'pending') yield* startPending(runState, message.unfiltered)
      return
    case 'timeout':
      if (run.state.phase !== 'main') return
      return yield* conclude(runState, 'failed', {
        code: 'RUN_TIMEOUT',
        message: `The run did not end within its timeoutMs of ${version.spec.timeoutMs} ms.`,
      })
    case 'expire':
      return yield* expire(runState)
    case 'cancel':
      return yield* stopForCaller(runState, message)
    case 'revive':
      return yield* revive(runState, message.call)
    case 'look':
      if (!isCancelRule(message.path)) return yield* wake(runState, message)
      if (!(yield* cancelOnSignal(runState, message.path, message))) lookLater(runState, message.path)
      return
    case 'timer':
    case 'childStarted':
      return yield* wake(runState, message)
    case 'childEnded':
      return yield* wake(runState, { ...message, runId: yield* childNamedBy(runState, message) })
    case 'begin':
    case 'enqueue': {
      const step = runState.step(message.path)
      if (step.task || (step.status !== 'pending' && step.status !== 'scheduled')) return
      // The timeline is how a body that is running learns that the backoff of one of its calls is over.
      if (message.type === 'enqueue' && isInline(step)) runState.record('step_scheduled', step)
      if (message.type === 'begin' || step.state.outdated) return yield* begin(runState, step)
      return enqueue(runState, step)
    }
  }
}

function* wake(runState: RunState, message: Message & { path: string }): Flow {
  const step = runState.step(message.path)
  if (step.status !== (step.type === 'foreach' ? 'running' : 'scheduled')) return
  if (step.state.abort) return yield* endStoppedChild(runState, step, message)
  yield* act(runState, step, () => kindOf(step.type).woken?.(stepContextOf(runState, step), message) ?? STAY)
}

/** The parent was retried, and waits for this run again. */
function* revive(runState: RunState, call: number): Flow {
  const { caller, phase, outcome } = runState.run.state
  if (!caller || call < caller.call) return
  caller.call = call
  // If this run is still cleaning up after a failure or a cancel, that ending answers the earlier call. Note that the
  // run is to be retried once the clean-up ends.
  caller.awaitsRetry = phase !== 'done' && (outcome === 'failed' || outcome === 'canceled')
  if (phase === 'done') yield* outcome === 'completed' ? reportEnding(runState) : reopen(runState)
}

/** The parent has stopped the step that waits for this run. That also withdraws a retry that was still to come. */
function* stopForCaller(runState: RunState, { reason, cleansUp }: Message & { type: 'cancel' }): Flow {
  const { caller, phase, paused } = runState.run.state
  if (caller && cleansUp) caller.cleansUp = true
  if (caller?.awaitsRetry) {
    caller.awaitsRetry = false
    runState.unschedule('revive')
    if (phase === 'done') yield* reportEnding(runState)
  }
  if (hasEnded(runState.run.status)) return
  yield* markCanceled(runState, reason)
  if (paused) yield* deliverDue(runState)
}
