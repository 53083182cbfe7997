import { setTimeout as sleep } from 'node:timers/promises'
import { MillraceError } from '../base/errors.js'

/** Lost connections, shutdowns, exhausted resources, a read-only standby, and a transaction ended for idling. */
const OUTAGE = /^(08|53|57P|58|25006|25P03)/
const NOT_MIGRATED = new Set(['42P01', '42703', '3F000'])
/** A serialisation failure, a deadlock, and a lock not had in time. */
const CONTENTION = new Set(['40001', '40P01', '55P03'])

/** The SQLSTATE of an error that the server sent, or of the one that caused this. */
export function sqlState(error: unknown): string | undefined {
  if (error instanceof MillraceError) return sqlState(error.cause)
  const { code, severity } = (error ?? {}) as { code?: string; severity?: string }
  return severity === undefined ? undefined : code
}

export function unavailable(cause: unknown): MillraceError {
  const { message, code } = (cause ?? {}) as { message?: string; code?: string }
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
  // These quote the rows and values of the statement, and errors end up in logs.
  if (state !== undefined) Object.assign(error as object, { detail: undefined, where: undefined })
  if (state === undefined || OUTAGE.test(state)) return unavailable(error)
  if (NOT_MIGRATED.has(state))
    return notMigrated(`Millrace's tables are not whole: ${(error as Error).message}.`, error)
  if (state === '57014') return unavailable(error)
  return error
}

const UNUSABLE: Record<string, string> = {
  '25P02': 'its transaction was aborted by an earlier error. Roll back, and begin another.',
  '25006': 'its transaction is read-only. Use one that may write, on the primary server.',
}

/** For a statement in the caller's own transaction, whose state is no outage and which no second try can mend. */
export function blameTransaction(error: unknown): never {
  const fault = UNUSABLE[sqlState(error) ?? '']
  throw fault ? new MillraceError('INVALID_STATE', `client: ${fault}`, { cause: error }) : error
}

/** The cause of a call's failure when its pool has been ended. */
export class PoolEnded extends Error {
  override readonly message = 'its pool has been ended'
}

function isUnavailable(error: unknown): error is MillraceError {
  return error instanceof MillraceError && error.code === 'UNAVAILABLE'
}

/** Whether waiting may mend it. An ended pool never comes back. */
export function isOutage(error: unknown): boolean {
  return isUnavailable(error) && !(error.cause instanceof PoolEnded)
}

/** Whether the same work may succeed if it is simply tried again. */
export function isContention(error: unknown): boolean {
  return CONTENTION.has(sqlState(error) ?? '')
}

const RECONNECT_FOR_MS = 1000

/** Tries `work` again for a moment if its connection breaks. Its commit may have happened, so it must keep the same ids. */
export async function reconnecting<Result>(work: () => Promise<Result>): Promise<Result> {
  const began = performance.now()
  for (let pauseMs = 20; ; pauseMs *= 4) {
    try {
      return await work()
    } catch (error) {
      if (!isUnavailable(error) || (pauseMs > 20 && performance.now() - began + pauseMs > RECONNECT_FOR_MS))
        throw error
      await sleep(pauseMs)
    }
  }
}
