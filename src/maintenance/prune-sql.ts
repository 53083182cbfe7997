// The statements of pruning (see `prune.ts`). Each deletion locks its rows in one statement, and decides whether they
// may go in a later one. That later statement sees all that a retry or a replay committed before the lock, and neither
// can commit while the lock is held.
//
// `(select true from … limit 1) is null` means `not exists`. It is written so because the planner runs a scalar
// subquery as one index lookup for each row, where it may turn `not exists` into a join over the whole table. The
// column `memory` holds a run's state (`StoredRunState`).
import { setTimeout as sleep } from 'node:timers/promises'
import { type SQL, sql, type Table } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { list } from '../db/rowset.js'
import { timestamp } from '../db/sql-terms.js'
import type { Position } from '../queries/paging.js'

const LOCK_WAIT_MS = 500
const LOCK_PAUSE_MS = 20

/**
 * Locks the rows that `select` finds and returns them, leaving out any that others still hold after `LOCK_WAIT_MS`. It
 * waits at all because a worker with a late event for an ended run locks it for a moment. It polls with `skip locked`
 * rather than queue for the locks, so it cannot deadlock with live work.
 */
async function lock<Row extends { id: string }>(tx: Db, select: SQL): Promise<Row[]> {
  const deadline = performance.now() + LOCK_WAIT_MS
  for (;;) {
    const isLastTry = performance.now() >= deadline
    const rows = await tx.rows<Row & { isOurs: boolean }>(sql`
      with ours as (${select} for update skip locked)
      select *, id = any(array(select id from ours)) as "isOurs" from (${select}) found`)
    const locked = rows.filter(({ isOurs }) => isOurs)
    if (isLastTry || locked.length === rows.length) return locked
    await sleep(LOCK_PAUSE_MS)
  }
}

/** Tries to take the installation's pruning lock until the transaction ends. Returns false if another worker has it. */
export async function takePruningTurn(tx: Db): Promise<boolean> {
  const [turn] = await tx.rows<{ ours: boolean }>(
    sql`select pg_try_advisory_xact_lock(hashtextextended(${tx.installation.id}, 3)) as ours`,
  )
  return turn?.ours === true
}

/** Parts of a statement, which delete the rows of the runs whose ids are in its part `gone`. */
function deletionsFrom(tables: Table[]): SQL {
  const deletions = tables.map(
    (table, n) =>
      sql`${sql.raw(`owned${n}`)} as (delete from ${table} where run_id = any(array(select id from gone)))`,
  )
  return sql.join(deletions, sql`, `)
}

function streamTables({ t }: Db): Table[] {
  return [t.streams, t.streamWriters, t.streamChunks]
}

export function deletionsOfStreams(db: Db): SQL {
  return deletionsFrom(streamTables(db))
}

/** Deletes all that the runs in `gone` own. Pruning and erasure both rely on this list. */
export function deletionsOfOwned(db: Db): SQL {
  const { steps, history, logs, values, artifacts, tokens, messages, subscriptions } = db.t
  return deletionsFrom([
    steps,
    history,
    logs,
    values,
    artifacts,
    tokens,
    messages,
    subscriptions,
    ...streamTables(db),
  ])
}

/**
 * Deletes those of these runs that ended by `cutoff` and that nothing needs, with all that they own. Returns the
 * signal id of each. A run is still needed while it has a task, a run limit entry or an unfinished child. So is a
 * child whose parent waited for it and still exists, since a retry of the parent would ask for it again.
 */
