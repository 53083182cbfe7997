import type { Retried, RetryOptions, Upgraded, UpgradeOptions } from '../types/calls.js'
import type { Page, StreamEntry } from '../types/records.js'
import type { OverviewRange, RunCount, TriggerExplanation, VersionCounts } from '../types/reports.js'
import type { RunStore, RunStoreOptions } from './run-store.js'
import type {
  Caller,
  Log,
  Overview,
  PageQuery,
  ReadOptions,
  Run,
  RunFilter,
  RunListItem,
  Schedule,
  ScheduleFilter,
  ScheduleInput,
  ScheduleName,
  ScheduleSummary,
  Signal,
  SignalFilter,
  SignalInput,
  StartInput,
  StartRunOptions,
  Stats,
  Step,
  Stream,
  TimelineEntry,
  Workflow,
  WorkflowBody,
} from './types.js'

/** The HTTP API. Each method rejects with an `ApiError`, whose code is `NOT_FOUND` for an unknown id. */
export interface Client {
  /** Who the server takes the caller for. */
  me(options?: ReadOptions): Promise<Caller>

  /** Stores a signal and starts the workflows that match it. */
  emit(signal: SignalInput, options?: Pick<StartRunOptions, 'expiresAt'>): Promise<Signal>
  listSignals(query?: SignalFilter & PageQuery, options?: ReadOptions): Promise<Page<Signal>>
  getSignal(id: string, options?: ReadOptions): Promise<Signal>
  /** For each workflow that listened for a signal, whether it started a run and, if not, why. */
  explainSignal(id: string, options?: ReadOptions): Promise<TriggerExplanation[]>
  /** The runs that a signal started, replays included, newest first. */
  listSignalRuns(id: string, query?: PageQuery, options?: ReadOptions): Promise<Page<RunListItem>>
  /** Starts new runs of the workflows that a stored signal would start today. */
  replay(
    id: string,
    options?: { dryRun?: boolean; skipDelays?: boolean; skipWaits?: boolean; definitionId?: string },
  ): Promise<Run[]>

  /** Starts the workflow with this key or id, whatever its filters. */
  startRun(workflow: string | { key: string }, input?: StartInput, options?: StartRunOptions): Promise<Run>
  listRuns(query?: RunFilter & PageQuery, options?: ReadOptions): Promise<Page<RunListItem>>
  /** Counts up to 10,000. */
  countRuns(filter?: RunFilter, options?: ReadOptions): Promise<RunCount>
  getRun(id: string, options?: ReadOptions): Promise<Run>
  /** The last run of the chain that a function has made with `step.restart`, or else the run itself. */
  getLastRun(id: string, options?: ReadOptions): Promise<Run>
  getRunSteps(id: string, options?: ReadOptions): Promise<Step[]>
  getRunTimeline(id: string, options?: ReadOptions): Promise<TimelineEntry[]>
  getRunLogs(id: string, options?: ReadOptions): Promise<Log[]>
  /** A page of `getRunSteps`. */
  listRunSteps(id: string, query?: PageQuery, options?: ReadOptions): Promise<Page<Step>>
  /** A page of `getRunTimeline`. While the run goes on, an entry that is stored late comes in a later page. */
  listRunTimeline(id: string, query?: PageQuery, options?: ReadOptions): Promise<Page<TimelineEntry>>
  /** A page of `getRunLogs`. */
  listRunLogs(id: string, query?: PageQuery, options?: ReadOptions): Promise<Page<Log>>
  /** The timeline from its first entry and then live, until the run has ended. It reconnects by itself. */
  watchRun(id: string, options?: ReadOptions): AsyncGenerator<TimelineEntry, void>
  /** The first 100 of a run's streams by name, or of those that one step has written to. */
  listStreams(id: string, query?: { stepId?: string }, options?: ReadOptions): Promise<Stream[]>
  /** One of a run's streams, from its start or `after` an id and then live, until the run has ended. It reconnects by itself. */
  readStream(
    id: string,
    options?: { name?: string; after?: string } & ReadOptions,
  ): AsyncGenerator<StreamEntry, void>
  /** A live view of a run, for a UI to bind. It connects once it has a subscriber. */
  runStore(id: string, options?: RunStoreOptions): RunStore
  cancelRun(id: string, reason?: string): Promise<Run>
  /** Goes on from each failed step, or runs afresh from the top-level step `fromStep`. */
  retryRun(id: string, options?: RetryOptions): Promise<Run>
  pauseRun(id: string): Promise<Run>
  resumeRun(id: string): Promise<Run>
  /** Answers a wait that has no signal, by its name or its step's id. */
  resolveWait(id: string, step: string, payload?: Record<string, unknown>): Promise<Run>
  /** Answers the wait for which a handler made this token. It needs no other credential. */
  resolveToken(token: string, payload?: Record<string, unknown>): Promise<void>
  /** Retries every failed run that matches. The filter may be neither empty nor hold `undefined`. */
  retryRuns(filter: RunFilter, options?: Pick<RetryOptions, 'version'>): Promise<Retried>
  /** Moves the unfinished and failed runs that match to another version of the workflow, which the filter must name. */
  upgradeRuns(filter: RunFilter, options?: UpgradeOptions): Promise<Upgraded>
  resumeRuns(filter: RunFilter): Promise<{ count: number }>
  /** Cancels every unfinished run that matches. The filter may be neither empty nor hold `undefined`. */
  cancelRuns(filter: RunFilter, reason?: string): Promise<{ count: number }>

  listWorkflows(
    query?: { tenantId?: string; search?: string } & PageQuery,
    options?: ReadOptions,
  ): Promise<Page<Workflow>>
  getWorkflow(id: string, options?: ReadOptions): Promise<Workflow>
  /** Every version, oldest first, also after the workflow was deleted. */
  getWorkflowVersions(id: string, options?: ReadOptions): Promise<Workflow[]>
  /** A page of `getWorkflowVersions`. */
  listWorkflowVersions(id: string, query?: PageQuery, options?: ReadOptions): Promise<Page<Workflow>>
  getWorkflowVersion(id: string, version: number, options?: ReadOptions): Promise<Workflow>
  /** The unfinished and failed runs of each version that has any. */
  countRunsByVersion(id: string, options?: ReadOptions): Promise<VersionCounts[]>
  /** Creates the workflow with this key, or makes a new version of it. Not for a confined caller. */
  upsertWorkflow(workflow: WorkflowBody & { key: string }): Promise<Workflow>
  enableWorkflow(id: string): Promise<Workflow>
  disableWorkflow(id: string): Promise<Workflow>

  /** Creates or replaces the schedule with this tenant and key. */
  upsertSchedule(schedule: ScheduleInput): Promise<Schedule>
  getSchedule(name: ScheduleName, options?: ReadOptions): Promise<Schedule>
  listSchedules(query?: ScheduleFilter & PageQuery, options?: ReadOptions): Promise<Page<Schedule>>
  /** As `listSchedules`, with the schedules on workflows too, and without payloads. */
  listAllSchedules(query?: ScheduleFilter & PageQuery, options?: ReadOptions): Promise<Page<ScheduleSummary>>
  deleteSchedule(name: ScheduleName): Promise<void>

  /** Counts of runs and steps and, for an unconfined caller, the live workers. */
  getStats(query?: { tenantId?: string }, options?: ReadOptions): Promise<Stats>
  /** What has happened lately, by default in the last 24 hours. */
  getOverview(query?: { range?: OverviewRange; tenantId?: string }, options?: ReadOptions): Promise<Overview>
}
