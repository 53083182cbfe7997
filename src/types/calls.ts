// What the engine's methods take, and the small results that go with that. Public types live apart from the
// code that uses them, so that a user's compiler never loads the declarations of the store or of Drizzle.
import type { TriggerInput, WorkflowStatus } from './records.js'
import type { TransactionClient } from './transactions.js'
import type { Duration } from './workflows.js'

/** Options of `emit` and `emitMany`, which `startRun` takes too. */
export interface EmitOptions {
  /** The caller's transaction, in `pg` or an ORM. The signal then commits, or rolls back, with it. */
  client?: TransactionClient
  /** Holds the runs `pending` until then. */
  startAt?: Date
  /** From 1 to 10, higher first. By default the workflow's. */
  priority?: number
  /** After this time no handler of the runs begins, clean-up aside, and they are canceled with the reason `expired`. */
  expiresAt?: Date
}

/** Options of `startRun`. */
export interface StartRunOptions extends EmitOptions {
  /** At most one unfinished run of the workflow and tenant has this key. It is free again once that run has ended. */
  uniqueKey?: string
  /** When an unfinished run has the key, `'keep'` (default) gives that run, and `'replace'` cancels it. */
  onDuplicate?: 'keep' | 'replace'
}

/** What `startRun` takes: a signal whose `source` and `type` may be left out. */
export type StartInput = Omit<TriggerInput, 'source' | 'type'> &
  Partial<Pick<TriggerInput, 'source' | 'type'>>

/** The `payload` field of a start. It may be left out if the payload has no required field. */
export type PayloadField<Payload> = unknown extends Payload
  ? { payload?: Record<string, unknown> }
  : Record<never, never> extends Payload
    ? { payload?: Payload }
    : { payload: Payload }

/** Options of `replay`. */
export interface ReplayOptions {
  /** Skips every action. */
  dryRun?: boolean
  /** Skips every delay. */
  skipDelays?: boolean
  /** Skips every wait that no stored signal answers. */
  skipWaits?: boolean
  /** Starts only this one of the matching workflows. */
  definitionId?: string
}

/** How many signals were replayed, and how many runs they started. */
export interface Replayed {
  signals: number
  runs: number
}

/** Options of `replayMany`. */
export interface ReplayManyOptions extends ReplayOptions {
  /** Called with the totals so far, after each batch has committed. The next batch waits for a promise that it returns. */
  onProgress?(totals: Replayed): unknown
  /** Ends the call between two batches, and rejects it with the signal's reason. The runs made so far go on. */
  abortSignal?: AbortSignal
}

/** Which page of a list to return. */
export interface PageOptions {
  /** 50 by default, and 1,000 at most. */
  limit?: number
  /** The `nextCursor` of the page before. */
  cursor?: string
}

interface SignalCriteria {
  tenantId?: string
  resourceId?: string
  /** Matches signals whose payload contains this, or any one of a list of up to 16. */
  payload?: Record<string, unknown> | Record<string, unknown>[]
  /** Inclusive. */
  from?: Date
  /** Exclusive. */
  to?: Date
}

/** Which signals `listTriggers` returns. */
export interface TriggerQuery extends SignalCriteria, PageOptions {
  type?: string
  /** Whether the signal has started a run. A replay counts, and a dry run does not. */
  started?: boolean
}

/** Which runs `listRuns` returns. */
export interface RunQuery extends SignalCriteria, PageOptions {
  definitionId?: string
  /** A key, an id or a built workflow. A key matches each workflow that has it, also a deleted one. */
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
  endedFrom?: Date
  /** Matches runs that ended before this time. */
  endedTo?: Date
  definitionVersion?: number
  /** Whether the run is paused with a `pauseReason`. A run that `pauseRun` paused has none. */
  pausedByFault?: boolean
  /** Up to 1,000 ids of runs. An empty list matches none. */
  ids?: readonly string[]
}

/** Which workflows `listWorkflows` returns. */
export interface WorkflowQuery extends PageOptions {
  tenantId?: string
  /** Text that the name or the key contains, in upper or lower case. */
  search?: string
}

/** Options of `waitForRun` and `getResult`. */
export interface WaitOptions {
  /** By default it waits for as long as the run takes. */
  timeoutMs?: Duration
  abortSignal?: AbortSignal
}

/** Options of `retryRun`. */
export interface RetryOptions {
  /** The name of a top-level step. That step and all after it run afresh, on any ended run. */
  fromStep?: string
  /** Upgrades the run to the latest version of its workflow, in the same commit. */
  version?: 'latest'
}

/** Options of `upgradeRuns`. */
export interface UpgradeOptions {
  /** By default the latest. */
  toVersion?: number
  /** The new name of each renamed step, under its old name. */
  rename?: Record<string, string>
  /** Tells what would happen, and changes nothing. */
  dryRun?: boolean
}

/** The runs that could not be upgraded for one reason. */
export interface RefusedRuns {
  reason: string
  count: number
  /** Up to 20 of them. */
  runIds: string[]
}

/** How many runs were upgraded, and why the others were not. A run that was on that version already is in neither. */
export interface Upgraded {
  upgraded: number
  refused: RefusedRuns[]
}

/** How many runs were retried. */
export interface Retried {
  count: number
  /** Present if `version` was given, and some runs could not be upgraded. They stay failed. */
  refused?: RefusedRuns[]
}

/** Options of `prune`. */
export interface PruneOptions {
  /** Runs go once they ended this long ago, and signals once they were stored this long ago. */
  olderThanMs: Duration
  /** By default every tenant. */
  tenantId?: string
}

/** How many runs and signals were deleted. */
export interface Pruned {
  runs: number
  signals: number
}

/** What `erase` takes: one resource of a tenant, or all of the tenant. */
export type EraseOptions<Tenant = { tenantId: string }> = Tenant & {
  /** Only counts. */
  dryRun?: boolean
} & (
    | { resourceType?: string; resourceId: string; all?: never }
    | { all: true; resourceType?: never; resourceId?: never }
  )

/** How many runs and signals were erased. */
export interface Erased extends Pruned {
  /** The ids of other resources' runs that took one of the signals in a wait, and keep their copy of its payload. */
  holders: string[]
}

/** What `setTenantLimits` takes. `null` clears a field, and one that is left out stays as it was. */
export interface TenantLimitsInput {
  /** The tenant's share of the workers, against other tenants' weights. 1 by default. */
  weight?: number | null
  /** The most handlers that the tenant has running at once. */
  concurrency?: number | null
  /** By name, what replaces the `limit` of actions' named limits. `null` clears one, or all of them. */
  quotas?: Record<string, number | null> | null
}

/** The limits in force for a tenant: its own, or else those set for `ALL_TENANTS`. */
export interface TenantLimits {
  weight: number
  concurrency?: number
  quotas?: Record<string, number>
  /** Set while `pauseTenant` is in force. */
  paused?: true
}

/** Options of `readStream`. */
export interface ReadStreamOptions {
  /** `'default'` by default. */
  name?: string
  /** The `id` of the last entry that the reader has had. */
  after?: string
  /** Ends the reading, without an error. */
  abortSignal?: AbortSignal
}
