import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { PoolClient } from 'pg'
import type { TriggerEnvelope, TriggerInput, WorkflowRun, WorkflowStepRun } from './records.js'
import type { TransactionRunner, UnannotatedTransaction } from './transactions.js'
import type { Duration, WorkflowStep } from './workflows.js'

/** The type of `ctx.services` when an engine is given none. */
export type NoServices = Record<string, unknown>

/** Opens a trigger, an action or a condition to tenants' automations, and says how their catalog shows it. */
export interface Exposure {
  label: string
  description?: string
}

/** Options of `registerCondition`. */
export interface ConditionOptions {
  /** Lets tenants' automations ask it. */
  expose?: Exposure
}

/** Describes a type of signal. */
export interface TriggerRegistration {
  /** Where such signals come from. A signal with another source is still accepted. */
  source: string
  /** What such signals are about. A signal with another resource type is still accepted. */
  resourceType?: string
  /** Zod, or any Standard Schema. It only checks: the payload is stored as given. */
  payloadSchema?: StandardSchemaV1
  /** Lets tenants' automations start on such signals, and wait for them. */
  expose?: Exposure
}

/** Writes to the run's log. It never throws, whatever the value. */
export interface StepLog {
  (message: string, data?: unknown): void
  warn(message: string, data?: unknown): void
  error(message: string, data?: unknown): void
}

/** Data too large for a result, kept with the run. */
export interface Artifacts {
  /** Stores up to 64 MiB under a name, replacing what the run had there. Text is stored as UTF-8. */
  put(name: string, bytes: Uint8Array | string): Promise<void>
  get(name: string): Promise<Buffer | null>
}

/** Output that readers in any process get while the handler runs. */
export interface RunStream {
  /**
   * Sends a JSON value. Await it to be held back when the database is far behind. If the attempt does not succeed,
   * its values are retracted.
   */
  write(value: unknown): Promise<void>
}

/** What a handler is given. */
export interface WorkflowContext<Services = NoServices> {
  tenantId: string
  /** The signal that started the run. */
  trigger: TriggerEnvelope
  run: WorkflowRun
  step: WorkflowStepRun
  isReplay: boolean
  services: Services
  /** Results of earlier steps by name. Changing it affects no other step. */
  context: Record<string, unknown>
  /** The workflow's `config`, overlaid with the step's. */
  config: Record<string, unknown>
  /** The step's `input`. A compensation gets the result of the step that it undoes. */
  input: unknown
  /** Inside `foreach`, the item. */
  item?: unknown
  /** Inside `foreach` or `loop`, the position of the item or iteration, from 0. */
  index?: number
  /** From 1. */
  attempt: number
  /** The same for every attempt of this step in this run. Pass it to services that deduplicate. */
  idempotencyKey: string
  /** Fires on a timeout, a cancel, a failed sibling, a lost lease or the end of `stop()`. */
  abortSignal: AbortSignal
  log: StepLog
  /** Emits a signal. A call that repeats one of an earlier attempt emits nothing new. */
  emit(signal: TriggerInput): Promise<TriggerEnvelope>
  /** With `transactional: true`: a client whose writes commit together with the step's success. */
  tx?: PoolClient
  /** A checkpoint: a later attempt gets the stored value, as JSON gives it back, and does not call `compute`. */
  memo<T>(key: string, compute: () => T | Promise<T>): Promise<T>
  /** Reports how far the handler is, from 0 to 1. */
  progress(fraction: number, message?: string): void
  artifacts: Artifacts
  /** One of the run's streams, by default the one named `'default'`. `readStream` reads it. */
  stream(name?: string): RunStream
  /** Makes an unguessable token with which `resolveToken` answers the wait step of that name. */
  createWaitToken(stepName: string): Promise<string>
}

/** What a handler with the `transaction` option is given. */
export interface TransactionContext<Tx, Services = NoServices> extends Omit<WorkflowContext<Services>, 'tx'> {
  /** The application's own transaction, as the option passed it to `work`. */
  tx: Tx
}

