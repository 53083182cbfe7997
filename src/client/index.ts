export type { Page, SkipReason, StepStatus, StreamEntry, WorkflowStatus } from '../types/records.js'
export type {
  OverviewRange,
  RunCount,
  TriggerExplanation,
  TriggerOutcome,
  VersionCounts,
} from '../types/reports.js'
export type { Client } from './api.js'
export { createClient } from './client.js'
export type { RunSnapshot, RunStore } from './run-store.js'
export { ApiError, type ClientOptions } from './transport.js'
export type {
  Caller,
  Log,
  Overview,
  PageQuery,
  ReadOptions,
  Run,
  RunFilter,
  RunListItem,
  Schedule,
  ScheduleSummary,
  Signal,
  SignalFilter,
  SignalInput,
  Stats,
  Step,
  Stream,
  TimelineEntry,
  Workflow,
} from './types.js'
