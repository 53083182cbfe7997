import type { PageOptions } from './calls.js'
import type { Duration } from './workflows.js'

/** Which of the ticks that were missed still fire: none, the last one, or the last 1,000. */
export type CatchUp = 'none' | 'latest' | 'all'

/**
 * Why a tick started no run: its workflow's `concurrency` or `throttle` skipped it, the workflow was disabled or
 * deleted, or the workflow's `filter` was false or one of its expressions failed.
 */
export const SKIP_CAUSES = ['limit', 'disabled', 'deleted', 'filter'] as const

export type SkipCause = (typeof SKIP_CAUSES)[number]

/** Identifies a schedule. */
export interface ScheduleName {
  tenantId: string
  key: string
}

/** When a schedule ticks. It has either `cronExpression` or `everyMs`. */
interface ScheduleTiming<Ms> {
  /** Five fields, six with seconds first, or `@daily` and its kin. */
  cronExpression?: string
  /** An IANA zone name. UTC by default. */
  cronTimezone?: string
  /** Which missed ticks fire. `'latest'` by default. */
  cronCatchUp?: CatchUp
  /** An interval of at least a second. It counts from `startAt`, or else from the save. */
  everyMs?: Ms
  /** Delays every tick by one amount up to this, which follows from the tenant and the key. */
  jitterMs?: Ms
  /** No tick falls before this time. */
  startAt?: Date
  /** No tick falls after this time. */
  endAt?: Date
}

/** What `upsertSchedule` takes. */
export interface ScheduleInput<Workflow = string> extends ScheduleName, ScheduleTiming<Duration> {
  /** A key, an id or a built workflow. It may be one that all tenants share. */
  workflow: Workflow
  /** Of each tick's signal, with `scheduledFor` added. */
  payload?: Record<string, unknown>
  resourceType?: string
  resourceId?: string
  /** Left out, a new schedule is enabled and a stored one stays as it is. */
  isEnabled?: boolean
}

/** The ticks of one schedule that started no run. */
export interface LostTicks {
  /** Ticks that were missed, and that `cronCatchUp` left out. */
  droppedTicks: number
  lastDroppedAt?: Date
  /** Ticks for which the workflow made no run. */
  skippedTicks: number
  lastSkippedAt?: Date
  lastSkipCause?: SkipCause
}

export interface LostTickTotals {
  dropped: number
  skipped: number
}

/** A stored schedule. */
export interface Schedule extends ScheduleName, ScheduleTiming<number>, LostTicks {
  /** The key or id that it was saved with. */
  workflow: string
  /** The workflow that this meant at the last save or tick. */
  definitionId: string
  payload: Record<string, unknown>
  resourceType?: string
  resourceId?: string
  isEnabled: boolean
  /** Absent while it is disabled, and after its last tick. */
  nextTickAt?: Date
  createdAt: Date
  updatedAt: Date
}

/** Which schedules `listSchedules` returns. */
export interface ScheduleQuery extends PageOptions {
  tenantId?: string
  key?: string
  definitionId?: string
}

/** A line in the list of all schedules, which has those on workflows too. */
export interface ScheduleSummary extends ScheduleTiming<number>, LostTicks {
  tenantId: string
  /** Absent for a workflow's own `cronExpression`. */
  key?: string
  definitionId: string
  workflowName: string
  isEnabled: boolean
  nextTickAt?: Date
  createdAt: Date
}
