// The interpreter's main loop, which walks a run through its workflow. It enters a step, asks the step's type for a
// `Move` (see `kind.ts`), and carries that out. When a step ends, the walk enters the next one of its sequence. When
// a sequence ends, the step that contains it is asked for its next move. The walk stops once every open step waits
// for a worker or for a message.
//
// What all step types share is handled here: `when`, `input`, `fallback` and `onError`.
import { quote, StepFailure } from '../base/errors.js'
import { Json } from '../base/json.js'
import { descriptionOf } from '../definition/step-types.js'
import { evaluateCondition } from '../expressions/expression.js'
import { render } from '../expressions/template.js'
import type { RunError, SkipReason } from '../types/records.js'
import { COST, pauseIfDue } from './budget.js'
import { needsWithheld, noteWithheld } from './dry-run.js'
import { cancelOnceIdle } from './expiry.js'
import { hasOffers } from './functions/calls.js'
import { stopRivals } from './functions/races.js'
import { type Answer, type Move, STAY } from './kind.js'
import { definitionOf, listOf, stepContextOf, topLevelPosition } from './lists.js'
import { NOW, type Step } from './model.js'
import type { Flow } from './needs.js'
import {
  isCleanUp,
  isInEarlierFinally,
  placeOf,
  SEQUENCE,
  type Sequence,
  scopeOf,
  sequencePath,
  timerKey,
} from './paths.js'
import { refreshStatus, runSequenceEnded } from './phases.js'
import type { RunState } from './run-state.js'
import { keepForBody, lastResult, show, showUnchecked, storable, variables } from './scope.js'
import { mayBeCanceledAlready } from './signal-search.js'
import { addStep, enqueue, markEnded, markSkipped, release, stop, unbegun, wakeBody } from './step-changes.js'
import { kindOf } from './steps/index.js'
import { defersFinally } from './stopped-children.js'
import type { StepError } from './stored.js'

/** With this many steps still to be entered, no container begins, since each could add as many again. */
const MOST_CONTINUATIONS = 1000

/** The fields of a step's state that are cleared when a retry of the run reaches the step. */
const CLEARED_BY_RETRY = [
  'void',
  'crashes',
  'shortWaits',
  'interruptions',
  'progress',
  'undoInput',
  'fellBack',
  'skipReason',
] as const

const FALLBACK_SEQUENCE: Sequence = { kind: SEQUENCE.fallback, number: 0 }

/** Applies one event, and all that follows from it. */
export function* apply<Result>(runState: RunState, event: Flow<Result>): Flow<Result> {
  const result = yield* event
  yield* walkOn(runState)
  if (runState.run.state.expired) {
    yield* cancelOnceIdle(runState)
    yield* walkOn(runState)
  }
  refreshStatus(runState)
  return result
}

function* walkOn(runState: RunState): Flow {
  for (let next = runState.takeContinuation(); next; next = runState.takeContinuation()) {
    if (next.to === 'enter') yield* enter(runState, next.parent, next.sequence, next.index)
    else yield* sequenceEnded(runState, next.parent, next.sequence, next.error)
    yield* pauseIfDue(runState.budget)
  }
}

/**
 * The step that already exists at `path`, if any. Only a retried run can have one, so no other run pays for the read.
 */
function* earlierVisit(runState: RunState, path: string): Flow<Step | undefined> {
  return runState.run.state.retries > 0 ? yield* runState.find(path) : undefined
}

function* enter(runState: RunState, parent: Step | undefined, sequence: Sequence, index: number): Flow {
  const { run, limits } = runState
  const definition = listOf(runState, parent, sequence)[index]
  if (!definition) return yield* sequenceEnded(runState, parent, sequence)
  if (sequence.kind === SEQUENCE.main) run.currentStepIndex = topLevelPosition(runState, definition, index)
  const path = sequencePath(parent?.path, sequence) + index
  let step = yield* earlierVisit(runState, path)
  if (step?.state.settled) {
    runState.budget.spend(COST.condition)
    return yield* follow(runState, step)
  }
  if (step?.task) return revive(runState, step)
  if (step) reset(runState, step, definition)
  step ??= addStep(runState, parent, path, definition)
  if (step.seq > limits.stepRuns && !isCleanUp(path)) {
    const message = `The run has more than ${limits.stepRuns} step runs. Split it into child runs, or raise limits.stepRuns.`
    markFailed(runState, step, { code: 'LIMIT_EXCEEDED', message })
    return yield* runSequenceEnded(runState, undefined, {
      code: 'LIMIT_EXCEEDED',
      message,
      stepName: step.name,
    })
  }
  const isCrowded = runState.continuations > MOST_CONTINUATIONS && descriptionOf(step.type)?.lists
  if (run.state.paused || runState.budget.isSpent || isCrowded || mayBeCanceledAlready(runState))
    return beginLater(runState, step)
  yield* begin(runState, step)
}

export function beginLater(runState: RunState, { path }: Step): void {
  runState.schedule(timerKey({ path }), { type: 'begin', path }, NOW)
}

