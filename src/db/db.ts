// `Db` is how the engine runs SQL, whether on a pool, on one connection or in a transaction. `rows` runs a statement,
// `hot` one that is worth preparing, `fill` one made of templates (`template.ts`), and `build` one made with
// Drizzle's query builder. Transactions that lose to another are retried here.
import { setTimeout as sleep } from 'node:timers/promises'
import { type SQL, sql } from 'drizzle-orm'
import { drizzle, type PgRemoteDatabase } from 'drizzle-orm/pg-proxy'
import type { Pool, QueryResult } from 'pg'
import { Json } from '../base/json.js'
import { type CallersClient, executeForCaller } from './callers-client.js'
import { compile, type PieceFor, type Statements } from './compile.js'
import {
  Connection,
  type ConnectionPolicy,
  closeOnRelease,
  PLANNER_SETTINGS,
  type Statement,
  WORKER_STATEMENT_TIMEOUT,
} from './connection.js'
import { isContention, isReadOnly, timeoutSetting, unavailable } from './errors.js'
import { Escapable, fitEncoding } from './escape.js'
import { dropIdleClients } from './pools.js'
import type { Tables } from './schema/index.js'

const MAX_TRIES = 20
const READ_ONLY_TRIES = 3
/** Shorter than the silence after which a connection is given up, so that a long wait for a lock is not taken for one. */
const LOCK_TIMEOUT_MS = 3000

/** One set of Millrace's tables, as found in the database. */
export interface Installation {
  /** Made by the first migration. It tells this installation's jobs and notifications from any other's. */
  id: string
  /** The schema and the prefix of its tables, such as `public.millrace_`. */
  name: string
  /** The database's, such as `UTF8`. */
  encoding: string
  t: Tables
  statements: Statements
  /** The only clock. A test engine sets it. */
  now: SQL
  /** How long the server lets a transaction idle, so that a frozen process cannot hold its locks. */
  idleTransactionMs: number
  /** A test engine's, whose data need not survive a crash of the server. */
  isDisposable?: boolean
}

type Run = (statement: Statement) => Promise<QueryResult>
/** Runs `work` with a `Db` of one connection. */
type Scope = <Result>(work: (db: Db) => Promise<Result>) => Promise<Result>

/** Where statements go: a pool, or one transaction. */
export class Db {
  readonly installation: Installation
  readonly t: Tables
  /** Whether hot statements are prepared, as far as is known: a pool goes by the connection that it last used. */
  prepares = false
  readonly #run: Run
  readonly #transact: Scope | undefined
  readonly #borrow: Scope | undefined
  #orm: PgRemoteDatabase | undefined

  private constructor(installation: Installation, run: Run, transact?: Scope, borrow?: Scope) {
    this.installation = installation
    this.t = installation.t
    this.#run = installation.encoding === 'UTF8' ? run : (statement) => run(statement).then(reorderKeys)
    this.#transact = transact
    this.#borrow = borrow
  }

  static onPool(installation: Installation, pool: Pool, policy: ConnectionPolicy): Db {
    const terms = { ...policy, isDisposable: installation.isDisposable }
    const borrowed = async <Result>(use: (connection: Connection) => Promise<Result>): Promise<Result> => {
      for (let tries = 1; ; tries++) {
        const connection = await Connection.open(pool, terms)
        db.prepares = connection.isDirect
        try {
          return await use(connection)
        } catch (error) {
          if (!isReadOnly(error) || tries === READ_ONLY_TRIES) throw error
          leaveOldPrimary(pool)
        } finally {
          connection.release()
        }
      }
    }
    const opening = beginStatement(installation, policy)
    const transactOn =
      (connection: Connection): Scope =>
      (work) =>
        inTransaction(connection, opening, () => work(Db.onConnection(installation, connection)))
    const sessionOn = async (connection: Connection): Promise<Db> => {
      await connection.allowPreparing()
      const run: Run = (statement) => runAlone(connection, opening, statement)
      const session = new Db(installation, run, transactOn(connection))
      session.prepares = connection.isDirect
      return session
    }
    const db = new Db(
      installation,
      (statement) => borrowed((connection) => runAlone(connection, opening, statement)),
      (work) => borrowed((connection) => transactOn(connection)(work)),
      (work) => borrowed(async (connection) => work(await sessionOn(connection))),
    )
    return db
  }

  /** On a connection that is in no transaction, so that each statement commits by itself. */
  static onSession(installation: Installation, connection: Connection): Db {
    const opening = beginStatement(installation, { sessions: 'own' })
    return new Db(installation, (statement) => runAlone(connection, opening, statement))
  }

  /** Inside a transaction that the engine began. */
  static onConnection(installation: Installation, connection: Connection): Db {
    const db = new Db(installation, (statement) => connection.run(statement))
    db.prepares = connection.isDirect
    return db
  }

  /** Inside a transaction that the caller began and will end. */
  static onClient(installation: Installation, client: CallersClient): Db {
    return new Db(installation, (statement) => executeForCaller(client, statement))
  }

  get now(): SQL {
    return this.installation.now
  }

