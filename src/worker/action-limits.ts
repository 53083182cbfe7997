// Turns an action's `breaker`, `rateLimit` and `concurrency` options into the step limits that one of its steps must
// acquire. Their keys come from the user's functions, which is why limits are checked after the claim and not at
// admission.
import { detached } from '../base/detached.js'
import { describeType, StepFailure } from '../base/errors.js'
import { digest } from '../base/ids.js'
import { readableText } from '../base/readable.js'
import type { Claim } from '../commit/tasks.js'
import type { Outcome, Step } from '../interpreter/model.js'
import { retryAfterMs } from '../interpreter/retry-after.js'
import type { StepLimit } from '../interpreter/stored.js'
import type { StepLimitUpdate } from '../limits/step-limits-sql.js'
import type { LimitKey, WorkflowContext } from '../types/handlers.js'
import type { Handler } from '../workflows/registry.js'

function keyOf({ key, kind }: Rule, ctx: () => WorkflowContext): string {
  let computed: unknown
  try {
    computed = key ? detached(() => key(ctx())) : ''
  } catch (error) {
    throw new StepFailure('HANDLER_FAILED', `${kind}.key threw: ${readableText(error)}`, { cause: error })
  }
  if (typeof computed === 'string' || typeof computed === 'number') return String(computed)
  if (computed instanceof Promise) computed.catch(() => {})
  throw new StepFailure(
    'HANDLER_FAILED',
    `${kind}.key returned ${describeType(computed)}. It must return text, and not a promise.`,
  )
}

type Rule = Pick<StepLimit, 'kind' | 'limit' | 'ms'> & LimitKey

/**
 * The action's limits, narrowest first: one with a key before one without, and one for a tenant before a global one.
 */
function rulesOf({ options: { breaker, rateLimit, concurrency } }: Handler): Rule[] {
  const breadth = ({ scope, key }: Rule): number => (scope === 'global' ? 2 : 0) + (key ? 0 : 1)
  const rules: (Rule | undefined)[] = [
    breaker && { ...breaker, kind: 'breaker', limit: breaker.failures, ms: breaker.resetMs as number },
    rateLimit && { ...rateLimit, kind: 'rateLimit', ms: rateLimit.windowMs as number },
    concurrency && { ...concurrency, kind: 'concurrency', ms: 0 },
  ]
  return rules.filter((rule) => rule !== undefined).sort((a, b) => breadth(a) - breadth(b))
}

/**
 * How a rule's keys begin. That of a named limit includes its name, so that a step whose stored key is from before the
 * limit had this name gets a new one. No digest contains a dot.
 */
function prefixOf({ kind, name }: Rule): string {
  return name === undefined ? `${kind}:` : `${kind}:${digest(name).slice(0, 8)}.`
}

/** Keys that a worker has computed for this step are used again. Throws a `StepFailure` for a key that cannot be computed. */
export function stepLimitsOf(handler: Handler, claim: Claim, ctx: () => WorkflowContext): StepLimit[] {
  const known = claim.stepLimits ?? claim.step.state.gates
  return rulesOf(handler).map((rule) => {
    const { kind, limit, ms, name } = rule
    const tenantId = rule.scope === 'global' ? undefined : claim.runState.run.tenantId
    const prefix = prefixOf(rule)
    const key =
      known?.find((stored) => stored.replace(/[\w-]+$/, '') === prefix) ??
      prefix + digest(name ?? handler.name, tenantId, keyOf(rule, ctx))
    if (name === undefined) return { key, kind, limit, ms }
    return { key, kind, limit, ms, name, tenantId: kind === 'breaker' ? undefined : tenantId }
  })
}

/**
 * Updates stored step limits to the handler's current options, since a deployment may have changed or removed a
 * limit.
 */
export function asRegistered<Stored extends StepLimit>(
  handler: Handler | undefined,
  stepLimits: Stored[],
): Stored[] {
  if (!handler) return stepLimits
  const rules = rulesOf(handler)
  return stepLimits.flatMap((stepLimit) => {
    const rule = rules.find(({ kind }) => kind === stepLimit.kind)
    return rule ? { ...stepLimit, limit: rule.limit } : []
  })
}

/** What an outcome means for the step limits that its step passed. A breaker counts only what the handler itself did. */
export function stepLimitUpdatesFor(
  stepLimits: StepLimit[],
  step: Step,
  outcome: Outcome,
): StepLimitUpdate[] {
  const startedAt = step.task?.startedAt
  return stepLimits.flatMap((stepLimit): StepLimitUpdate | [] => {
    if (stepLimit.kind === 'rateLimit' && outcome.kind === 'postponed')
      return { stepLimit, closeForMs: retryAfterMs(step, outcome.ms) }
    if (stepLimit.kind !== 'breaker' || startedAt === undefined) return []
    if (outcome.kind === 'succeeded') return { stepLimit, succeeded: true, startedAt }
    const hasFailed =
      outcome.kind === 'failed' && ['HANDLER_FAILED', 'STEP_TIMEOUT'].includes(outcome.error.code)
    return hasFailed ? { stepLimit, succeeded: false, startedAt } : []
  })
}
