import { sql } from 'drizzle-orm'
import type { QueryResult } from 'pg'
import { type Connection, PREPARED_SETTINGS } from './connection.js'
import type { Db, Installation } from './db.js'

/** Holds the engine's role for the length of the transaction, so it is gone if the handler has ended that. */
const MARK = 'millrace.in_step'

/**
 * Has the server look every second whether the client is still there. Without it, the query of a handler
 * that timed out or was killed would run to its end and keep its locks. It needs a server on Linux.
 */
const WATCH_CLIENT = `case when version() like '%linux%' and current_setting('client_connection_check_interval') = '0'
  then set_config('client_connection_check_interval', '1000', true) end`

/** Runs the statements in one trip, and returns the first row of the last. */
async function lastRow<Row>(connection: Connection, statements: string[]): Promise<Row> {
  const results = (await connection.run({ text: statements.join('; ') })) as unknown as QueryResult[]
  return results.at(-1)?.rows[0]
}

/** Begins the transaction that a handler is lent, and returns the process id of its session. */
export async function beginForHandler(
  connection: Connection,
  { idleTransactionMs }: Installation,
): Promise<number> {
  const { pid } = await lastRow<{ pid: number }>(connection, [
    'begin isolation level read committed',
    `set local idle_in_transaction_session_timeout = ${idleTransactionMs}`,
    `select pg_backend_pid() as pid, set_config('${MARK}', current_setting('role'), true), ${WATCH_CLIENT}`,
  ])
  return pid
}

/** Readies the transaction for the engine's statements. The handler may have taken another role, for row-level security. */
export async function takeOverFromHandler(connection: Connection): Promise<'intact' | 'ended' | 'readOnly'> {
  const { role, mode } = await lastRow<{ role: string | null; mode: string }>(connection, [
    // Timeouts that the handler set for its own queries would fail the commit at every try, with no attempt spent.
    'set local statement_timeout to default',
    'set local lock_timeout to default',
    // Deferred constraints are checked now, so that the step fails for them and is not taken to have lost its commit.
    'set constraints all immediate',
    ...PREPARED_SETTINGS.map((setting) => `set local ${setting}`),
    `select case when mark <> '' then set_config('role', mark, true) end as role, current_setting('transaction_read_only') as mode
      from current_setting('${MARK}', true) mark`,
  ])
  if (role === null) return 'ended'
  return mode === 'on' ? 'readOnly' : 'intact'
}

export async function sessionExists(db: Db, pid: number): Promise<boolean> {
  return (await db.rows(sql`select from pg_stat_get_activity(${pid})`)).length > 0
}
