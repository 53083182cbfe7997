// The schemas of responses, for the OpenAPI document. The compiler checks each against the client's type for it.
import { z } from 'zod'
import type * as wire from '../client/types.js'
import type * as records from '../types/records.js'
import { CALL_KINDS, RUN_STATUSES, SKIP_REASONS, STEP_STATUSES } from '../types/records.js'
import { type TriggerExplanation as Explanation, TRIGGER_OUTCOMES } from '../types/reports.js'
import { SKIP_CAUSES } from '../types/schedules.js'

const text = z.string()
const count = z.int()
const time = z.iso.datetime()
const values = z.record(text, z.unknown())
/**
 * The client types a result and a log's data as objects, but a handler may give any JSON, so the document allows any.
 */
const anyValue = z.custom<Record<string, unknown>>()
const steps = z.array(
  z.custom<wire.Workflow['steps'][number]>().meta({
    type: 'object',
    properties: { type: { type: 'string' }, name: { type: 'string' } },
    required: ['type', 'name'],
    additionalProperties: true,
  }),
)

function record<Required extends z.ZodRawShape, Optional extends z.ZodRawShape>(
  required: Required,
  optional: Optional,
) {
  return z.object(optional).partial().extend(required)
}

export function pageOf(item: z.ZodType): z.ZodType {
  return z.object({ items: z.array(item), nextCursor: text.optional() })
}

const Signal = record(
  { id: text, tenantId: text, source: text, type: text, payload: values, createdAt: time },
  { resourceType: text, resourceId: text, environment: text, idempotencyKey: text },
) satisfies z.ZodType<wire.Signal>

const TriggerExplanation = record(
  { definitionId: text, outcome: z.enum(TRIGGER_OUTCOMES) },
  { key: text, runId: text, detail: text },
) satisfies z.ZodType<Explanation>

const errorFields = {
  name: text,
  code: z.union([text, z.number()]).optional(),
  stack: text.optional().describe('Left out for a caller who is confined to a tenant.'),
}
const ErrorCause: z.ZodType<records.ErrorCause> = z.object({
  ...errorFields,
  message: text,
  get cause() {
    return ErrorCause.optional()
  },
  get errors() {
    return z.array(ErrorCause).optional()
  },
})
const ErrorDetails = record(errorFields, { cause: ErrorCause, errors: z.array(ErrorCause) })

const summary = record(
  {
    id: text,
    definitionId: text,
    definitionVersion: count,
    tenantId: text,
    triggerId: text,
    isReplay: z.boolean(),
    status: z.enum(RUN_STATUSES),
    currentStepIndex: count,
    createdAt: time,
    updatedAt: time,
  },
  {
    isDryRun: z.boolean(),
    parentRunId: text,
    uniqueKey: text,
    expiresAt: time,
    error: record(
      { code: text, message: text },
      { stepName: text, fingerprint: text, details: ErrorDetails },
    ),
    pauseReason: record({ code: text, message: text }, { stepName: text, details: ErrorDetails }),
    restartedAs: text,
    restartedFrom: text,
    firstRunId: text,
    startedAt: time,
    completedAt: time,
    failedAt: time,
    canceledAt: time,
    cancelReason: text,
  },
)

const Run = summary.extend({
  context: values,
  output: z.unknown().optional(),
  definitionSnapshot: record({ steps, config: values }, { triggerType: text }),
}) satisfies z.ZodType<wire.Run>

const RunListItem = summary.extend({
  workflowName: text,
  triggerType: text,
  resourceId: text.optional(),
}) satisfies z.ZodType<wire.RunListItem>

const Step = record(
  {
    id: text,
    runId: text,
    tenantId: text,
    stepIndex: count,
    stepType: text,
    stepName: text,
    name: text,
    status: z.enum(STEP_STATUSES),
    attempt: count,
    createdAt: time,
  },
  {
    input: z.unknown(),
    result: anyValue,
    skipReason: z.enum(SKIP_REASONS),
    errorMessage: text,
    errorCode: text,
    errorDetails: ErrorDetails,
    branchIndex: count,
    item: z.unknown(),
    parentStepRunId: text,
    call: record({ kind: z.enum(CALL_KINDS) }, { order: count, after: count }),
    childRunId: text,
    progress: record({ fraction: z.number() }, { message: text }),
    heldBy: text,
    scheduledFor: time,
    startedAt: time,
    completedAt: time,
  },
) satisfies z.ZodType<wire.Step>

