// The statements that find a target's signals, and erase them with their runs. As in `../prune-sql.ts`, rows are
// locked in one statement and read or deleted in a later one, which sees all that was committed before the lock.
import { and, type SQL, sql } from 'drizzle-orm'
import type { Db } from '../../db/db.js'
import { refuseOlderWorkers } from '../../db/older-workers.js'
import { list } from '../../db/rowset.js'
import { timestamp } from '../../db/sql-terms.js'
import { groupKey, lockGroups, type RunLimitGroup } from '../../limits/run-limits-sql.js'
import { inIndexOrder } from '../../queries/scan.js'
import { deletionsOfOwned } from '../prune-sql.js'
import { markHolders } from './holders-sql.js'
import { belongsTo, type Target } from './target.js'

const SIGNALS_PER_BATCH = 200
/** A batch ends early once its runs have this many steps. One run is never split. */
const STEPS_PER_BATCH = 5000
/** Workers of an earlier protocol let a handler emit a signal after its run has gone. */
const ERASURE_PROTOCOL = 2

interface Found {
  id: string
  seq: number
  createdAt: number
}

/**
 * One pass over the target's signals, in batches. It takes the newest first, so that a run which waits under a limit is
 * erased before the run ahead of it, whose going would start it.
 */
export async function* scanTarget(db: Db, target: Target): AsyncGenerator<string[]> {
  const { triggers, runs } = db.t
  const isWhole = target.resourceId === undefined
  // Each is the order of the index that serves it.
  const order = sql.raw(isWhole ? 'order by created_at desc, id desc' : 'order by seq desc')
  const before = ({ id, seq, createdAt }: Found): SQL =>
    isWhole ? sql`(created_at, id) < (${timestamp(createdAt)}, ${id})` : sql`seq < ${seq}`
  for (let last: Found | undefined; ; ) {
    const rows: (Found & { steps: number })[] = await inIndexOrder(
      db,
      sql`select id, seq, created_at as "createdAt",
          (select coalesce(sum((memory ->> 'steps')::int4), 0) from ${runs} where trigger_id = g.id) as steps
        from ${triggers} g where ${and(belongsTo(target), last && before(last))} ${order} limit ${SIGNALS_PER_BATCH}`,
    )
    const batch: Found[] = []
    let steps = 0
    for (const row of rows) {
      if (steps >= STEPS_PER_BATCH) break
      steps += row.steps
      batch.push(row)
    }
    last = batch.at(-1)
    if (!last) return
    yield batch.map(({ id }) => id)
  }
}

async function idsOf(db: Db, select: SQL): Promise<string[]> {
  return (await db.rows<{ id: string }>(select)).map(({ id }) => id)
}

export function runsOf(db: Db, signalIds: string[], lock = false): Promise<string[]> {
  return idsOf(
    db,
    sql`select id from ${db.t.runs} where trigger_id = any(${list('text', signalIds)}) order by id ${sql.raw(lock ? 'for update' : '')}`,
  )
}

/**
 * The signals that hold these runs' data under another resource: those of children that have one, and those whose
 * resource is the run, such as `millrace.run.failed` with its error. Once the runs are gone, nothing leads to these.
 */
export function signalsFrom(db: Db, target: Target, runIds: string[]): Promise<string[]> {
  if (target.resourceId === undefined || runIds.length === 0) return Promise.resolve([])
  const { triggers, runs } = db.t
  const ids = list('text', runIds)
  return idsOf(
    db,
    sql`select id from ${triggers} where resource_id = any(${ids}) and tenant_id = ${target.tenantId} and resource_type = 'run'
      union
      select trigger_id from ${runs} child where parent_run_id = any(${ids})
        and (select (${belongsTo(target)}) is not true from ${triggers} where id = child.trigger_id)`,
  )
}

/** The chains that `step.restart` has continued from these runs, each by the id of its first run. */
function chainsOf(db: Db, runIds: string[]): Promise<string[]> {
  return idsOf(
    db,
    sql`select distinct coalesce(first_run_id, id) as id from ${db.t.runs}
      where id = any(${list('text', runIds)}) and restarted_as is not null`,
  )
}

/**
 * Locks the latest run of each chain, and gives their signals. A chain that restarts quickly would stay ahead of every
 * pass. A run that restarts while its lock is waited for drops out of the result, so this looks again.
 */
async function lockChainEnds(tx: Db, chainIds: string[]): Promise<string[]> {
  const ends = sql`select trigger_id as id from ${tx.t.runs}
    where first_run_id = any(${list('text', chainIds)}) and restarted_as is null`
  for (let locked: string[] = []; ; locked = await idsOf(tx, sql`${ends} for update`))
    if (chainIds.length === 0 || (await idsOf(tx, ends)).length <= locked.length) return locked
}

/** The run limit entries of these signals and of these runs. */
function isEntryOf(signalIds: string[], runIds: string[]): SQL {
  return sql`(run_id is null and trigger_id = any(${list('text', signalIds)}) or run_id = any(${list('text', runIds)}))`
}

/** Waits out the rounds that may be making or starting runs for these entries, and keeps further ones away. */
async function lockEntries(tx: Db, signalIds: string[], runIds: string[]): Promise<void> {
  const groups = await tx.rows<RunLimitGroup>(sql`
    select distinct definition_id as "definitionId", tenant_id as "tenantId" from ${tx.t.runLimitEntries}
    where ${isEntryOf(signalIds, runIds)}`)
  const inOrder = groups.sort((a, b) => (groupKey(a) < groupKey(b) ? -1 : 1))
  if (groups.length > 0) await lockGroups(tx, inOrder, 'wait')
}

