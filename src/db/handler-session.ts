// The connection that a transactional handler is lent as `ctx.tx`. The handler's queries and the engine's own
// statements share it, and each runs under its own role. Once the handler is over the engine takes the session
// back, writes the step's success in the same transaction, and resets the session.
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { sql } from 'drizzle-orm'
import type { PoolClient, QueryResult } from 'pg'
import { lateUse, RUN_AS_ENGINE } from './callers-client.js'
import { type Connection, GENERIC_PLANS, type Statement } from './connection.js'
import { type Db, transactionSettings } from './db.js'
import { unavailable } from './errors.js'
import { textsOf } from './pools.js'
import { type Rewritten, Savepoints } from './savepoints.js'
import { assume, type Baseline, baselineOf, type Identity, IN_STEP, READ_IDENTITY } from './session-state.js'

/**
 * Has the server look every second whether the client is still there. Without it, the query of a handler
 * that timed out or was killed would run to its end and keep its locks. It needs a server on Linux.
 */
const WATCH_CLIENT = `case when version() like '%linux%' and current_setting('client_connection_check_interval') = '0'
  then set_config('client_connection_check_interval', '1000', true) end`

/** A handler's query may rightly take any time, and so may whatever is sent behind one. */
const NO_TIME_LIMIT = Number.POSITIVE_INFINITY
const SETTLE_MS = 2000
const SETTLE_POLL_MS = 5
/** PostgreSQL tells whether a transaction has written rows, but not whether it has sent a notification or written to a foreign table. */
const PLAIN_QUERY = /^\s*(select|with)\b(?!.*\bpg_notify\b)/is

/** A caller who gave a callback holds no promise, so a rejection would go unhandled and end the process. */
function refuseQuery(args: unknown[], error: unknown): Promise<never> | undefined {
  const callback = callbackOf(args)
  if (!callback) return Promise.reject(error)
  process.nextTick(callback, error)
  return undefined
}

type Callback = (error: unknown, result?: unknown) => void

function callbackOf(args: unknown[]): Callback | undefined {
  const callback = args.at(-1)
  return typeof callback === 'function' ? (callback as Callback) : undefined
}

function isSubmittable(query: unknown): boolean {
  return typeof (query as { submit?: unknown } | undefined)?.submit === 'function'
}

export class HandlerSession {
  readonly connection: Connection
  /** The handler's view of the client, which it cannot release and which refuses it once the attempt is over. */
  readonly client: PoolClient
  /** The handler has replaced the engine's `idle_in_transaction_session_timeout`, which only a frozen process reaches. */
  hasOwnIdleTimeout = false
  readonly #db: Db
  readonly #baseline: Baseline
  readonly #backendPid: number
  readonly #keepAlive: NodeJS.Timeout
  readonly #savepoints = new Savepoints()
  /** Counts what has been sent on `client`, and of that what was more than a plain query. */
  readonly #sent = { statements: 0, commands: 0 }
  /** Set while the engine has the connection, or something waits for it to finish. */
  #lastTurn: Promise<unknown> | undefined
  #isChecking = false
  #isOver = false

  private constructor(db: Db, connection: Connection, baseline: Baseline, backendPid: number) {
    this.#db = db
    this.connection = connection
    this.#baseline = baseline
    this.#backendPid = backendPid
    const overrides: Record<PropertyKey, unknown> = {
      query: (...args: unknown[]) => this.#query(args),
      release: () => {},
      [RUN_AS_ENGINE]: (statement: Statement) => this.#runAsEngine(statement),
    }
    this.client = new Proxy(connection.client, {
      get: (target, key) => (Object.hasOwn(overrides, key) ? overrides[key] : Reflect.get(target, key)),
    })
    this.#keepAlive = setInterval(() => this.#tick(), db.installation.idleTransactionMs / 4)
  }

