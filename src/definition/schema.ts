import { z } from 'zod'
import { quote } from '../base/errors.js'
import { isRecord } from '../base/json.js'
import type { StepType } from '../base/workflows.js'
import {
  config,
  count,
  duration,
  expecting,
  expression,
  fields,
  flag,
  list,
  name,
  oneOf,
  positiveDuration,
  template,
  text,
} from './field-schemas.js'
import { didYouMean } from './suggest.js'

// These schemas only check shapes, and their output is never used: Zod would drop a key named `__proto__`.

const nested: z.ZodType = z.lazy(() => stepSchema)
const steps = list(nested, 'steps', 1)
const share = expecting('a number from 0 to 1')
const onFalse = expecting('"complete", "skip" or a whole number of steps from 1')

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
}

export const stateSchema = fields({
  steps: list(nested, 'steps').optional(),
  next: list(fields({ to: name, when: expression.optional() }), 'transitions').optional(),
})

const OWN_FIELDS: Record<StepType, z.ZodRawShape> = {
  action: { handler: name.optional(), cache: fields({ key: template, ttlMs: positiveDuration }).optional() },
  condition: {
    handler: name.optional(),
    expression: expression.optional(),
    onFalse: z.union([z.enum(['complete', 'skip']), z.int(onFalse).min(1, onFalse)], onFalse).optional(),
  },
  delay: { delayMs: duration.optional(), at: text.optional() },
  parallel: {
    branches: list(steps, 'branches', 2),
    join: oneOf('all', 'settled', 'any', 'race').optional(),
    maxConcurrency: count().optional(),
  },
  switch: { cases: list(fields({ when: expression, steps }), 'cases', 1), default: steps.optional() },
  foreach: { items: expression, steps, maxConcurrency: count().optional() },
  loop: {
    steps,
    while: expression.optional(),
    until: expression.optional(),
    maxIterations: count().optional(),
    intervalMs: duration.optional(),
  },
  graph: {
    nodes: list(
      z.lazy((): z.ZodType => nodeSchema),
      'steps',
      1,
    ),
    maxConcurrency: count().optional(),
  },
  machine: {
    initial: name,
    states: z.record(z.string(), stateSchema, expecting('an object of states by name')),
    maxTransitions: count().optional(),
  },
  wait: {
    signal: name.optional(),
    resourceId: text.optional(),
    filter: expression.optional(),
    onTimeout: oneOf('fail', 'continue').optional(),
  },
  workflow: { workflow: name, detach: flag.optional() },
}

const STEP_TYPES = Object.keys(OWN_FIELDS)

function stepFault({ input }: { input?: unknown }): string {
  if (!isRecord(input)) return `${quote(input)} is not a step. Use an object with a type and a name.`
  const remedy = `Use one of ${STEP_TYPES.join(', ')}.`
  if (input.type === undefined) return `is required. ${remedy}`
  const hint = typeof input.type === 'string' ? didYouMean(input.type, STEP_TYPES) : undefined
  return `${quote(input.type)} is not a step type. ${hint ?? remedy}`
}

function anyStep(extra: z.ZodRawShape): z.ZodType {
  const types = Object.entries(OWN_FIELDS).map(([type, own]) =>
    fields({ type: z.literal(type), ...own, ...COMMON_FIELDS, ...extra }),
  )
  type Option = (typeof types)[number]
  return z.discriminatedUnion('type', types as [Option, ...Option[]], { error: stepFault })
}

const stepSchema = anyStep({})
const nodeSchema = anyStep({ needs: list(name, 'step names').optional() })

/** What an action may return as `steps`. */
export const returnedStepsSchema = fields({ steps: list(nested, 'steps') })

/** A workflow as a file holds it, where `tenantId` may be left out. */
export const workflowSchema = fields({
  tenantId: name.optional(),
  key: name.optional(),
  name,
  description: text.optional(),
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
  cancelOn: list(
    fields({ signal: name, resourceId: text.optional(), filter: expression.optional() }),
    'signals',
  ).optional(),
  finally: steps.optional(),
  priority: count(10).optional(),
  concurrency: fields({
    limit: count(),
    key: template.optional(),
    onLimit: oneOf('queue', 'skip', 'replace').optional(),
  }).optional(),
  throttle: fields({
    limit: count(),
    windowMs: positiveDuration,
    key: template.optional(),
    onLimit: oneOf('queue', 'skip').optional(),
  }).optional(),
  debounce: fields({
    windowMs: positiveDuration,
    key: template.optional(),
    maxWaitMs: positiveDuration.optional(),
  }).optional(),
})
