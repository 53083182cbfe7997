// Selects the rows of runs, steps and signals, and turns them into the interpreter's records.
import { type SQL, sql } from 'drizzle-orm'
import { digest } from '../base/ids.js'
import type { Json } from '../base/json.js'
import type { Db } from '../db/db.js'
import { fields } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import { type Run, type Signal, type Step, UNREAD_INPUT } from '../interpreter/model.js'
import type { StepError, StoredRunState, StoredStepState } from '../interpreter/stored.js'
import { type ErrorDetails, present, type RunError } from '../types/records.js'

/** A larger result is fetched by itself and kept in memory, since every later step of its run would read it again. */
const INLINE_RESULT_BYTES = 4096

export type StepRow = Omit<Row<'steps'>, 'scope' | 'tenantId'> & {
  isInputUnread: boolean
  hasTask: boolean
  workerId: string | null
  fence: number | null
  taskStartedAt: number | null
}

/** How much of a step to read. A read of any number of steps is `light`, and leaves out large inputs. */
export type StepDetail = 'whole' | 'light' | 'outline'

const IS_INPUT_UNREAD: Record<StepDetail, SQL> = {
  whole: sql`false`,
  light: sql`(pg_column_size(s.input) > 2048 or pg_column_compression(s.input) is not null) is true`,
  outline: sql`true`,
}

/** The columns of `StepRow`, from a step `s` and its task `k`. */
export function stepFields({ t }: Db, detail: StepDetail = 'whole'): SQL {
  const isUnread = IS_INPUT_UNREAD[detail]
  const result =
    detail === 'outline'
      ? sql`null::jsonb`
      : sql`case when s.result_bytes <= ${sql.raw(String(INLINE_RESULT_BYTES))} then s.result end`
  return sql`${fields(t.steps, 's', ['scope', 'tenantId', 'input', 'result'])}, ${result} as result,
    case when ${isUnread} then null else s.input end as input, ${isUnread} as "isInputUnread",
    k.id is not null as "hasTask", k.worker_id as "workerId", k.fence, k.started_at as "taskStartedAt"`
}

/** Joins the task `k` of each step `s` that can have one. */
export function withTask({ t }: Db, lock = false): SQL {
  return sql`left join lateral (select * from ${t.tasks} where id = s.run_id || '/' || s.path
    and s.status in ('pending', 'running') limit 1 ${sql.raw(lock ? 'for update' : '')}) k on true`
}

export function toStep(row: StepRow): Step {
  const { workerId, fence, taskStartedAt } = row
  const holder = workerId === null || fence === null ? undefined : { workerId, fence }
  const step = stepFrom(row, row.hasTask ? { holder, startedAt: taskStartedAt ?? undefined } : null)
  if (row.isInputUnread) step.input = UNREAD_INPUT
  return step
}

export function stepFrom(row: Omit<Row<'steps'>, 'scope' | 'tenantId'>, task: Step['task']): Step {
  return {
    path: row.path,
    seq: row.seq,
    parentSeq: row.parentSeq,
    name: row.name,
    type: row.type,
    status: row.status,
    attempt: row.attempt,
    input: row.input,
    result: row.result,
    inContext: row.inContext,
    ordinal: row.ordinal,
    ...stateAndError<StoredStepState, StepError>(row),
    createdAt: row.createdAt,
    scheduledFor: row.scheduledFor,
    startedAt: row.startedAt,
    completedAt: row.completedAt,
    task,
  }
}

export function toRun(row: Row<'runs'>): Run {
  return {
    ...row,
    ...stateAndError<StoredRunState, RunError>(row),
    cancelReason: (row.cancelReason?.copy() ?? null) as string | null,
  }
}

export function toSignal(row: Row<'triggers'>): Signal {
  const { id, tenantId, source, type, resourceType, resourceId, environment, idempotencyKey, createdAt } = row
  const payload = row.payload as Json<Record<string, unknown>>
  return {
    id,
    tenantId,
    source,
    type,
    ...present({ resourceType, resourceId, environment, idempotencyKey, expiresAt: row.expiresAt }),
    payload,
    createdAt,
  }
}

// The details of a run's or a step's error are stored in the `memory` column, and not in `error`, because version
// 0.1.0 serves all of `error` over HTTP and would expose stacks. When 0.1.0 replaces an error it leaves `memory` as
// it is, so the details carry a digest of the error that they belong to.

interface Failing<State, Failure> {
  state: State
  error: Failure | null
}

interface StoredDetails {
  errorDetails?: { errorDigest: string; details: ErrorDetails }
}

function digestOf({ code, message, stepName }: RunError): string {
  return digest(code, message, stepName)
}

export function errorColumn({ error }: Failing<object, RunError>): RunError | null {
  return error?.details ? { ...error, details: undefined } : error
}

export function stateColumn({ state, error }: Failing<object, RunError>): StoredDetails {
  if (!error?.details) return state
  return { ...state, errorDetails: { errorDigest: digestOf(error), details: error.details } }
}

/** The reverse of `errorColumn` and `stateColumn`. */
function stateAndError<State, Failure extends RunError>(row: Failing<Json, Json>): Failing<State, Failure> {
  const state = row.state.copy() as State & StoredDetails
  const error = (row.error?.copy() ?? null) as Failure | null
  const stored = state.errorDetails
  if (stored) {
    delete state.errorDetails
    if (error && stored.errorDigest === digestOf(error)) error.details = stored.details
  }
  return { state, error }
}
