// Runs the engine's statements on the `client` that a caller gave, inside the caller's own transaction.
import type { Client, ClientBase, CustomTypesConfig, QueryConfig, QueryResult } from 'pg'
import { invalidOption, MillraceError } from '../base/errors.js'
import { isThenable, type Statement, TYPES } from './connection.js'
import { translate, unusableTransaction } from './errors.js'

/**
 * A client with this method runs the engine's statements by itself. A lent `ctx.tx` has it, to run them under the
 * engine's role whatever role the handler has taken, and so has the adapter of another library.
 */
export const RUN_AS_ENGINE = Symbol.for('millrace.runAsEngine')

/** Stands for the transaction of a library other than `pg`. See `libraries.ts`. */
export interface Adapter {
  [RUN_AS_ENGINE](statement: Statement): Promise<QueryResult>
  /** Once the transaction has ended, the library refuses its queries, and does not run them outside it. */
  refusesLateUse: boolean
}

export type CallersClient = ClientBase | Adapter

/** How long a wrapper that has promised no result may take to hand a query to `pg`, or to hand its result back. */
const WRAPPER_MS = 1000

/** Wrappers that have given a result, and so are waited for however long they take. */
const proven = new WeakSet<object>()

function notPg(why: string): MillraceError {
  return invalidOption(
    'client',
    `${why}. Pass the pg client itself, or { execute(text, params) } that resolves with the rows.`,
  )
}

/**
 * The client may be a wrapper that takes a callback, returns a promise, or does both. One that does neither is given
 * up, and resolves with nothing, unless `isWithServer` says that the wait is the server's.
 */
function query(
  client: ClientBase,
  config: QueryConfig,
  isWithServer: () => boolean,
): Promise<QueryResult | undefined> {
  let timer: NodeJS.Timeout | undefined
  return new Promise<QueryResult | undefined>((resolve, reject) => {
    const returned: unknown = client.query(config, (error, result) =>
      error ? reject(error) : resolve(result),
    )
    const awaitCallback = (): void => {
      timer = setInterval(() => isWithServer() || resolve(undefined), WRAPPER_MS)
    }
    // A wrapper that has handed the callback on gives no result, and the callback is still to come.
    const mayCallBack = client.query.length !== 1
    if (isThenable(returned))
      returned.then(
        (result) => (result || !mayCallBack ? resolve(result as QueryResult) : awaitCallback()),
        reject,
      )
    else awaitCallback()
  }).finally(() => clearInterval(timer))
}

/**
 * A wrapper that leaves out the engine's type parsers would give wrong times and values, with no error. The first
 * statement of every call only reads, so such a wrapper is refused before anything is written.
 */
async function executeChecked(
  client: ClientBase,
  { text, values, rowMode }: Statement,
): Promise<QueryResult> {
  let wasParsed = false
  const getTypeParser = (oid: number): unknown => {
    wasParsed = true
    return TYPES.getTypeParser(oid)
  }
  const types = { getTypeParser } as CustomTypesConfig
  let wasRead = false
  const config = {
    get text() {
      wasRead = true
      return text
    },
    values,
    types,
    rowMode,
  } as QueryConfig
  const isWithServer = (): boolean => proven.has(client) || (wasRead && !wasParsed) || 'connection' in client
  const result = await query(client, config, isWithServer).catch((error) => {
    throw error instanceof TypeError ? notPg(`its query method threw: ${error.message}`) : translate(error)
  })
  if (!Array.isArray(result?.rows)) throw notPg("its query method does not give pg's result")
  if (!wasParsed && Object.keys(result.rows[0] ?? {}).length > 0)
    throw notPg('its query method does not hand the whole query object to pg')
  proven.add(client)
  return result
}

export function executeForCaller(client: CallersClient, statement: Statement): Promise<QueryResult> {
  const running =
    (client as Partial<Adapter>)[RUN_AS_ENGINE]?.(statement) ??
    executeChecked(client as ClientBase, statement)
  return running.catch((error) => Promise.reject(unusableTransaction(error) ?? error))
}

export function lateUse(): MillraceError {
  return new MillraceError(
    'INVALID_STATE',
    'ctx.tx was used after its attempt had ended. Await every query and ctx.emit, and heed ctx.abortSignal.',
  )
}

/** The same client, which refuses the engine's statements once its transaction is over, as it may then be another's. */
export function whileOpen(
  client: CallersClient,
  isOpen: () => boolean,
): Adapter & Partial<Pick<Client, 'connection'>> {
  return {
    [RUN_AS_ENGINE]: (statement) =>
      isOpen() ? executeForCaller(client, statement) : Promise.reject(lateUse()),
    refusesLateUse: true,
    connection: (client as Partial<Client>).connection,
  }
}

interface TransactionWatch {
  isOpen: boolean
  onEnd: Set<() => void>
}

const watches = new WeakMap<object, TransactionWatch>()

/** The server ends each reply with the state of the transaction, where `I` stands for none. So watching sends nothing. */
function watchOf(connection: Client['connection']): TransactionWatch {
  const known = watches.get(connection)
  if (known) return known
  const watch: TransactionWatch = { isOpen: true, onEnd: new Set() }
  watches.set(connection, watch)
  connection.on('readyForQuery', ({ status }: { status: string }) => {
    watch.isOpen = status !== 'I'
    if (watch.isOpen) return
    for (const onEnd of watch.onEnd) onEnd()
    watch.onEnd.clear()
  })
  return watch
}

/**
 * Runs `work` on the caller's client, and calls `onEnd` once its transaction is over, or at once if it is in none.
 * This is how workers are woken, since a NOTIFY inside the transaction would make the caller's commit wait for a
 * lock on the whole server, and forbid PREPARE TRANSACTION. A wrapper or a library that hides `pg`'s connection
 * cannot be watched.
 */
export async function afterTransaction<Result>(
  client: CallersClient,
  work: () => Promise<Result>,
  onEnd: () => void,
): Promise<Result> {
  const { connection } = client as Partial<Client>
  const watch = typeof connection?.on === 'function' ? watchOf(connection) : undefined
  const result = await work()
  if (watch?.isOpen) watch.onEnd.add(onEnd)
  else if (watch) onEnd()
  return result
}
