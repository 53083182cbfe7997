// The parts of a workflow that a worker of 0.1.0 would ignore or fail on. A workflow that has one is not saved while
// such a worker is live.
import { newerPartIn } from '../expressions/expression.js'
import type { WorkflowSpec } from '../types/workflows.js'
import { isFunction } from './function-shape.js'
import { expressionsOf } from './validate.js'
import { allSteps } from './walk.js'

/** Each part's name, as a message shows it, and whether a workflow has it. */
const NEWER_PARTS: Record<string, (spec: WorkflowSpec) => boolean> = {
  'concurrency.scope': (spec) => spec.concurrency?.scope === 'global',
  'throttle.scope': (spec) => spec.throttle?.scope === 'global',
  expiresAfterMs: (spec) => 'expiresAfterMs' in spec,
  lookbackMs: (spec) => [...allSteps(spec), ...(spec.cancelOn ?? [])].some((each) => 'lookbackMs' in each),
  timeoutAt: (spec) => [...allSteps(spec)].some((step) => 'timeoutAt' in step),
  // Such a worker runs no step of a function.
  stepDefaults: (spec) => spec.stepDefaults !== undefined && !isFunction(spec),
}

/** The name of the workflow's first such part, if it has one. */
export function newerPartOf(spec: WorkflowSpec): string | undefined {
  const field = Object.keys(NEWER_PARTS).find((part) => NEWER_PARTS[part]?.(spec))
  if (field) return field
  const inExpression = expressionsOf(spec).map(newerPartIn).find(Boolean)
  return inExpression && `expression with ${inExpression}`
}
