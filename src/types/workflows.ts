/** Milliseconds, or text such as `'90s'`, `'15m'` or `'3d'`. It is stored as a number. */
export type Duration = number | string

/** CEL text, such as `trigger.payload.total > 100`. */
export type Expression = string

/** Any JSON, whose strings may hold `{{ expression }}`. */
export type Template = unknown

/** How often, and how far apart, a failing handler is tried. */
export interface RetryPolicy<Ms = Duration> {
  /** From 1 to 1000, the first attempt included. */
  maxAttempts: number
  /** The wait before the second attempt. */
  backoffMs: Ms
  /** `'exponential'` by default, which doubles the wait each time. */
  backoff?: 'exponential' | 'linear' | 'fixed'
  /** One hour by default. */
  maxBackoffMs?: Ms
  /** From 0 to 1, 0.2 by default: each wait is lengthened by up to this share. */
  jitter?: number
}

interface StepFields<Ms> {
  /** Unique in its workflow, at any depth. The step's result is `context[name]`. */
  name: string
  /** Laid over the workflow's `config` to give `ctx.config`. */
  config?: Record<string, unknown>
  /** Bounds one attempt of a handler, or a wait. */
  timeoutMs?: Ms
  /** Without one, a handler has one attempt. */
  retryPolicy?: RetryPolicy<Ms>
  /** When false, the step is skipped. */
  when?: Expression
  /** Handed to the handler as `ctx.input`, or to a child run as its payload. */
  input?: Template
  /** With `'continue'` the run goes on after a failure, and `context[name]` holds the error. */
  onError?: 'fail' | 'continue'
  /** Steps that run once this one has failed for good. */
  fallback?: WorkflowStep<Ms>[]
  /** The action that undoes this step when its run fails or is canceled. */
  compensate?: string
  /** The queue whose workers run this step's handler. `'default'` by default. */
  queue?: string
  /** Any JSON, for an editor's own use. It is stored, and has no effect. */
  meta?: unknown
}

/** Calls a registered action. */
export interface ActionStep<Ms = Duration> extends StepFields<Ms> {
  type: 'action'
  /** The action's name, by default the step's. */
  handler?: string
  /** Reuses this handler's result for the same key within the tenant. */
  cache?: { key: Template; ttlMs: Ms }
}

/** Asks a registered condition, or an expression. */
export interface ConditionStep<Ms = Duration> extends StepFields<Ms> {
  type: 'condition'
  /** The condition's name, by default the step's. */
  handler?: string
  expression?: Expression
  /** `'complete'` (default) ends the enclosing list, `'skip'` skips one step, and a number skips that many. */
  onFalse?: 'complete' | 'skip' | number
}

/** Waits for `delayMs` or until `at`, holding no worker slot. */
export interface DelayStep<Ms = Duration> extends StepFields<Ms> {
  type: 'delay'
  delayMs?: Ms
  /** A template that gives an ISO time. */
  at?: string
}

/** Runs two or more lists of steps at once. */
export interface ParallelStep<Ms = Duration> extends StepFields<Ms> {
  type: 'parallel'
  branches: WorkflowStep<Ms>[][]
  /** `'all'` (default); `'settled'` never fails; `'any'` takes the first success; `'race'` the first to end. */
  join?: 'all' | 'settled' | 'any' | 'race'
  maxConcurrency?: number
}

/** Runs the first case that is true, else `default`. */
export interface SwitchStep<Ms = Duration> extends StepFields<Ms> {
  type: 'switch'
  cases: { when: Expression; steps: WorkflowStep<Ms>[] }[]
  default?: WorkflowStep<Ms>[]
}

/** Runs its steps once for each item of a list. */
export interface ForeachStep<Ms = Duration> extends StepFields<Ms> {
  type: 'foreach'
  items: Expression
  steps: WorkflowStep<Ms>[]
  /** 100 by default. */
  maxConcurrency?: number
}

/** Repeats its steps. `while` is asked before an iteration, and `until` after it. */
export interface LoopStep<Ms = Duration> extends StepFields<Ms> {
  type: 'loop'
  steps: WorkflowStep<Ms>[]
  while?: Expression
  until?: Expression
  /** 100 by default. */
  maxIterations?: number
  /** The wait between iterations. */
  intervalMs?: Ms
}

/** Starts each node as soon as those that it needs have ended. */
export interface GraphStep<Ms = Duration> extends StepFields<Ms> {
  type: 'graph'
  nodes: (WorkflowStep<Ms> & { needs?: string[] })[]
  maxConcurrency?: number
}

/** Moves between named states. After a state's steps the first true `next` is taken; none ends the machine. */
export interface MachineStep<Ms = Duration> extends StepFields<Ms> {
  type: 'machine'
  initial: string
  states: Record<string, { steps?: WorkflowStep<Ms>[]; next?: { to: string; when?: Expression }[] }>
  /** 100 by default. */
  maxTransitions?: number
}

