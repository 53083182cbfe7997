// A `wait` sleeps until a signal or an answer comes, or until its timeout. With `signal`, it subscribes and searches
// the stored signals (see `../signal-search.ts`). Without, it reads the answer under its wait key (see
// `../wait-keys.ts`), whose stored name is `state.slot`.
import { quote, StepFailure } from '../../base/errors.js'
import { Json } from '../../base/json.js'
import { hasOffers } from '../functions/calls.js'
import { exclusionsFor } from '../functions/inheritance.js'
import { dropOffers, takeResult } from '../functions/offers.js'
import { type Move, STAY, type StepContext, type StepKind } from '../kind.js'
import { type Instant, NOW, type Signal } from '../model.js'
import type { Flow } from '../needs.js'
import { timerKey } from '../paths.js'
import { variables } from '../scope.js'
import {
  findSignal,
  lookLater,
  passes,
  type SignalWanted,
  subscribe,
  takenKey,
  UNFINISHED,
} from '../signal-search.js'
import type { Message } from '../stored.js'
import { answerKey, CLOSED, nameInKeys, waitKeyOf } from '../wait-keys.js'
import { renderTime } from './time-field.js'

const UNANSWERED: Move = { to: 'skip', reason: 'replayOption' }
const LISTENED_BY = ['signal', 'resourceId', 'filter', 'lookbackMs'] as const

/** What a wait listens for, unless it takes an answer and no signal. */
export function* wantedByWait({
  runState,
  step,
  definition,
}: StepContext<'wait'>): Flow<SignalWanted | undefined> {
  const { signal: type, filter } = definition
  const { search } = step.state
  if (type === undefined || !search) return undefined
  const seen = filter === undefined ? {} : yield* variables(runState, step, definition.config)
  const deadline = typeof step.scheduledFor === 'number' ? step.scheduledFor : Number.POSITIVE_INFINITY
  // The run marks each signal that this wait takes, so that another item or iteration does not take the same one.
  const takenPrefix = takenKey(nameInKeys(runState, step.name))
  const isTaken = ({ id }: Signal): boolean =>
    runState.changes.values.size > 0 && runState.changes.values.has(takenPrefix + id)
  const { createdAt } = runState.signal
  const { origin, originAt = createdAt } = runState.run.state.inherits ?? {}
  // After a restart, the lookback still counts from the signal that started the chain.
  const lookbackMs = definition.lookbackMs && definition.lookbackMs + createdAt - originAt
  const earlier = origin === undefined ? undefined : yield* exclusionsFor(runState, type, search.resourceId)
  if (earlier) search.cursor = Math.max(search.cursor ?? 0, earlier.after)
  const accepts = (signal: Signal, seq = Number.POSITIVE_INFINITY): boolean =>
    signal.createdAt <= deadline &&
    !isTaken(signal) &&
    !earlier?.isTaken(signal, seq) &&
    passes(filter, seen, signal)
  return { type, search, accepts, takenPrefix, lookbackMs, origin, except: earlier?.except }
}

function* takeSignal(stepContext: StepContext<'wait'>, message: Message): Flow<Move | undefined> {
  const { runState, step } = stepContext
  const wanted = yield* wantedByWait(stepContext)
  const signal = wanted && (yield* findSignal(runState, wanted, message))
  if (!signal) return undefined
  if (signal === UNFINISHED) {
    // A timeout must wait for the end of the search, so it is the timer that comes again.
    if (message.type === 'timer') runState.schedule(timerKey(step), message, NOW)
    else lookLater(runState, step.path)
    return STAY
  }
  runState.setValue(wanted.takenPrefix + signal.id, Json.of(true))
  if (step.state.call) wanted.search.taken = signal.id
  return takeResult(runState, step, new Json(`{"payload":${signal.payload.text},"triggerId":"${signal.id}"}`))
}

function* takeAnswer({ runState, step }: StepContext<'wait'>): Flow<Move | undefined> {
  const { state } = step
  const answer = state.slot === undefined ? undefined : yield* runState.value(answerKey(state.slot))
  return answer && answer.text !== CLOSED.text ? takeResult(runState, step, answer) : undefined
}