const TimelineEntry = record(
  { timestamp: time, type: text },
  { detail: values, stepRunId: text, stepIndex: count, stepName: text, stepType: text },
) satisfies z.ZodType<wire.TimelineEntry>

const Log = record(
  {
    id: text,
    runId: text,
    tenantId: text,
    level: z.enum(['info', 'warn', 'error']),
    message: text,
    createdAt: time,
  },
  { stepRunId: text, data: anyValue },
) satisfies z.ZodType<wire.Log>

const Stream = z.object({ name: text }) satisfies z.ZodType<wire.Stream>

const Workflow = record(
  {
    id: text,
    tenantId: text,
    name: text,
    steps,
    config: values,
    isEnabled: z.boolean(),
    version: count,
    createdAt: time,
    updatedAt: time,
  },
  { key: text, triggerType: text, cronExpression: text, nextTicks: z.array(time) },
)
  .loose()
  .describe('It also has every other field with which it was saved.') satisfies z.ZodType<wire.Workflow>

const scheduleFields = record(
  {
    tenantId: text,
    definitionId: text,
    isEnabled: z.boolean(),
    droppedTicks: count,
    skippedTicks: count,
    createdAt: time,
  },
  {
    cronExpression: text,
    cronTimezone: text,
    cronCatchUp: z.enum(['none', 'latest', 'all']),
    everyMs: count,
    jitterMs: count,
    startAt: time,
    endAt: time,
    nextTickAt: time,
    lastDroppedAt: time,
    lastSkippedAt: time,
    lastSkipCause: z.enum(SKIP_CAUSES),
  },
)

const Schedule = scheduleFields.extend({
  key: text,
  workflow: text,
  payload: values,
  resourceType: text.optional(),
  resourceId: text.optional(),
  updatedAt: time,
}) satisfies z.ZodType<wire.Schedule>

const ScheduleSummary = scheduleFields.extend({
  key: text.optional().describe("Left out for a workflow's own cronExpression."),
  workflowName: text,
}) satisfies z.ZodType<wire.ScheduleSummary>

const Stats = z.object({
  runs: z.record(z.enum(RUN_STATUSES), count),
  queues: z.array(
    z.object({
      name: text,
      ready: count,
      running: count,
      delayed: count,
      oldestReadyMs: z.number(),
      oldestRunnableMs: z.number(),
      paused: z.boolean(),
    }),
  ),
  overdueMs: z.number(),
  pausedByFault: count,
  workers: z.array(
    record(
      {
        id: text,
        handlers: z.array(text),
        concurrency: count,
        running: count,
        load: z.number(),
        startedAt: time,
        version: text,
      },
      { queues: z.array(text) },
    ),
  ),
}) satisfies z.ZodType<wire.Stats>

export const runCount = z.object({ count, capped: z.boolean() })

const ended = { completed: count, failed: count, canceled: count }
const Overview = z.object({
  from: time,
  to: time,
  bucketMs: count,
  series: z.array(z.object({ at: time, ...ended, oldestReadyMs: count })),
  tenants: z.array(z.object({ tenantId: text, ...ended })),
  failingTenants: count,
  failures: z.array(
    record(
      {
        definitionId: text,
        workflowName: text,
        code: text,
        message: text,
        count,
        lastAt: time,
        lastRunId: text,
        tenants: z.array(z.object({ tenantId: text, count })),
        tenantCount: count,
      },
      { stepName: text, fingerprint: text, stillFailed: runCount },
    ),
  ),
}) satisfies z.ZodType<wire.Overview>

const Caller = z.object({
  role: z.enum(['viewer', 'operator']),
  tenantId: text,
}) satisfies z.ZodType<wire.Caller>

const Problem = record(
  { type: text, title: text, status: count, code: text, detail: text },
  { issues: z.array(z.object({ path: text, message: text })) },
)

/** By the names that they have in the document. */
export const outputs = {
  Signal,
  TriggerExplanation,
  Run,
  RunListItem,
  Step,
  ErrorDetails,
  ErrorCause,
  TimelineEntry,
  Log,
  Stream,
  Workflow,
  Schedule,
  ScheduleSummary,
  Stats,
  Overview,
  Caller,
  Problem,
}