  async rows<Row>(query: SQL, hot = false): Promise<Row[]> {
    const { text, values } = compile(query)
    return (await this.#run({ text, values: this.#settled(values), hot })).rows
  }

  /** For statements on the path of every step, which are prepared where that is safe. */
  hot<Row>(query: SQL): Promise<Row[]> {
    return this.rows(query, true)
  }

  /** Runs a hot statement made of templates. Rows as arrays are much cheaper when they are wide. */
  async fill<Row>(
    pieces: PieceFor<Db>[],
    options?: Pick<Statement, 'rowMode' | 'hasShortLockTimeout'>,
  ): Promise<Row[]> {
    const { text, values } = this.installation.statements.fill(this, pieces)
    return (await this.#run({ text, values: this.#settled(values), hot: true, ...options })).rows
  }

  async readClock(): Promise<number> {
    const [row] = await this.hot<{ now: number }>(sql`select ${this.now} as now`)
    return (row as { now: number }).now
  }

  /** Runs a query made with Drizzle's builder. Its errors are unwrapped, as Drizzle's quote the parameters. */
  async build<Result>(query: (orm: PgRemoteDatabase) => PromiseLike<Result>): Promise<Result> {
    this.#orm ??= drizzle((text, values, method) =>
      this.#run({ text, values: this.#settled(values), ...(method === 'all' && { rowMode: 'array' }) }),
    )
    try {
      return await query(this.#orm)
    } catch (error) {
      throw error instanceof Error && 'params' in error ? error.cause : error
    }
  }

  /** Runs `work` in a transaction, again if it loses to another. Inside one already, it just runs. */
  transaction<Result>(work: (tx: Db) => Promise<Result>): Promise<Result> {
    return this.#transact ? this.#transact(work) : work(this)
  }

  /**
   * For work that writes by what it has read, with no transaction. After a failover a pool may lead to both servers,
   * and the old one may have rows that the new one lacks. So `work` keeps one connection, and starts over on another.
   * Its hot statements are prepared even on the application's pool, since planning them takes longer than running them.
   */
  onOneConnection<Result>(work: (db: Db) => Promise<Result>): Promise<Result> {
    return this.#borrow ? this.#borrow(work) : work(this)
  }

  /** The parameters as they are sent. A function stands for a value that is only known now, such as a test's clock. */
  #settled(values: unknown[]): unknown[] {
    return values.map((value) => {
      if (value instanceof Escapable) return fitEncoding(value.text, this.installation.encoding)
      return typeof value === 'function' ? value() : value
    })
  }
}

/** After a failover a pool's connections all lead to the old primary, and new ones do not. */
export function leaveOldPrimary(pool: Pool): void {
  closeOnRelease(pool)
  dropIdleClients(pool)
}

/** `jsonb` orders keys by their bytes in the database's encoding, and the engine by those in UTF-8. */
function reorderKeys(result: QueryResult): QueryResult {
  // The reply to several statements at once has no rows of its own.
  for (const row of result.rows ?? [])
    for (const [column, value] of Object.entries(row))
      if (value instanceof Json) row[column] = Json.of(value.shared)
  return result
}

/** Begins with the statement `opening`, and starts over whenever the transaction loses to another. */
async function inTransaction<Result>(
  connection: Connection,
  opening: string,
  work: () => Promise<Result>,
): Promise<Result> {
  for (let tries = 1; ; tries++) {
    try {
      await connection.run({ text: opening })
      const result = await work()
      await connection.run({ text: 'commit' })
      return result
    } catch (error) {
      await connection.run({ text: 'rollback' }).catch(() => connection.release(true))
      if (!isContention(error)) throw error
      if (tries === MAX_TRIES) throw unavailable(error)
    }
    await sleep(Math.random() * 10 * tries)
  }
}

/**
 * A statement by itself runs at the session's default isolation level and `lock_timeout`, which saves two round
 * trips. If stricter defaults make it lose to another transaction, it runs again under the engine's own.
 */
function runAlone(connection: Connection, opening: string, statement: Statement): Promise<QueryResult> {
  return connection.run(statement).catch((error) => {
    const isExpected = statement.hasShortLockTimeout && timeoutSetting(error) === 'lock_timeout'
    if (!isContention(error) || isExpected) throw error
    return inTransaction(connection, opening, () => connection.run(statement))
  })
}

/** The settings of a transaction that the engine writes in. */
export function transactionSettings({ idleTransactionMs }: Installation, isWorkers: boolean): string[] {
  return [
    `idle_in_transaction_session_timeout = ${idleTransactionMs}`,
    `lock_timeout = ${LOCK_TIMEOUT_MS}`,
    ...(isWorkers ? [WORKER_STATEMENT_TIMEOUT] : []),
    ...PLANNER_SETTINGS,
  ].map((setting) => `set local ${setting}`)
}

function beginStatement(
  installation: Installation,
  { sessions }: Pick<ConnectionPolicy, 'sessions'>,
): string {
  return [
    'begin isolation level read committed',
    ...transactionSettings(installation, sessions === 'own'),
  ].join('; ')
}