/** A retry reached a step whose aborted handler is still running. Wait for that handler, and do not start a second. */
export function revive(runState: RunState, step: Step): void {
  step.state.abort = 'revived'
  runState.run.state.aborting--
  runState.run.state.active++
  runState.touch(step)
}

/** Readies a step that is not settled to begin again. An action that returned steps keeps its own result. */
export function reset(runState: RunState, step: Step, { name, type }: Pick<Step, 'name' | 'type'>): void {
  const { state } = step
  if (state.steps) showUnchecked(runState, step, ownResult(step) ?? undefined)
  else Object.assign(step, { result: null, inContext: false })
  if (type !== 'delay') step.scheduledFor = null
  Object.assign(step, unbegun(), { name, type, input: null })
  for (const field of CLEARED_BY_RETRY) delete state[field]
  runState.touch(step)
}

export function begin(runState: RunState, step: Step): Flow {
  runState.budget.spend(COST.step)
  return act(runState, step, () => firstMove(runState, step))
}

function* firstMove(runState: RunState, step: Step): Flow<Move> {
  if (runState.run.state.phase === 'finally' && (yield* defersFinally(runState, step))) return STAY
  const stepContext = stepContextOf(runState, step)
  const { when, input, config } = stepContext.definition
  if (step.state.outdated) {
    step.state.outdated = undefined
    step.input = null
  }
  const asks = when !== undefined && !step.state.begun
  const seen = asks || input !== undefined ? yield* variables(runState, step, config) : {}
  if (asks && !evaluateCondition(when, seen)) return { to: 'skip', reason: 'when' }
  if (when !== undefined) step.state.begun = true
  const standIn = runState.standIn?.(step)
  try {
    if (input !== undefined) step.input = storable(runState, render(input, seen), 'input', 'payloadBytes')
  } catch (error) {
    // A mock gives its result even if the step's input needs a result that the test has skipped.
    if (!standIn || !needsWithheld(runState, error)) throw error
  }
  if (placeOf(step.path).sequence.kind === SEQUENCE.undo) step.input = ownResult(runState.parent(step))
  const move = yield* moveOf(standIn ?? kindOf(step.type).begin(stepContext))
  if (move.to === 'skip' || move.to === 'later') return move
  // Record a wait's signal type in the timeline. If a handler returned the step, the workflow does not show it.
  const signal = stepContext.definition.type === 'wait' ? stepContext.definition.signal : undefined
  runState.record('step_scheduled', step, signal === undefined ? undefined : { signal })
  if (move.to !== 'work') {
    step.startedAt = NOW
    runState.record('step_started', step, { attempt: step.attempt })
  }
  return move
}

/**
 * The result of the step's own work, which is its compensation's input. An action has one even if the steps that it
 * returned failed afterwards.
 */
function ownResult(step: Step | undefined): Json | null {
  if (step?.status === 'completed') return step.result
  return step?.state.undoInput === undefined ? null : Json.of(step.state.undoInput)
}

function* moveOf(answer: Answer): Flow<Move> {
  return 'to' in answer ? answer : yield* answer
}

/** Asks what a step does next, and does it. A `StepFailure` on the way fails the step. */
export function* act(runState: RunState, step: Step, decide: () => Answer): Flow {
  runState.touch(step)
  let move: Move
  try {
    move = yield* moveOf(decide())
    if (move.to === 'complete' && move.result) yield* keep(runState, step, move.result)
  } catch (error) {
    if (!(error instanceof StepFailure)) throw error
    move = needsWithheld(runState, error)
      ? { to: 'skip', reason: 'dryRun' }
      : { to: 'fail', error: { code: error.code, message: error.message, stepName: step.name } }
  }
  if (hasOffers(step)) wakeBody(runState)
  switch (move.to) {
    case 'stay':
      return
    case 'later':
      return beginLater(runState, step)
    case 'work':
      return enqueue(runState, step)
    case 'open':
      step.status = 'running'
      for (const sequence of move.sequences) runState.open(step, sequence)
      return
    case 'sleep':
      step.status = 'scheduled'
      step.scheduledFor = move.until ?? null
      if (move.until !== undefined)
        runState.schedule(timerKey(step), { type: 'timer', path: step.path }, move.until)
      return
    case 'complete':
      if (move.stopRest) yield* stop(runState, step)
      release(runState, step, false)
      markCompleted(runState, step)
      return yield* settle(runState, step)
    case 'skip':
      skip(runState, step, move.reason)
      return yield* settle(runState, step)
    case 'fail':
      return yield* fail(runState, step, move.error)
  }
}

/**
 * Records a result. A compensation's stays out of the context. So does that of a function's call, and of a `finally`
 * step that was still running when its run was retried.
 */
export function* keep(runState: RunState, step: Step, result: Json): Flow {
  if (step.state.call) keepForBody(runState, step, result)
  else if (
    placeOf(step.path).sequence.kind === SEQUENCE.undo ||
    isInEarlierFinally(step.path, runState.run.state.retries)
  )
    step.result = result
  else yield* show(runState, step, result)
}

