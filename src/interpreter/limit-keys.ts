import { digest } from '../base/ids.js'
import { ALL_TENANTS } from '../base/limits.js'
import { METER } from '../expressions/expression.js'
import { renderText } from '../expressions/template.js'
import type { WorkflowSpec } from '../types/workflows.js'
import type { WorkBudget } from './budget.js'
import type { LimitKeys } from './changes.js'
import type { Signal, Version } from './model.js'
import { signalVariable } from './scope.js'

export function limitsRuns({ concurrency, throttle }: WorkflowSpec): boolean {
  return concurrency !== undefined || throttle !== undefined
}

/**
 * The tenant under which a run limit entry is stored and decided. If any limit of the workflow counts all tenants
 * together, their entries must be decided together, so that is `ALL_TENANTS`.
 */
export function groupTenant({ spec }: Version, tenantId: string): string {
  return spec.concurrency?.scope === 'global' || spec.throttle?.scope === 'global' ? ALL_TENANTS : tenantId
}

/**
 * Computes the signal's key under each of the workflow's limits, the debounce key only if `debounces` is set. Throws
 * a `StepFailure` when a key's template fails.
 */
export function limitKeys(
  version: Version,
  signal: Signal,
  debounces: boolean,
  budget: WorkBudget,
): LimitKeys {
  const { definitionId, spec } = version
  const seen = { trigger: signalVariable(signal), [METER]: budget }
  // No key may occur in two groups, even after a change of scope, since each group sees only its own entries.
  const group = groupTenant(version, signal.tenantId) === ALL_TENANTS ? [ALL_TENANTS] : []
  const keyFor = (limit: keyof LimitKeys): string | undefined => {
    const rule = spec[limit]
    if (!rule) return undefined
    const tenantId = 'scope' in rule && rule.scope === 'global' ? ALL_TENANTS : signal.tenantId
    return digest(
      limit,
      tenantId,
      definitionId,
      rule.key === undefined ? '' : renderText(rule.key, seen),
      ...group,
    )
  }
  return {
    concurrency: keyFor('concurrency'),
    throttle: keyFor('throttle'),
    debounce: debounces ? keyFor('debounce') : undefined,
  }
}

/**
 * Whether a limit of the workflow can refuse a signal. If so, an emitted signal first gets only a run limit entry,
 * and its run is made once the limits have accepted that entry.
 */
export function maySkip({ spec }: Version): boolean {
  return spec.concurrency?.onLimit === 'skip' || spec.throttle?.onLimit === 'skip'
}
