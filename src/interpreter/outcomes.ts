// Applies what a worker reports about a step that it has claimed: logs, progress, and at last the attempt's outcome.
// A report counts only while its claim is the current one. The outcome decides whether the step completes, fails,
// goes straight back to the workers, or waits for a backoff. Only a failure spends one of the step's attempts:
// crashes and interruptions have limits of their own.
import { DEFAULT_MAX_BACKOFF_MS } from '../base/duration.js'
import { StepFailure } from '../base/errors.js'
import { newId } from '../base/ids.js'
import { Json } from '../base/json.js'
import { allSteps } from '../definition/walk.js'
import type { StepProgress } from '../types/records.js'
import type { RetryPolicy } from '../types/workflows.js'
import { cancelOnAnySignal, heedsCancelOn } from './cancel-on.js'
import { unlessCommitted } from './committed-result.js'
import { expire } from './expiry.js'
import { isBody } from './functions/calls.js'
import type { Move } from './kind.js'
import { definitionOf } from './lists.js'
import { type Holder, type LogEntry, NOW, type Outcome, type Step } from './model.js'
import type { Flow } from './needs.js'
import { isInEarlierFinally, timerKey } from './paths.js'
import { cleanUpOnceQuiet } from './phases.js'
import { takeRetryAfter } from './retry-after.js'
import type { RunState } from './run-state.js'
import { dequeue, enqueue, markEnded, markSkipped, noteStart, stop } from './step-changes.js'
import { OPEN_DYNAMIC } from './steps/action.js'
import { isAnswer, resultOf } from './steps/child.js'
import { resumeAfterChildren } from './stopped-children.js'
import type { Message, StepError } from './stored.js'
import { isTooNew, leaveStep } from './too-new.js'
import { act, keep, markCompleted } from './walk.js'

const DEFAULT_JITTER = 0.2
/**
 * A step fails after this many worker crashes. After two it is quarantined: it runs with no other handler beside it,
 * so that it is not blamed for another handler's crash.
 */
const MAX_CRASHES = 5
/** A step fails once it has been interrupted this often while the database was otherwise well. */
const MAX_INTERRUPTIONS = 10
/** The backoff between interrupted attempts. Up to `MAX_INTERRUPTIONS`, the waits add up to about nine seconds. */
const INTERRUPTION_BACKOFF = { firstMs: 100, mostMs: 2000 }

/** What a worker has to say of a step that it holds. Without `outcome`, the handler is still running. */
export interface Report {
  path: string
  holder: Holder
  logs?: LogEntry[]
  progress?: StepProgress
  outcome?: Outcome
  /** The keys that the worker computed for the action's limits. */
  stepLimits?: string[]
}

function backoffMs(policy: RetryPolicy<number>, failedAttempt: number, chance: number): number {
  const { backoff = 'exponential', maxBackoffMs = DEFAULT_MAX_BACKOFF_MS, jitter = DEFAULT_JITTER } = policy
  const factor = { exponential: 2 ** (failedAttempt - 1), linear: failedAttempt, fixed: 1 }[backoff]
  return Math.ceil(Math.min(policy.backoffMs * factor, maxBackoffMs) * (1 + jitter * chance))
}

export function isHeldBy({ task }: Step, { workerId, fence }: Holder): boolean {
  return task?.holder?.workerId === workerId && task.holder.fence === fence
}

export function neverRan(outcome: Outcome | undefined): boolean {
  return outcome?.kind === 'withheld' || (outcome?.kind === 'released' && outcome.notStarted === true)
}

export function takeNotes(
  runState: RunState,
  step: Step,
  { logs = [], progress }: Pick<Report, 'logs' | 'progress'>,
): void {
  for (const log of logs) runState.changes.logs.push({ step, ...log })
  if (!progress) return
  step.state.progress = Json.of(progress).copy()
  runState.record('step_progress', step, { ...progress })
  runState.touch(step)
}

