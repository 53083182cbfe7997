// `defineJob` builds a workflow of one action with the ordinary builder. It adds only the payload's schema, and an
// `output` that is the action's result (see `../job-output.ts`).
import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { PoolClient } from 'pg'
import { describeIssues, type Issue, quote, refusal, StepFailure } from '../../base/errors.js'
import { parseIsoTime } from '../../base/iso-time.js'
import { nameFault } from '../../base/names.js'
import { isRecord } from '../../base/shapes.js'
import { isStandardSchema, schemaIssues } from '../../base/standard-schema.js'
import type { NoServices, WorkflowContext } from '../../types/handlers.js'
import type { UnannotatedTransaction } from '../../types/transactions.js'
import { jobOutput } from '../job-output.js'
import type { OptionsOf, Otherwise, Setting } from './builders.js'
import type { Startable } from './compiled.js'
import type { Fields } from './draft.js'
import type { ActionStepOptions, NamesGiven, StepContext, TxOf, Undoing, WorkflowOptions } from './options.js'
import type { Built, IfGiven, Unless } from './results.js'
import type { JsonFaultOf, Stored } from './stored.js'
import { type SignalType, typeOf } from './trigger.js'
import { defineWorkflow } from './workflow.js'

/** What a job's handler gets after its payload. Annotate it to give `ctx.services` and `ctx.tx` their types. */
export type JobContext<
  Services = NoServices,
  Tx = PoolClient | undefined,
  Payload = unknown,
  Input = unknown,
> = StepContext<
  Payload,
  Record<never, never>,
  Services,
  Record<never, never>,
  undefined,
  undefined,
  Input,
  Tx
>

/** What `defineJob` makes. */
export interface Job<Payload = unknown, Output = unknown> extends Startable<Payload, Output> {
  readonly isJob: true
}

/** The fields of a job's workflow. */
export interface JobWorkflowOptions extends Omit<WorkflowOptions, 'output'> {
  /** With a trigger or a signal's type, signals start the job too. */
  triggerType?: SignalType
}

type JobOptions<
  Payload,
  Data,
  Services,
  Input,
  IsTransactional,
  When,
  OnError,
  Fallback,
  Tx,
  Given extends PropertyKey,
> = ActionStepOptions<Services, boolean, IsTransactional, Input, Tx> &
  NamesGiven<Given> &
  Undoing<JobContext<Services, TxOf<Given, Tx, IsTransactional>, Payload, Stored<Awaited<Data>>>> &
  OptionsOf<
    Setting<'list', Payload, Services, unknown, undefined, undefined>,
    never,
    never,
    never,
    When,
    OnError,
    Fallback
  > & {
    /** The workflow's own fields, such as `concurrency`, `priority` and `expiresAfterMs`. */
    workflow?: JobWorkflowOptions
  }

type JobOutput<Data, When, OnError, Fallback extends Built> =
  Stored<Awaited<Data>> | IfGiven<When, undefined> | Otherwise<OnError, Fallback>

type JobHandler = (payload: unknown, ctx: WorkflowContext) => unknown

/** Fields that `defineJob` sets itself. */
const FIXED = { action: ['type', 'name', 'handler'], workflow: ['key', 'steps', 'output'] }

function faultsOf(key: unknown, handler: unknown, options: unknown): Issue[] {
  const issues: Issue[] = []
  const report = (path: string, message: string | undefined): void => {
    if (message) issues.push({ path, message })
  }
  const check = (path: string, value: unknown, isValid: boolean, wanted: string): void =>
    report(path, isValid ? undefined : `${quote(value)} is not allowed. Pass ${wanted}.`)
  const { workflow = {}, payloadSchema, ...action } = isRecord(options) ? options : ({} as Fields)
  report('key', nameFault(key))
  check('handler', handler, typeof handler === 'function', 'a function. Options come third')
  check('options', options, isRecord(options), 'an object')
  check('workflow', workflow, isRecord(workflow), 'an object')
  const isSchema = payloadSchema === undefined || isStandardSchema(payloadSchema)
  check('payloadSchema', payloadSchema, isSchema, 'a Zod schema or another Standard Schema')
  const fixed = [
    ...FIXED.action.filter((field) => action[field] !== undefined),
    ...FIXED.workflow.flatMap((field) =>
      isRecord(workflow) && workflow[field] !== undefined ? `workflow.${field}` : [],
    ),
  ]
  for (const path of fixed) report(path, 'cannot be set on a job. Remove it, or use defineWorkflow.')
  return issues
}

