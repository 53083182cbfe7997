// One borrowed connection. Every statement brings its own type parsers, and is given up if the server goes silent. On
// first use, a connection of the engine's own finds out whether a pooler is in between. If none is, it gets the
// planner's settings and prepares its hot statements.
import { createHash } from 'node:crypto'
import type { Socket } from 'node:net'
import type { Client, ClientBase, CustomTypesConfig, Pool, PoolClient, QueryConfig, QueryResult } from 'pg'
import { Json } from '../base/json.js'
import {
  classify,
  isFatal,
  isPreparedStatementGone,
  NoAnswer,
  PoolEnded,
  translate,
  unavailable,
} from './errors.js'
import { unescapeJson } from './escape.js'

const SILENCE_TICK_MS = 500
/** A statement that carries much data is given longer, at this rate. */
const BYTES_PER_MS = 500

const PARSERS: Record<number, (text: string) => unknown> = {
  16: (text) => text === 't',
  20: Number,
  21: Number,
  23: Number,
  114: JSON.parse,
  701: Number,
  1184: Date.parse,
  1700: Number,
  3802: (text) => new Json(unescapeJson(text)),
}

/** Every statement brings its own parsers, so it makes no difference what the application has set. */
export const TYPES = { getTypeParser: (oid: number) => PARSERS[oid] ?? String } as CustomTypesConfig

/**
 * For each connection that has been set up, the names of its prepared statements by their text, or null behind a
 * pooler.
 */
const tuned = new WeakMap<ClientBase, Map<string, string> | null>()

/** Applications' pools that have lost a prepared statement, as by `DISCARD ALL`. Nothing more is prepared on them. */
const resettingPools = new WeakSet<Pool>()

/** Each prepared statement keeps a plan on the server, so a session has only so many. */
const MAX_PREPARED = 100

function preparedName(client: ClientBase, text: string): string | undefined {
  const names = tuned.get(client)
  let name = names?.get(text)
  if (name === undefined && names && names.size < MAX_PREPARED) {
    name = `millrace_${createHash('sha1').update(text).digest('hex')}`
    names.set(text, name)
  }
  return name
}

/**
 * The engine's statements all go by index, on tables whose size swings faster than their statistics
 * are renewed. These settings make one plan right for any size, so it can be made once.
 */
export const PLANNER_SETTINGS = [
  'jit = off',
  'enable_seqscan = off',
  'enable_bitmapscan = off',
  'enable_hashjoin = off',
  'enable_mergejoin = off',
  'enable_material = off',
  'enable_memoize = off',
]

/** Has a prepared statement use its one plan from the first call on. */
export const GENERIC_PLANS = 'plan_cache_mode = force_generic_plan'

/**
 * What a worker's own statements run under, whatever the role's defaults are. A `statement_timeout` that suits
 * web requests could otherwise cancel the commit of a large result at every try.
 */
export const WORKER_STATEMENT_TIMEOUT = "statement_timeout = '60s'"

export interface Statement {
  text: string
  values?: unknown[]
  rowMode?: 'array'
  /** Runs often enough to be worth preparing. */
  hot?: boolean
  /** Sets a short `lock_timeout` of its own, and its caller deals with that running out. */
  hasShortLockTimeout?: boolean
}

export interface ConnectionPolicy {
  /** How long the server may be silent before the connection is given up. */
  silenceMs: number
  /**
   * Whose connections these are. The engine's `own` get settings and prepared statements. Those `lent` to handlers
   * get only the statements, and the `callers'` only the statements of an emit.
   */
  sessions: 'own' | 'lent' | 'callers'
  /** Commits on the engine's own sessions need not wait for the disk. */
  isDisposable?: boolean
  /** Hears of each connection that could not be had, and of each that failed. */
  onOutage?(error: unknown): void
}

function ignore(): void {}

/** The client's socket. The native driver has none, and a serverless driver's has only some of a socket's members. */
export function socketOf(client: Client): Partial<Socket> | undefined {
  return client.connection?.stream as Partial<Socket> | undefined
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function'
}

async function execute(client: ClientBase, statement: Statement, prepares: boolean): Promise<QueryResult> {
  const { text, values, rowMode, hot } = statement
  const name = hot && prepares ? preparedName(client, text) : undefined
  try {
    return await client.query({ text, values, name, types: TYPES, rowMode } as QueryConfig)
  } catch (error) {
    throw translate(error)
  }
}

/** How often `closeOnRelease` has been called for each pool. */
const drops = new WeakMap<Pool, number>()

/** The connections that the engine has borrowed from this pool so far are closed when it gives them back. */
export function closeOnRelease(pool: Pool): void {
  drops.set(pool, (drops.get(pool) ?? 0) + 1)
}

/** A client borrowed from a pool, and given up if the server goes silent. */
export class Connection {
  readonly client: PoolClient
  readonly #pool: Pool
  readonly #policy: ConnectionPolicy
  readonly #drops: number | undefined
  #released = false
  #prepares = false
  /** Why the server or the network ended the connection, once it has. */
  fault: Error | undefined

