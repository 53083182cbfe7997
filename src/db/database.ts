import type { Pool } from 'pg'
import { MillraceError } from '../base/errors.js'
import { endsWithin } from '../base/timing.js'
import { type CallersClient, executeForCaller } from './callers-client.js'
import { Statements } from './compile.js'
import { Connection, type ConnectionPolicy } from './connection.js'
import { Db, type Installation } from './db.js'
import {
  type FoundInstallation,
  findInstallation,
  type Run,
  readReplacedPath,
  type TableLocation,
} from './migrator/ledger.js'
import { type MigrateOptions, migrate } from './migrator/migrate.js'
import { closedCount, closePool, guardPool, poolFromUrl } from './pools.js'
import { defineTables } from './schema/index.js'
import { clock } from './sql-terms.js'

const CALLERS_POLICY: ConnectionPolicy = { silenceMs: 12_000, sessions: 'callers' }
/** Behind a pooler, the caller's own transaction may be holding the last server connection. */
const POOL_ANSWER_MS = 1000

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
  /** What a caller's client showed. It serves only callers' clients, and only until the pool has been asked. */
  #seenOnClient: Installation | undefined
  /** What the pool last showed, and how many of its connections had closed by then. */
  #found: (FoundInstallation & { closed: number }) | undefined
  #finding: Promise<Installation> | undefined

  constructor(options: DatabaseOptions) {
    this.#options = options
  }

  get pool(): Pool {
    const { db } = this.#options
    this.#pool ??= typeof db === 'string' ? poolFromUrl(db) : guardPool(db)
    return this.#pool
  }

  async migrate(onWait?: MigrateOptions['onWait']): Promise<void> {
    await migrate(this.pool, this.#options, { onWait })
    this.#installation = undefined
    this.#found = undefined
    this.#seenOnClient = undefined
    this.#db = undefined
  }

  /**
   * Rejects with `NOT_MIGRATED` until the tables are there. It looks again whenever a connection has closed, since
   * a restore closes them all, and may bring older tables or another installation.
   */
  async open(): Promise<Db> {
    if (!this.#installation || this.#found?.closed !== closedCount(this.pool)) {
      this.#finding ??= this.#findThroughPool().finally(() => {
        this.#finding = undefined
      })
      this.#installation = await this.#finding
    }
    if (this.#db?.installation !== this.#installation)
      this.#db = Db.onPool(this.#installation, this.pool, CALLERS_POLICY)
    return this.#db
  }

  /** Never depends on a connection from the pool, whose last client the caller may be holding. */
  async openOn(client: CallersClient): Promise<Db> {
    const installation = this.#installation ?? this.#seenOnClient ?? (await this.#findForClient(client))
    return Db.onClient(installation, client)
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
    const { pool } = this
    const before = this.#found
    const place = { prefix: this.#options.prefix, schema: before?.schema ?? this.#options.schema }
    const connection = await Connection.open(pool, CALLERS_POLICY)
    try {
      const closed = closedCount(pool)
      const found = await findInstallation((statement) => connection.run(statement), place)
      this.#found = { ...found, closed }
      const isSame = found.id === before?.id && found.encoding === before.encoding
      return (isSame && this.#installation) || this.#describe(found)
    } finally {
      connection.release()
    }
  }

  /** Finds the installation that the pool leads to, whatever search path or role the caller has set on its client. */
  async #findForClient(client: CallersClient): Promise<Installation> {
    const run: Run = (statement) => executeForCaller(client, statement)
    const { db, schema } = this.#options
    const replacedPath = schema === undefined ? await readReplacedPath(run) : undefined
    if (!replacedPath) {
      try {
        this.#seenOnClient = this.#describe(await findInstallation(run, this.#options))
        return this.#seenOnClient
      } catch (error) {
        // The client may come from another pool, with another search path.
        const mayBeElsewhere =
          schema === undefined && error instanceof MillraceError && error.code === 'NOT_MIGRATED'
        return (mayBeElsewhere && (await this.#askPool())) || Promise.reject(error)
      }
    }
    const found = await this.#askPool()
    if (found) return found
    // A pool that prepares its connections may have set the path itself. Otherwise the caller did, and it counts last.
    const poolSetsPath =
      typeof db !== 'string' && (db.listenerCount('connect') > 0 || 'onConnect' in db.options)
    const reorder = (path: string[]): string[] =>
      poolSetsPath ? [...path, ...replacedPath] : [...replacedPath, ...path]
    return this.#describe(await findInstallation(run, this.#options, reorder))
  }

  /** Gives what the pool finds, if it can answer at once. A later answer still serves later calls. */
  async #askPool(): Promise<Installation | undefined> {
    const { idleCount, waitingCount, totalCount, options } = this.pool
    const hasRoom = idleCount + options.max - totalCount > waitingCount
    const answered = this.open().catch(() => {})
    if (hasRoom) await endsWithin(answered, POOL_ANSWER_MS)
    return this.#installation
  }

  #describe({ id, schema, encoding }: FoundInstallation): Installation {
    const { prefix, idleTransactionMs, now, isDisposable } = this.#options
    return {
      id,
      name: `${schema}.${prefix}`,
      encoding,
      t: defineTables(prefix, schema),
      statements: new Statements(),
      now: clock(now),
      idleTransactionMs,
      isDisposable,
    }
  }
}
