// A `workflow` step starts a child run, and sleeps until the child reports its ending. The child is stored in the
// same commit as the step. From then on the two runs talk only by messages, so that no transition needs the locks of
// both. The child's side is in `../caller.ts`.
import { describeType, quote, StepFailure } from '../../base/errors.js'
import { digest, newId } from '../../base/ids.js'
import { canonicalJson, Json } from '../../base/json.js'
import { isRecord } from '../../base/shapes.js'
import { isFunction } from '../../definition/function-shape.js'
import { newRun } from '../create.js'
import { earliestDeadline, expiryOf } from '../deadline.js'
import { notePartial } from '../dry-run.js'
import { type Move, STAY, type StepContext, type StepKind } from '../kind.js'
import { maySkip } from '../limit-keys.js'
import { NOW, type Signal, type Step } from '../model.js'
import { ask, type Flow } from '../needs.js'
import { BODY_PATH } from '../paths.js'
import type { RunState } from '../run-state.js'
import { refuseDeadlock } from '../self-calls.js'
import { precedesCleanUp } from '../stopped-children.js'
import type { Message } from '../stored.js'

/** Whether the message is from the step's present child, and answers its latest call. */
export function isAnswer(
  { state: { child: started } }: Step,
  message: Message,
): message is Message & { type: 'childStarted' | 'childEnded' } {
  return 'runId' in message && message.runId === started?.runId && message.call === started.call
}

/** The child that an ending is about. 0.1.0 names the run that ended, which after a restart is not the one that was started. */
export function* childNamedBy(
  runState: RunState,
  { path, runId }: Message & { type: 'childEnded' },
): Flow<string> {
  const started = runState.step(path).state.child
  if (!started?.isFunction || started.runId === runId) return runId
  return (yield* ask('otherRun', { runId, path: BODY_PATH }))?.run.firstRunId ?? runId
}

/**
 * A worker of 0.1.0 must not deliver these to a function. It would take a run that has restarted for one that has
 * completed, and retry one without regard to its calls. It fails on a `path` of null, and leaves the message to a newer one.
 */
function tellChild(runState: RunState, step: Step, message: Message & { type: 'cancel' | 'revive' }): void {
  const started = step.state.child
  if (started) runState.send(started.runId, started.isFunction ? { ...message, path: null } : message)
}

export function resultOf({ runId, output }: { runId: string; output?: unknown }): Json {
  return Json.of({ runId, output })
}

function* startChild({ runState, step, definition }: StepContext<'workflow'>, payload: Json): Flow<RunState> {
  const { run, limits } = runState
  const version = yield* ask(runState.version.isAutomation ? 'automation' : 'workflow', definition.workflow)
  if (!version?.isEnabled) {
    const state = version ? 'is disabled' : 'does not exist for this tenant'
    throw new StepFailure('CHILD_FAILED', `The workflow ${quote(definition.workflow)} ${state}.`)
  }
  if (run.state.depth >= limits.chainDepth) {
    throw new StepFailure(
      'LIMIT_EXCEEDED',
      `This run is the last of ${limits.chainDepth} started one by another. Check for a workflow that starts itself, or raise limits.chainDepth.`,
    )
  }
  if (!isRecord(payload.shared)) {
    throw new StepFailure(
      'INVALID_INPUT',
      `input: a child's payload must be an object, not ${describeType(payload.shared)}.`,
    )
  }
  const { resourceType, resourceId, environment, createdAt } = runState.signal
  const signal: Signal = {
    id: newId('trg'),
    tenantId: run.tenantId,
    source: 'workflow',
    type: version.spec.triggerType ?? 'millrace.start',
    resourceType,
    resourceId,
    environment,
    payload: payload as Signal['payload'],
    createdAt,
    // A child that is waited for does the run's own work, unless that is clean-up.
    expiresAt: definition.detach || run.state.phase !== 'main' ? undefined : expiryOf(runState),
  }
  if (!definition.detach) yield* refuseDeadlock({ runState, step }, version, signal)
  const { depth, replay, quiet, trace } = run.state
  const child = newRun(version, signal, limits, {
    depth: depth + 1,
    replay,
    quiet,
    trace,
    priority: run.priority,
  })
  child.run.parentRunId = run.id
  const caller = { path: step.path, call: 0 }
  if (!definition.detach) {
    const deadline = earliestDeadline(runState, step.path)
    child.run.state.caller = {
      ...caller,
      cleansUp: precedesCleanUp(runState) || undefined,
      deadline: Number.isFinite(deadline) ? deadline : null,
    }
  } else if (maySkip(version)) {
    child.run.state.caller = { ...caller, detached: true }
  }
  child.schedule('start', { type: 'start' }, NOW)
  runState.changes.children.push({ signal, runState: child })
  return child
}

export const child: StepKind<'workflow'> = {
  *begin(stepContext): Flow<Move> {
    const { runState, step } = stepContext
    const { state } = step
    notePartial(runState, step)
    const payload = step.input ?? Json.of({})
    // The digest is of canonical JSON, since the database does not keep the order of keys.
    const payloadDigest = digest(canonicalJson(payload.shared))
    // A retry goes on with the same child, so that the steps which the child completed do not run again. If a
    // rollback has changed the payload, a new child is started, since the old payload came from results that were
    // undone.
    if (state.child && (!state.child.inDoubt || state.child.payload === payloadDigest)) {
      state.child.inDoubt = undefined
      tellChild(runState, step, { type: 'revive', call: ++state.child.call })
      return { to: 'sleep' }
    }
    const { run, version } = yield* startChild(stepContext, payload)
    state.child = {
      runId: run.id,
      call: 0,
      payload: payloadDigest,
      isFunction: isFunction(version.spec) || undefined,
    }
    return run.state.caller ? { to: 'sleep' } : { to: 'complete', result: resultOf({ runId: run.id }) }
  },

  woken({ runState, step }, message) {
    if (!isAnswer(step, message)) return STAY
    if (message.type === 'childStarted' || message.status === 'completed')
      return { to: 'complete', result: resultOf(message) }
    if (message.status === 'canceled' && runState.run.state.expired && runState.run.state.phase === 'main') {
      // The child has expired with this run, which is about to be canceled and must not fail.
      step.status = 'pending'
      return STAY
    }
    const ending = message.status === 'failed' ? 'failed' : 'was canceled'
    throw new StepFailure(
      message.refused ? 'LIMIT_EXCEEDED' : 'CHILD_FAILED',
      `The child run ${message.runId} ${ending}${message.error ? `: ${message.error}` : '.'}`,
    )
  },

  release({ runState, step }, stopped) {
    if (!stopped || !step.state.child) return
    const reason = `Its parent run ${runState.run.id} stopped it.`
    tellChild(runState, step, { type: 'cancel', reason, cleansUp: precedesCleanUp(runState) || undefined })
  },
}
