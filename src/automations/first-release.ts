// Millrace 0.1.0 takes an automation for an ordinary workflow without a key. Its workers can be waited out, but nothing
// records a process that only emits, and such a process begins a run's first steps. So each version of an automation
// is stored twice, and 0.1.0 reads the copy that is made here.
import { allSteps } from '../definition/walk.js'
import type { WorkflowSpec } from '../types/workflows.js'
import type { AutomationName } from './automations-sql.js'
import { findName } from './check.js'

/**
 * A copy with the same steps in the same places. It names children by id, since 0.1.0 would take a key for one of the
 * application's. It has no `cache`, which would be the application's, and no schedule, whose ticks would be signals.
 */
export function forFirstRelease(spec: WorkflowSpec, published: AutomationName[]): WorkflowSpec {
  const { cronExpression, cronTimezone, cronCatchUp, ...copy } = structuredClone(spec)
  for (const step of allSteps(copy)) {
    if (step.type === 'action') delete step.cache
    // A child may have been deleted since the definition was checked. No workflow has the empty name.
    if (step.type === 'workflow') step.workflow = findName(published, step.workflow)?.id ?? ''
  }
  return copy
}
