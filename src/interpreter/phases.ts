// Moves a run through its phases, which are stored in `state.phase`:
//
//   pending   waits for its start time, or for its workflow's limits
//   main      runs the workflow's `steps`
//   settling  after a failure or a cancel, waits for aborted handlers and stopped child runs to end
//   undo      runs the compensations, latest first
//   finally   runs the workflow's `finally` steps
//   done
//
// The three phases after `main` are the clean-up, and a run skips those that it does not need. The status that users
// see is separate: a canceled run shows `canceled` at once, while its clean-up goes on.
import { StepFailure } from '../base/errors.js'
import { jobStepOf } from '../definition/job-output.js'
import { render } from '../expressions/template.js'
import { type EndedStatus, hasEnded, type RunError } from '../types/records.js'
import { reportEnding, reportStart } from './caller.js'
import { expiryOf } from './deadline.js'
import { needsWithheld } from './dry-run.js'
import { limitKeys, limitsRuns } from './limit-keys.js'
import { type Instant, NOW, type Step } from './model.js'
import type { Flow } from './needs.js'
import { MAIN_SEQUENCE, RUN_SCOPE, SEQUENCE } from './paths.js'
import { beginRollback, nextToUndo, noteUndone } from './rollback.js'
import type { RunState } from './run-state.js'
import { contextOf, storable, variables } from './scope.js'
import { unwatchCancelOn, watchCancelOn } from './signal-search.js'
import { stop, stopChildrenAgain } from './step-changes.js'
import { mustSettle } from './stopped-children.js'

/**
 * Runs `work`. If one of the workflow's own expressions fails in it, fails the run and returns false. A dry run goes on
 * without an `output` that needs what it has skipped.
 */
function* guarded(runState: RunState, work: Flow): Flow<boolean> {
  try {
    yield* work
    return true
  } catch (error) {
    if (!(error instanceof StepFailure)) throw error
    if (needsWithheld(runState, error)) return true
    yield* conclude(runState, 'failed', { code: error.code, message: error.message })
    return false
  }
}

function watchExpiry(runState: RunState): void {
  const expiry = expiryOf(runState)
  if (expiry === undefined) return
  runState.run.state.expiresAt = expiry
  runState.schedule('expire', { type: 'expire' }, expiry)
}

/** Keeps a run `pending`, where a `cancelOn` signal can reach it, until `startAt` or until it is told to start. */
export function* hold(runState: RunState, startAt?: Instant): Flow {
  if (startAt !== undefined) runState.schedule('start', { type: 'start' }, startAt)
  watchExpiry(runState)
  yield* guarded(runState, watchCancelOn(runState))
}

/**
 * Starts a pending run, but not before `startAt`. If its workflow has a concurrency limit or a throttle, the run gets
 * a run limit entry instead, and `limits/run-limits.ts` starts it when its turn comes.
 */
export function* requestStart(runState: RunState, startAt?: Instant): Flow {
  if (runState.run.isReplay || !limitsRuns(runState.version.spec))
    return yield* startAt === undefined ? start(runState) : hold(runState, startAt)
  yield* guarded(runState, addRunLimitEntry(runState, startAt))
}

function* addRunLimitEntry(runState: RunState, dueAt?: Instant): Flow {
  runState.changes.runLimitEntries.push({
    stage: 'arrived',
    keys: limitKeys(runState.version, runState.signal, false, runState.budget),
    terms: { retried: runState.run.state.retries > 0 },
    dueAt,
  })
  // `ticketed` is the stored name for having a run limit entry.
  runState.run.state.ticketed = true
  runState.changes.touched = true
  watchExpiry(runState)
  yield* watchCancelOn(runState)
}

export function unpause({ run, changes }: RunState): void {
  changes.resumed ||= run.state.paused === true
  run.state.paused = undefined
  run.state.pauseReason = undefined
}

/** Walks the main list from the top. After a retry, the walk passes over every step that is settled. */
export function* start(runState: RunState): Flow {
  const { run, version } = runState
  run.state.phase = 'main'
  run.startedAt ??= NOW
  runState.changes.touched = true
  reportStart(runState)
  watchExpiry(runState)
  if (!(yield* guarded(runState, watchCancelOn(runState)))) return
  if (version.spec.timeoutMs !== undefined)
    runState.schedule('timeout', { type: 'timeout' }, { afterMs: version.spec.timeoutMs })
  runState.open(undefined, MAIN_SEQUENCE)
}

/**
 * Goes on after the main list, the `finally` list or a compensation has ended. For a compensation, `undone` is the
 * step that it was to undo.
 */