function withDates(payload: unknown): unknown {
  return JSON.parse(JSON.stringify(payload), (_, value) =>
    parseIsoTime(value) !== undefined && new Date(value).toJSON() === value ? new Date(value) : value,
  )
}

/**
 * A schedule, a parent or a signal can start a job without its schema, so the worker checks the payload as well. The
 * schema may ask for a `Date`, which by now is text, and may forbid the `scheduledFor` that a tick adds.
 */
async function checkPayload(
  schema: StandardSchemaV1,
  { source, payload }: WorkflowContext['trigger'],
): Promise<void> {
  const issues = await schemaIssues(schema, payload, ['payload'])
  if (issues.length === 0) return
  const { scheduledFor: _added, ...given } = payload
  const otherForms = [withDates(payload), ...(source === 'cron' ? [given, withDates(given)] : [])]
  for (const form of otherForms) if ((await schemaIssues(schema, form, [])).length === 0) return
  throw new StepFailure('INVALID_INPUT', `The job's schema refused its payload:${describeIssues(issues)}`)
}

/**
 * Makes a workflow of one action, for `engine.deploy` and `engine.startRun`. What the handler returns is the run's
 * `output`. The payload's type is the schema's input, as JSON gives it back.
 */
export function defineJob<
  Payload extends object,
  Data = unknown,
  Services = NoServices,
  Input = unknown,
  IsTransactional extends boolean = false,
  When extends string = never,
  OnError extends 'fail' | 'continue' = never,
  Fallback extends Built = never,
  Tx = UnannotatedTransaction,
  Given extends PropertyKey = never,
>(
  key: Unless<JsonFaultOf<Awaited<Data>>, string>,
  handler: (
    payload: NoInfer<Stored<Payload>>,
    ctx: JobContext<Services, TxOf<Given, Tx, IsTransactional>, NoInfer<Stored<Payload>>, Stored<Input>>,
  ) => Data,
  options: { payloadSchema: StandardSchemaV1<Payload, unknown> } & JobOptions<
    NoInfer<Stored<Payload>>,
    Data,
    Services,
    Input,
    IsTransactional,
    When,
    OnError,
    Fallback,
    Tx,
    Given
  >,
): Job<Payload, JobOutput<Data, When, OnError, Fallback>>
/**
 * Makes a workflow of one action, for `engine.deploy` and `engine.startRun`. What the handler returns is the run's
 * `output`. The payload's type is that of the handler's first parameter.
 */
export function defineJob<
  Payload extends object = Record<string, unknown>,
  Data = unknown,
  Services = NoServices,
  Input = unknown,
  IsTransactional extends boolean = false,
  When extends string = never,
  OnError extends 'fail' | 'continue' = never,
  Fallback extends Built = never,
  Tx = UnannotatedTransaction,
  Given extends PropertyKey = never,
>(
  key: Unless<JsonFaultOf<Awaited<Data>>, string>,
  handler: (
    payload: Payload,
    ctx: JobContext<Services, TxOf<Given, Tx, IsTransactional>, NoInfer<Payload>, Stored<Input>>,
  ) => Data,
  options?: { payloadSchema?: undefined } & JobOptions<
    NoInfer<Payload>,
    Data,
    Services,
    Input,
    IsTransactional,
    When,
    OnError,
    Fallback,
    Tx,
    Given
  >,
): Job<Payload, JobOutput<Data, When, OnError, Fallback>>
export function defineJob(key: string, handler: unknown, options: unknown = {}): Job {
  const issues = faultsOf(key, handler, options)
  if (issues.length > 0) throw refusal('INVALID_DEFINITION', `Invalid job ${quote(key)}`, issues)
  const { payloadSchema, workflow, ...actionOptions } = options as {
    payloadSchema?: StandardSchemaV1
    workflow?: JobWorkflowOptions
  }
  const { triggerType, ...fields } = workflow ?? {}
  const run = async (ctx: WorkflowContext): Promise<unknown> => {
    if (payloadSchema) await checkPayload(payloadSchema, ctx.trigger)
    return (handler as JobHandler)(ctx.trigger.payload, ctx)
  }
  const trigger = triggerType === undefined ? undefined : typeOf(triggerType)
  const built = defineWorkflow(key, trigger, { ...fields, output: jobOutput(key) }).action(
    key,
    run,
    actionOptions,
  )
  return { key, isJob: true, compile: () => ({ ...built.compile(), payloadSchema, isStrict: true }) }
}
