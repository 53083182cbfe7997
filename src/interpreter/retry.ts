// Retries a run that has ended. A retry walks the run again from its first step, and passes over each step that is
// marked `settled`, so no step type needs a second way to resume. The step that failed the run has no such mark, and
// nor do those that were stopped unfinished. This file removes the mark from the other steps that must run again.
import { MillraceError, quote } from '../base/errors.js'
import { isFunction } from '../definition/function-shape.js'
import { positionOf } from './functions/calls.js'
import { abandonBody, callAfresh, firstCallNamed, forgetFailures } from './functions/retry.js'
import { listOf } from './lists.js'
import type { Step } from './model.js'
import { ask, type Flow } from './needs.js'
import { ancestryOf, isCleanUp, isInIteration, MAIN_SEQUENCE, placeOf, SEQUENCE } from './paths.js'
import { requestStart } from './phases.js'
import type { RunState } from './run-state.js'
import { dequeue, markSkipped } from './step-changes.js'
import { LATE_REPORT } from './stopped-children.js'
import { answerKey } from './wait-keys.js'

/** Discards a step's ending and its state, so that it runs again with a new idempotency key. */
export function makeAfresh(runState: RunState, step: Step, keepsPlace = false): void {
  const call = callAfresh(runState, step, keepsPlace)
  if (step.task || step.state.abort) {
    dequeue(runState, step)
    markSkipped(runState, step, 'stopped')
  }
  // `slot` is the stored name of the wait key. Clearing its answer lets the wait be answered again.
  if (step.state.slot !== undefined) runState.setValue(answerKey(step.state.slot), null)
  step.state = { epoch: (step.state.epoch ?? 0) + 1, void: true, skipReason: step.state.skipReason, call }
  step.inContext = false
  step.scheduledFor = null
  runState.touch(step)
}

/** The paths of the steps that have finished, or hold finished work. */
export function standingPaths(steps: Step[]): Set<string> {
  return new Set(
    steps.flatMap(({ path, state }) =>
      (state.settled || state.steps) && !isCleanUp(path) ? ancestryOf(path) : [],
    ),
  )
}

/**
 * After a rollback, makes steps decide again: their `when`, a switch's case, a foreach's items, and whether to keep a
 * child run. The earlier decision may have been based on a result that was undone. A decision is kept if finished
 * work below the step depends on it. It is also kept inside a loop or a machine, where the context may by now hold
 * the results of a later iteration.
 */
function forgetChoices(runState: RunState, steps: Step[]): void {
  const standing = standingPaths(steps)
  for (const step of steps) {
    if (standing.has(step.path) || isCleanUp(step.path) || isInIteration(step.path)) continue
    step.state.begun = undefined
    // A layout is for the case that was chosen, and under the run's version its number may be another's.
    if (!step.state.layouts) step.state.chosen = undefined
    if (step.state.child) step.state.child.inDoubt = true
    if (step.type === 'foreach') step.state.total = undefined
    runState.touch(step)
  }
}

/**
 * Reopens an ended run and starts it again. The steps that were rolled back run afresh, and so does every step from
 * the position `from` on: the index of a top-level step or, in a function, the position of a call.
 */
export function* reopen(runState: RunState, from = Number.POSITIVE_INFINITY): Flow {
  const { run, version } = runState
  const steps = yield* runState.all()
  const hasCalls = isFunction(version.spec)
  if (hasCalls && Number.isFinite(from)) abandonBody(runState, steps)
  if (hasCalls) forgetFailures(runState, steps, from)
  const undone = new Set(steps.filter((step) => step.state.undone).map((step) => step.path))
  for (const step of steps) {
    if (isCleanUp(step.path)) {
      // The `finally` steps will run again, so their results and what they streamed are taken back.
      if (step.path.startsWith(SEQUENCE.finally) && (step.inContext || step.state.writer)) {
        step.inContext = false
        step.state.writer = undefined
        runState.touch(step)
      }
      continue
    }
    const ancestry = ancestryOf(step.path)
    const [top = step.path, call] = ancestry
    const position = hasCalls
      ? call === undefined
        ? 0
        : positionOf(runState.step(call))
      : placeOf(top).index
    if (position >= from || ancestry.some((path) => undone.has(path))) {
      makeAfresh(runState, step, position < from)
      for (const path of ancestry) {
        runState.step(path).state.settled = undefined
        runState.touch(runState.step(path))
      }
    } else if (step.state.slot !== undefined && !step.state.settled && !step.state.call?.hasLost) {
      runState.setValue(answerKey(step.state.slot), null)
    }
  }
  if (undone.size > 0) forgetChoices(runState, steps)
  runState.changes.reopenedFrom = run.status
  Object.assign(run, { status: 'pending', error: null, output: null, cancelReason: null, endedAt: null })
  run.state.phase = 'pending'
  run.state.outcome = undefined
  run.state.retries++
  if (run.state.caller?.cleansUp) runState.unschedule(LATE_REPORT)
  const fromStep = hasCalls
    ? steps.find((step) => (step.state.call || step.parentSeq === null) && positionOf(step) === from)
    : listOf(runState, undefined, MAIN_SEQUENCE)[from]
  runState.record('run_retried', undefined, fromStep && { fromStep: fromStep.name })
  yield* requestStart(runState)
}

/** The unfinished run that has taken the unique key of this ended one. */
export function* keyHolderOf({ run: { uniqueKey } }: RunState): Flow<string | undefined> {
  return uniqueKey === null ? undefined : yield* ask('keyHolder', uniqueKey)
}

/**
 * `move` upgrades the run first, once it is known that the run may be retried. With `fromStep` it gives the index from
 * which steps run afresh. A run that has layouts needs that even if it stays on its version.
 */
export function* retry(runState: RunState, fromStep?: string, move?: Flow<number | undefined>): Flow {
  const { id, status, state, restartedAs } = runState.run
  const refuse = (why: string): MillraceError => new MillraceError('INVALID_STATE', `Run ${id} ${why}`)
  if (fromStep === undefined && status !== 'failed') {
    throw refuse(`is ${status}. Only a failed run can be retried, or an ended one with fromStep.`)
  }
  if (state.phase !== 'done') {
    throw refuse(
      status === 'canceled'
        ? 'is still cleaning up. Retry it once that has ended.'
        : `is ${status}. Only an ended run can be retried.`,
    )
  }
  const holder = yield* keyHolderOf(runState)
  if (holder !== undefined)
    throw refuse(
      `has a uniqueKey that the run ${holder} now holds. Retry it once that one has ended, or cancel that one.`,
    )
  if (restartedAs) throw refuse(`has restarted as ${restartedAs}. Retry the last run of that chain.`)
  const restartIndex = move && (yield* move)
  if (fromStep === undefined || restartIndex !== undefined) return yield* reopen(runState, restartIndex)
  if (isFunction(runState.version.spec))
    return yield* reopen(runState, yield* firstCallNamed(runState, fromStep))
  const { steps } = runState.version.spec
  const index = steps.findIndex(({ name }) => name === fromStep)
  if (index < 0) {
    const names = steps.map(({ name }) => quote(name)).slice(0, 20)
    throw new MillraceError(
      'NOT_FOUND',
      `Run ${id} has no top-level step ${quote(fromStep)}. It has ${names.join(', ')}.`,
    )
  }
  if (index > runState.run.currentStepIndex || state.layouts)
    throw refuse(`never reached ${quote(fromStep)}. Retry it from an earlier step.`)
  yield* reopen(runState, index)
}
