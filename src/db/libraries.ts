// Recognises the transactions of the application's database libraries, by their shapes. `pg`, and Drizzle on it, give
// the engine the client itself. Each of the others is turned into an `execute` function (see `as-text.ts`).
import type { ClientBase } from 'pg'
import { invalidOption, MillraceError } from '../base/errors.js'
import type { PostgresJsTransaction, PrismaTransaction, SqlExecutor } from '../types/transactions.js'
import { type Execute, runAsText } from './as-text.js'
import { type CallersClient, RUN_AS_ENGINE } from './callers-client.js'
import { translate, unavailable, unusableTransaction } from './errors.js'

export const KNOWN_TRANSACTIONS =
  'a connected pg client, an open transaction of Drizzle, Prisma, Kysely, Knex or postgres.js, or { execute }'

interface Kysely {
  executeQuery(query: object): Promise<{ rows: unknown[] }>
  getExecutor?(): object
}

interface Knex {
  raw(text: string): { options(config: object): PromiseLike<{ rows: unknown[] }> }
}

type Members = Record<string, unknown>

function has(given: Members, ...methods: string[]): boolean {
  return methods.every((method) => typeof given[method] === 'function')
}

function through(execute: Execute, refusesLateUse: boolean): CallersClient {
  const explained: Execute = async (text, params) => {
    try {
      return await execute(text, params)
    } catch (error) {
      throw explain(error)
    }
  }
  return { [RUN_AS_ENGINE]: (statement) => runAsText(explained, statement), refusesLateUse }
}

function prisma(tx: PrismaTransaction): CallersClient {
  return through((text, params) => tx.$queryRawUnsafe(text, ...params), true)
}

function kysely(tx: Kysely): CallersClient {
  const execute: Execute = async (sql, parameters) => {
    const query = { kind: 'RawNode', sqlFragments: [sql], parameters: [] }
    return (await tx.executeQuery({ sql, parameters, query, queryId: { queryId: 'millrace' } })).rows
  }
  // Only the later releases of 0.28 have an executor that checks whether its transaction has ended.
  return through(execute, /NotCommitted/.test(tx.getExecutor?.().constructor.name ?? ''))
}

/** Knex's own bindings are `?`, and it quotes them in its errors. Values in `options` go to `pg` as they are. */
function knex(tx: Knex): CallersClient {
  const execute: Execute = async (text, values) => {
    try {
      return (await tx.raw(text.replaceAll('?', '\\?')).options({ values })).rows
    } catch (error) {
      // Knex puts the whole statement before the server's message.
      if (error instanceof Error) error.message = error.message.replace(/^.* - /s, '')
      throw error
    }
  }
  return through(execute, true)
}

/** Version 4, which added `rollback`, is the first to refuse a query after the transaction's end. */
function postgresJs(sql: PostgresJsTransaction): CallersClient {
  return through((text, params) => sql.unsafe(text, params), 'rollback' in sql)
}

/** A pool has no transaction to join, and a client that was never connected would keep a query waiting for ever. */
function pgClient(given: Members): ClientBase | undefined {
  const isUnconnected = given._connected === false && given._connecting === false
  return 'totalCount' in given || isUnconnected ? undefined : (given as unknown as ClientBase)
}

/** Gives nothing for a library's pool or root client, or for anything unknown. */
export function clientOf(value: unknown): CallersClient | undefined {
  if (Object(value) !== value) return undefined
  const given = value as Members
  // Prisma comes first, since the application's models are members of its client, and may have any name.
  if (has(given, '$queryRawUnsafe'))
    return has(given, '$connect') ? undefined : prisma(value as PrismaTransaction)
  if (has(given, 'executeQuery', 'selectFrom'))
    return given.isTransaction ? kysely(value as Kysely) : undefined
  if (has(given, 'raw', 'queryBuilder')) return given.isTransaction ? knex(value as Knex) : undefined
  if (has(given, 'unsafe'))
    return has(given, 'savepoint') ? postgresJs(value as PostgresJsTransaction) : undefined
  const drizzlesDriver = (given.session as Members | null | undefined)?.client
  if (drizzlesDriver || has(given, '$with')) return clientOf(drizzlesDriver)
  if (has(given, 'query')) return pgClient(given)
  if (has(given, 'execute'))
    return through((text, params) => (value as SqlExecutor).execute(text, params), false)
  return undefined
}

interface LibraryError {
  message?: string
  code?: unknown
  severity?: string
  cause?: unknown
  /** Prisma's. */
  meta?: { code?: string; message?: string; driverAdapterError?: unknown }
  originalCode?: string
  originalMessage?: string
}

const MOST_CAUSES = 5

/** The error and those behind it. Drizzle and Prisma wrap the driver's. */
function chainOf(error: unknown): LibraryError[] {
  const chain: LibraryError[] = []
  for (let at = error; Object(at) === at && chain.length < MOST_CAUSES; ) {
    const link = at as LibraryError
    chain.push(link)
    at = link.meta?.driverAdapterError ?? link.cause
  }
  return chain
}

/** What the server answered, in the form that `pg` gives it, if the error came from the server. */
export function serverErrorOf(error: unknown): LibraryError | undefined {
  for (const link of chainOf(error)) {
    if (link.severity !== undefined && typeof link.code === 'string') return link
    const code = link.originalCode ?? link.meta?.code
    if (code !== undefined && /^[\dA-Z]{5}$/.test(code))
      return { code, severity: 'ERROR', message: link.originalMessage ?? link.meta?.message }
  }
  return undefined
}

/** The codes of Node, postgres.js and Prisma for a connection that was lost or could not be had. */
const NO_CONNECTION_CODE =
  /^(ECONN|EPIPE|ETIMEDOUT|E(HOST|NET)UNREACH|EAI_AGAIN|CONNECT(ION)?_|P10(01|02|08|17)|P2024)/
/** `pg`, Knex and Prisma give no code of their own for these. */
const NO_CONNECTION_MESSAGE =
  /Connection terminated|connection error|trying to connect|acquiring a connection|Unable to start a transaction/

export function isConnectionFault(error: unknown): boolean {
  return chainOf(error).some(
    ({ code, message }) =>
      NO_CONNECTION_CODE.test(String(code)) || NO_CONNECTION_MESSAGE.test(String(message)),
  )
}

/** An error that the engine has no code for stays the library's own, which the application's retries know. */
function explain(error: unknown): unknown {
  const fromServer = serverErrorOf(error)
  if (fromServer) {
    const translated = unusableTransaction(fromServer) ?? translate(fromServer)
    return translated instanceof MillraceError ? translated : error
  }
  if (isConnectionFault(error)) return unavailable(error)
  const reason = String((error as LibraryError | undefined)?.message ?? error).trim()
  if (error instanceof TypeError)
    return invalidOption('client', `it threw: ${reason}. Pass ${KNOWN_TRANSACTIONS}.`)
  return new MillraceError('INVALID_STATE', `client: its transaction ran no statement: ${reason}`, {
    cause: error,
  })
}
