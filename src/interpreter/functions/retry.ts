// What a retry means for a function's calls. It only takes their outcomes away. The body is then executed again, and
// opens each call that it makes and that has none.
import { MillraceError, quote } from '../../base/errors.js'
import { BODY_NAME } from '../../definition/function-shape.js'
import type { Step } from '../model.js'
import type { Flow } from '../needs.js'
import { BODY_PATH } from '../paths.js'
import type { RunState } from '../run-state.js'
import { dequeue, markSkipped } from '../step-changes.js'
import type { StoredCall } from '../stored.js'
import { callPath } from './call-paths.js'
import { hasOutcome, isInline, isOpen, orderOf, positionOf } from './calls.js'

/** The position of the first call of this name, from which a retry with `fromStep` forgets. */
export function* firstCallNamed(runState: RunState, name: string): Flow<number> {
  const step = yield* runState.find(name === BODY_NAME ? BODY_PATH : callPath(name, 0))
  if (step) return positionOf(step)
  throw new MillraceError(
    'NOT_FOUND',
    `Run ${runState.run.id} has called no step ${quote(name)}. getRunSteps lists its steps.`,
  )
}

/**
 * A body that was stopped may still be running steps, some of them not yet recorded. A retry that forgets calls takes its
 * claim away, so that none of those is recorded afterwards.
 */
export function abandonBody(runState: RunState, steps: Step[]): void {
  const body = runState.peek(BODY_PATH)
  if (!body?.task) return
  dequeue(runState, body)
  for (const step of steps) if (isInline(step) && isOpen(step)) markSkipped(runState, step, 'stopped')
}

/**
 * Sets aside the failure that ended the body, and each after which the body made no further call. The calls that stay
 * are those with a position below `from`.
 */
export function forgetFailures(runState: RunState, steps: Step[], from: number): void {
  const body = runState.peek(BODY_PATH)
  if (!body) return
  const kept = steps.filter((step) => step.state.call && positionOf(step) < from)
  const lastFollowed = kept.reduce((last, { state }) => Math.max(last, state.call?.after ?? 0), 0)
  const culprit = kept.find(({ path }) => path === body.state.culprit)
  for (const step of kept) {
    const { state } = step
    if (culprit && state.call && state.call.after >= culprit.ordinal) {
      state.call.isDetour = true
      runState.touch(step)
    }
    if (step.status !== 'failed' || !hasOutcome(step)) continue
    if (step !== culprit && step.ordinal <= lastFollowed) continue
    state.settled = undefined
    runState.touch(step)
  }
  const patches = body.state.patches?.filter((patch) => patch.steps < from)
  Object.assign(body.state, { settled: undefined, culprit: undefined, patches })
  runState.touch(body)
}

/**
 * Drops the result of a call that is to run afresh, and gives what stays of it. One that was compensated keeps its
 * place in the order, so that the calls which followed it find their recorded outcomes as before.
 */
export function callAfresh({ run }: RunState, step: Step, keepsPlace: boolean): StoredCall | undefined {
  const { call } = step.state
  if (!call) return undefined
  run.state.callBytes = (run.state.callBytes ?? 0) - (step.result?.bytes ?? 0)
  step.result = null
  return { kind: call.kind, after: 0, position: call.position, place: keepsPlace ? orderOf(step) : undefined }
}
