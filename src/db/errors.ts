// The one place that decides what a database error means. `translate` gives each driver error the code that a
// caller can act on, and `classify` tells the rest of the engine whether to wait, to try again or to give up.
import { setTimeout as sleep } from 'node:timers/promises'
import { MillraceError } from '../base/errors.js'

export type FaultKind =
  /** The server, a pooler or the network failed. The same work may succeed later, on another connection. */
  | 'outage'
  /** It lost to another transaction, and may succeed if it is simply tried again. */
  | 'contention'
  /** The database refuses these values, and always will. */
  | 'data'
  /** Tables or privileges are missing. No value is at fault, and only an operator can mend it. */
  | 'setup'
  /** The error did not come from the database. */
  | 'other'

/**
 * Lost connections, refused logins, exhausted resources, shutdowns and cancels, I/O and internal errors, a
 * read-only server, a transaction that the server ended, and prepared statements that are gone or out of date.
 */
const OUTAGE = /^(08|28|3D|53|57|58|72|F0|XX|25006|25P03|25P04|26000|42P05|0A000)/
/** A serialisation failure, a deadlock, and a lock not had in time. */
const CONTENTION = /^(40001|40P01|55P03)/
/** Bad or oversized values, broken constraints, and exceptions that triggers raise. */
const DATA = /^(09|21|22|23|27|2F|38|39|44|54|P0)/
const NOT_MIGRATED = /^(42P01|42703|3F000)/

interface DriverError {
  message?: string
  code?: string
  severity?: string
  constraint?: string
}

/** The driver's own error, from behind any that the engine wrapped around it. */
function driverError(error: unknown): DriverError {
  return error instanceof MillraceError ? driverError(error.cause) : (error ?? {})
}

/** The SQLSTATE of an error that the server sent, or of the one that caused this. */
export function sqlState(error: unknown): string | undefined {
  const { code, severity } = driverError(error)
  return severity === undefined ? undefined : code
}

/** Whether the error ends its session. A pooler reports a failed server this way, with any SQLSTATE. */
export function isFatal(error: unknown): boolean {
  const { severity } = driverError(error)
  return severity === 'FATAL' || severity === 'PANIC'
}

/** A retry reopened a run while another took its unique key. Its next try sees that one, and refuses. */
function lostUniqueKey(error: unknown): boolean {
  const { code, constraint } = driverError(error)
  return code === '23505' && constraint?.endsWith('runs_key_holder') === true
}

export function classify(error: unknown): FaultKind {
  if (error instanceof MillraceError && error.code === 'UNAVAILABLE') return 'outage'
  if (isFatal(error)) return 'outage'
  const state = sqlState(error)
  if (state === undefined)
    return error instanceof MillraceError && error.code === 'NOT_MIGRATED' ? 'setup' : 'other'
  if (OUTAGE.test(state)) return 'outage'
  if (CONTENTION.test(state) || lostUniqueKey(error)) return 'contention'
  return DATA.test(state) ? 'data' : 'setup'
}

export function unavailable(cause: unknown): MillraceError {
  const { message, code } = driverError(cause)
  return new MillraceError(
    'UNAVAILABLE',
    `PostgreSQL is unavailable: ${message || code || 'no reason given'}. Check the server and the db option, then try again.`,
    { cause },
  )
}

export function notMigrated(why: string, cause?: unknown): MillraceError {
  return new MillraceError(
    'NOT_MIGRATED',
    `${why} Call engine.migrate() first, with the same tablePrefix and schema.`,
    { cause },
  )
}

/** Gives a driver's error the code that a caller can act on, where there is one. */
export function translate(error: unknown): unknown {
  if (error instanceof MillraceError) return error
  const state = sqlState(error)
  if (state === undefined) return unavailable(error)
  // These quote the rows and values of the statement, and errors end up in logs.
  Object.assign(error as object, { detail: undefined, where: undefined })
  if (classify(error) === 'outage') return unavailable(error)
  if (NOT_MIGRATED.test(state))
    return notMigrated(`Millrace's tables are not whole: ${(error as Error).message}.`, error)
  if (state === '22P05') {
    const message = `The database's encoding cannot hold a name, an id or a workflow that it was given: ${(error as Error).message}. Leave that character out, or use a database in UTF8.`
    return new MillraceError('INVALID_OPTIONS', message, { cause: error })
  }
  return error
}