/** Deletes run limit entries, and makes the first of each line behind them due, so that it takes the place. */
async function deleteEntries(tx: Db, signalIds: string[], runIds: string[]): Promise<void> {
  const { runLimitEntries } = tx.t
  const gone = await tx.rows<Record<'concurrency' | 'throttle', string | null>>(sql`
    delete from ${runLimitEntries} where ${isEntryOf(signalIds, runIds)}
    returning concurrency_key as concurrency, throttle_key as throttle`)
  if (gone.length === 0) return
  const heads = (limit: 'concurrency' | 'throttle', stage: string): SQL => sql`array(
    select (select min(seq) from ${runLimitEntries} where ${sql.raw(`${limit}_key = v.key and stage = '${stage}'`)})
    from unnest(${list('text', [...new Set(gone.flatMap((keys) => keys[limit] ?? []))])}) v(key))`
  await tx.rows(sql`update ${runLimitEntries} set due_at = ${tx.now}
    where seq = any(${heads('concurrency', 'queued')} || ${heads('throttle', 'throttled')})`)
}

/**
 * Deletes the runs' tasks, which voids their claims: a handler that is still running is aborted at its worker's next
 * heartbeat, and each of its writes is refused. A task's id begins with `<run id>/`, and `0` is the character after `/`.
 */
async function deleteTasks(tx: Db, runIds: string[]): Promise<void> {
  const { tasks } = tx.t
  const rows = await tx.rows<{ workerId: string | null }>(sql`
    with gone as (
      delete from ${tasks} where id = any(array(select k.id from unnest(${list('text', runIds)}) r(id),
        lateral (select id from ${tasks} where id > r.id || '/' and id < r.id || '0' offset 0) k))
      returning worker_id
    ) select distinct worker_id as "workerId" from gone`)
  const workerIds = rows.flatMap(({ workerId }) => workerId ?? [])
  await refuseOlder(tx, workerIds)
}

async function refuseOlder(db: Db, workerIds: string[]): Promise<void> {
  if (workerIds.length > 0)
    await refuseOlderWorkers(db, ERASURE_PROTOCOL, 'Erasure of a run whose handler is running', workerIds)
}

/** Refuses at the outset what `deleteTasks` would refuse midway. */
export async function refuseOlderHandlers(db: Db, target: Target): Promise<void> {
  const { tasks, runs, triggers } = db.t
  const claimants = sql`select distinct worker_id as id from ${tasks} k
    where admitted_at is not null and worker_id is not null and tenant_id = ${target.tenantId}
      and (select ${belongsTo(target)} from ${triggers} where id = (select trigger_id from ${runs} where id = k.run_id))`
  await refuseOlder(db, await idsOf(db, claimants))
}

/** A child that outlived its parent may have sent it a message, which can hold the child's output. */
async function deleteRuns(tx: Db, runIds: string[]): Promise<void> {
  const { runs, messages, tallies } = tx.t
  await tx.rows(sql`
    with gone as (
      delete from ${runs} where id = any(${list('text', runIds)}) returning id, tenant_id, status, ended_at, parent_run_id
    ), ${deletionsOfOwned(tx)},
    undeliverable as (
      delete from ${messages} where run_id = any(array(select distinct parent_run_id from gone
        where parent_run_id is not null and (select true from ${runs} where id = gone.parent_run_id) is null))
    )
    insert into ${tallies} (tenant_id, status, runs, folded)
    select tenant_id, status, -count(*), false from gone where ended_at is not null group by 1, 2`)
}

export interface ErasedBatch {
  runs: number
  signals: number
  /** The signals that must go in the same transaction. See `signalsFrom` and `lockChainEnds`. */
  following: string[]
}

/**
 * Erases signals with their runs. An unfinished run simply ceases to exist, so nothing of it runs again, its clean-up
 * included. Three things can give a stored signal a run, and each is locked out before the runs are read: a replay,
 * by the lock on the signal; routing, by the deletion from `unrouted`; and a run limit, by the lock on its group.
 */
export async function eraseSignals(tx: Db, target: Target, signalIds: string[]): Promise<ErasedBatch> {
  const { triggers, unrouted, signalOutcomes } = tx.t
  const ids = list('text', signalIds)
  const locked = await idsOf(
    tx,
    sql`select id from ${triggers} where id = any(${ids}) order by id for update`,
  )
  await tx.rows(sql`delete from ${unrouted} where trigger_id = any(${ids})`)
  // A round locks its group before its runs, so the same order here avoids a deadlock.
  await lockEntries(tx, signalIds, await runsOf(tx, signalIds))
  const runIds = await runsOf(tx, signalIds, true)
  const following = await signalsFrom(tx, target, runIds)
  if (runIds.length > 0) {
    // A run may have got its first entry since the groups were read.
    await lockEntries(tx, [], runIds)
    await deleteTasks(tx, runIds)
    const chainIds = await chainsOf(tx, runIds)
    await deleteRuns(tx, runIds)
    following.push(...(await lockChainEnds(tx, chainIds)))
  }
  await deleteEntries(tx, signalIds, runIds)
  await tx.rows(sql`with gone as (delete from ${triggers} where id = any(${ids}))
    delete from ${signalOutcomes} where trigger_id = any(${ids})`)
  await markHolders(tx, target, signalIds)
  return { runs: runIds.length, signals: locked.length, following }
}