/** What an action returns. Returning nothing is a success. */
export interface ActionResult {
  success: boolean
  /** JSON. It becomes the step's `result` and `context[step name]`. */
  data?: unknown
  /** With `success: false`, why. */
  error?: unknown
  /** Steps to run as children of this one, before the workflow goes on. */
  steps?: WorkflowStep[]
}

// biome-ignore lint/suspicious/noConfusingVoidType: a handler with no return statement must be assignable
type ActionReturn = ActionResult | void

/** Does a step's work. It runs at least once, so it should be safe to repeat. */
export type ActionHandler<Services = NoServices> = (
  ctx: WorkflowContext<Services>,
) => ActionReturn | Promise<ActionReturn>

/** An action with the `transaction` option. What it writes through `ctx.tx` is written exactly once. */
export type TransactionHandler<Tx, Services = NoServices> = (
  ctx: TransactionContext<Tx, Services>,
) => ActionReturn | Promise<ActionReturn>

/** Decides whether a run goes on. */
export type ConditionHandler<Services = NoServices> = (
  ctx: WorkflowContext<Services>,
) => boolean | Promise<boolean>

/** Wraps every handler. It returns what `next` gave, or a result of its own. */
export type Middleware<Services = NoServices> = (
  ctx: WorkflowContext<Services>,
  next: () => Promise<unknown>,
) => unknown

/** Which steps share a limit on an action. */
export interface LimitKey<Services = NoServices> {
  /**
   * Limits of one kind with this name share one count, across handlers, and must have the same numbers. A tenant's
   * `quotas` can replace its `limit`.
   */
  name?: string
  /** Steps with the same key share the limit. Without it, all do. */
  key?: (ctx: WorkflowContext<Services>) => string
  /** `'tenant'` (default) gives each tenant its own quota, and `'global'` one for all. */
  scope?: 'tenant' | 'global'
}

/** Options of `registerAction`. */
export interface ActionOptions<Services = NoServices, Tx = UnannotatedTransaction> {
  /** Lets tenants' automations call it. */
  expose?: Exposure
  /** When false, a replay skips this action. True by default. */
  replaySafe?: boolean
  /** Gives the handler `ctx.tx`. */
  transactional?: boolean
  /** Runs the handler in the application's own transaction, which it gets as `ctx.tx`. */
  transaction?: TransactionRunner<Tx>
  /** Asked after each failed attempt. False ends the attempts. */
  shouldRetry?(error: Error, ctx: WorkflowContext<Services>): boolean | Promise<boolean>
  /** Checks `ctx.input`. A mismatch is `INVALID_INPUT`. */
  inputSchema?: StandardSchemaV1
  /** Checks the returned `data`. A mismatch is `INVALID_RESULT`. */
  outputSchema?: StandardSchemaV1
  /** Checks `ctx.config`. A mismatch is `INVALID_INPUT`. */
  configSchema?: StandardSchemaV1
  /** At most `limit` of these handlers run at once, over all workers. */
  concurrency?: LimitKey<Services> & { limit: number }
  /** At most `limit` of these handlers start in any window. */
  rateLimit?: LimitKey<Services> & { limit: number; windowMs: Duration }
  /** After `failures` in a row, steps wait. After `resetMs` one goes as a trial. */
  breaker?: LimitKey<Services> & { failures: number; resetMs: Duration }
}

/** The last argument of `registerAction`, `registerCondition` and `registerTrigger` may have this. */
export interface Replacing {
  /** Takes the place of what was registered under this name. Attempts that are running finish on the old handler. */
  replace?: boolean
}

/** Given to `onStepComplete`. */
export interface StepCompleteEvent {
  run: WorkflowRun
  step: WorkflowStepRun
}

/** Given to `onRunComplete`. */
export interface RunCompleteEvent {
  run: WorkflowRun
  status: 'completed' | 'failed' | 'canceled'
}

/** Called after a commit, in the process that made it. One that throws, rejects or hangs affects nothing. */
export type LifecycleHook<Event = StepCompleteEvent | RunCompleteEvent> = (event: Event) => unknown
