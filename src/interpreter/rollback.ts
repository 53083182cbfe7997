// Orders the compensations of a run that has failed or been canceled. When the rollback begins, the paths of the
// steps to undo are stored as values of the run, in the order in which the steps took effect. `state.undoLeft` then
// counts down through them, and `phases.ts` runs one compensation at a time.
import { Json } from '../base/json.js'
import { allSteps } from '../definition/walk.js'
import { definitionOf } from './lists.js'
import type { Step } from './model.js'
import type { Flow } from './needs.js'
import { isCleanUp } from './paths.js'
import type { RunState } from './run-state.js'

function undoKey(position: number): string {
  return `undo:${position}`
}

/** Whether any step of the run could have a compensation. */
export function mayRollBack({ run, version }: RunState): boolean {
  if (run.state.dynamicUndo) return true
  for (const step of allSteps(version.spec)) if (step.compensate !== undefined) return true
  return false
}

export function hadEffect({ path, status, state }: Step): boolean {
  return !state.void && !isCleanUp(path) && (status === 'completed' || state.steps !== undefined)
}

/** Stores the order once, so that each compensation finds the next without reading the whole run again. */
export function* beginRollback(runState: RunState): Flow {
  runState.run.state.undoLeft = 0
  if (!mayRollBack(runState)) return
  const outline = yield* runState.outline()
  const undoable = (yield* outline.all())
    .filter((step) => hadEffect(step) && definitionOf(outline, step).compensate !== undefined)
    .sort((a, b) => effectOrder(a) - effectOrder(b))
  for (const [position, step] of undoable.entries()) runState.setValue(undoKey(position), Json.of(step.path))
  runState.run.state.undoLeft = undoable.length
}

/** An action that returned steps had its effect before theirs, though it ends after them. */
function effectOrder(step: Step): number {
  return step.state.returnedAt ?? step.ordinal
}

export function* nextToUndo(runState: RunState): Flow<Step | undefined> {
  const { state } = runState.run
  if (!state.undoLeft) return undefined
  const key = undoKey(--state.undoLeft)
  const path = (yield* runState.value(key))?.shared as string
  runState.setValue(key, null)
  return yield* runState.find(path)
}

export function noteUndone(runState: RunState, step: Step): void {
  const { cacheKey } = step.state
  step.state.undone = true
  runState.touch(step)
  if (cacheKey !== undefined && !runState.run.isReplay) runState.changes.cache.set(cacheKey, null)
}
