import type {
  ExecutionLog,
  RunTimelineEntry,
  TriggerEnvelope,
  TriggerInput,
  WorkflowRun,
  WorkflowStatus,
  WorkflowStepRun,
} from '../types/records.js'
import type { Overview as EngineOverview, Stats as EngineStats, NamedRun } from '../types/reports.js'
import type {
  Schedule as EngineSchedule,
  ScheduleInput as EngineScheduleInput,
  ScheduleSummary as EngineScheduleSummary,
} from '../types/schedules.js'
import type { Duration, WorkflowDefinition, WorkflowInput } from '../types/workflows.js'

/** A record as JSON carries it: each `Date` is ISO text. */
type Wire<Value> = Value extends Date
  ? string
  : Value extends object
    ? { [Field in keyof Value]: Wire<Value[Field]> }
    : Value

/** A stored signal. */
export type Signal = Wire<TriggerEnvelope>
/** A run, with its context and its version of the workflow. */
export type Run = Wire<WorkflowRun>
/** A run as lists give it. */
export type RunListItem = Wire<NamedRun>
/** One step of a run. */
export type Step = Wire<WorkflowStepRun>
/** One thing that happened in a run. */
export type TimelineEntry = Wire<RunTimelineEntry>
/** An entry that a handler logged. */
export type Log = Wire<ExecutionLog>
/** One of a run's streams. */
export interface Stream {
  name: string
}
/** Counts of runs and steps, and the live workers. */
export type Stats = Wire<EngineStats>
/** Throughput, queue age, busy tenants and causes of failure over a range of time. */
export type Overview = Wire<EngineOverview>

/** A schedule from `upsertSchedule`. */
export type Schedule = Wire<EngineSchedule>
/** A schedule of either kind, as the list of all gives it. */
export type ScheduleSummary = Wire<EngineScheduleSummary>

/** A workflow at one version. */
export interface Workflow extends Omit<WorkflowDefinition, 'createdAt' | 'updatedAt'> {
  createdAt: string
  updatedAt: string
  /** The next five ticks, when it has a schedule. Empty while it is disabled. */
  nextTicks?: string[]
}

/** Who the server takes the caller for. */
export interface Caller {
  /** A viewer only reads. */
  role: 'viewer' | 'operator'
  /** `'*'` for a caller who is confined to no tenant. */
  tenantId: string
}

/** A signal to emit. A confined caller may leave `tenantId` out. */
export type SignalInput = Omit<TriggerInput, 'tenantId'> & { tenantId?: string }

/** What starts a run: a signal, of which a confined caller may leave out every field. */
export type StartInput = Partial<TriggerInput>

/** Options of `startRun`. */
export interface StartRunOptions extends ReadOptions {
  /** Waits this long for the run to end, at most five minutes. The run's `status` tells whether it has. */
  wait?: Duration
  /** Holds the run `pending` until then. */
  startAt?: Date | string
  /** From 1 to 10, higher first. By default the workflow's. */
  priority?: number
  /** After this time no handler of the run begins, and it is canceled with the reason `expired`. */
  expiresAt?: Date | string
  /** At most one unfinished run of the workflow and tenant has this key. */
  uniqueKey?: string
  /** When an unfinished run has the key, `'keep'` (default) gives that run, and `'replace'` cancels it. */
  onDuplicate?: 'keep' | 'replace'
}

/** A workflow to save under a key. */
export type WorkflowBody = Omit<WorkflowInput, 'key'>

/** Identifies a schedule. A confined caller may leave `tenantId` out. */
export interface ScheduleName {
  tenantId?: string
  key: string
}

/** A schedule to save. */
export interface ScheduleInput
  extends ScheduleName,
    Omit<EngineScheduleInput, 'tenantId' | 'startAt' | 'endAt'> {
  /** No tick falls before this time. */
  startAt?: Date | string
  /** No tick falls after this time. */
  endAt?: Date | string
}

/** Which schedules to list. */
export interface ScheduleFilter {
  tenantId?: string
  key?: string
  definitionId?: string
}

/** Which page of a list to get. */
export interface PageQuery {
  /** 50 by default, and 1,000 at most. */
  limit?: number
  /** The `nextCursor` of the page before. */
  cursor?: string
}

interface Criteria {
  tenantId?: string
  resourceId?: string
  /** Matches signals whose payload contains this, or any one of a list of up to 16. */
  payload?: Record<string, unknown> | Record<string, unknown>[]
  /** Inclusive. */
  from?: Date | string
  /** Exclusive. */
  to?: Date | string
}

/** Which signals to list. */
export interface SignalFilter extends Criteria {
  type?: string
  /** Whether the signal has started a run. A replay counts, and a dry run does not. */
  started?: boolean
}

/** Which runs to list, count, retry or cancel. */
export interface RunFilter extends Criteria {
  definitionId?: string
  /** A key, an id or a built workflow. */
  workflow?: string | { readonly key: string }
  uniqueKey?: string
  status?: WorkflowStatus | WorkflowStatus[]
  triggerType?: string
  /** Matches failed runs by their `error.code`. */
  errorCode?: string
  /** Matches failed runs by their `error.stepName`. */
  failedStep?: string
  /** Matches failed runs by their `error.fingerprint`. A dry run belongs to no cause, and never matches. */
  fingerprint?: string
  /** Matches failed runs whose `error.message` contains this text, in the same case. */
  errorMessage?: string
  /** Matches runs that completed, failed or were canceled at this time or later. */
  endedFrom?: Date | string
  /** Matches runs that ended before this time. */
  endedTo?: Date | string
  definitionVersion?: number
  /** Whether the run is paused with a `pauseReason`. A run that `pauseRun` paused has none. */
  pausedByFault?: boolean
  /** Up to 1,000 ids of runs. An empty list matches none. */
  ids?: readonly string[]
}

/** The last argument of every read. */
export interface ReadOptions {
  abortSignal?: AbortSignal
}