/** Returns false, and changes nothing, when the worker no longer holds the step. */
export function* report(
  runState: RunState,
  { path, holder, logs, progress, outcome: reported, stepLimits }: Report,
): Flow<boolean> {
  const step = yield* runState.find(path)
  if (!step || !isHeldBy(step, holder)) return false
  if (isTooNew(runState.version)) {
    // This process is too old for the workflow, so it can only hand back a claim that it has released. Every other
    // outcome, a crash or an abort included, is left for a newer worker to decide.
    const canLeave = reported?.kind === 'released' && !step.state.abort
    if (canLeave) leaveStep(runState, step)
    return canLeave
  }
  const started = step.task?.startedAt !== undefined
  if (!neverRan(reported)) noteStart(runState, step)
  takeNotes(runState, step, { logs, progress })
  if (!reported) return true
  const outcome = yield* unlessCommitted(runState, step, reported)
  // Search for a `cancelOn` signal only when the run's last active step ends, or when a step is handed back to run
  // again. A wide `foreach` would otherwise search once for each item.
  if (heedsCancelOn(runState) && (runState.run.state.active === 1 || outcome.kind === 'released')) {
    yield* cancelOnAnySignal(runState)
    // A signal canceled the run, and that skipped this step because it had not started.
    if (!step.task) return true
  }
  const { abort } = step.state
  const succeeded = outcome.kind === 'succeeded' || outcome.kind === 'answered'
  // `gates` is the stored name of the step's limit keys, which its later attempts use again.
  if (stepLimits?.length) step.state.gates = succeeded ? undefined : stepLimits
  dequeue(runState, step)
  if (outcome.kind === 'released' && outcome.isExpired) yield* expire(runState)
  if (abort === 'stopped') yield* endAborted(runState, step, outcome)
  else if ((abort === 'revived' && !succeeded) || (outcome.kind === 'lost' && !started))
    enqueue(runState, step)
  else yield* act(runState, step, () => moveAfter(runState, step, outcome))
  return true
}

/**
 * Ends a step that was stopped while its handler or its child run was still going. No step follows it. If it
 * succeeded all the same, it is recorded as completed, so that a rollback undoes it and a retry does not repeat it.
 */
export function* endAborted(runState: RunState, step: Step, outcome: Outcome): Flow {
  // The calls that a function's body was running have no worker any more.
  if (isBody(runState, step)) yield* stop(runState, step)
  if (outcome.kind === 'succeeded' || outcome.kind === 'answered') {
    noteSuccess(runState, step, outcome)
    try {
      if (outcome.kind === 'succeeded' && outcome.data) yield* keep(runState, step, outcome.data)
    } catch (error) {
      // A result too large for the context is dropped, but the effect happened and may need undoing.
      if (!(error instanceof StepFailure)) throw error
    }
    step.state.settled = !step.state.steps
    markCompleted(runState, step)
  } else if (isBody(runState, step) && step.error) {
    markEnded(runState, step, 'failed', {
      error: step.error.message,
      code: step.error.code,
      attempt: step.attempt,
    })
  } else {
    markSkipped(runState, step, 'stopped')
  }
  yield* cleanUpOnceQuiet(runState)
}

/** Ends a stopped `workflow` step when its child run reports. If the child completed all the same, so does the step. */
export function* endStoppedChild(runState: RunState, step: Step, message: Message): Flow {
  if (!isAnswer(step, message)) return
  const succeeded = message.type === 'childStarted' || message.status === 'completed'
  dequeue(runState, step)
  yield* endAborted(
    runState,
    step,
    succeeded ? { kind: 'succeeded', data: resultOf(message) } : { kind: 'released' },
  )
  yield* resumeAfterChildren(runState)
}

function noteSuccess(
  runState: RunState,
  step: Step,
  outcome: Outcome & { kind: 'succeeded' | 'answered' },
): void {
  const { state } = step
  const { run } = runState
  // A retry takes back what `finally` streamed, even from a step that was still running then.
  state.writer = isInEarlierFinally(step.path, run.state.retries) ? undefined : outcome.writer
  if (outcome.kind === 'answered') {
    state.passed = outcome.passed
  } else if (outcome.steps?.length) {
    // `Json.of` puts the keys in the database's order, so the steps are the same now as when they are read back.
    state.steps = Json.of(outcome.steps).copy()
    state.returnedAt = ++run.state.endings
    for (const returned of allSteps({ steps: outcome.steps })) {
      if (returned.compensate) run.state.dynamicUndo = true
      if (returned.type === 'wait' && returned.signal) run.state.dynamicWait = true
    }
  } else if (state.cacheKey !== undefined && !run.isReplay) {
    const definition = definitionOf(runState, step)
    const ttlMs = (definition.type === 'action' && definition.cache?.ttlMs) || 0
    runState.changes.cache.set(state.cacheKey, { result: outcome.data ?? null, ttlMs })
  }
}

