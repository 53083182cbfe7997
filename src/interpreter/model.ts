// The records that the interpreter works on: a run, its steps, its signal and its workflow's version. The shapes of
// the JSON that is stored inside them are in `stored.ts`.
import { Json } from '../base/json.js'
import type { LogLevel, RunError, StepStatus, TriggerInput, WorkflowStatus } from '../types/records.js'
import type { StepType, StoredStep, WorkflowSpec } from '../types/workflows.js'
import type { StepError, StoredRunState, StoredStepState } from './stored.js'

/**
 * A time in epoch milliseconds, or a delay from the coming commit. The interpreter has no clock, so the commit turns
 * each delay into a time by the database's clock.
 */
export type Instant = number | { afterMs: number }

export const NOW: Instant = { afterMs: 0 }

/** Stands for a large input that was left out when its step was read. The stored input stays as it is. */
export const UNREAD_INPUT = new Json('null')

/** A stored signal. */
export interface Signal extends Omit<TriggerInput, 'payload'> {
  id: string
  payload: Json<Record<string, unknown>>
  createdAt: number
  /** After this time no handler of its runs begins. */
  expiresAt?: number
}

/** One version of a workflow. It never changes, and its `spec` is shared and must not be changed. */
export interface Version {
  definitionId: string
  version: number
  key?: string
  /** The workflow belongs to all tenants. */
  isShared?: boolean
  /** A tenant wrote it, so it must not reach the application's workflows or cache. It has no `key`. */
  isAutomation?: boolean
  spec: WorkflowSpec
}

export interface Run {
  id: string
  tenantId: string
  definitionId: string
  definitionVersion: number
  triggerId: string
  parentRunId: string | null
  /** Set on a run that `step.restart` began: the first run of that chain. */
  firstRunId: string | null
  /** The run that `step.restart` began in this one's place. */
  restartedAs: string | null
  isReplay: boolean
  priority: number
  /** No other unfinished run of its workflow and tenant has this key. */
  uniqueKey: string | null
  status: WorkflowStatus
  /** Counts commits. A transition commits only onto the revision that it read. */
  revision: number
  currentStepIndex: number
  state: StoredRunState
  error: RunError | null
  output: Json | null
  cancelReason: string | null
  createdAt: Instant
  updatedAt: Instant
  startedAt: Instant | null
  endedAt: Instant | null
}

export function isDryRun({ state }: Run): boolean {
  return state.replay?.dryRun === true
}

/**
 * The worker that has claimed a step. `fence` is unique to the claim, so a write under an earlier claim can be
 * refused.
 */
export interface Holder {
  workerId: string
  fence: number
}

export interface Step {
  /** The step's address in its run. See `paths.ts`. */
  path: string
  /** Numbers the run's steps in order of creation, from 1. */
  seq: number
  parentSeq: number | null
  name: string
  type: StepType
  status: StepStatus
  attempt: number
  input: Json | null
  /** The result of a completed step. For a failed step, the error or the fallback's result that the context shows. */
  result: Json | null
  /** Whether later steps see `result` as `context[name]`. */
  inContext: boolean
  error: StepError | null
  /** Orders the run's steps by when they ended or recorded a result. It comes from the counter `state.endings`. */
  ordinal: number
  state: StoredStepState
  createdAt: Instant
  scheduledFor: Instant | null
  startedAt: Instant | null
  completedAt: Instant | null
  /**
   * Set while the step waits for a worker or runs on one. A claimed task with no `startedAt` is only reserved, and
   * has yet to acquire its limits.
   */
  task: { holder?: Holder; startedAt?: number } | null
}

export interface LogEntry {
  id: string
  level: LogLevel
  message: string
  data?: Json
  at: Instant
}

/** How a worker's claim on a step ended. */
export type Outcome =
  /** `writer` is set if the attempt has written to a stream. */
  | { kind: 'succeeded'; data?: Json; steps?: StoredStep[]; writer?: string }
  /** A condition's handler returned. */
  | { kind: 'answered'; passed: boolean; writer?: string }
  /** `chance` is a random number from 0 to 1, for the backoff's jitter. */
  | { kind: 'failed'; error: StepError; retryable: boolean; chance: number }
  /** The handler threw a `RetryAfterError`. */
  | { kind: 'postponed'; ms: number; message: string }
  /** Not run, because the run is a replay. */
  | { kind: 'withheld' }
  /** Handed back, through no fault of the step. With `notStarted`, its start is not recorded. `isExpired` tells the run that its time has passed. */
  | { kind: 'released'; notStarted?: boolean; isExpired?: boolean }
  /**
   * The attempt lost its transaction, or the engine failed it. `isIsolated` means that the database was otherwise
   * reachable, so the step itself may be the cause.
   */
  | { kind: 'interrupted'; reason: string; isIsolated: boolean }
  /** The worker's lease ran out, because it crashed or froze. */
  | { kind: 'lost' }