  readonly #onError = (error: Error): void => {
    this.fault ??= error
  }

  /** A fatal error that answers a handler's query goes to the handler alone, and the client emits nothing. */
  readonly #onServerError = (error: Error): void => {
    if (isFatal(error)) this.fault ??= error
  }

  private constructor(client: PoolClient, pool: Pool, policy: ConnectionPolicy) {
    this.client = client
    this.#pool = pool
    this.#policy = policy
    this.#drops = drops.get(pool)
    client.on('error', this.#onError)
    if (policy.sessions === 'lent') client.connection?.on('errorMessage', this.#onServerError)
  }

  static async open(pool: Pool, policy: ConnectionPolicy, waitMs = policy.silenceMs): Promise<Connection> {
    const { sessions, onOutage } = policy
    let connection: Connection
    try {
      connection = await borrow(pool, waitMs, (client) => new Connection(client, pool, policy))
    } catch (error) {
      onOutage?.(error)
      throw error
    }
    if (sessions !== 'callers') {
      await connection.allowPreparing().catch((error) => {
        connection.release(true)
        throw error
      })
    }
    return connection
  }

  get isReleased(): boolean {
    return this.#released
  }

  /** Whether the session is the engine's own, with no pooler in between. */
  get isDirect(): boolean {
    return this.#prepares && Boolean(tuned.get(this.client))
  }

  /** Prepares hot statements until the connection is released, unless a pooler is in between. */
  async allowPreparing(): Promise<void> {
    if (resettingPools.has(this.#pool)) return
    if (!tuned.has(this.client)) await this.#tune()
    this.#prepares = true
  }

  /**
   * Detects a pooler by the process id, which a pooler invents. Behind one nothing is set, since it would leak to
   * other clients.
   */
  async #tune(): Promise<void> {
    const { sessions, isDisposable } = this.#policy
    const { rows } = await this.run({ text: 'select pg_backend_pid() as pid' })
    const isDirect = rows[0].pid === (this.client as { processID?: number }).processID
    const settings = [
      ...PLANNER_SETTINGS,
      GENERIC_PLANS,
      WORKER_STATEMENT_TIMEOUT,
      "default_transaction_isolation = 'read committed'",
    ]
    if (isDisposable) settings.push('synchronous_commit = off')
    if (isDirect && sessions === 'own')
      await this.run({ text: settings.map((setting) => `set ${setting}`).join('; ') })
    tuned.set(this.client, isDirect ? new Map() : null)
  }

  /** With an infinite `silenceMs`, the statement may take any time. */
  async run(statement: Statement, silenceMs = this.#policy.silenceMs): Promise<QueryResult> {
    if (this.#released || this.fault) throw unavailable(this.fault ?? new Error('the connection was closed'))
    let timer: NodeJS.Timeout | undefined
    const silence = new Promise<never>((_, reject) => {
      if (!Number.isFinite(silenceMs)) return
      const socket = socketOf(this.client)
      const traffic = (): number =>
        (socket?.bytesRead ?? 0) + (socket?.bytesWritten ?? 0) - (socket?.writableLength ?? 0)
      const before = traffic()
      let seen: number | undefined
      let quietMs = 0
      // Counting ticks, and not the time, keeps a blocked event loop from passing for a silent server.
      timer = setInterval(() => {
        quietMs = traffic() === seen ? quietMs + SILENCE_TICK_MS : SILENCE_TICK_MS
        seen = traffic()
        if (quietMs < silenceMs + (seen - before) / BYTES_PER_MS) return
        reject(unavailable(new NoAnswer(`it did not answer for ${Math.round(quietMs / 1000)} s`)))
        this.release(true)
      }, SILENCE_TICK_MS)
    })
    try {
      return await Promise.race([execute(this.client, statement, this.#prepares), silence])
    } catch (error) {
      if (this.#policy.sessions === 'callers' && isPreparedStatementGone(error))
        resettingPools.add(this.#pool)
      if (classify(error) === 'outage') {
        this.fault ??= (error as Error).cause as Error
        this.#policy.onOutage?.(error)
      }
      throw error
    } finally {
      clearInterval(timer)
    }
  }

  /** Breaks the connection, so that whatever waits on it rejects with `reason`. */
  cut(reason: Error): void {
    if (this.#released) return
    this.fault ??= reason
    socketOf(this.client)?.destroy?.(reason)
  }

  /** `discard` closes the connection, which also rolls back whatever was open on it. */
  release(discard = false): void {
    if (this.#released) return
    this.#released = true
    this.client.off('error', this.#onError)
    if (this.#policy.sessions === 'lent') this.client.connection?.off('errorMessage', this.#onServerError)
    // A worker lowers the `max` of its pools when the server is short of connections.
    const isSurplus = this.#policy.sessions !== 'callers' && this.#pool.totalCount > this.#pool.options.max
    if (!discard && !this.fault && !isSurplus && this.#drops === drops.get(this.#pool)) {
      this.client.release()
      return
    }
    this.client.on('error', ignore)
    this.client.release(true)
    socketOf(this.client)?.destroy?.()
  }
}

/**
 * Borrows a client. The server may close a connection in the same packet that opens it, and an `error` event with no
 * listener ends the process. So `adopt` gets the client synchronously, before a promise could resolve.
 */
function borrow(pool: Pool, waitMs: number, adopt: (client: PoolClient) => Connection): Promise<Connection> {
  return new Promise((resolve, reject) => {
    if (pool.ending) throw unavailable(new PoolEnded())
    let late = false
    const giveUp = (): void => {
      late = true
      reject(
        unavailable(
          new Error(`no connection came within ${waitMs / 1000} s: it is silent, or the pool is used up`),
        ),
      )
    }
    // A pool that is ended never answers those who wait for it, and they must not keep the process alive.
    const timer = Number.isFinite(waitMs) ? setTimeout(giveUp, waitMs).unref() : undefined
    let isAnswered = false
    const answer = (error: unknown, client?: PoolClient): void => {
      if (isAnswered) return
      isAnswered = true
      clearTimeout(timer)
      if (!client) reject(unavailable(error))
      else if (late) client.release()
      else resolve(adopt(client))
    }
    const returned: unknown = pool.connect(answer)
    // An application may have wrapped `connect` in a function that ignores the callback.
    if (isThenable(returned))
      returned.then((client) => client && answer(undefined, client as PoolClient), answer)
  })
}
