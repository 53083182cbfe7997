import type { Deployable, Startable } from '../definition/builder/compiled.js'
import type { Automations } from '../types/automations.js'
import type {
  EmitOptions,
  Erased,
  EraseOptions,
  PageOptions,
  PayloadField,
  Pruned,
  PruneOptions,
  ReadStreamOptions,
  Replayed,
  ReplayManyOptions,
  ReplayOptions,
  Retried,
  RetryOptions,
  RunQuery,
  StartInput,
  StartRunOptions,
  TenantLimits,
  TenantLimitsInput,
  TriggerQuery,
  Upgraded,
  UpgradeOptions,
  WaitOptions,
  WorkflowQuery,
} from '../types/calls.js'
import type {
  ActionHandler,
  ActionOptions,
  ConditionHandler,
  ConditionOptions,
  NoServices,
  Replacing,
  TransactionHandler,
  TriggerRegistration,
} from '../types/handlers.js'
import type {
  ExecutionLog,
  Page,
  RunTimelineEntry,
  StreamEntry,
  TriggerEnvelope,
  TriggerInput,
  WorkflowRun,
  WorkflowRunSummary,
  WorkflowStepRun,
} from '../types/records.js'
import type { Stats, TriggerExplanation } from '../types/reports.js'
import type { Schedule, ScheduleInput, ScheduleName, ScheduleQuery } from '../types/schedules.js'
import type { TransactionRunner, UnannotatedTransaction } from '../types/transactions.js'
import type { Duration, WorkflowChanges, WorkflowDefinition, WorkflowInput } from '../types/workflows.js'

/** The same input, with a `tenantId` that `forTenant` fills in. */
type Filled<Input, Confined> = Confined extends true ? Omit<Input, 'tenantId'> & { tenantId?: string } : Input

/** The methods for signals, workflows and runs. None needs `start()`. */
export interface EngineMethods<Confined extends boolean> {
  /** Stores a signal and starts the workflows that match it. Both are committed when it resolves. */
  emit(signal: Filled<TriggerInput, Confined>, options?: EmitOptions): Promise<TriggerEnvelope>
  /** Emits signals in order. All are stored or none. */
  emitMany(signals: Filled<TriggerInput, Confined>[], options?: EmitOptions): Promise<TriggerEnvelope[]>
  /**
   * Starts one workflow, whatever its filters, and records a signal for it. Given a built workflow, a job or a function
   * in place of a key or an id, it checks the payload's type and schema, and types the run's `output`.
   */
  startRun<Payload = unknown, Output = unknown>(
    workflow: Startable<Payload, Output> | string,
    input: Filled<Omit<StartInput, 'payload'>, Confined> & NoInfer<PayloadField<Payload>>,
    options?: StartRunOptions,
  ): Promise<WorkflowRun<Output>>
  getTrigger(id: string): Promise<TriggerEnvelope | null>
  listTriggers(query?: TriggerQuery): Promise<Page<TriggerEnvelope>>
  /** For each workflow that listened for a signal, whether it started a run and, if not, why. */
  explainTrigger(id: string): Promise<TriggerExplanation[]>
  /** Starts new runs, marked `isReplay`, of the workflows that a stored signal would start today. */
  replay(triggerId: string, options?: ReplayOptions): Promise<WorkflowRun[]>

  createWorkflow(input: Filled<WorkflowInput, Confined>): Promise<WorkflowDefinition>
  /** Creates the workflow with this key, or makes a new version of it if anything differs. */
  upsertWorkflow(input: Filled<WorkflowInput & { key: string }, Confined>): Promise<WorkflowDefinition>
  /** Makes a new version. Live runs keep their own. */
  updateWorkflow(id: string, changes: WorkflowChanges): Promise<WorkflowDefinition>
  /** By its id, or by its key. For a key that the tenant has no workflow under, it gives the shared one. */
  getWorkflow(
    idOrKey: string | Filled<{ tenantId: string; key: string }, Confined>,
  ): Promise<WorkflowDefinition | null>
  listWorkflows(query?: WorkflowQuery): Promise<Page<WorkflowDefinition>>
  /** Every version, oldest first, also after the workflow was deleted. */
  getWorkflowVersions(id: string): Promise<WorkflowDefinition[]>
  /** A page of `getWorkflowVersions`. */
  listWorkflowVersions(id: string, options?: PageOptions): Promise<Page<WorkflowDefinition>>
  enableWorkflow(id: string): Promise<WorkflowDefinition>
  /** It starts no more runs. Live ones go on. */
  disableWorkflow(id: string): Promise<WorkflowDefinition>
  /** Frees its key. Live runs go on, and its history stays. */
  deleteWorkflow(id: string): Promise<void>

