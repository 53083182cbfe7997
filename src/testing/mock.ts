import { callback, name, parseArgument } from '../base/arguments.js'
import { MillraceError, notFound, quote } from '../base/errors.js'
import { readField } from '../base/readable.js'
import { didYouMean } from '../base/suggest.js'
import type { Startable } from '../definition/builder/compiled.js'
import { isFunction } from '../definition/function-shape.js'
import { allSteps } from '../definition/walk.js'
import type { Engine } from '../engine/api.js'
import { readAll } from '../queries/paging.js'
import type { WorkflowContext } from '../types/handlers.js'
import type { WorkflowSpec } from '../types/workflows.js'
import type { Registry } from '../workflows/registry.js'

/** Refuses a name that is no action of any of these workflows. Only its body knows a function's steps. */
function checkStep(workflow: string, specs: WorkflowSpec[], stepName: string): void {
  if (specs.some(isFunction)) return
  const steps = specs.flatMap((spec) => [...allSteps(spec)])
  const actions = steps.flatMap((step) => [
    ...(step.type === 'action' ? [step.name] : []),
    ...(step.compensate === undefined ? [] : [`${step.name}:compensate`]),
  ])
  if (actions.includes(stepName)) return
  const other = steps.find((step) => step.name === stepName)
  if (other)
    throw new MillraceError(
      'INVALID_OPTIONS',
      `The step ${quote(stepName)} of ${quote(workflow)} is a ${other.type}. Only an action can be mocked.`,
    )
  const remedy =
    didYouMean(stepName, actions) ?? `Its actions are ${actions.slice(0, 20).map(quote).join(', ')}.`
  throw new MillraceError(
    'NOT_FOUND',
    `The workflow ${quote(workflow)} has no step ${quote(stepName)}. ${remedy}`,
  )
}

async function storedSpecs(engine: Pick<Engine, 'listWorkflows'>, keyOrId: string): Promise<WorkflowSpec[]> {
  const all = await readAll((cursor) => engine.listWorkflows(cursor === undefined ? {} : { cursor }))
  const named = all.filter(({ id, key }) => id === keyOrId || key === keyOrId)
  if (named.length === 0) throw notFound('workflow', keyOrId, 'Save or deploy it before you mock its steps.')
  return named
}

/** The mock applies at once, so a caller that does not await the check loses nothing by that. */
export async function mock(
  engine: Pick<Engine, 'listWorkflows'>,
  { mocks }: Registry,
  workflow: Startable | string,
  given: unknown,
  fn: unknown,
): Promise<void> {
  const key = parseArgument(name, readField(workflow, 'key') ?? workflow, ['workflow'])
  const stepName = parseArgument(name, given, ['stepName'])
  const call = parseArgument(callback, fn, ['fn']) as (ctx: WorkflowContext) => unknown
  const ofWorkflow = mocks.get(key) ?? new Map()
  mocks.set(key, ofWorkflow.set(stepName, call))
  try {
    const isBuilt = typeof workflow === 'object' && typeof workflow.compile === 'function'
    checkStep(
      key,
      isBuilt ? [workflow.compile().definition as WorkflowSpec] : await storedSpecs(engine, key),
      stepName,
    )
  } catch (error) {
    ofWorkflow.delete(stepName)
    throw error
  }
}
