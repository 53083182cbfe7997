// The housekeeping that workers do from time to time: updating the rollups, deleting expired rows, and vacuuming the
// tables that change fastest. An advisory lock lets only one worker at a time do the first two.
import { getTableName, type SQL, sql, type Table } from 'drizzle-orm'
import { getTableConfig } from 'drizzle-orm/pg-core'
import { quote } from '../base/errors.js'
import type { Db } from '../db/db.js'
import { list } from '../db/rowset.js'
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

/**
 * Vacuums the tables of unfinished work. Every task leaves dead index entries at the head of its partition, which each
 * admission must step over. Autovacuum comes once a minute at best, so a busy worker clears them itself. The tables
 * are small, so this is quick.
 */
export async function vacuumWork(db: Db): Promise<void> {
  const { tasks, unrouted, messages } = db.t
  await db.rows(sql`vacuum (skip_locked, index_cleanup on, truncate off) ${tasks}, ${unrouted}, ${messages}`)
}

// PostgreSQL skips a table that the role may not vacuum, with a warning and no error. The functions below detect that
// case from the catalog, so that `start()` and `millrace doctor` can report it.

export interface SkippedVacuum {
  role: string
  tables: string[]
  /** Whether autovacuum is on for the server and for each of those tables. */
  isAutomatic: boolean
}

/** Those of the roles that may not run `vacuumWork`. Null stands for the role of this connection. */
export function findSkippedVacuums(db: Db, roles: (string | null)[]): Promise<SkippedVacuum[]> {
  const { tasks, unrouted, messages } = db.t
  const names = [tasks, unrouted, messages].map((table) => getTableName(table))
  const named = roles.filter((role) => role !== null)
  // The owner of a table or of the database may vacuum, and from PostgreSQL 17 so may a role with MAINTAIN.
  return db.rows(sql`select rolname as role, json_agg(relname order by relname) as tables,
      current_setting('autovacuum')::bool and bool_and(is_automatic) as "isAutomatic"
    from pg_roles r, pg_database d, pg_namespace n join pg_class c on c.relnamespace = n.oid,
      coalesce((select option_value::bool from pg_options_to_table(reloptions) where option_name = 'autovacuum_enabled'), true) is_automatic
    where (rolname = any(${list('text', named)}) or ${roles.includes(null)} and rolname = current_user)
      and datname = current_database() and nspname = ${getTableConfig(tasks).schema} and relname = any(${list('text', names)})
      and not pg_has_role(r.oid, relowner, 'usage') and not pg_has_role(r.oid, datdba, 'usage')
      and case when current_setting('server_version_num')::int >= 170000 then not has_table_privilege(r.oid, c.oid, 'maintain') else true end
    group by 1 order by 1`)
}

export function describeSkippedVacuum({ role, tables, isAutomatic }: SkippedVacuum): string {
  const effect = isAutomatic
    ? 'Autovacuum cleans them instead, though less often.'
    : 'Autovacuum is off for them too, so they will grow and steps will slow down. Turn it on.'
  return `Workers' VACUUM is skipped, because the role ${quote(role)} does not own the tables ${tables.join(', ')}. ${effect} To let workers vacuum, make the role a member of the tables' owner or, from PostgreSQL 17, grant it MAINTAIN on them.`
}
