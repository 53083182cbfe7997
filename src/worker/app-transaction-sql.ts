// The statements of a handler's `transaction` option. `tx` is the application's transaction, and `db` the worker's pool.
import { sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import type { Claim } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { jsonParameter } from '../db/rowset.js'
import { IN_STEP } from '../db/session-state.js'
import { COMMITTED_WRITER, committedKey, type Success, toCommitted } from '../interpreter/committed-result.js'

const MARK = sql.raw(`'${IN_STEP}'`)
const IS_MARKED = sql`current_setting(${MARK}, true) is not distinct from 'on'`

export interface Found {
  result: Json | null
  /** The worker's own. */
  role: string
  database: string
}

export async function findResult(db: Db, { runState, step }: Claim): Promise<Found> {
  const [row] = await db.hot<Found>(sql`select current_user as role, current_database() as database,
    (select value from ${db.t.values} where run_id = ${runState.run.id} and key = ${committedKey(step)}) as result`)
  return row as Found
}

/** Returns once no transaction holds the claim's task, and so once one that stored a result has ended. */
export async function awaitTask(db: Db, { id }: Claim): Promise<void> {
  await db.rows(sql`select from ${db.t.tasks} where id = ${id} for update`)
}

export async function markTransaction(tx: Db): Promise<{ isOpen: boolean; database: string }> {
  await tx.rows(sql`select set_config(${MARK}, 'on', true)`)
  const [row] = await tx.rows<{ isOpen: boolean; database: string }>(
    sql`select ${IS_MARKED} as "isOpen", current_database() as database`,
  )
  return row as { isOpen: boolean; database: string }
}

/**
 * Stores the result as the worker's `role`, whatever role the handler has taken, and only while the claim stands. The
 * task stays locked until the commit, so nobody takes the step back in between. So that a frozen process cannot hold
 * that lock, the server ends the transaction if it then idles for a lease.
 */
export async function storeResult(
  tx: Db,
  { id, holder, runState, step }: Claim,
  role: string,
  success: Success,
): Promise<'stored' | 'ended' | 'unclaimed'> {
  const [session] = await tx.rows<{ isOpen: boolean; ownRole: string; taken: string | null }>(sql`
    select ${IS_MARKED} as "isOpen", current_setting('role') as "ownRole",
      set_config('idle_in_transaction_session_timeout', ${tx.installation.idleTransactionMs}::text, true),
      (select set_config('role', rolname, true) from pg_roles
        where rolname = ${role}::name and rolname <> current_user and pg_has_role(session_user, oid, 'member')) as taken`)
  if (!session?.isOpen) return 'ended'
  const stored = await tx.rows(sql`insert into ${tx.t.values} (run_id, key, value)
    select ${runState.run.id}::text, ${committedKey(step)}::text, ${jsonParameter(toCommitted(success))}::jsonb
    where (select true from ${tx.t.tasks}
      where id = ${id} and worker_id = ${holder.workerId} and fence = ${holder.fence} for share)
    on conflict do nothing returning 1`)
  if (stored.length > 0 && success.writer !== undefined)
    await tx.rows(sql`insert into ${tx.t.values} (run_id, key, value)
      values (${runState.run.id}, ${COMMITTED_WRITER + success.writer}, to_jsonb(${runState.run.state.retries}::int4))`)
  // Deferred triggers run at the commit, under the handler's role.
  if (session.taken !== null) await tx.rows(sql`select set_config('role', ${session.ownRole}::text, true)`)
  return stored.length > 0 ? 'stored' : 'unclaimed'
}

export async function ping(tx: Db): Promise<void> {
  await tx.rows(sql`select 1`)
}

/** An error aborts the transaction at once, which frees its locks and fails every later query in it. */
export async function abortTransaction(tx: Db): Promise<void> {
  await tx.rows(sql`do $$ begin raise 'The attempt that this transaction belongs to has ended.'; end $$`)
}

export interface Activity {
  hasWritten: boolean
  /** Grows whenever the transaction reads or writes a table. Null if the server keeps no counts. */
  uses: number | null
}

export async function readActivity(tx: Db): Promise<Activity> {
  const [row] =
    await tx.rows<Activity>(sql`select pg_current_xact_id_if_assigned() is not null as "hasWritten",
    (select sum(seq_scan + coalesce(idx_scan, 0) + n_tup_ins + n_tup_upd + n_tup_del) from pg_stat_xact_user_tables
      where current_setting('track_counts')::bool) as uses`)
  return row as Activity
}