  /** Begins the transaction, or closes the connection. `db` is the worker's pool. */
  static async begin(db: Db, connection: Connection): Promise<HandlerSession> {
    try {
      const baseline = await baselineOf(connection)
      const [, , begun] = await runAll(connection, [
        'begin isolation level read committed',
        `set local idle_in_transaction_session_timeout = ${db.installation.idleTransactionMs}`,
        `select pg_backend_pid() as pid, current_setting('transaction_read_only') as "readOnly", set_config('${IN_STEP}', 'on', true), ${WATCH_CLIENT}`,
      ])
      const { pid, readOnly } = begun?.rows[0] ?? {}
      // After a failover, the handler's writes would fail on the old primary and pass for its own fault.
      if (readOnly === 'on') throw unavailable(new Error('the server takes no writes'))
      return new HandlerSession(db, connection, baseline, pid)
    } catch (error) {
      connection.release(true)
      throw error
    }
  }

  get tx(): PoolClient {
    return this.client
  }

  /** Returns a function that tells whether what has been sent since this call may depend on the commit. */
  async watchWrites(): Promise<() => Promise<boolean>> {
    const before = { ...this.#sent }
    return async () => {
      if (this.#sent.commands > before.commands) return true
      if (this.#sent.statements === before.statements) return false
      // A query may have called a function that writes, or read what the handler wrote earlier.
      const text = 'select pg_current_xact_id_if_assigned() is not null as "hasWritten"'
      return (await this.#inTurn(() => this.#run({ text }))).rows[0].hasWritten
    }
  }

  /** Ends the handler's use, runs its deferred constraints and triggers, and readies the session for the engine. */
  async takeOver(): Promise<'intact' | 'ended' | 'readOnly'> {
    const statements = [
      `select current_setting('${IN_STEP}', true) as mark, current_setting('transaction_read_only') as "readOnly"`,
      // The timeouts that the handler set were for its own queries.
      'set local statement_timeout to default',
      'set local lock_timeout to default',
      // They run now, under the handler's role and settings, so that the step fails for them and not the commit.
      'set constraints all immediate',
      assume(this.#baseline.identity),
      ...transactionSettings(this.#db.installation, true),
      `set local ${GENERIC_PLANS}`,
    ]
    this.#isOver = true
    const [state] = await this.#inTurn(() => runAll(this.connection, statements, NO_TIME_LIMIT))
    clearInterval(this.#keepAlive)
    if (state?.rows[0].mark !== 'on') return 'ended'
    return state.rows[0].readOnly === 'on' ? 'readOnly' : 'intact'
  }

  async commit(): Promise<void> {
    await runAll(this.connection, ['commit', this.#baseline.reset])
    this.connection.release()
  }

  /** Ends the handler's use, and gives the error with which the session ended, if it has. */
  async fault(): Promise<Error | undefined> {
    const { connection } = this
    this.#isOver = true
    // A query fails as soon as the server's error comes. Only what follows that shows whether the session lives on.
    for (
      let waitedMs = 0;
      this.#isBusy && !connection.fault && waitedMs < SETTLE_MS;
      waitedMs += SETTLE_POLL_MS
    )
      await sleep(SETTLE_POLL_MS)
    if (!connection.fault && !this.#isBusy) await connection.run({ text: '' }).catch(() => {})
    return connection.fault
  }

  /** Does nothing after a commit. A handler or a query that is still running has its connection closed under it. */
  async rollBack(handlerIsRunning: boolean): Promise<void> {
    this.#isOver = true
    clearInterval(this.#keepAlive)
    if (!handlerIsRunning && !this.#isBusy) {
      // A rollback undoes settings, unless the handler has committed them itself.
      await runAll(this.connection, ['rollback', this.#baseline.reset]).then(
        () => this.connection.release(),
        () => {},
      )
    }
    this.connection.release(true)
  }

  /** Anything sent now would wait behind a query, for however long that takes. */
  get #isBusy(): boolean {
    const { readyForQuery } = this.connection.client as { readyForQuery?: boolean }
    return readyForQuery === false || this.#lastTurn !== undefined
  }

  #run(statement: Statement): Promise<QueryResult> {
    return this.connection.run(statement, NO_TIME_LIMIT)
  }

  /** Runs `work` once all earlier turns are over. The handler's queries wait meanwhile. */
  #inTurn<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    const result = Promise.resolve(this.#lastTurn).then(work)
    const end = (): void => {
      if (this.#lastTurn === turn) this.#lastTurn = undefined
    }
    const turn = result.then(end, end)
    this.#lastTurn = turn
    return result
  }

  #query(args: unknown[]): unknown {
    if (this.#isOver) return refuseQuery(args, lateUse())
    let rewritten: Rewritten | undefined
    try {
      rewritten = this.#savepoints.rewrite(textsOf(args)[0] ?? '')
    } catch (error) {
      return refuseQuery(args, error)
    }
    return rewritten ? this.#sendRewritten(args, rewritten) : this.#send(args)
  }

  /** Only plain text is sent, since the name of a prepared statement would stand for the text as it was. */
  #sendRewritten(args: unknown[], { text, onFailure }: Rewritten): unknown {
    const [query] = args
    if (isSubmittable(query))
      return this.#send([Object.assign(query as object, { text, name: undefined }), ...args.slice(1)])
    const config = { ...(typeof query === 'object' && query), text, name: undefined, queryMode: undefined }
    const sending = this.#send([config]) as Promise<unknown>
    sending.catch(onFailure)
    const callback = callbackOf(args)
    if (!callback) return sending
    sending.then((result) => callback(null, result), callback)
    return undefined
  }

  /** Keeps `pg`'s three ways to query: with a promise, with a callback, and with an object such as a cursor. */
  #send(args: unknown[]): unknown {
    this.#sent.statements++
    const [text = ''] = textsOf(args)
    if (!PLAIN_QUERY.test(text)) this.#sent.commands++
    this.hasOwnIdleTimeout ||= /idle_in_transaction_session_timeout/i.test(text)
    const { client } = this.connection
    const send = (): unknown => Reflect.apply(client.query, client, args)
    if (!this.#lastTurn) return send()
    // Wrap the query's promise in a list, so that the turn ends when the query is sent and not when it is answered.
    const sent = this.#inTurn(() => [send()])
    if (isSubmittable(args[0])) return args[0]
    return callbackOf(args) ? undefined : sent.then(([result]) => result)
  }

  /** No query of the handler's may run in between, or it would escape row-level security. */
  #runAsEngine(statement: Statement): Promise<QueryResult> {
    if (this.#isOver) return Promise.reject(lateUse())
    this.#sent.statements++
    return this.#inTurn(async () => {
      const handlers: Identity = (await this.#run({ text: READ_IDENTITY })).rows[0]
      if (isDeepStrictEqual(handlers, this.#baseline.identity)) return this.#run(statement)
      await this.#run({ text: assume(this.#baseline.identity) })
      // A statement that fails aborts the transaction, and rolling back to a savepoint brings the handler's role back.
      const result = await this.#run(statement)
      await this.#run({ text: assume(handlers) })
      return result
    })
  }

  /** The server ends a transaction that idles for a lease. A frozen process sends no pings, and a live one does. */
  #tick(): void {
    if (this.#isBusy) void this.#checkSession()
    else this.#inTurn(() => this.connection.run({ text: '' })).catch(() => {})
  }

  /** A long silence may be a slow query, so this asks on another connection whether the session still exists. */
  async #checkSession(): Promise<void> {
    if (this.#isChecking) return
    this.#isChecking = true
    const found = await this.#db
      .rows(sql`select from pg_stat_get_activity(${this.#backendPid})`)
      .catch(() => undefined)
    this.#isChecking = false
    if (found?.length === 0)
      this.connection.cut(
        new Error('The connection of ctx.tx went silent, and the server ended its session.'),
      )
  }
}

/** Runs several statements in one trip. */
async function runAll(
  connection: Connection,
  statements: string[],
  silenceMs?: number,
): Promise<QueryResult[]> {
  return (await connection.run({ text: statements.join('; ') }, silenceMs)) as unknown as QueryResult[]
}