/** Waits for a signal or, without `signal`, for `resolveWait` or `resolveToken`. */
export interface WaitStep<Ms = Duration> extends StepFields<Ms> {
  type: 'wait'
  signal?: string
  /** A template that gives the signal's `resourceId`. */
  resourceId?: string
  /** An expression over `signal`. */
  filter?: Expression
  /** Also takes signals that were stored up to this long before the run's own. */
  lookbackMs?: Ms
  /** A template that gives the ISO time at which the wait times out, in place of `timeoutMs`. */
  timeoutAt?: string
  onTimeout?: 'fail' | 'continue'
}

/** Runs another workflow of the same tenant as a child. */
export interface ChildStep<Ms = Duration> extends StepFields<Ms> {
  type: 'workflow'
  /** The child workflow's key or id. */
  workflow: string
  /** Only starts the child. */
  detach?: boolean
}

/** One step of a workflow. Later releases may add types. */
export type WorkflowStep<Ms = Duration> =
  | ActionStep<Ms>
  | ConditionStep<Ms>
  | DelayStep<Ms>
  | ParallelStep<Ms>
  | SwitchStep<Ms>
  | ForeachStep<Ms>
  | LoopStep<Ms>
  | GraphStep<Ms>
  | MachineStep<Ms>
  | WaitStep<Ms>
  | ChildStep<Ms>

/** The `type` of a step. */
export type StepType = WorkflowStep['type']

/** A step as it is stored, with every duration a number. */
export type StoredStep = WorkflowStep<number>

/** `'tenant'` (default) counts each tenant by itself. On a workflow that all tenants share, `'global'` counts them together. */
export type LimitScope = 'tenant' | 'global'

/** All that a version of a workflow fixes. */
export interface WorkflowSpec<Ms = number> {
  name: string
  description?: string
  /** Any JSON, for an editor's own use. It is stored, and has no effect. */
  meta?: unknown
  /** The type of signal that starts it. Left out, it starts only by `startRun` or as a child. */
  triggerType?: string
  environmentFilter?: string
  resourceTypeFilter?: string
  steps: WorkflowStep<Ms>[]
  config: Record<string, unknown>
  /** Five fields, six with seconds first, or `@daily` and its kin. */
  cronExpression?: string
  /** An IANA zone name. UTC by default. */
  cronTimezone?: string
  /** Which missed ticks fire. `'latest'` by default. */
  cronCatchUp?: 'none' | 'latest' | 'all'
  /** An expression over `trigger`. A signal for which it is false, or fails, starts no run. */
  filter?: Expression
  /** Gives `run.output`, which is by default the context. */
  output?: Template
  /** Fails a run that takes longer, with `RUN_TIMEOUT`. */
  timeoutMs?: Ms
  /** This long after its signal was stored, no handler of a run begins, and the run is canceled as `expired`. */
  expiresAfterMs?: Ms
  /** Signals that cancel a run. With `lookbackMs`, also those stored up to that long before the run's own. */
  cancelOn?: { signal: string; resourceId?: string; filter?: Expression; lookbackMs?: Ms }[]
  /** For each handler whose step does not set its own. */
  stepDefaults?: { retryPolicy?: RetryPolicy<Ms>; timeoutMs?: Ms }
  /** Steps that run each time a started run succeeds, fails or is canceled. */
  finally?: WorkflowStep<Ms>[]
  /** From 1 to 10, higher first, 5 by default. It orders one tenant's own work. */
  priority?: number
  /** At most `limit` unfinished runs for a key. */
  concurrency?: { limit: number; key?: Template; onLimit?: 'queue' | 'skip' | 'replace'; scope?: LimitScope }
  /** At most `limit` runs start for a key in any window. */
  throttle?: { limit: number; windowMs: Ms; key?: Template; onLimit?: 'queue' | 'skip'; scope?: LimitScope }
  /** One run, with the last signal, once the key has been quiet for the window. */
  debounce?: { windowMs: Ms; key?: Template; maxWaitMs?: Ms }
}

/** What `createWorkflow` and `upsertWorkflow` take. */
export interface WorkflowInput extends Omit<WorkflowSpec<Duration>, 'config'> {
  /** A tenant, or `ALL_TENANTS` to match the signals of every tenant. */
  tenantId: string
  /** A stable name, unique within the tenant. */
  key?: string
  config?: Record<string, unknown>
  /** True by default. */
  isEnabled?: boolean
}

/** What `updateWorkflow` takes. `null` clears a field. */
export type WorkflowChanges = {
  [Field in Exclude<keyof WorkflowInput, 'tenantId'>]?: WorkflowInput[Field] | null
}

/** A stored workflow at one version. */
export interface WorkflowDefinition extends WorkflowSpec {
  /** `wfd_…` */
  id: string
  tenantId: string
  key?: string
  /** Set, in place of `key`, on a tenant's automation that is read through the engine's own methods. */
  automationKey?: string
  isEnabled: boolean
  version: number
  createdAt: Date
  updatedAt: Date
}
