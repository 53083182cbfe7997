// What a worker checks while it runs an automation. Publishing has checked the definition, but an action can return
// steps that it made from the author's input, and a later release of the application may stop exposing a handler.
import { describeIssues, StepFailure } from '../base/errors.js'
import type { Claim } from '../commit/tasks.js'
import { returnedStepIssues } from '../definition/automation-rules.js'
import type { Outcome } from '../interpreter/model.js'
import type { WorkflowSpec } from '../types/workflows.js'
import { isExposed, isExposedTrigger } from '../workflows/exposed.js'
import { handlerId, handlerUses } from '../workflows/handler-names.js'
import { describeHandler, type Handler, type Registry } from '../workflows/registry.js'
import type { WorkerContext } from './worker-context.js'

/** A worker that was told of no exposure at all relies on the process that published the definition. */
function isVouchedFor(registry: Registry, spec: WorkflowSpec, handler: Handler): boolean {
  return (
    handler.owner === undefined &&
    ![...registry.handlers.values()].some(isExposed) &&
    [...handlerUses(spec)].some(({ id }) => id === handler.id)
  )
}

export function refuseUnexposed({ registry }: WorkerContext, { runState }: Claim, handler: Handler): void {
  const { isAutomation, spec } = runState.version
  if (!isAutomation || isExposed(handler) || isVouchedFor(registry, spec, handler)) return
  throw new StepFailure(
    'HANDLER_MISSING',
    `The ${describeHandler(handler.id)} is not one that automations can use. Choose another from the catalog.`,
  )
}

export function refuseUnexposedSteps(
  { registry, settings }: WorkerContext,
  { runState }: Claim,
  outcome: Outcome,
): void {
  if (!runState.version.isAutomation || outcome.kind !== 'succeeded' || !outcome.steps) return
  const { tenantId } = runState.run
  const issues = returnedStepIssues(outcome.steps, {
    tenantId,
    minIntervalMs: settings.automations.minIntervalMs,
    names: () => [],
    allows(kind, name) {
      if (kind === 'trigger') return isExposedTrigger(registry, tenantId, name)
      // A child is looked up among the tenant's automations when its step begins.
      if (kind === 'automation') return true
      // A handler that this worker lacks is checked by the worker that has it.
      const handler = registry.handlers.get(handlerId(kind, name))
      return handler === undefined || isExposed(handler)
    },
  })
  if (issues.length > 0) throw new StepFailure('INVALID_RESULT', `Invalid steps:${describeIssues(issues)}`)
}