export function markCompleted(runState: RunState, step: Step): void {
  const { passed } = step.state
  step.error = null
  markEnded(runState, step, 'completed', passed === undefined ? undefined : { passed })
}

function skip(runState: RunState, step: Step, reason: SkipReason): void {
  release(runState, step, false)
  markSkipped(runState, step, reason)
  if (reason !== 'when' && reason !== 'condition') noteWithheld(runState, step)
}

function markFailed(runState: RunState, step: Step, error: RunError, isHandled = false): void {
  const { code, message, details, stepName = step.name } = error
  // A container fails with the error of a step inside it, which has been reported already.
  const isOwn = stepName === step.name
  step.error = { code, message, ...(details && { details }) } as StepError
  markEnded(
    runState,
    step,
    'failed',
    { error: message, code, attempt: step.attempt },
    isOwn ? details : undefined,
  )
  if (isOwn) runState.changes.failures.push({ step, error, isHandled })
}

/**
 * Puts a failed step's error into the context. The details are left out, since any expression could copy a stack from
 * there.
 */
function showError(runState: RunState, step: Step): void {
  showUnchecked(runState, step, Json.of({ error: { code: step.error?.code, message: step.error?.message } }))
}

function* fail(runState: RunState, step: Step, error: RunError): Flow {
  const { state } = step
  const hasChildren = state.steps || descriptionOf(step.type)?.lists
  if (hasChildren) yield* stop(runState, step)
  release(runState, step, false)
  if (state.steps && step.result) state.undoInput = step.result.shared
  const { fallback, onError } = definitionOf(runState, step)
  markFailed(runState, step, error, fallback !== undefined || onError === 'continue')
  if (!fallback) return yield* giveUp(runState, step, error)
  state.fallingBack = true
  showError(runState, step)
  runState.open(step, FALLBACK_SEQUENCE)
}

/**
 * Handles a failure that no fallback made good. The step's sequence fails, unless the step has `onError: 'continue'`.
 */
function* giveUp(runState: RunState, step: Step, error: RunError): Flow {
  // A function's body decides what the failure of a call means.
  if (step.state.call) return yield* settle(runState, step)
  if (definitionOf(runState, step).onError === 'continue') {
    showError(runState, step)
    return yield* settle(runState, step)
  }
  step.inContext = false
  runState.close(runState.parent(step), placeOf(step.path).sequence, error)
}

function* fallbackEnded(runState: RunState, step: Step, error?: RunError): Flow {
  step.state.fallingBack = undefined
  runState.touch(step)
  if (error && step.error) {
    const message = `${step.error.message} (its fallback ${quote(error.stepName)} failed too: ${error.message})`
    return yield* giveUp(runState, step, { ...step.error, message, stepName: step.name })
  }
  step.state.fellBack = true
  const scope = scopeOf(step.path)
  const within = sequencePath(step.path, FALLBACK_SEQUENCE)
  yield* runState.readScopes([scope])
  showUnchecked(
    runState,
    step,
    lastResult(runState.shown(scope).filter(({ path }) => path.startsWith(within))),
  )
  yield* settle(runState, step)
}

function* settle(runState: RunState, step: Step): Flow {
  step.state.settled = true
  if (!step.state.call) return yield* follow(runState, step)
  yield* stopRivals(runState, step)
  wakeBody(runState)
}

/** Goes on from a settled step to the next one. After a condition that was false, it applies `onFalse`. */
function* follow(runState: RunState, step: Step): Flow {
  const parent = runState.parent(step)
  const { sequence, index } = placeOf(step.path)
  const list = listOf(runState, parent, sequence)
  const definition = list[index]
  if (definition?.type !== 'condition' || step.state.passed !== false)
    return runState.open(parent, sequence, index + 1)
  const { onFalse = 'complete' } = definition
  if (onFalse === 'complete') return runState.close(parent, sequence)
  const passedOver = list.slice(index + 1, index + 1 + (onFalse === 'skip' ? 1 : onFalse))
  for (const [offset, skipped] of passedOver.entries()) {
    const path = sequencePath(parent?.path, sequence) + (index + 1 + offset)
    const next = (yield* earlierVisit(runState, path)) ?? addStep(runState, parent, path, skipped)
    if (next.state.settled || next.task) continue
    Object.assign(next, { name: skipped.name, type: skipped.type })
    next.state.settled = true
    skip(runState, next, 'condition')
  }
  runState.open(parent, sequence, index + 1 + passedOver.length)
}

function* sequenceEnded(
  runState: RunState,
  parent: Step | undefined,
  sequence: Sequence,
  error?: RunError,
): Flow {
  if (!parent || sequence.kind === SEQUENCE.undo) return yield* runSequenceEnded(runState, parent, error)
  if (sequence.kind === SEQUENCE.fallback) return yield* fallbackEnded(runState, parent, error)
  const kind = kindOf(parent.type)
  yield* act(
    runState,
    parent,
    () => kind.sequenceEnded?.(stepContextOf(runState, parent), sequence, error) ?? { to: 'complete' },
  )
}
