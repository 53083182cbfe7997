// The claim: one statement that writes a worker's id and a new fence into each task that nobody holds. Whichever
// worker's update lands first owns the step, however many jobs were sent for it. Later writes for the attempt must
// name the same worker and fence, so a worker that has lost its claim can change nothing.
// The statement also returns each task's run and step, unless the worker still has an up-to-date copy of the run.
import { getTableColumns, type SQL, sql } from 'drizzle-orm'
import type { Reader } from '../commit/reader.js'
import { stepFrom, toSignal } from '../commit/rows.js'
import { isStillAt, runVersionStamp } from '../commit/stamps.js'
import { type Claim, OWN_QUEUE_PARTITION, splitTaskId } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { fields, lateRowset, list, rowReader } from '../db/rowset.js'
import { isRestricted } from '../db/rule-terms.js'
import { DEFAULT_TABLE_PREFIX, defineTables } from '../db/schema/index.js'
import { milliseconds } from '../db/sql-terms.js'
import { type Piece, template } from '../db/template.js'
import { unguardedHandler } from '../interpreter/changes.js'
import type { Run } from '../interpreter/model.js'
import { scopeOf } from '../interpreter/paths.js'
import type { RunState } from '../interpreter/run-state.js'

/** All that a job says: look at this task. */
export interface Job {
  id: string
  handler: string
}

export interface ClaimRequest {
  workerId: string
  /** The claim of `ids[n]` gets the fence `firstFence + n`. */
  firstFence: number
  ids: string[]
  /** The tasks whose handlers have limits. They are reserved, and start only once they have acquired those. */
  reserve: Set<string>
}

/** Gives the run as this worker left it when it made the task. The copy is used if the run has not changed since. */
export type Recall = (taskId: string) => RunState | undefined

type TaskColumns = [
  id: string,
  queue: string,
  handler: string,
  quarantined: boolean,
  stepLimits: string[] | null,
  heldBy: string | null,
  fence: number,
  startedAt: number | null,
  /** The worker's copy of the run is up to date. */
  isRecalled: boolean,
]
const TASK_COLUMNS = 9

interface Asked {
  id: string
  workerId: string
  fence: number
  isReserved: boolean
  /** The worker's copy of the run, if it has one. */
  run: Run | undefined
}

const CLAIM = template<Asked[]>((db) => {
  const { tasks, runs } = db.t
  const asked = lateRowset<Asked>('v', {
    id: ['text', ({ id }) => id],
    scope: ['text', ({ id }) => scopeOf(splitTaskId(id).path)],
    worker: ['text', ({ workerId }) => workerId],
    fence: ['int8', ({ fence }) => fence],
    is_reserved: ['bool', ({ isReserved }) => isReserved],
    revision: ['int4', ({ run }) => run?.revision],
    updated_at: ['instant', ({ run }) => run?.updatedAt],
  })
  return sql`with clock as (select ${db.now} as now),
    claimed as (
      update ${tasks} k set worker_id = v.worker, fence = v.fence, admitted_at = coalesce(admitted_at, now),
        started_at = coalesce(started_at,
          case when not (alone or is_reserved or ${isRestricted(db, sql`k.tenant_id`, sql`k.queue`)}) then now end)
      from clock, ${asked}, lateral (select ctid as at from ${tasks} where id = v.id
        and (worker_id is null or worker_id = v.worker and fence = v.fence and not aborted) for update skip locked) found
      where k.ctid = found.at returning k.*, v.scope,
        (select ${isStillAt('v.revision', 'v.updated_at')} from ${runs} where id = k.run_id) is true as is_recalled
    )
    select k.id, k.queue, k.handler, k.alone, to_json(k.gates), k.held_by, k.fence, k.started_at, k.is_recalled`
})

const TASKS_ONLY = template<void>(() => sql`from claimed k`)()

/** Adds the run and the step of each task that is not recalled, and the run's signal if that is small. */
const WITH_RUNS = template<void>((db) => {
  const { runs, steps, triggers } = db.t
  return sql`, ${runVersionStamp(db)}, ${fields(runs, 'r')}, ${fields(steps, 's')}, ${fields(triggers, 'g')}
    from claimed k
      left join lateral (select * from ${runs} where id = k.run_id and not k.is_recalled limit 1) r on true
      left join lateral (select * from ${steps}
        where run_id = r.id and scope = k.scope and path = substr(k.id, length(k.run_id) + 2) limit 1) s on true
      left join lateral (select * from ${triggers} where id = r.trigger_id and not is_large limit 1) g on true`
})()

