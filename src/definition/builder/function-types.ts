// The types of what a function's body is given.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { PayloadField } from '../../types/calls.js'
import type { ActionOptions, NoServices, StepLog, WorkflowContext } from '../../types/handlers.js'
import type { TriggerEnvelope, TriggerInput } from '../../types/records.js'
import type { UnannotatedTransaction } from '../../types/transactions.js'
import type { Duration, Expression, RetryPolicy } from '../../types/workflows.js'
import type { Startable } from './compiled.js'
import type { NamesGiven, TxOf } from './options.js'
import type { Unless } from './results.js'
import type { JsonFaultOf, Stored } from './stored.js'
import type { SignalType } from './trigger.js'

/** What the code of a `step.run` is given: a handler's context, with the function's own types. */
export interface RunContext<Payload, Services, Tx> extends Omit<WorkflowContext<Services>, 'trigger' | 'tx'> {
  trigger: Omit<TriggerEnvelope, 'payload'> & { payload: Payload }
  /** With `transactional: true` or `transaction`: a client whose writes commit together with the step's success. */
  tx: Tx
}

/** Options of `step.run`. */
export interface RunOptions<Result, Context, Services, IsReplaySafe, IsTransactional, Tx>
  extends Pick<ActionOptions<Services, Tx>, 'shouldRetry' | 'transaction'> {
  /** Without one, and without `stepDefaults`, the step has one attempt. */
  retryPolicy?: RetryPolicy
  /** Bounds one attempt. */
  timeoutMs?: Duration
  /** Gives the step `ctx.tx`. */
  transactional?: IsTransactional
  /** When false, a replay skips the step, which then gives `undefined`. */
  replaySafe?: IsReplaySafe
  /** Undoes the step when its run fails or is canceled. */
  compensate?(result: Result, ctx: Context): unknown
}

/** What `step.action` takes. Its values are data, and never templates. */
export interface ActionCall {
  /** The name of a registered action. */
  handler: string
  /** Handed to the action as `ctx.input`. */
  input?: unknown
  /** Laid over the function's `config` to give `ctx.config`. */
  config?: Record<string, unknown>
  retryPolicy?: RetryPolicy
  timeoutMs?: Duration
  /** The queue whose workers run the action. */
  queue?: string
  /** Reuses the action's result for the same key within the tenant. */
  cache?: { key: unknown; ttlMs: Duration }
  /** The registered action that undoes this one. */
  compensate?: string
}

/** Options of `step.wait`. */
export interface WaitCall<Payload, OnTimeout> {
  /** A trigger or a signal's type. Left out, the step waits for `resolveWait` or `resolveToken`. */
  signal?: SignalType<Payload>
  /** The signal's `resourceId`, as a plain value. */
  resourceId?: string | number
  /** An expression over `signal`. */
  filter?: Expression
  /** Types and checks the payload. One that it refuses leaves the wait open. */
  schema?: StandardSchemaV1<Payload, unknown>
  /** Also takes signals that were stored this long before the run's own. */
  lookbackMs?: Duration
  timeoutMs?: Duration
  /** The time at which it times out, in place of `timeoutMs`. */
  timeoutAt?: Date | string
  /** With `'continue'` a timeout gives `{ timedOut: true }`, and otherwise it rejects with `WAIT_TIMEOUT`. */
  onTimeout?: OnTimeout
}

export interface Answered<Payload> {
  payload: Payload
  /** The id of the signal that was taken. */
  triggerId?: string
  timedOut?: undefined
}

export interface TimedOut {
  timedOut: true
  payload?: undefined
  triggerId?: undefined
}

/** What `step.restart` gives. Return it from the body. */
export interface Restart {
  readonly '~restart': true
}

type CallArguments<Payload, Detach> =
  Record<never, never> extends PayloadField<Payload>
    ? [payload?: PayloadField<Payload>['payload'], options?: { detach?: Detach }]
    : [payload: Payload, options?: { detach?: Detach }]

/**
 * The steps of a function. Each takes a name first. A step is known by its name and by how many calls of that name
 * came before it, so names may repeat. One that fails for good rejects with a `StepError`.
 */
export interface FunctionSteps<Payload = Record<string, unknown>, Services = NoServices, Given = Payload> {
  /** Calls `fn` on this worker, and commits its result before the body goes on. The result comes back as JSON gives it. */
  run<
    Result,
    IsReplaySafe extends boolean = true,
    IsTransactional extends boolean = false,
    Tx = UnannotatedTransaction,
    Named extends PropertyKey = never,
  >(
    name: Unless<JsonFaultOf<Awaited<Result>>, string>,
    fn: (ctx: RunContext<Payload, Services, TxOf<Named, Tx, IsTransactional>>) => Result,
    options?: RunOptions<
      Stored<Awaited<Result>>,
      RunContext<Payload, Services, TxOf<Named, Tx, IsTransactional>>,
      Services,
      IsReplaySafe,
      IsTransactional,
      Tx
    > &
      NamesGiven<Named>,
  ): Promise<Stored<Awaited<Result>> | (IsReplaySafe extends false ? undefined : never)>
  /** Runs a registered action as a job of its own, with its queue and limits, and gives its `data`. */
  action<Data = unknown>(name: string, call: ActionCall): Promise<Data>
  /** Waits for a duration, or until a time, which is a `Date` or its ISO text. */
  sleep(name: string, until: Duration | Date): Promise<void>
  /** Waits for a signal or, without `signal`, for an answer. */
  wait<Answer = Record<string, unknown>, OnTimeout extends 'fail' | 'continue' = 'fail'>(
    name: string,
    options?: WaitCall<Answer, OnTimeout>,
  ): Promise<Answered<Stored<Answer>> | (OnTimeout extends 'continue' ? TimedOut : never)>
  /** Runs another workflow as a child, and gives its output. With `detach` it only starts the child. */
  call<ChildPayload = unknown, Output = unknown, Detach extends boolean = false>(
    name: string,
    workflow: Startable<ChildPayload, Output> | string,
    ...rest: CallArguments<NoInfer<ChildPayload>, Detach>
  ): Promise<Detach extends true ? { runId: string } : Output>
  /** Emits a signal once, by default for the run's own tenant. */
  emit(name: string, signal: Omit<TriggerInput, 'tenantId'> & { tenantId?: string }): Promise<{ id: string }>
  /** As `Promise.race` over step calls, and stops the losers, whose promises never settle. */
  race<const Calls extends readonly Promise<unknown>[]>(calls: Calls): Promise<Awaited<Calls[number]>>
  /** False in a run that had passed this place before the code was changed, and otherwise true. */
  patched(name: string): Promise<boolean>
  /** Return this to complete the run, and start a new one of the same function in its place. */
  restart(...payload: Record<never, never> extends Given ? [payload?: Given] : [payload: Given]): Restart
}

/** What a function's body is given. */
export interface FunctionContext<
  Payload = Record<string, unknown>,
  Services = NoServices,
  Config = Record<string, unknown>,
  Given = Payload,
> {
  /** The signal that started the run. */
  trigger: Omit<TriggerEnvelope, 'payload'> & { payload: Payload }
  tenantId: string
  runId: string
  /** Whether `engine.replay` made this run. It says nothing of how often the body has been executed. */
  isReplay: boolean
  config: Config
  services: Services
  step: FunctionSteps<Payload, Services, Given>
  /** Writes each line once, however often the body is executed. */
  log: StepLog
}

/** A body as the engine calls it. */
export type FunctionBody = (context: FunctionContext) => unknown
