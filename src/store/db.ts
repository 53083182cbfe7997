import { setTimeout as sleep } from 'node:timers/promises'
import { type SQL, sql } from 'drizzle-orm'
import { drizzle, type PgRemoteDatabase } from 'drizzle-orm/pg-proxy'
import type { ClientBase, Pool, QueryResult } from 'pg'
import { compile } from './compile.js'
import { Connection, execute, type Patience, PLANNER_SETTINGS, type Statement } from './connection.js'
import { blameTransaction, isContention, unavailable } from './faults.js'
import type { Tables } from './schema/index.js'
import type { Piece, Statements } from './template.js'

/** One set of Millrace's tables, as found in the database. */
export interface Installation {
  /** Made by the first migration. It tells this installation's jobs and notifications from any other's. */
  id: string
  t: Tables
  statements: Statements
  /** The only clock. A test engine sets it. */
  now: SQL
  /** How long the server lets a transaction idle, so that a frozen process cannot hold its locks. */
  idleTransactionMs: number
  /** A test engine's, whose data need not survive a crash of the server. */
  isDisposable?: boolean
}

/** Where statements go: a pool, or one transaction. */
export class Db {
  readonly installation: Installation
  readonly t: Tables
  /** Whether hot statements are prepared, as far as is known: a pool goes by the connection that it last used. */
  prepares = false
  readonly #run: (statement: Statement) => Promise<QueryResult>
  readonly #connect: (() => Promise<Connection>) | undefined
  #orm: PgRemoteDatabase | undefined

  private constructor(
    installation: Installation,
    run: (statement: Statement) => Promise<QueryResult>,
    connect?: () => Promise<Connection>,
  ) {
    this.installation = installation
    this.t = installation.t
    this.#run = run
    this.#connect = connect
  }

  static onPool(installation: Installation, pool: Pool, patience: Patience): Db {
    const terms = { ...patience, isDisposable: installation.isDisposable }
    const connect = async (): Promise<Connection> => {
      const connection = await Connection.open(pool, terms)
      db.prepares = connection.isDirect
      return connection
    }
    const run = async (statement: Statement): Promise<QueryResult> => {
      const connection = await connect()
      try {
        return await connection.run(statement)
      } finally {
        connection.release()
      }
    }
    const db = new Db(installation, run, connect)
    return db
  }

  static onConnection(installation: Installation, connection: Connection): Db {
    const db = new Db(installation, (statement) => connection.run(statement))
    db.prepares = connection.isDirect
    return db
  }

  /** Inside a transaction that the caller began and will end. */
  static onClient(installation: Installation, client: ClientBase): Db {
    return new Db(installation, (statement) => execute(client, statement).catch(blameTransaction))
  }

  get now(): SQL {
    return this.installation.now
  }

  async rows<Row>(query: SQL, hot = false): Promise<Row[]> {
    const { text, values } = compile(query)
    return (await this.#run({ text, values: values.map(settled), hot })).rows
  }

  /** For statements on the path of every step, which are prepared where that is safe. */
  hot<Row>(query: SQL): Promise<Row[]> {
    return this.rows(query, true)
  }

  /** Runs a hot statement made of templates. Rows as arrays are much cheaper when they are wide. */
  async fill<Row>(pieces: Piece[], rowMode?: 'array'): Promise<Row[]> {
    const { text, values } = this.installation.statements.fill(this, pieces)
    return (await this.#run({ text, values, hot: true, rowMode })).rows
  }

  async readClock(): Promise<number> {
    const [row] = await this.hot<{ now: number }>(sql`select ${this.now} as now`)
    return (row as { now: number }).now
  }

  /** Runs a query made with Drizzle's builder. Its errors are unwrapped, as Drizzle's quote the parameters. */
  async build<Result>(query: (orm: PgRemoteDatabase) => PromiseLike<Result>): Promise<Result> {
    this.#orm ??= drizzle((text, values, method) =>
      this.#run({ text, values: values.map(settled), ...(method === 'all' && { rowMode: 'array' }) }),
    )
    try {
      return await query(this.#orm)
    } catch (error) {
      throw error instanceof Error && 'params' in error ? error.cause : error
    }
  }

  /** Runs `work` in a transaction, again if it loses to another. Inside one already, it just runs. */
  async transaction<Result>(work: (tx: Db) => Promise<Result>): Promise<Result> {
    if (!this.#connect) return work(this)
    for (let tries = 1; ; tries++) {
      const connection = await this.#connect()
      try {
        await connection.run({ text: beginning(this.installation) })
        const result = await work(Db.onConnection(this.installation, connection))
        await connection.run({ text: 'commit' })
        return result
      } catch (error) {
        await connection.run({ text: 'rollback' }).catch(() => connection.release(true))
        if (!isContention(error)) throw error
        if (tries === MAX_TRIES) throw unavailable(error)
      } finally {
        connection.release()
      }
      await sleep(Math.random() * 10 * tries)
    }
  }
}

function settled(value: unknown): unknown {
  return typeof value === 'function' ? value() : value
}

const MAX_TRIES = 20
/** Shorter than the silence after which a connection is given up, so that a long wait for a lock is not taken for one. */
const LOCK_TIMEOUT_MS = 3000

function beginning({ idleTransactionMs }: Installation): string {
  const settings = [
    `idle_in_transaction_session_timeout = ${idleTransactionMs}`,
    `lock_timeout = ${LOCK_TIMEOUT_MS}`,
    ...PLANNER_SETTINGS,
  ]
  return `begin isolation level read committed; ${settings.map((setting) => `set local ${setting}`).join('; ')}`
}
