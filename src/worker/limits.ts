import { quote, StepFailure } from '../base/errors.js'
import type { LimitKey, WorkflowContext } from '../base/handlers.js'
import { digest } from '../base/ids.js'
import { readableText } from '../base/readable.js'
import type { Gate } from '../flow/gates.js'
import type { Outcome } from '../flow/state.js'
import type { GateNews } from '../store/gates.js'
import type { Claim } from '../store/tasks.js'
import type { Handler } from './registry.js'

// An action's limits, as the gates that one of its steps must pass.

function keyOf({ key }: LimitKey, kind: Gate['kind'], ctx: () => WorkflowContext): string {
  let computed: unknown
  try {
    computed = key ? key(ctx()) : ''
  } catch (error) {
    throw new StepFailure('HANDLER_FAILED', `${kind}.key threw: ${readableText(error)}`)
  }
  if (typeof computed === 'string' || typeof computed === 'number') return String(computed)
  if (computed instanceof Promise) computed.catch(() => {})
  throw new StepFailure(
    'HANDLER_FAILED',
    `${kind}.key returned ${quote(computed)}. It must return text, and not a promise.`,
  )
}

/** Keys that a worker has computed for this task are used again. Throws a `StepFailure` for a key that cannot be computed. */
export function gatesOf(
  { name, options }: Handler,
  { tree, gates: known = [] }: Claim,
  ctx: () => WorkflowContext,
): Gate[] {
  const { concurrency, rateLimit, breaker } = options
  const gate = (kind: Gate['kind'], rule: LimitKey, limit: number, ms: unknown): Gate => {
    const tenant = rule.scope === 'global' ? undefined : tree.run.tenantId
    const key =
      known.find((stored) => stored.startsWith(kind)) ??
      `${kind}:${digest(name, tenant, keyOf(rule, kind, ctx))}`
    return { key, kind, limit, ms: ms as number }
  }
  return [
    breaker && gate('breaker', breaker, breaker.failures, breaker.resetMs),
    rateLimit && gate('rateLimit', rateLimit, rateLimit.limit, rateLimit.windowMs),
    concurrency && gate('concurrency', concurrency, concurrency.limit, 0),
  ].filter((found) => found !== undefined)
}

/** What an outcome means for the gates that its step passed. A breaker counts only what the handler itself did. */
export function newsFor(gates: Gate[], outcome: Outcome): GateNews[] {
  return gates.flatMap((gate): GateNews | [] => {
    if (gate.kind === 'rateLimit' && outcome.kind === 'postponed') return { gate, closeForMs: outcome.ms }
    if (gate.kind !== 'breaker') return []
    if (outcome.kind === 'succeeded') return { gate, succeeded: true }
    const hasFailed =
      outcome.kind === 'failed' && ['HANDLER_FAILED', 'STEP_TIMEOUT'].includes(outcome.error.code)
    return hasFailed ? { gate, succeeded: false } : []
  })
}
