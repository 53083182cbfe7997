// The housekeeping that workers do from time to time: updating the rollups, and deleting expired rows. An advisory
// lock lets only one worker at a time do it.
import { type SQL, sql, type Table } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { milliseconds } from '../db/sql-terms.js'
import { rollUp } from '../queries/rollups.js'

const ROWS_PER_DELETE = 10_000
const MOST_ROUNDS = 20
const STEP_LIMIT_IDLE_MS = 24 * 3_600_000
/** A worker's row is kept this long after its lease has expired, in case the worker was only frozen and wakes again. */
const DEAD_WORKER_KEPT_MS = 60_000

/** Deletes a bounded number of rows. `delete` has no `limit`, so a subquery picks them by row address (`ctid`). */
function deleteSome(table: Table, where: SQL): SQL {
  return sql`delete from ${table} where ctid = any(array(select ctid from ${table} where ${where} limit ${ROWS_PER_DELETE} for update skip locked))`
}

function upkeepLock(db: Db): SQL {
  return sql`hashtextextended(${db.installation.id}, 2)`
}

/** Keeps every worker from updating the rollups until the transaction ends. */
export async function waitForUpkeepLock(tx: Db): Promise<void> {
  await tx.rows(sql`select pg_advisory_xact_lock(${upkeepLock(tx)})`)
}

/** Runs `work` in a transaction that holds the upkeep lock. Returns undefined if another worker holds it. */
function withUpkeepLock<Result>(db: Db, work: (tx: Db) => Promise<Result>): Promise<Result | undefined> {
  return db.transaction(async (tx) => {
    const [turn] = await tx.rows<{ ours: boolean }>(
      sql`select pg_try_advisory_xact_lock(${upkeepLock(tx)}) as ours`,
    )
    return turn?.ours ? work(tx) : undefined
  })
}

/**
 * Folds the tallies into the rollups, and deletes expired cache entries and starts, idle step limits and dead workers.
 * Returns the job queues that only those dead workers used.
 */
export async function tidy(db: Db): Promise<{ jobQueue: string; transport: string }[]> {
  const { cache, starts, startTotals, stepLimits, workers, tasks } = db.t
  for (let round = 1; (await withUpkeepLock(db, rollUp)) && round < MOST_ROUNDS; ) round++
  // `key > ''` is always true. It gives the planner a condition on the first column of the index `starts_key`.
  const left = await withUpkeepLock(db, (tx) =>
    tx.rows<{ jobQueue: string; transport: string }>(sql`
      with old_cache as (${deleteSome(cache, sql`expires_at <= ${db.now}`)}),
      old_starts as (${deleteSome(starts, sql`key > '' and expires_at <= ${db.now}`)}),
      old_start_totals as (${deleteSome(startTotals, sql`key > '' and expires_at <= ${db.now}`)}),
      old_step_limits as (${deleteSome(stepLimits, sql`used_at <= ${db.now} - ${milliseconds(STEP_LIMIT_IDLE_MS)} and coalesce(closed_until, used_at) <= ${db.now} - ${milliseconds(STEP_LIMIT_IDLE_MS)}`)}),
      dead as (
        delete from ${workers} w where lease_until < ${db.now} - ${milliseconds(DEAD_WORKER_KEPT_MS)}
          and not exists (select from ${tasks} where admitted_at is not null and worker_id = w.id) returning *
      )
      select distinct job_queue as "jobQueue", transport from dead
      where not exists (select from ${workers} w where w.job_queue = dead.job_queue and w.lease_until > ${db.now})`),
  )
  return left ?? []
}
