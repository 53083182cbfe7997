import type { ClientBase, Pool } from 'pg'
import { Connection, execute, type Patience } from './connection.js'
import { Db, type Installation } from './db.js'
import { blameTransaction } from './faults.js'
import { findInstallation, migrate, type TableLocation } from './migrate.js'
import { closePool, guardPool, poolFromUrl } from './pools.js'
import { defineTables } from './schema/index.js'
import { Statements } from './template.js'
import { clock } from './times.js'

const CALLERS_PATIENCE: Patience = { silenceMs: 12_000, sessions: 'callers' }

export interface DatabaseOptions extends TableLocation {
  db: Pool | string
  idleTransactionMs: number
  now?: () => number
  isDisposable?: boolean
}

/** The application's database. Nothing is opened or looked up until it is first needed. */
export class Database {
  readonly #options: DatabaseOptions
  #pool: Pool | undefined
  #db: Db | undefined
  #installation: Installation | undefined
  #finding: Promise<Installation> | undefined

  constructor(options: DatabaseOptions) {
    this.#options = options
  }

  get pool(): Pool {
    const { db } = this.#options
    this.#pool ??= typeof db === 'string' ? poolFromUrl(db) : guardPool(db)
    return this.#pool
  }

  async migrate(): Promise<void> {
    await migrate(this.pool, this.#options)
    this.#installation = undefined
    this.#db = undefined
  }

  /** Rejects with `NOT_MIGRATED` until the tables are there. */
  async open(): Promise<Db> {
    if (!this.#installation) {
      this.#finding ??= this.#findThroughPool().finally(() => {
        this.#finding = undefined
      })
      this.#installation = await this.#finding
    }
    this.#db ??= Db.onPool(this.#installation, this.pool, CALLERS_PATIENCE)
    return this.#db
  }

  /** Borrows nothing from the pool, whose last client the caller may be holding. */
  async openOn(client: ClientBase): Promise<Db> {
    this.#installation ??= this.#describe(
      await findInstallation((statement) => execute(client, statement), this.#options).catch(
        blameTransaction,
      ),
    )
    return Db.onClient(this.#installation, client)
  }

  /** Ends the pool if the engine made it. A later call opens another. */
  async close(): Promise<void> {
    const pool = this.#pool
    if (typeof this.#options.db !== 'string' || !pool) return
    this.#pool = undefined
    this.#db = undefined
    await closePool(pool)
  }

  async #findThroughPool(): Promise<Installation> {
    const connection = await Connection.open(this.pool, CALLERS_PATIENCE)
    try {
      return this.#describe(await findInstallation((statement) => connection.run(statement), this.#options))
    } finally {
      connection.release()
    }
  }

  #describe({ id, schema }: { id: string; schema: string }): Installation {
    const { prefix, idleTransactionMs, now, isDisposable } = this.#options
    return {
      id,
      t: defineTables(prefix, schema),
      statements: new Statements(),
      now: clock(now),
      idleTransactionMs,
      isDisposable,
    }
  }
}
