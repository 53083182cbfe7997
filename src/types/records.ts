import type { StoredStep } from './workflows.js'

/** A signal, as `emit` takes it. */
export interface TriggerInput {
  tenantId: string
  /** Where it came from, such as `'billing'`. */
  source: string
  /** What happened, such as `'invoice.sent'`. Workflows match on it. */
  type: string
  resourceType?: string
  resourceId?: string
  environment?: string
  /** JSON. Read back as `{}` when left out. */
  payload?: Record<string, unknown>
  /** A second signal with the same key, tenant and type returns the first and starts nothing. */
  idempotencyKey?: string
}

/** A stored signal. */
export interface TriggerEnvelope extends TriggerInput {
  /** `trg_…` */
  id: string
  payload: Record<string, unknown>
  createdAt: Date
}

export const RUN_STATUSES = [
  'pending',
  'running',
  'waiting',
  'paused',
  'completed',
  'failed',
  'canceled',
] as const
export const STEP_STATUSES = ['pending', 'scheduled', 'running', 'completed', 'failed', 'skipped'] as const
export const SKIP_REASONS = [
  'when',
  'condition',
  'stopped',
  'dryRun',
  'replayOption',
  'replayUnsafe',
] as const

/** A run is `pending` until its first step may start, and `waiting` while it has no handler to run. */
export type WorkflowStatus = (typeof RUN_STATUSES)[number]

/** A step is `pending` until a worker takes it, and `scheduled` while it waits for a time, a signal or a child. */
export type StepStatus = (typeof STEP_STATUSES)[number]

/**
 * Why a step was skipped: its `when` was false, a `condition` before it was false, it was `stopped` by a failure or a
 * cancel, the run is a `dryRun`, a `replayOption` such as `skipDelays` said so, or its action is `replayUnsafe`.
 */
export type SkipReason = (typeof SKIP_REASONS)[number]

export type EndedStatus = 'completed' | 'failed' | 'canceled'

export function hasEnded(status: WorkflowStatus): status is EndedStatus {
  return status === 'completed' || status === 'failed' || status === 'canceled'
}

export const LIVE_STATUSES: WorkflowStatus[] = RUN_STATUSES.filter((status) => !hasEnded(status))

/** The version of a workflow that a run follows. */
export interface DefinitionSnapshot {
  steps: StoredStep[]
  config: Record<string, unknown>
  triggerType?: string
}

/** What a handler threw, within bounds on size and depth. The failure's own message is beside it. */
export interface ErrorDetails {
  name: string
  /** The error's own code, such as `'ECONNREFUSED'`. */
  code?: string | number
  /** Over HTTP, a caller who is confined to a tenant does not get it. */
  stack?: string
  cause?: ErrorCause
  /** The members of an `AggregateError`. */
  errors?: ErrorCause[]
}

/** An error that led to another. */
export interface ErrorCause extends ErrorDetails {
  message: string
}

/** Why a run failed. */
export interface RunError {
  code: string
  message: string
  stepName?: string
  /**
   * An opaque id of the cause, once the run has failed. Runs share it if they have the same workflow, step, code and
   * message, apart from ids, times and amounts. A run that failed under 0.1.0 has none.
   */
  fingerprint?: string
  /** Set when a handler threw or returned an error. */
  details?: ErrorDetails
}

/** Why the engine paused the run of a function: its code no longer fits what the run has recorded. */
export interface PauseReason {
  /** `NONDETERMINISTIC` or `HANDLER_FAILED`. Later releases may add codes. */
  code: string
  message: string
  /** The call that was recorded as another kind of step. */
  stepName?: string
  /** What the body threw. */
  details?: ErrorDetails
}

/** A run as lists return it, without its larger fields. */
export interface WorkflowRunSummary {
  /** `run_…` */
  id: string
  definitionId: string
  definitionVersion: number
  tenantId: string
  triggerId: string
  isReplay: boolean
  /** Set on a replay that skips every action. It counts in no rate of failures, and in no cause. */
  isDryRun?: boolean
  /** Set on a run that a `workflow` step started. */
  parentRunId?: string
  /** From `startRun`. An ended run still shows it, and no longer holds it. */
  uniqueKey?: string
  /** After this time no handler of the run begins, clean-up aside. */
  expiresAt?: Date
  status: WorkflowStatus
  /** The top-level step that the run reached last. */
  currentStepIndex: number
  error?: RunError
  /** Set while the run is paused because of a fault, and not by `pauseRun`. */
  pauseReason?: PauseReason
  /** The run that `step.restart` began in this one's place. */
  restartedAs?: string
  /** Set on a run that `step.restart` began: the run before it, and the first of their chain. */
  restartedFrom?: string
  firstRunId?: string
  startedAt?: Date
  completedAt?: Date
  failedAt?: Date
  canceledAt?: Date
  cancelReason?: string
  createdAt: Date
  updatedAt: Date
}

