// Works out which steps an unfinished run may still run, and which it may still undo. A step counts if any course of
// events could lead to it, short of a retry of the run. Of a function, only the calls that it has made are known.
import { allSteps, childLists } from '../definition/walk.js'
import type { StoredStep } from '../types/workflows.js'
import { isInline } from './functions/calls.js'
import { definitionOf, listOf } from './lists.js'
import type { Step } from './model.js'
import type { Flow } from './needs.js'
import { isCleanUp, MAIN_SEQUENCE, placeOf, SEQUENCE } from './paths.js'
import { hadEffect } from './rollback.js'
import { isLive, type RunState } from './run-state.js'

/** The lists inside an open step that it may still enter from their beginning. */
function listsToEnter(runState: RunState, step: Step): StoredStep[][] {
  const { lanes: statuses, fallingBack, total, opened, steps: returned } = step.state
  const definition = definitionOf(runState, step)
  if (fallingBack) return []
  const fallback = definition.fallback ?? []
  if (step.status === 'pending') return [...childLists(definition), returned ?? []]
  if (step.type === 'switch' || (step.type === 'foreach' && opened === total)) return [fallback]
  if (!statuses) return childLists(definition)
  const kind = step.type === 'graph' ? SEQUENCE.node : SEQUENCE.branch
  const idle = [...statuses.keys()].filter((number) => statuses[number] === 'idle')
  return [...idle.map((number) => listOf(runState, step, { kind, number })), fallback]
}

export function* stillToRun(runState: RunState): Flow<{ toRun: StoredStep[]; toUndo: StoredStep[] }> {
  const outline = yield* runState.outline()
  const steps = yield* outline.all()
  const { phase } = runState.run.state
  const open = steps.filter((step) => isLive(step) && step.state.abort !== 'stopped')
  const lists = open.flatMap((step) => {
    const { sequence, index } = placeOf(step.path)
    return [listOf(outline, outline.parent(step), sequence).slice(index + 1), ...listsToEnter(outline, step)]
  })
  if (phase === 'pending') lists.push(listOf(outline, undefined, MAIN_SEQUENCE))
  const ahead = [...allSteps({ steps: lists.flat() })]
  const last = phase === 'finally' ? [] : [...allSteps({ steps: runState.version.spec.finally ?? [] })]
  const awaitingHandlers = open.filter(
    (step) => !step.state.steps && !step.state.fallingBack && !isInline(step),
  )
  const undoable = steps.filter(
    (step) => (hadEffect(step) && !step.state.undone) || (isLive(step) && !isCleanUp(step.path)),
  )
  return {
    toRun: [...awaitingHandlers.map((step) => definitionOf(outline, step)), ...ahead, ...last],
    toUndo: phase === 'finally' ? [] : [...undoable.map((step) => definitionOf(outline, step)), ...ahead],
  }
}