export function* runSequenceEnded(runState: RunState, undone: Step | undefined, error?: RunError): Flow {
  const { run } = runState
  if (undone) {
    if (!error) noteUndone(runState, undone)
    return yield* undoNext(runState)
  }
  if (run.state.phase === 'finally') {
    if (error && run.state.outcome === 'completed') {
      run.state.outcome = 'failed'
      run.error = error
      run.output = null
    }
    return yield* finish(runState)
  }
  if (error) return yield* conclude(runState, 'failed', error)
  if (yield* guarded(runState, renderOutput(runState))) yield* conclude(runState, 'completed')
}

function* renderOutput(runState: RunState): Flow {
  const { output } = runState.version.spec
  if (output === undefined) return
  const jobStep = jobStepOf(runState.version)
  if (jobStep !== undefined) {
    yield* runState.readScopes([RUN_SCOPE])
    runState.run.output = contextOf(runState).get(jobStep) ?? null
    return
  }
  runState.run.output = storable(
    runState,
    render(output, yield* variables(runState)),
    'output',
    'contextBytes',
  )
}

/** Ends the main list, however far it has got, and begins the clean-up. */
export function* conclude(runState: RunState, outcome: EndedStatus, error?: RunError): Flow {
  const { run, version } = runState
  const started = run.state.phase !== 'pending'
  run.state.outcome = outcome
  run.error = error ?? null
  runState.changes.touched = true
  if (!started) runState.unschedule('start')
  if (version.spec.timeoutMs !== undefined) runState.unschedule('timeout')
  if (run.state.expiresAt !== undefined) runState.unschedule('expire')
  unwatchCancelOn(runState)
  if (outcome !== 'completed') yield* stop(runState)
  if (outcome === 'canceled') announce(runState, outcome)
  if (!started) return yield* finish(runState)
  if (outcome === 'completed' || !(yield* mustSettle(runState))) return yield* beginFinally(runState)
  run.state.phase = 'settling'
  yield* cleanUpOnceQuiet(runState)
}

/** Cancels a run that has not ended. If it was paused, the caller must then deliver the messages that it held. */
export function* markCanceled(runState: RunState, reason?: string): Flow {
  const { run } = runState
  const { phase } = run.state
  run.cancelReason = reason ?? null
  unpause(runState)
  yield* stopChildrenAgain(runState)
  if (phase === 'pending' || phase === 'main') return yield* conclude(runState, 'canceled')
  run.state.outcome = 'canceled'
  run.output = null
  announce(runState, 'canceled')
}

/**
 * Begins the rollback of a `settling` run, once its last aborted handler and stopped child run have ended. Until
 * then, any of them may still succeed and need undoing.
 */
export function* cleanUpOnceQuiet(runState: RunState): Flow {
  const { state } = runState.run
  if (state.phase !== 'settling' || state.aborting > 0) return
  state.phase = 'undo'
  yield* beginRollback(runState)
  yield* undoNext(runState)
}

function* undoNext(runState: RunState): Flow {
  const step = yield* nextToUndo(runState)
  if (step) runState.open(step, { kind: SEQUENCE.undo, number: step.state.epoch ?? 0 })
  else yield* beginFinally(runState)
}

function* beginFinally(runState: RunState): Flow {
  if (!runState.version.spec.finally) return yield* finish(runState)
  runState.run.state.phase = 'finally'
  runState.open(undefined, { kind: SEQUENCE.finally, number: runState.run.state.retries })
}

function* finish(runState: RunState): Flow {
  const { run } = runState
  run.state.phase = 'done'
  unpause(runState)
  if (!hasEnded(run.status)) announce(runState, run.state.outcome ?? 'completed')
  yield* reportEnding(runState)
}

/** Ends the run as its users see it. */
function announce(runState: RunState, status: EndedStatus): void {
  const { run } = runState
  run.status = status
  run.endedAt = NOW
  runState.changes.ending = status
  if (run.state.ticketed) runState.changes.runLimitEntries.push({ stage: 'ended', keys: {} })
  run.state.ticketed = undefined
  const details = {
    completed: undefined,
    failed: { error: run.error?.message, code: run.error?.code, stepName: run.error?.stepName },
    canceled: { reason: run.cancelReason ?? undefined },
  }
  runState.record(`run_${status}`, undefined, details[status])
}

/** Derives the status of a run that has not ended. */
export function refreshStatus({ run }: RunState): void {
  const { paused, phase, active, aborting } = run.state
  if (hasEnded(run.status)) return
  if (paused) run.status = 'paused'
  else if (phase === 'pending') run.status = 'pending'
  else run.status = active > 0 || (phase === 'settling' && aborting > 0) ? 'running' : 'waiting'
}