const TABLES = defineTables(DEFAULT_TABLE_PREFIX)
const readRun = rowReader(TABLES.runs)
const readStep = rowReader(TABLES.steps)
const readSignal = rowReader(TABLES.triggers)
const FIRST_RUN_COLUMN = TASK_COLUMNS + 1
const FIRST_STEP_COLUMN = FIRST_RUN_COLUMN + Object.keys(getTableColumns(TABLES.runs)).length
const FIRST_SIGNAL_COLUMN = FIRST_STEP_COLUMN + Object.keys(getTableColumns(TABLES.steps)).length

type ClaimRow = [...TaskColumns, ...unknown[]]

function isRecalled(row: ClaimRow): boolean {
  return row[8]
}

/** Wide rows are slow at both ends, so runs are asked for only if a copy is missing, or proves to be out of date. */
async function claimRows(db: Db, asked: Asked[]): Promise<ClaimRow[]> {
  const run = (ending: Piece): Promise<ClaimRow[]> => db.fill([CLAIM(asked), ending], { rowMode: 'array' })
  const rows = asked.every(({ run }) => run) ? await run(TASKS_ONLY) : undefined
  return rows?.every(isRecalled) ? rows : run(WITH_RUNS)
}

/**
 * Claims the tasks that nobody holds, and reads those of their runs and steps that cannot be recalled. It skips a task
 * whose row is locked, since waiting would hold up the others, and could deadlock with a transition that locks several.
 * Repeating a request whose reply was lost returns the same claims, but for those that were aborted meanwhile.
 */
export async function claim(
  db: Db,
  reader: Reader,
  { workerId, firstFence, ids, reserve }: ClaimRequest,
  recall: Recall,
): Promise<Claim[]> {
  const known = ids.map(recall)
  const asked = ids.map((id, n) => ({
    id,
    workerId,
    fence: firstFence + n,
    isReserved: reserve.has(id),
    run: known[n]?.run,
  }))
  const rows = (await claimRows(db, asked)).sort((a, b) => a[6] - b[6])
  const changed = rows.filter((row) => !isRecalled(row) && row[FIRST_RUN_COLUMN] !== null)
  for (const row of changed)
    if (row[FIRST_SIGNAL_COLUMN] !== null)
      reader.recordCache.remember(toSignal(readSignal(row, FIRST_SIGNAL_COLUMN)))
  const runStates = await reader.runStatesOf(
    db,
    changed.map((row) =>
      Object.assign(readRun(row, FIRST_RUN_COLUMN), { versionStamp: row[TASK_COLUMNS] as string }),
    ),
  )
  return rows.flatMap((row) => {
    const [id, queue, handler, quarantined, stepLimits, heldBy, fence, startedAt] = row
    const { runId, path } = splitTaskId(id)
    const isKnown = isRecalled(row)
    const runState = isKnown ? known[fence - firstFence] : runStates.get(runId)
    if (!runState) return []
    const holder = { workerId, fence }
    const task = { holder, startedAt: startedAt ?? undefined }
    if (!isKnown) runState.absorb([stepFrom(readStep(row, FIRST_STEP_COLUMN), task)])
    const step = runState.step(path)
    step.task = task
    return {
      id,
      queue,
      handler: unguardedHandler(handler),
      quarantined,
      holder,
      runState,
      step,
      stepLimits: stepLimits ?? undefined,
      heldBy: heldBy ?? undefined,
    }
  })
}

/** Those of the jobs whose tasks nobody holds, and were admitted within `youngerThanMs`. */
export function stillUnclaimed(db: Db, jobs: Job[], youngerThanMs: number): Promise<Job[]> {
  const ids = jobs.map(({ id }) => id)
  // The subquery keeps the planner on the primary key, and off the index of admitted tasks.
  return db.hot(sql`select id, handler from (select * from ${db.t.tasks} where id = any(${list('text', ids)}) offset 0) k
    where admitted_at > ${db.now} - ${milliseconds(youngerThanMs)} and worker_id is null`)
}

function withdraw(db: Db, which: SQL): Promise<unknown> {
  return db.hot(sql`update ${db.t.tasks} set admitted_at = null, lane = ${OWN_QUEUE_PARTITION} where id = any(array(
    select id from ${db.t.tasks} where ${which} and worker_id is null for update skip locked))`)
}

/** Puts back in the backlog the tasks whose jobs have not been claimed in time, and so may have been lost. */
export async function withdrawUnclaimed(db: Db, olderThanMs: number): Promise<void> {
  await withdraw(db, sql`admitted_at <= ${db.now} - ${milliseconds(olderThanMs)}`)
}

/** Puts these tasks back in the backlog, but for those that a worker has claimed. */
export async function withdrawTasks(db: Db, ids: string[]): Promise<void> {
  await withdraw(db, sql`id = any(${list('text', ids)})`)
}
