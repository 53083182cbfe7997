import type { Logger } from 'pino'
import type { Limits } from '../base/limits.js'
import type { PageReader } from '../queries/paging.js'
import type { FollowOptions, Update } from '../runs/follow.js'
import type { StreamOptions } from '../runs/streams.js'
import type { RunQuery } from '../types/calls.js'
import type { Page, RunTimelineEntry, StreamEntry, WorkflowRun } from '../types/records.js'
import type {
  FailureCount,
  NamedRun,
  Overview,
  OverviewRange,
  RunCount,
  VersionCounts,
} from '../types/reports.js'
import type { LostTickTotals, ScheduleQuery, ScheduleSummary } from '../types/schedules.js'
import type { WorkflowDefinition } from '../types/workflows.js'

/**
 * The key under which an engine holds its `Inspector`. `Symbol.for` keeps it working if a bundler copies this module.
 */
export const INSPECTOR = Symbol.for('millrace.inspector')

/** The lists that can be read whole: those of a run, and a workflow's versions. */
export type WholeList = 'steps' | 'logs' | 'timeline' | 'versions'

/** What the HTTP API needs of an engine besides its public methods. It trusts the `tenantId` that it is given. */
export interface Inspector {
  limits: Limits
  /** The engine's option of this name. */
  strict: boolean
  logger: Logger
  searchRuns(query: RunQuery, triggerId?: string): Promise<Page<NamedRun>>
  countRuns(query: RunQuery): Promise<RunCount>
  countByVersion(definitionId: string, tenantId?: string): Promise<VersionCounts[]>
  /** The run or, if it has restarted, the last of its chain. */
  getLastRun(id: string, tenantId?: string): Promise<WorkflowRun | null>
  hasRun(id: string, tenantId?: string): Promise<boolean>
  /** Reads a whole list of the run or workflow with this id, in parts. */
  readerOf(list: WholeList, id: string, tenantId?: string): PageReader<unknown>
  getVersion(id: string, version: number, tenantId?: string): Promise<WorkflowDefinition | undefined>
  followRun(id: string, options: FollowOptions): AsyncGenerator<Update<RunTimelineEntry>, void>
  listStreams(id: string, stepId?: string, tenantId?: string): Promise<{ name: string }[]>
  followStream(id: string, options: StreamOptions): AsyncGenerator<Update<StreamEntry>, void>
  getOverview(range: OverviewRange, tenantId?: string): Promise<Overview>
  countFailures(): Promise<FailureCount[]>
  /** As `listSchedules`, with the schedules on workflows too. */
  listAllSchedules(query: ScheduleQuery): Promise<Page<ScheduleSummary>>
  /** Of all schedules that there have ever been. */
  countLostTicks(): Promise<LostTickTotals>
  /** Whether the tables can be read and, once `start()` has been called, whether steps can be taken. */
  isReady(): Promise<boolean>
  /** Undefined unless this process is a worker that uses Redis. */
  reachesRedis(): Promise<boolean | undefined>
}

export function inspectorOf(engine: unknown): Inspector | undefined {
  return (engine as { [INSPECTOR]?: Inspector } | null | undefined)?.[INSPECTOR]
}
