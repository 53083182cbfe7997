// The basic changes to a step: adding it, handing it to the workers, taking it back, ending it and stopping it. These
// functions keep the run's counts of `active` and `aborting` steps right. `walk.ts` decides which step comes next.
import { isFunction } from '../definition/function-shape.js'
import type { ErrorDetails, SkipReason } from '../types/records.js'
import type { StoredStep } from '../types/workflows.js'
import { guardedHandler } from './changes.js'
import { committedKey, fromCommitted } from './committed-result.js'
import { isInline } from './functions/calls.js'
import { definitionOf, stepContextOf } from './lists.js'
import { NOW, type Step } from './model.js'
import { ask, type Flow } from './needs.js'
import { BODY_PATH, timerKey } from './paths.js'
import type { RunState } from './run-state.js'
import { kindOf } from './steps/index.js'
import { precedesCleanUp, stoppedCalls } from './stopped-children.js'

/** After this many worker crashes a step runs with no other handler beside it, so that a further crash is its own. */
const CRASHES_BEFORE_QUARANTINE = 2

/** The fields of a step that has not begun. */
export function unbegun(): Pick<Step, 'status' | 'attempt' | 'error' | 'startedAt' | 'completedAt'> {
  return { status: 'pending', attempt: 1, error: null, startedAt: null, completedAt: null }
}

export function addStep(
  runState: RunState,
  parent: Step | undefined,
  path: string,
  { name, type }: Pick<StoredStep, 'name' | 'type'>,
): Step {
  const step: Step = {
    path,
    seq: ++runState.run.state.steps,
    parentSeq: parent?.seq ?? null,
    name,
    type,
    ...unbegun(),
    input: null,
    result: null,
    inContext: false,
    ordinal: 0,
    state: {},
    createdAt: NOW,
    scheduledFor: null,
    task: null,
  }
  runState.add(step)
  return step
}

/**
 * Offers the step to the workers. A message does that later if the run is paused, or if the step must first begin again.
 * In an expired run it stays unoffered.
 */
export function enqueue(runState: RunState, step: Step): void {
  step.status = 'pending'
  runState.touch(step)
  if (runState.run.state.expired && runState.run.state.phase === 'main') return
  if (isInline(step)) wakeBody(runState)
  else offer(runState, step)
}

function offer(runState: RunState, step: Step): void {
  if (runState.run.state.paused || step.state.outdated) {
    runState.schedule(timerKey(step), { type: 'enqueue', path: step.path }, NOW)
    return
  }
  const definition = definitionOf(runState, step)
  const name = ('handler' in definition && definition.handler) || definition.name
  const handler = `${step.type}:${name}`
  const isInFunction = step.parentSeq !== null && isFunction(runState.version.spec)
  step.task = {}
  runState.run.state.active++
  runState.changes.tasks.set(step.path, {
    queue: definition.queue ?? 'default',
    handler: isInFunction ? guardedHandler(handler) : handler,
    quarantined: (step.state.crashes ?? 0) >= CRASHES_BEFORE_QUARANTINE,
  })
}

/**
 * Enqueues a function's body if it was set aside. One that is queued, running or backing off will see the news itself.
 * An expired run's body is woken too: it starts no step, but may have nothing left to do but return.
 */
export function wakeBody(runState: RunState): void {
  const body = runState.step(BODY_PATH)
  if (body.status !== 'scheduled' || body.scheduledFor !== null) return
  body.status = 'pending'
  runState.touch(body)
  offer(runState, body)
}

/** Takes the step from the workers, or gives up waiting for its stopped child. A claim on it is void from the commit on. */
export function dequeue(runState: RunState, step: Step): void {
  if (!step.task && !step.state.abort) return
  runState.run.state[step.state.abort === 'stopped' ? 'aborting' : 'active']--
  if (step.task) runState.changes.tasks.set(step.path, null)
  step.task = null
  step.state.abort = undefined
  runState.touch(step)
}

/**
 * Records that a step's handler has started. A worker's claim writes only the task's row, so the step's row and the
 * timeline catch up in the next transition that touches the step.
 */
export function noteStart(runState: RunState, step: Step, startedAt = step.task?.startedAt): void {
  if (startedAt === undefined || step.status === 'running') return
  step.status = 'running'
  step.startedAt ??= startedAt
  runState.record('step_started', step, { attempt: step.attempt }, { at: startedAt })
  runState.touch(step)
}

export function markEnded(
  runState: RunState,
  step: Step,
  status: 'completed' | 'failed' | 'skipped',
  detail?: Record<string, unknown>,
  errorDetails?: ErrorDetails,
): void {
  step.status = status
  step.completedAt = NOW
  step.ordinal = ++runState.run.state.endings
  runState.record(`step_${status}`, step, detail, { errorDetails })
  runState.touch(step)
  runState.changes.ended.push(step)
}

