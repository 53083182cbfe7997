import type { WorkflowRunSummary, WorkflowStatus } from './records.js'

/** One queue's steps. */
export interface QueueStats {
  name: string
  /** Waiting for a worker, or held by a limit. */
  ready: number
  running: number
  /** Waiting for a time: a delay, a backoff or a wait's timeout. */
  delayed: number
  /** How long the oldest ready step has waited. 0 when none is ready. */
  oldestReadyMs: number
  /** How long the oldest step has waited that no limit or pause holds. It rises only when workers are missing or behind. */
  oldestRunnableMs: number
  paused: boolean
}

/** A worker whose lease is current. */
export interface WorkerStats {
  id: string
  /** Left out when it takes all queues. */
  queues?: string[]
  /** Names of its actions and conditions. */
  handlers: string[]
  concurrency: number
  /** Steps that it is running. */
  running: number
  /** `running` as a share of `concurrency`. */
  load: number
  startedAt: Date
  /** The version of Millrace that it runs. */
  version: string
}

/** What `getStats` returns. */
export interface Stats {
  runs: Record<WorkflowStatus, number>
  /** The paused runs that have a `pauseReason`: functions whose code no longer fits what they have recorded. */
  pausedByFault: number
  queues: QueueStats[]
  /** How late the most overdue timer, tick or `startAt` is. Those of paused runs do not count. */
  overdueMs: number
  workers: WorkerStats[]
}

/** How many runs of a shared workflow have ever failed. The key `''` stands for all other workflows together. */
export interface FailureCount {
  workflowKey: string
  runs: number
}

/** How far back an overview looks. */
export type OverviewRange = '1h' | '24h' | '7d' | '30d'

/** Runs that ended, by how. A run that was retried counts each time that it ends. */
export interface EndedCounts {
  completed: number
  failed: number
  canceled: number
}

/** One bucket of time. */
export interface OverviewPoint extends EndedCounts {
  /** When the bucket begins. */
  at: Date
  /** The longest that a ready step was seen to have waited. */
  oldestReadyMs: number
}

/** Failures of one workflow, at one step, with one code and a like message. */
export interface FailureGroup {
  definitionId: string
  workflowName: string
  stepName?: string
  code: string
  /** That of the latest failure, cut short if it is long. */
  message: string
  /** How often a run failed so. Neither a retry nor a prune takes a failure back, so lists agree with `stillFailed`. */
  count: number
  lastAt: Date
  lastRunId: string
  /** Left out for failures under 0.1.0, and so is `stillFailed`. */
  fingerprint?: string
  /** The runs that `listRuns({ fingerprint, endedFrom: overview.from })` gives, with the overview's `tenantId`. */
  stillFailed?: RunCount
  /** The ten tenants that have the most of those runs. If `stillFailed` is capped, only the latest runs are counted. */
  tenants: { tenantId: string; count: number }[]
  /** How many tenants have one of those runs. */
  tenantCount: number
}

/** What has happened lately. */
export interface Overview {
  from: Date
  to: Date
  bucketMs: number
  /** Every bucket, oldest first, empty ones included. */
  series: OverviewPoint[]
  /** The ten busiest tenants and those with a failure, busiest first. Of the latter it has the 1,000 with the most. */
  tenants: (EndedCounts & { tenantId: string })[]
  /** How many tenants had a failure. */
  failingTenants: number
  /** The commonest causes, commonest first. */
  failures: FailureGroup[]
}

export const TRIGGER_OUTCOMES = [
  'started',
  'disabled',
  'overridden',
  'environment',
  'resourceType',
  'filtered',
  'filterFailed',
  'throttled',
  'concurrency',
  'pending',
  'debounced',
  'unknown',
] as const

/** What became of a signal in one workflow. */
export type TriggerOutcome = (typeof TRIGGER_OUTCOMES)[number]

/** One entry of `explainTrigger`. */
export interface TriggerExplanation {
  definitionId: string
  key?: string
  outcome: TriggerOutcome
  /** The run that it started, or that `startAt` holds. */
  runId?: string
  /** A sentence with the values that did not match, how an expression failed, or the signal that took its place. */
  detail?: string
}

/** A run with the names by which people know it. */
export interface NamedRun extends WorkflowRunSummary {
  workflowName: string
  /** The type of the signal that started it. */
  triggerType: string
  resourceId?: string
}

/** How many runs match. With `capped`, counting stopped at `count` and there are more. */
export interface RunCount {
  count: number
  capped: boolean
}

/** The runs of one version of a workflow that an upgrade could move. */
export interface VersionCounts {
  version: number
  unfinished: number
  failed: number
}