  /** Creates or replaces the schedule with this tenant and key. Each of its ticks starts one run of its workflow. */
  upsertSchedule(schedule: Filled<ScheduleInput<Startable | string>, Confined>): Promise<Schedule>
  getSchedule(name: Filled<ScheduleName, Confined>): Promise<Schedule | null>
  /** Newest first. A workflow's own `cronExpression` is not among them. */
  listSchedules(query?: ScheduleQuery): Promise<Page<Schedule>>
  /** Once it resolves, the schedule ticks no more. Runs that it has started go on. */
  deleteSchedule(name: Filled<ScheduleName, Confined>): Promise<void>

  getRun(id: string): Promise<WorkflowRun | null>
  /** In order of creation, nested steps included. */
  getRunSteps(id: string): Promise<WorkflowStepRun[]>
  getRunLogs(id: string): Promise<ExecutionLog[]>
  /** All that has happened in a run, in causal order. */
  getRunTimeline(id: string): Promise<RunTimelineEntry[]>
  /** A page of `getRunSteps`. */
  listRunSteps(id: string, options?: PageOptions): Promise<Page<WorkflowStepRun>>
  /** A page of `getRunLogs`. */
  listRunLogs(id: string, options?: PageOptions): Promise<Page<ExecutionLog>>
  /** A page of `getRunTimeline`. While the run goes on, an entry that is stored late comes in a later page. */
  listRunTimeline(id: string, options?: PageOptions): Promise<Page<RunTimelineEntry>>
  /** Every run of a signal, replays included, oldest first. */
  getRunsByTrigger(id: string): Promise<WorkflowRun[]>
  /** Every failed run, newest first. `listRuns` gives them a page at a time. */
  getFailedRuns(tenantId?: string): Promise<WorkflowRun[]>
  listRuns(query?: RunQuery): Promise<Page<WorkflowRunSummary>>
  getArtifact(runId: string, name: string): Promise<Buffer | null>
  /** Resolves with the run once it is completed, failed or canceled. */
  waitForRun(id: string, options?: WaitOptions): Promise<WorkflowRun>
  /** Waits for the run's `output`. It rejects with `RUN_FAILED` or `RUN_CANCELED`, and the error's `run` is the run. */
  getResult<Output = unknown>(
    runOrId: WorkflowRun<Output> | Pick<WorkflowRun, 'id'> | string,
    options?: WaitOptions,
  ): Promise<Output>
  /** The run's timeline from its first entry and then live, until the run has ended or the signal fires. */
  watchRun(id: string, options?: { abortSignal?: AbortSignal }): AsyncGenerator<RunTimelineEntry, void>
  /** What the run's handlers write to one stream, from its start or `after` an id and then live, until the run has ended. */
  readStream(runId: string, options?: ReadStreamOptions): AsyncGenerator<StreamEntry, void>
  /** Once it resolves, no further step of the run or its children is claimed, clean-up aside. */
  cancelRun(id: string, reason?: string): Promise<WorkflowRun>
  /** Goes on from each failed step. Completed steps do not run again unless they were rolled back. */
  retryRun(id: string, options?: RetryOptions): Promise<WorkflowRun>
  /** Running handlers finish, and nothing new starts. */
  pauseRun(id: string): Promise<WorkflowRun>
  resumeRun(id: string): Promise<WorkflowRun>
  /** Answers a wait that has no signal, by its name or its step run's id. */
  resolveWait(runId: string, step: string, payload?: Record<string, unknown>): Promise<WorkflowRun>
  /** Answers the wait for which a handler made this token. */
  resolveToken(token: string, payload?: Record<string, unknown>): Promise<WorkflowRun>
  /** Replays every signal that matches, oldest first. The filter may be neither empty nor hold `undefined`. */
  replayMany(filter: Omit<TriggerQuery, keyof PageOptions>, options?: ReplayManyOptions): Promise<Replayed>
  /** Cancels every unfinished run that matches. The filter may be neither empty nor hold `undefined`. */
  cancelRuns(filter: Omit<RunQuery, keyof PageOptions>, reason?: string): Promise<{ count: number }>
  /** Retries every failed run that matches. The filter may be neither empty nor hold `undefined`. */
  retryRuns(
    filter: Omit<RunQuery, keyof PageOptions>,
    options?: Pick<RetryOptions, 'version'>,
  ): Promise<Retried>
  /** Moves the unfinished and failed runs that match to another version of the workflow, which the filter must name. */
  upgradeRuns(filter: Omit<RunQuery, keyof PageOptions>, options?: UpgradeOptions): Promise<Upgraded>
  /** Resumes every paused run that matches. The filter may be neither empty nor hold `undefined`. */
  resumeRuns(filter: Omit<RunQuery, keyof PageOptions>): Promise<{ count: number }>
  /** Deletes old ended runs with all that they own, and old signals that nothing needs any more. */
  prune(options: PruneOptions): Promise<Pruned>
  /** Deletes for good all that is stored about one resource of a tenant, or about the whole tenant. */
  erase(options: EraseOptions<Filled<{ tenantId: string }, Confined>>): Promise<Erased>
  /** Counts of runs and steps, and the live workers. */
  getStats(query?: { tenantId?: string }): Promise<Stats>
}

