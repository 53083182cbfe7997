import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { PoolClient } from 'pg'
import type { ActionOptions, WorkflowContext } from '../../types/handlers.js'
import type { TriggerEnvelope } from '../../types/records.js'
import type { UnannotatedTransaction } from '../../types/transactions.js'
import type { Duration, Expression, RetryPolicy, Template, WorkflowInput } from '../../types/workflows.js'
import type { IfGiven } from './results.js'
import type { SignalType } from './trigger.js'

/** What a handler of a built workflow is given: `WorkflowContext`, with the types of its own workflow. */
export interface StepContext<
  Payload,
  Results,
  Services,
  Config,
  Item,
  Index,
  Input = unknown,
  Tx = PoolClient | undefined,
> extends Omit<
    WorkflowContext<Services>,
    'trigger' | 'context' | 'config' | 'item' | 'index' | 'input' | 'tx'
  > {
  /** The signal that started the run. */
  trigger: Omit<TriggerEnvelope, 'payload'> & { payload: Payload }
  /** Results of earlier steps by name. That of a step which may be skipped is optional. */
  context: Results
  /** The workflow's `config`, overlaid with the step's. */
  config: Config & Record<string, unknown>
  /** Inside `foreach`, the item. */
  item: Item
  /** Inside `foreach` or `loop`, the position of the item or iteration, from 0. */
  index: Index
  /** The step's `input`. A compensation gets the result of the step that it undoes. */
  input: Input
  /** With `transactional: true` or `transaction`: a client whose writes commit together with the step's success. */
  tx: Tx
}

/** An action or condition that the application registers by itself. */
export interface Registered {
  handler: string
}

/** Options of every step. The type parameters record which were given, as they decide the result's type. */
export interface StepOptions<When, OnError, FallbackSteps, Fallback> {
  /** An expression. When false, the step is skipped. */
  when?: When
  /** With `'continue'` the run goes on after a failure, and `context[name]` holds the error. */
  onError?: OnError
  /** Steps that run once this one has failed for good. Their last result replaces its error. */
  fallback?: (steps: FallbackSteps) => Fallback
  /** Any JSON, for an editor's own use. */
  meta?: unknown
}

export interface Undoing<Context> {
  /** Undoes this step when its run fails or is canceled: a handler, or the name of a registered action. */
  compensate?: string | ((ctx: Context) => unknown)
}

export interface HandlerOptions {
  /** Laid over the workflow's `config` to give `ctx.config`. */
  config?: Record<string, unknown>
  /** A template that gives `ctx.input`. */
  input?: Template
  /** Bounds one attempt. */
  timeoutMs?: Duration
  /** Without one, the handler has one attempt. */
  retryPolicy?: RetryPolicy
  /** The queue whose workers run the handler. */
  queue?: string
}

export interface ActionStepOptions<
  Services,
  IsReplaySafe,
  IsTransactional,
  Input,
  Tx = UnannotatedTransaction,
> extends HandlerOptions,
    Omit<ActionOptions<Services, Tx>, 'expose' | 'replaySafe' | 'transactional' | 'inputSchema'> {
  /** When false, a replay skips this action, so its result is optional. */
  replaySafe?: IsReplaySafe
  /** Gives the handler `ctx.tx`. */
  transactional?: IsTransactional
  /** Checks `ctx.input` and gives it its type. A mismatch is `INVALID_INPUT`. */
  inputSchema?: StandardSchemaV1<Input, unknown>
  /** Reuses this handler's result for the same key within the tenant. */
  cache?: { key: Template; ttlMs: Duration }
}

/**
 * Joined to a type of options, it infers `Given` as the names of those that were passed, and asks nothing of them. The
 * names are known before a handler's parameter gets its type, which the types of unannotated functions are not.
 */
export type NamesGiven<Given extends PropertyKey> = [Given] extends [PropertyKey]
  ? unknown
  : Record<Given, unknown>

/** The type of `ctx.tx` for a handler with these options. */
export type TxOf<Given, Tx, IsTransactional> = 'transaction' extends Given
  ? Tx
  : [IsTransactional] extends [true]
    ? PoolClient
    : PoolClient | undefined

export interface ConditionOptions<OnFalse> extends HandlerOptions {
  /** `'complete'` (default) ends the enclosing list, `'skip'` skips one step, and a number skips that many. */
  onFalse?: OnFalse
}

export interface FanOutOptions {
  /** How many branches, items or nodes run at once. */
  maxConcurrency?: number
}

export interface ParallelOptions<Join> extends FanOutOptions {
  /** `'all'` (default); `'settled'` never fails; `'any'` takes the first success; `'race'` the first to end. */
  join?: Join
}

export interface LoopOptions<While, Until> {
  /** An expression, asked before each iteration. */
  while?: While
  /** An expression, asked after each iteration. */
  until?: Until
  /** 100 by default. */
  maxIterations?: number
  /** The wait between iterations. */
  intervalMs?: Duration
}

export type LoopFault<While, Until> = [While | Until] extends [never]
  ? 'A loop needs while or until'
  : IfGiven<While, IfGiven<Until, 'A loop takes while or until, not both'>>

export interface WaitOptions<Payload, OnTimeout> {
  /** A trigger or a signal's type. Left out, the step waits for `resolveWait` or `resolveToken`. */
  signal?: SignalType<Payload>
  /** A template that gives the signal's `resourceId`. */
  resourceId?: string
  /** An expression over `signal`. */
  filter?: Expression
  /** Also takes signals that were stored up to this long before the run's own. */
  lookbackMs?: Duration
  timeoutMs?: Duration
  /** A time, or a template that gives an ISO time, in place of `timeoutMs`. */
  timeoutAt?: string | Date
  /** With `'continue'` the result is `{ timedOut: true }`. */
  onTimeout?: OnTimeout
}

export interface ChildOptions {
  /** A template that gives the child's payload. */
  input?: Template
  /** Only starts the child. */
  detach?: boolean
}

/** The fields of a built workflow, other than its key, its trigger and its steps. */
export interface WorkflowOptions<Config = Record<string, unknown>>
  extends Omit<
    WorkflowInput,
    'tenantId' | 'key' | 'name' | 'triggerType' | 'steps' | 'finally' | 'config' | 'cancelOn'
  > {
  /** The key by default. */
  name?: string
  /** Handed to handlers as `ctx.config`, with its type. */
  config?: Config
  /** Signals that cancel a run. */
  cancelOn?: { signal: SignalType; resourceId?: string; filter?: Expression; lookbackMs?: Duration }[]
}
