import { sql } from 'drizzle-orm'
import type { TaskRequest } from '../flow/changes.js'
import { scopeOf } from '../flow/paths.js'
import type { Holder, Step } from '../flow/state.js'
import type { Tree } from '../flow/tree.js'
import { type Db, milliseconds } from './db.js'
import type { Reader } from './reader.js'
import { type StepRow, toStep } from './rows.js'
import { fields, list, rowset } from './rowset.js'
import { isRestricted } from './rule-terms.js'
import type { Row } from './schema/index.js'
import { OWN_QUEUE_LANE, splitTaskId } from './task-ids.js'

/** Where a new task goes: to the backlog, straight to the queue or its front, or to the worker that ran the step before. */
export type Placement = 'backlog' | 'queue' | 'front' | Holder

export type Placer = (tree: Tree, request: TaskRequest) => Placement

export interface Task extends TaskRequest {
  id: string
  step: Step
  placement: Placement
}

/** All that a job says: look at this task. */
export interface Notice {
  id: string
  handler: string
  /** It goes to the front of the queue. */
  jumps?: boolean
}

/** A worker's hold on a step. Until `step.task.startedAt` is set it is only reserved. */
export interface Claim extends TaskRequest {
  id: string
  holder: Holder
  tree: Tree
  step: Step
  /** Keys of the action's limits, if a worker computed them earlier. */
  gates?: string[]
  /** What held it before, if anything did. */
  heldBy?: string
}

export interface ClaimRequest {
  workerId: string
  /** The claim of `ids[n]` gets the fence `firstFence + n`. */
  firstFence: number
  ids: string[]
  /** Those to reserve and not start. */
  reserve: string[]
}

type ClaimRow = Row<'runs'> & { [Field in keyof StepRow as `step.${Field}`]: StepRow[Field] } & {
  taskId: string
  queue: string
  handler: string
  alone: boolean
  gates: string[] | null
  heldBy: string | null
  fence: number
  taskStartedAt: number | null
}

/**
 * Claims the tasks that nobody holds, and reads their runs and steps. Repeating a request whose reply
 * was lost returns the same claims.
 */
export async function claim(
  db: Db,
  reader: Reader,
  { workerId, firstFence, ids, reserve }: ClaimRequest,
): Promise<Claim[]> {
  const { tasks, runs, steps } = db.t
  const asked = rowset('v', [...ids.entries()], {
    id: ['text', ([, id]) => id],
    scope: ['text', ([, id]) => scopeOf(splitTaskId(id).path)],
    fence: ['int8', ([n]) => firstFence + n],
  })
  const rows = await db.hot<ClaimRow>(sql`
    with clock as (select ${db.now} as now),
    claimed as (
      update ${tasks} k set worker_id = ${workerId}, fence = v.fence, admitted_at = coalesce(admitted_at, now),
        started_at = case when not (alone or k.id = any(${list('text', reserve)}) or ${isRestricted(db, sql`k.tenant_id`, sql`k.queue`)}) then now end
      from clock, ${asked}, lateral (select ctid as at from ${tasks} where id = v.id
        and (worker_id is null or worker_id = ${workerId} and fence = v.fence) for update skip locked) found
      where k.ctid = found.at returning k.*, v.scope
    )
    select k.id as "taskId", k.queue, k.handler, k.alone, to_json(k.gates) as gates, k.held_by as "heldBy", k.fence,
      k.started_at as "taskStartedAt", ${fields(runs, 'r')}, ${fields(steps, 's', ['runId', 'scope', 'tenantId'], 'step.')}
    from claimed k,
      lateral (select * from ${runs} where id = k.run_id limit 1) r,
      lateral (select * from ${steps} where run_id = k.run_id and scope = k.scope and path = substr(k.id, length(k.run_id) + 2) limit 1) s`)
  rows.sort((a, b) => a.fence - b.fence)
  const trees = await reader.treesOf(db, rows.map(runOf))
  return rows.flatMap((row) => {
    const tree = trees.get(row.id)
    if (!tree) return []
    const step = toStep(stepOf(row, workerId))
    tree.absorb([step])
    const { taskId: id, queue, handler, alone, fence } = row
    return {
      id,
      queue,
      handler,
      alone,
      holder: { workerId, fence },
      tree,
      step,
      gates: row.gates ?? undefined,
      heldBy: row.heldBy ?? undefined,
    }
  })
}

function runOf(row: ClaimRow): Row<'runs'> {
  const {
    id,
    tenantId,
    definitionId,
    definitionVersion,
    triggerId,
    parentRunId,
    isReplay,
    priority,
    status,
    revision,
  } = row
  const { currentStepIndex, memory, error, output, cancelReason, createdAt, updatedAt, startedAt, endedAt } =
    row
  return {
    id,
    tenantId,
    definitionId,
    definitionVersion,
    triggerId,
    parentRunId,
    isReplay,
    priority,
    status,
    revision,
    currentStepIndex,
    memory,
    error,
    output,
    cancelReason,
    createdAt,
    updatedAt,
    startedAt,
    endedAt,
  }
}

function stepOf(row: ClaimRow, workerId: string): StepRow {
  return {
    runId: row.id,
    path: row['step.path'],
    seq: row['step.seq'],
    parentSeq: row['step.parentSeq'],
    name: row['step.name'],
    type: row['step.type'],
    status: row['step.status'],
    attempt: row['step.attempt'],
    input: row['step.input'],
    result: row['step.result'],
    resultBytes: row['step.resultBytes'],
    inContext: row['step.inContext'],
    error: row['step.error'],
    ordinal: row['step.ordinal'],
    memory: row['step.memory'],
    createdAt: row['step.createdAt'],
    scheduledFor: row['step.scheduledFor'],
    startedAt: row['step.startedAt'],
    completedAt: row['step.completedAt'],
    hasTask: true,
    workerId,
    fence: row.fence,
    taskStartedAt: row.taskStartedAt,
  }
}

/** Puts back in the backlog the tasks whose jobs have not been claimed in time, and so may have been lost. */
export async function withdrawUnclaimed(db: Db, olderThanMs: number): Promise<void> {
  await db.hot(sql`update ${db.t.tasks} set admitted_at = null, lane = ${OWN_QUEUE_LANE} where id = any(array(
    select id from ${db.t.tasks} where admitted_at <= ${db.now} - ${milliseconds(olderThanMs)} and worker_id is null for update skip locked))`)
}