export function* moveAfter(runState: RunState, step: Step, outcome: Outcome): Flow<Move> {
  const { state } = step
  switch (outcome.kind) {
    case 'answered':
      noteSuccess(runState, step, outcome)
      return { to: 'complete' }
    case 'succeeded':
      if (outcome.data) yield* keep(runState, step, outcome.data)
      noteSuccess(runState, step, outcome)
      return state.steps ? OPEN_DYNAMIC : { to: 'complete' }
    case 'withheld':
      return { to: 'skip', reason: 'replayUnsafe' }
    case 'released':
      return { to: 'work' }
    case 'interrupted':
      return afterInterruption(runState, step, outcome)
    case 'lost':
      state.crashes = (state.crashes ?? 0) + 1
      if (state.crashes < MAX_CRASHES) return { to: 'work' }
      throw new StepFailure(
        'WORKER_LOST',
        `Its worker died or froze ${MAX_CRASHES} times, the last three with nothing else running. Look for an exit, a blocked event loop or exhausted memory in its handler.`,
      )
    case 'postponed':
      return postpone(runState, step, takeRetryAfter(step, outcome.ms), outcome.message)
    case 'failed':
      return afterFailure(runState, step, outcome)
  }
}

/**
 * Runs an interrupted attempt again. The first repeat is immediate, since one lost connection says nothing about the
 * step. Later repeats back off.
 */
function afterInterruption(
  runState: RunState,
  step: Step,
  { reason, isIsolated }: Outcome & { kind: 'interrupted' },
): Move {
  const { crashes, interruptions: before = { all: 0, isolated: 0 } } = step.state
  const interruptions = { all: before.all + 1, isolated: before.isolated + Number(isIsolated) }
  if (interruptions.isolated >= MAX_INTERRUPTIONS) {
    throw new StepFailure(
      'HANDLER_FAILED',
      `The step was interrupted ${MAX_INTERRUPTIONS} times while the database was otherwise well, the last time by: ${reason}. Look for what ends its connection or transaction, then retry the run.`,
    )
  }
  const message = `The attempt was interrupted, and runs again: ${reason}`
  runState.changes.logs.push({ step, id: newId('log'), level: 'warn', message, at: NOW })
  const { firstMs, mostMs } = INTERRUPTION_BACKOFF
  const move: Move =
    before.all === 0
      ? { to: 'work' }
      : postpone(runState, step, Math.min(firstMs * 2 ** (before.all - 1), mostMs), message)
  // `postpone` clears these counts for a new attempt. This is still the same attempt, so put them back.
  Object.assign(step.state, { crashes, interruptions })
  return move
}

function afterFailure(
  runState: RunState,
  step: Step,
  { error, retryable, chance }: Outcome & { kind: 'failed' },
): Move {
  const { retryPolicy } = definitionOf(runState, step)
  if (!retryable || !retryPolicy || step.attempt >= retryPolicy.maxAttempts) {
    return { to: 'fail', error: { ...error, stepName: step.name } }
  }
  const move = postpone(runState, step, backoffMs(retryPolicy, step.attempt, chance), error.message, error)
  step.attempt++
  step.state.shortWaits = undefined
  return move
}

/** Takes the step off the workers for `delayMs`, after which a message enqueues it again. */
function postpone(runState: RunState, step: Step, delayMs: number, message: string, error?: StepError): Move {
  runState.record(
    'step_retrying',
    step,
    { error: message, code: error?.code, attempt: step.attempt, delayMs },
    { errorDetails: error?.details },
  )
  step.status = 'scheduled'
  step.scheduledFor = { afterMs: delayMs }
  step.error = error ?? step.error
  step.state.crashes = undefined
  step.state.interruptions = undefined
  runState.schedule(
    timerKey(step),
    { type: 'enqueue', path: step.path, queue: definitionOf(runState, step).queue },
    step.scheduledFor,
  )
  return { to: 'stay' }
}

/** Fails a step that has waited too long for a worker with its handler. */
export function* abandon(runState: RunState, path: string, message: string): Flow {
  const step = (yield* runState.live()).find((live) => live.path === path)
  if (!step?.task || step.task.holder) return
  if (isTooNew(runState.version)) return leaveStep(runState, step)
  dequeue(runState, step)
  yield* act(runState, step, () => ({
    to: 'fail',
    error: { code: 'HANDLER_MISSING', message, stepName: step.name },
  }))
}