/** What `forTenant` returns. Another tenant's id behaves as if it did not exist. */
export type TenantEngine = EngineMethods<true>

/** Options of `start`. */
export interface StartOptions {
  /** The queues whose steps this worker takes. By default all. */
  queues?: string[]
}

/** Options of `stop`. */
export interface StopOptions {
  /** How long to wait for running handlers before their steps are handed back. 30 s by default. */
  timeoutMs?: Duration
}

/** What `createEngine` returns. */
export interface Engine<Services = NoServices> extends EngineMethods<false> {
  /** Creates or upgrades the tables. Safe on every boot, and from many processes at once. */
  migrate(): Promise<void>
  /** Makes this process a worker. */
  start(options?: StartOptions): Promise<void>
  /** Takes no new step, waits for running handlers, and closes what the engine opened. */
  stop(options?: StopOptions): Promise<void>

  /** Describes a type of signal. With a `payloadSchema`, this process checks each payload that it emits. */
  registerTrigger(type: string, registration: TriggerRegistration & Replacing, options?: Replacing): void
  /** Registers an action that runs in the application's own transaction. */
  registerAction<Tx = UnannotatedTransaction>(
    name: string,
    handler: TransactionHandler<Tx, Services>,
    options: ActionOptions<Services, Tx> & Replacing & { transaction: TransactionRunner<Tx> },
  ): void
  registerAction(
    name: string,
    handler: ActionHandler<Services>,
    options?: ActionOptions<Services> & Replacing,
  ): void
  registerCondition(
    name: string,
    handler: ConditionHandler<Services>,
    options?: ConditionOptions & Replacing,
  ): void
  /** Registers a built workflow's handlers and upserts it, by default for `ALL_TENANTS`. */
  deploy(workflow: Deployable, options?: { tenantId?: string }): Promise<WorkflowDefinition>
  /** Registers a built workflow's handlers as `deploy` does, and stores nothing. */
  register(workflow: Deployable, options?: { tenantId?: string }): void

  /** The signal, workflow and run methods, confined to one tenant. */
  forTenant(tenantId: string): TenantEngine
  /** The workflows that a tenant writes for itself, from what was registered with `expose`. */
  automations(tenantId: string): Automations
  /** For `ALL_TENANTS`, sets the default of each tenant. */
  setTenantLimits(tenantId: string, limits: TenantLimitsInput): Promise<TenantLimits>
  getTenantLimits(tenantId: string): Promise<TenantLimits>
  /** The tenant's signals are still stored, and none of its handlers starts. */
  pauseTenant(tenantId: string): Promise<void>
  resumeTenant(tenantId: string): Promise<void>
  /** No worker starts a step of this queue. */
  pauseQueue(name: string): Promise<void>
  resumeQueue(name: string): Promise<void>
}