export function markSkipped(runState: RunState, step: Step, reason: SkipReason): void {
  step.state.skipReason = reason
  markEnded(runState, step, 'skipped')
}

/** Gives up the timer and whatever else a step waited for. */
export function release(runState: RunState, step: Step, stopped: boolean): void {
  if (step.status === 'scheduled' && step.scheduledFor !== null) runState.unschedule(timerKey(step))
  kindOf(step.type).release?.(stepContextOf(runState, step), stopped)
}

/** The child runs whose endings are waited for when these steps are stopped, because some clean-up may follow them. */
function* awaitedChildren(runState: RunState, steps: Step[]): Flow<Set<string | undefined>> {
  const callers = steps.filter(({ type, status }) => type === 'workflow' && status === 'scheduled')
  if (callers.length === 0 || !precedesCleanUp(runState)) return new Set()
  const ids = callers.flatMap((step) => {
    const definition = definitionOf(runState, step)
    // A detached step has only its own compensation to wait for, in case its child has started.
    const isDetached = definition.type === 'workflow' && definition.detach
    return isDetached && !definition.compensate ? [] : (step.state.child?.runId ?? [])
  })
  // A child whose row has been deleted would never answer. One that this transition made has no row yet.
  const missing = new Set(yield* ask('missingRuns', ids))
  for (const child of runState.changes.children) missing.delete(child.runState.run.id)
  return new Set(ids.filter((id) => !missing.has(id)))
}

/**
 * Stops one step. If its handler has started, or its child run must be waited for, the step is only marked as
 * aborted, and ends when that reports back. Any other step ends here.
 */
function stopStep(runState: RunState, step: Step, awaitsChild: boolean): void {
  noteStart(runState, step)
  const { state } = step
  if (awaitsChild || step.task?.startedAt !== undefined) {
    if (state.abort === 'stopped') return
    state.abort = 'stopped'
    runState.run.state.aborting++
    runState.touch(step)
    if (step.task) {
      runState.run.state.active--
      runState.changes.tasks.set(step.path, 'abort')
    } else release(runState, step, true)
  } else if (state.fallingBack) {
    state.fallingBack = undefined
    runState.touch(step)
  } else {
    if (step.status === 'pending' && !step.task) runState.unschedule(timerKey(step))
    dequeue(runState, step)
    release(runState, step, true)
    // An action whose handler succeeded has had its effect, though the steps that it returned did not finish.
    if (state.steps) markEnded(runState, step, 'completed')
    else markSkipped(runState, step, 'stopped')
  }
}

/**
 * Completes the inline calls among these whose workers died after the application's transaction had committed, so
 * that a rollback undoes them.
 */
function* completeCommitted(runState: RunState, steps: Step[]): Flow<Set<Step>> {
  const completed = new Set<Step>()
  const orphans = steps.filter((step) => isInline(step) && step.status === 'running')
  yield* runState.readValues(orphans.map(committedKey))
  for (const step of orphans) {
    const value = yield* runState.value(committedKey(step))
    if (!value) continue
    const { data, writer } = fromCommitted(value)
    step.result = data ?? null
    step.state.writer = writer
    step.state.settled = true
    markEnded(runState, step, 'completed')
    completed.add(step)
  }
  return completed
}

/** Stops these unfinished steps, the latest first. */
export function* stopSteps(runState: RunState, steps: Step[]): Flow {
  const awaited = yield* awaitedChildren(runState, steps)
  const committed = yield* completeCommitted(runState, steps)
  for (const step of steps.toReversed())
    if (!committed.has(step)) stopStep(runState, step, awaited.has(step.state.child?.runId))
}

/** Whether a function's body is running this call now. It will report how the call ends, as an aborted handler does. */
export function isRunningInline(runState: RunState, step: Step): boolean {
  return isInline(step) && step.status === 'running' && runState.step(BODY_PATH).task?.startedAt !== undefined
}

/** Skips the unfinished steps below `parent`, or in the whole run, and aborts the handlers that are running. */
export function* stop(runState: RunState, parent?: Step): Flow {
  runState.dropContinuations(parent)
  const live = yield* runState.live(parent)
  yield* stopSteps(
    runState,
    live.filter((step) => !isRunningInline(runState, step)),
  )
}

/**
 * Sends another `cancel` to the child runs that were stopped earlier and have not ended, so that `cancelRun` reaches
 * any that has not acted on the first.
 */
export function* stopChildrenAgain(runState: RunState): Flow {
  for (const step of yield* stoppedCalls(runState)) release(runState, step, true)
}
