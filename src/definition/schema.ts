// The Zod schemas of a workflow and its steps. They only check shapes. Their output is never used, because Zod would
// drop a key named `__proto__`.
import { z } from 'zod'
import { quote } from '../base/errors.js'
import { isRecord } from '../base/shapes.js'
import { didYouMean } from '../base/suggest.js'
import * as fieldSchemas from './field-schemas.js'
import type { Schemas } from './step-description.js'
import { STEP_TYPES } from './step-types.js'

const { config, count, duration, expecting, expression, fields, flag } = fieldSchemas
const { list, name, oneOf, positiveDuration, template, text } = fieldSchemas

const nested: z.ZodType = z.lazy(() => stepSchema)
const steps = list(nested, 'steps', 1)
const share = expecting('a number from 0 to 1')
const meta = z.unknown().optional()

export const schemas: Schemas = { ...fieldSchemas, step: nested, steps, graphNode: z.lazy(() => nodeSchema) }

const COMMON_FIELDS = {
  name,
  config: config.optional(),
  timeoutMs: positiveDuration.optional(),
  retryPolicy: fields({
    maxAttempts: count(1000),
    backoffMs: duration,
    backoff: oneOf('exponential', 'linear', 'fixed').optional(),
    maxBackoffMs: duration.optional(),
    jitter: z.number(share).min(0, share).max(1, share).optional(),
  }).optional(),
  when: expression.optional(),
  input: template.optional(),
  onError: oneOf('fail', 'continue').optional(),
  fallback: steps.optional(),
  compensate: name.optional(),
  queue: name.optional(),
  meta,
}

const TYPE_NAMES = Object.keys(STEP_TYPES)

function stepFault({ input }: { input?: unknown }): string {
  if (!isRecord(input)) return `${quote(input)} is not a step. Use an object with a type and a name.`
  const remedy = `Use one of ${TYPE_NAMES.join(', ')}.`
  if (input.type === undefined) return `is required. ${remedy}`
  const hint = typeof input.type === 'string' ? didYouMean(input.type, TYPE_NAMES) : undefined
  return `${quote(input.type)} is not a step type. ${hint ?? remedy}`
}

// Both unions below share these schemas, so that the generated JSON Schema refers to each field and does not repeat
// it.
const OWN_FIELDS = Object.entries(STEP_TYPES).map(([type, { fields }]) => [type, fields(schemas)] as const)

function anyStep(extra: z.ZodRawShape): z.ZodType {
  const types = OWN_FIELDS.map(([type, own]) =>
    fields({ type: z.literal(type), ...own, ...COMMON_FIELDS, ...extra }),
  )
  type Option = (typeof types)[number]
  return z.discriminatedUnion('type', types as [Option, ...Option[]], { error: stepFault })
}

const stepSchema = anyStep({})
const nodeSchema = anyStep({ needs: list(name, 'step names').optional() })

/** What an action may return as `steps`. */
export const returnedStepsSchema = fields({ steps: list(nested, 'steps') })

const scope = oneOf('tenant', 'global').optional()

/** A workflow as a file holds it, where `tenantId` may be left out. */
export const workflowSchema = fields({
  tenantId: name.optional(),
  key: name.optional(),
  name,
  description: text.optional(),
  meta,
  isEnabled: flag.optional(),
  triggerType: name.optional(),
  environmentFilter: name.optional(),
  resourceTypeFilter: name.optional(),
  steps,
  config: config.optional(),
  cronExpression: text.optional(),
  cronTimezone: text.optional(),
  cronCatchUp: oneOf('none', 'latest', 'all').optional(),
  filter: expression.optional(),
  output: template.optional(),
  timeoutMs: positiveDuration.optional(),
  expiresAfterMs: positiveDuration.optional(),
  stepDefaults: fields({
    retryPolicy: COMMON_FIELDS.retryPolicy,
    timeoutMs: COMMON_FIELDS.timeoutMs,
  }).optional(),
  cancelOn: list(
    fields({
      signal: name,
      resourceId: text.optional(),
      filter: expression.optional(),
      lookbackMs: duration.optional(),
    }),
    'signals',
  ).optional(),
  finally: steps.optional(),
  priority: count(10).optional(),
  concurrency: fields({
    limit: count(),
    key: template.optional(),
    onLimit: oneOf('queue', 'skip', 'replace').optional(),
    scope,
  }).optional(),
  throttle: fields({
    limit: count(),
    windowMs: positiveDuration,
    key: template.optional(),
    onLimit: oneOf('queue', 'skip').optional(),
    scope,
  }).optional(),
  debounce: fields({
    windowMs: positiveDuration,
    key: template.optional(),
    maxWaitMs: positiveDuration.optional(),
  }).optional(),
})
