// Finds the definition of a run's step. A step's row does not hold its definition: the step's path is followed down
// through the workflow, through the steps that an action returned, or through an upgraded run's layouts.
// A function's call is the exception, and has its definition in its own state.
import { descriptionOf } from '../definition/step-types.js'
import type { StepType, StoredStep } from '../types/workflows.js'
import { isBody } from './functions/calls.js'
import type { StepContext } from './kind.js'
import { layoutAt, stepsIn } from './layouts.js'
import type { Step } from './model.js'
import type { RunView } from './needs.js'
import { placeOf, SEQUENCE, type Sequence } from './paths.js'
import type { RunState } from './run-state.js'

/** A compensation is an action that runs as a child of the step that it undoes. */
function compensationOf({ name, compensate, config, timeoutMs, retryPolicy, queue }: StoredStep): StoredStep {
  return {
    type: 'action',
    name: `${name}:compensate`,
    handler: compensate,
    config,
    timeoutMs,
    retryPolicy,
    queue,
  }
}

/** The definitions of the steps in one sequence of a step, or of the run. */
export function listOf(runState: RunView, parent: Step | undefined, sequence: Sequence): StoredStep[] {
  const layout = layoutAt((parent ?? runState.run).state.layouts, sequence)
  if (layout) return stepsIn(layout, runState.version)
  const { spec } = runState.version
  if (!parent) return sequence.kind === SEQUENCE.finally ? (spec.finally ?? []) : spec.steps
  const definition = definitionOf(runState, parent)
  if (sequence.kind === SEQUENCE.fallback) return definition.fallback ?? []
  if (sequence.kind === SEQUENCE.undo) return [compensationOf(definition)]
  if (sequence.kind === SEQUENCE.dynamic) return parent.state.steps ?? []
  return descriptionOf(definition.type)?.listAt?.(definition, sequence.number, parent.state.route) ?? []
}

function ownDefinitionOf(runState: RunView, step: Step): StoredStep {
  const { name, type, path, state } = step
  if (state.call) return { ...state.call.fields, name, type } as StoredStep
  const { sequence, index } = placeOf(path)
  const definition = listOf(runState, runState.parent(step), sequence)[index]
  if (!definition) throw new Error(`The workflow of run ${runState.run.id} has no step at ${path}`)
  return definition
}

/** The step's definition, with the workflow's `stepDefaults` if the step has a handler. */
export function definitionOf(runState: RunView, step: Step): StoredStep {
  const definition = ownDefinitionOf(runState, step)
  const defaults = runState.version.spec.stepDefaults
  if (!defaults || !descriptionOf(definition.type)?.hasHandler || isBody(runState, step)) return definition
  const { retryPolicy = defaults.retryPolicy, timeoutMs = defaults.timeoutMs } = definition
  return { ...definition, retryPolicy, timeoutMs }
}

/** Whether the step's path leads to a definition of its name. Its ancestors must have been read. */
export function findsOwnDefinition(runState: RunView, step: Step): boolean {
  try {
    return ownDefinitionOf(runState, step).name === step.name
  } catch {
    return false
  }
}

export function stepContextOf(runState: RunState, step: Step): StepContext<StepType> {
  return { runState, step, definition: definitionOf(runState, step) }
}

/** The position in the workflow's `steps` of the top-level step that has `index` in its path. */
export function topLevelPosition({ run, version }: RunView, { name }: StoredStep, index: number): number {
  if (!run.state.layouts) return index
  const position = version.spec.steps.findIndex((step) => step.name === name)
  return position < 0 ? run.currentStepIndex : position
}