/** One execution of a workflow. */
export interface WorkflowRun<Output = unknown> extends WorkflowRunSummary {
  /** Results of steps, by name. */
  context: Record<string, unknown>
  /** Once completed: the workflow's `output`, or else the context. */
  output?: Output
  definitionSnapshot: DefinitionSnapshot
}

/** What a handler last reported with `ctx.progress`. */
export interface StepProgress {
  fraction: number
  message?: string
}

export const CALL_KINDS = ['run', 'action', 'sleep', 'wait', 'call', 'emit'] as const

/** The method of `step` that a function called. */
export type CallKind = (typeof CALL_KINDS)[number]

/** How a function's body called a step. */
export interface StepCall {
  kind: CallKind
  /** Its place in the order in which the body gets outcomes, once it has one. */
  order?: number
  /**
   * The highest `order` that the body had been given when it made this call, or 0. Left out once a retry has forgotten
   * the call, until the body makes it again.
   */
  after?: number
}

/** One step of a run, over all of its attempts. */
export interface WorkflowStepRun {
  /** `stp_…` */
  id: string
  runId: string
  tenantId: string
  /** Its place in its own list of steps. */
  stepIndex: number
  stepType: string
  stepName: string
  /** The same as `stepName`. */
  name: string
  status: StepStatus
  /** Set on a skipped step, unless 0.1.0 skipped it. */
  skipReason?: SkipReason
  attempt: number
  input?: unknown
  result?: Record<string, unknown>
  errorMessage?: string
  errorCode?: string
  errorDetails?: ErrorDetails
  /** The branch, case, item, iteration or node of its parent that it belongs to. */
  branchIndex?: number
  /** On the first step of each item of a `foreach`: that item. Only the lists of a run's steps give it. */
  item?: unknown
  parentStepRunId?: string
  /** Set on a step that a function's body called. */
  call?: StepCall
  /** The run that a `workflow` step started. */
  childRunId?: string
  progress?: StepProgress
  /** The limit that holds this step back, if one does. */
  heldBy?: string
  scheduledFor?: Date
  startedAt?: Date
  completedAt?: Date
  createdAt: Date
}

/** One thing that happened in a run. Later releases may add types. */
export interface RunTimelineEntry {
  timestamp: Date
  type: string
  detail?: Record<string, unknown>
  stepRunId?: string
  stepIndex?: number
  stepName?: string
  stepType?: string
}

export type LogLevel = 'info' | 'warn' | 'error'

/** An entry that a handler wrote with `ctx.log`, or that the engine wrote about a step. */
export interface ExecutionLog {
  id: string
  runId: string
  stepRunId?: string
  tenantId: string
  level: LogLevel
  message: string
  data?: Record<string, unknown>
  createdAt: Date
}

/**
 * Part of a list. Pass `nextCursor` as `cursor` to get the next part. Large items make a page shorter than its `limit`,
 * so only a missing `nextCursor` means that the list has ended.
 */
export interface Page<Item> {
  items: Item[]
  nextCursor?: string
}

/** Absent fields are left out of public records, so that they read as `undefined` and never as `null`. */
export function present<T extends object>(fields: T): { [K in keyof T]?: NonNullable<T[K]> } {
  const kept: { [K in keyof T]?: NonNullable<T[K]> } = {}
  for (const key in fields) {
    const value = fields[key]
    if (value !== null && value !== undefined) kept[key] = value
  }
  return kept
}

/** The name of a stream that is given none. */
export const DEFAULT_STREAM = 'default'

/** A value that a handler wrote to a stream. */
export interface StreamValue {
  /** Give it as `after` to go on from here. */
  id: string
  /** Identifies one attempt of one step. It begins with the step's `id` and a dot. */
  writer: string
  value: unknown
  retracted?: undefined
}

/** Takes back every value that a writer has sent, because its attempt did not succeed or its step runs afresh. */
export interface StreamRetraction {
  id: string
  writer: string
  value?: undefined
  retracted: true
}

/** What `readStream` yields. */
export type StreamEntry = StreamValue | StreamRetraction

/** The id of the step that a stream's writer is an attempt of. */
export function stepIdOfWriter(writer: string): string {
  return writer.slice(0, writer.indexOf('.'))
}