function* timeoutOf(stepContext: StepContext<'wait'>): Flow<Instant | undefined> {
  const { timeoutMs, timeoutAt } = stepContext.definition
  if (timeoutAt !== undefined) return yield* renderTime(stepContext, 'timeoutAt', timeoutAt)
  return timeoutMs === undefined ? undefined : { afterMs: timeoutMs }
}

/** Subscribes, or takes the wait key. Gives a move if the wait ends at once. */
function* listen(stepContext: StepContext<'wait'>): Flow<Move | undefined> {
  const { runState, step, definition } = stepContext
  if (definition.signal === undefined) {
    step.state.slot = waitKeyOf(runState, step)
    const early = yield* takeAnswer(stepContext)
    if (early && !hasOffers(step)) return early
    if (!early && runState.run.state.replay?.skipWaits) return UNANSWERED
    // Clear an answer that is now an offer, or the `CLOSED` mark of an earlier run of `finally` or of a failure.
    if (yield* runState.value(answerKey(step.state.slot))) runState.setValue(answerKey(step.state.slot), null)
  } else {
    const seen = yield* variables(runState, step, definition.config)
    step.state.search = subscribe(runState, step.path, definition.signal, definition.resourceId, seen)
  }
  return undefined
}

export const wait: StepKind<'wait'> = {
  *begin(stepContext): Flow<Move> {
    return (yield* listen(stepContext)) ?? { to: 'sleep', until: yield* timeoutOf(stepContext) }
  },

  *woken(stepContext, message): Flow<Move> {
    // An answer or a signal that was stored in time wins over the timeout, even if its `look` message has not come
    // yet.
    const { step } = stepContext
    const taken = hasOffers(step)
      ? STAY
      : ((yield* takeAnswer(stepContext)) ?? (yield* takeSignal(stepContext, message)))
    if (step.state.call && hasOffers(step) && message.type === 'timer') step.state.call.isOverdue = true
    if (taken) return taken
    if (stepContext.runState.run.state.replay?.skipWaits) return UNANSWERED
    const { onTimeout, signal, timeoutMs, timeoutAt } = stepContext.definition
    // An emitter of 0.1.0 begins such a wait without its timer.
    if (timeoutAt !== undefined && step.scheduledFor === null)
      return { to: 'sleep', until: yield* timeoutOf(stepContext) }
    if (message.type !== 'timer') return STAY
    if (onTimeout === 'continue') return { to: 'complete', result: Json.of({ timedOut: true }) }
    const awaited = signal === undefined ? 'answer' : `${quote(signal)} signal`
    // After an upgrade, the timer may be one that the definition no longer has.
    const byTime = timeoutAt === undefined ? 'by its deadline' : 'by its timeoutAt'
    const bound = timeoutMs === undefined ? byTime : `within ${timeoutMs} ms`
    throw new StepFailure('WAIT_TIMEOUT', `No ${awaited} came ${bound}.`)
  },

  /** A wait for something else than before listens anew, and keeps its timer. An answer that it holds still counts. */
  *upgraded(stepContext, before): Flow<Move> {
    const { runState, step, definition } = stepContext
    if (LISTENED_BY.every((field) => before[field] === definition[field]) || (yield* takeAnswer(stepContext)))
      return STAY
    if (step.state.search) runState.changes.subscriptions.set(step.path, null)
    Object.assign(step.state, { search: undefined, slot: undefined })
    runState.touch(step)
    return (yield* listen(stepContext)) ?? STAY
  },

  release({ runState, step, definition }, stopped) {
    // A wait that was skipped never began, and so has no key yet. Give it one to close, so that it refuses answers
    // too.
    if (!stopped && definition.signal === undefined) step.state.slot ??= waitKeyOf(runState, step)
    const { slot: waitKey, search } = step.state
    if (waitKey !== undefined) runState.setValue(answerKey(waitKey), CLOSED)
    if (search) runState.changes.subscriptions.set(step.path, null)
    dropOffers(runState, step)
  },
}