export async function deleteRuns(tx: Db, ids: string[], cutoff: number): Promise<string[]> {
  const { runs, tasks, runLimitEntries, tallies } = tx.t
  let left = await lock<{ id: string; parent: string | null }>(
    tx,
    sql`select id, parent_run_id as parent from ${runs}
      where id = any(${list('text', ids)}) and ended_at <= ${timestamp(cutoff)} and memory ->> 'phase' = 'done' order by id`,
  )
  const signals: string[] = []
  // Deleting a parent frees its children, so the statement is repeated while that frees any in this batch. The bounds
  // on a task's id select those that begin with `<run id>/`: `0` is the character after `/`.
  while (left.length > 0) {
    const rows = await tx.rows<{ id: string; triggerId: string }>(sql`
      with gone as (
        delete from ${runs} r where id = any(${list(
          'text',
          left.map(({ id }) => id),
        )})
          and (select true from ${tasks} where id > r.id || '/' and id < r.id || '0' limit 1) is null
          and (select true from ${runLimitEntries} where run_id = r.id limit 1) is null
          and (select true from ${runs} c where c.parent_run_id = r.id and c.memory ->> 'phase' <> 'done' limit 1) is null
          and (memory -> 'caller' is null or (select true from ${runs} p where p.id = r.parent_run_id) is null)
        returning id, tenant_id, status, trigger_id
      ), ${deletionsOfOwned(tx)},
      uncounted as (
        insert into ${tallies} (tenant_id, status, runs, folded) select tenant_id, status, -count(*), false from gone group by 1, 2
      )
      select id, trigger_id as "triggerId" from gone`)
    signals.push(...rows.map(({ triggerId }) => triggerId))
    const gone = new Set<string | null>(rows.map(({ id }) => id))
    left = left.filter(({ id }) => !gone.has(id))
    if (!left.some(({ parent }) => gone.has(parent))) break
  }
  return signals
}

const STREAMS_PER_DELETE = 100

/**
 * Deletes, in batches, the streams that began by `cutoff` and whose run is gone. Version 0.1.0 knows nothing of streams,
 * and leaves them behind when it prunes a run.
 */
export async function* deleteLeftStreams(db: Db, cutoff: number, tenantId?: string): AsyncGenerator<void> {
  for (let after: Position = { createdAt: 0, id: '' }; ; ) {
    const [last]: Position[] = await db.rows(sql`
      with old as materialized (
        select * from ${db.t.streams} where created_at <= ${timestamp(cutoff)}
          and (created_at, run_id) > (${timestamp(after.createdAt)}, ${after.id})
        order by created_at, run_id limit ${STREAMS_PER_DELETE}
      ), gone as (
        select run_id as id from old where tenant_id = coalesce(${tenantId ?? null}::text, tenant_id)
          and (select true from ${db.t.runs} where id = old.run_id) is null
      ), ${deletionsOfStreams(db)}
      select run_id as id, created_at as "createdAt" from old order by 2 desc, 1 desc limit 1`)
    if (!last) return
    after = last
    yield
  }
}

export interface SpareSignal {
  id: string
  seq: number
  tenantId: string
  type: string
  createdAt: number
  /** `startRun` stored it to start one run, and no wait can receive it. */
  isDirect: boolean
}

/** Of these signals, the ones that no run points at. */
export function findSpareSignals(db: Db, ids: string[]): Promise<SpareSignal[]> {
  return db.rows(sql`select id, seq, tenant_id as "tenantId", type, created_at as "createdAt", reach = 'direct' as "isDirect" from ${db.t.triggers} g
    where id = any(${list('text', ids)}) and (select true from ${db.t.runs} where trigger_id = g.id limit 1) is null`)
}

/**
 * Deletes those of these signals that have no run and are not about to get one, and returns how many. A signal is
 * about to get one while it waits under a run limit, or reports a run's ending and has not been routed.
 */
export async function deleteSignals(tx: Db, ids: string[]): Promise<number> {
  if (ids.length === 0) return 0
  const { triggers, runs, runLimitEntries, unrouted, signalOutcomes } = tx.t
  const locked = await lock(
    tx,
    sql`select id from ${triggers} where id = any(${list('text', ids)}) order by id`,
  )
  const [row] = await tx.rows<{ signals: number }>(sql`
    with gone as (
      delete from ${triggers} g where id = any(${list(
        'text',
        locked.map(({ id }) => id),
      )})
        and (select true from ${runs} where trigger_id = g.id limit 1) is null
        and (select true from ${runLimitEntries} where trigger_id = g.id and run_id is null limit 1) is null
        and (select lineage from ${unrouted} where trigger_id = g.id) is null
      returning id
    ), forgotten as (delete from ${unrouted} where trigger_id = any(array(select id from gone))),
    outcomes as (delete from ${signalOutcomes} where trigger_id = any(array(select id from gone)))
    select count(*) as signals from gone`)
  return row?.signals ?? 0
}