const UNUSABLE: Record<string, string> = {
  '25P02': 'its transaction was aborted by an earlier error. Roll back, and begin another.',
  '25006': 'its transaction is read-only. Use one that may write, on the primary server.',
  '42501':
    "its role may not use Millrace's tables. Roll back, and emit before SET ROLE or after RESET ROLE, or grant that role the tables.",
}

/** For a statement in the caller's own transaction, whose state is no outage and which no second try can mend. */
export function unusableTransaction(error: unknown): MillraceError | undefined {
  const fault = isFatal(error) ? undefined : UNUSABLE[sqlState(error) ?? '']
  return fault ? new MillraceError('INVALID_STATE', `client: ${fault}`, { cause: error }) : undefined
}

/** The cause of a call's failure when its pool has been ended. */
export class PoolEnded extends Error {
  override readonly message = 'its pool has been ended'
}

/** The cause of a statement's failure when the server sent nothing for too long. */
export class NoAnswer extends Error {}

/** Whether the error is an outage, which waiting may end. An ended pool is not one, since it never comes back. */
export function isOutage(error: unknown): boolean {
  return classify(error) === 'outage' && !(driverError(error) instanceof PoolEnded)
}

export function isContention(error: unknown): boolean {
  return classify(error) === 'contention'
}

/** Whether the error would have come whatever a batch held. Otherwise one of its items may be to blame. */
export function affectsWholeBatch(error: unknown): boolean {
  const kind = classify(error)
  // A statement that ran out of time may well fit with fewer items.
  return (kind === 'outage' && timeoutSetting(error) !== 'statement_timeout') || kind === 'setup'
}

export function isPreparedStatementGone(error: unknown): boolean {
  return sqlState(error) === '26000'
}

/** The session cannot write, as on the old primary after a failover. The statement had no effect. */
export function isReadOnly(error: unknown): boolean {
  return sqlState(error) === '25006'
}

/** The server or a pooler has no connection to spare. Poolers have no SQLSTATE of their own for it. */
export function isOutOfConnections(error: unknown): boolean {
  if (sqlState(error) === '53300') return true
  return (
    isFatal(error) && /no more connections|max client connections/i.test(driverError(error).message ?? '')
  )
}

/** The statement was sent and never answered, which behind a pooler may mean that it waited for a server connection. */
export function wasNotAnswered(error: unknown): boolean {
  const cause = driverError(error)
  return cause instanceof NoAnswer || cause.message === 'query_wait_timeout'
}

export type TimeoutSetting =
  | 'statement_timeout'
  | 'lock_timeout'
  | 'transaction_timeout'
  | 'idle_in_transaction_session_timeout'
  | 'query_timeout'

const TIMEOUTS: Record<string, TimeoutSetting> = {
  '57014': 'statement_timeout',
  '55P03': 'lock_timeout',
  '25P04': 'transaction_timeout',
  '25P03': 'idle_in_transaction_session_timeout',
}

/** The setting whose time ran out, if that is why the work failed. `query_timeout` is an option of `pg`. */
export function timeoutSetting(error: unknown): TimeoutSetting | undefined {
  const { message = '' } = driverError(error)
  if (message === 'Query read timeout') return 'query_timeout'
  // A cancel by hand and a NOWAIT lock share their SQLSTATEs with timeouts.
  return /user request|could not obtain lock/.test(message) ? undefined : TIMEOUTS[sqlState(error) ?? '']
}

/** What the server or the driver said, without the advice that `translate` adds for callers. */
export function reasonOf(error: unknown): string {
  const { message, code } = driverError(error)
  return message || code || String(error)
}

const RECONNECT_FOR_MS = 1000

/** Tries `work` again for a moment if its connection breaks. Its commit may have happened, so it must keep the same ids. */
export async function reconnecting<Result>(work: () => Promise<Result>): Promise<Result> {
  const began = performance.now()
  for (let pauseMs = 20; ; pauseMs *= 4) {
    try {
      return await work()
    } catch (error) {
      const isLate = pauseMs > 20 && performance.now() - began + pauseMs > RECONNECT_FOR_MS
      if (classify(error) !== 'outage' || isLate) throw error
      await sleep(pauseMs)
    }
  }
}
