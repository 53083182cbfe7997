import { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import pg, { type Pool, type PoolClient, type PoolConfig } from 'pg'
import { endsWithin } from '../base/timing.js'
import { socketOf } from './connection.js'

const CONNECT_TIMEOUT_MS = 5000
const CLOSE_WITHIN_MS = 1000

const guarded = new WeakSet<Pool>()

/** An idle client that loses its connection makes the pool emit `error`, which ends a process that has no listener. */
export function guardPool(pool: Pool): Pool {
  if (!guarded.has(pool)) pool.on('error', () => {})
  guarded.add(pool)
  return pool
}

/** A client that is checked out does the same. This class is for pools whose borrowers do not listen. */
export function guardedClient({ Client = pg.Client }: PoolConfig): PoolConfig['Client'] {
  return class extends (Client as typeof pg.Client) {
    // A listener would not do, since BullMQ removes them all before it closes a client.
    override emit(event: string | symbol, ...args: unknown[]): boolean {
      return (event !== 'error' || this.listenerCount(event) > 0) && super.emit(event, ...args)
    }
  }
}

const clientsOf = new WeakMap<Pool, Set<PoolClient>>()

function owned(pool: Pool): Pool {
  const clients = new Set<PoolClient>()
  clientsOf.set(pool, clients)
  pool.on('connect', (client) => {
    clients.add(client)
    client.once('end', () => clients.delete(client))
  })
  return guardPool(pool)
}

/** Ends a pool that the engine made. Connections that are stuck, or whose server is silent, are cut. */
export async function closePool(pool: Pool): Promise<void> {
  // An ending pool serves nobody who waits for it, so calls that are under way get a moment to finish first.
  const deadline = performance.now() + CLOSE_WITHIN_MS
  do await sleep(1)
  while (pool.waitingCount + pool.totalCount > pool.idleCount && performance.now() < deadline)
  await endsWithin(pool.end(), CLOSE_WITHIN_MS)
  for (const client of clientsOf.get(pool) ?? []) {
    client.on('error', () => {})
    socketOf(client)?.destroySoon()
    socketOf(client)?.unref()
  }
}

/** After one connection has gone silent the idle ones may have too, and each would keep a borrower waiting to find out. */
export function dropIdleClients(pool: Pool): void {
  for (let idle = pool.idleCount - pool.waitingCount; idle > 0; idle--) {
    pool.connect((_error, client) => client?.release(true))
  }
}

export function poolFromUrl(connectionString: string): Pool {
  return owned(new pg.Pool({ connectionString, allowExitOnIdle: true, connectionTimeoutMillis: 15_000 }))
}

/** A pool's settings, with the password that `pg` hides from a spread. */
export function settingsOf({ options }: Pool): PoolConfig {
  return { ...options, ...('password' in options && { password: options.password }) }
}

/**
 * For connections that a library opens with these settings. It closes them politely, which a silent
 * server never lets it finish, so `cut` ends what is left of them a moment later.
 */
export function trackSockets({ stream }: PoolConfig): { stream(...args: unknown[]): Socket; cut(): void } {
  const sockets = new Set<Socket>()
  return {
    stream(...args) {
      const socket: Socket = (stream && Reflect.apply(stream, undefined, args)) ?? new Socket()
      sockets.add(socket)
      return socket.once('close', () => sockets.delete(socket))
    },
    cut() {
      setTimeout(() => {
        for (const socket of sockets) socket.destroy()
      }, CLOSE_WITHIN_MS).unref()
    },
  }
}

/** A pool of the engine's own, whose connections are made and set up as the caller's are. */
export function derivePool(source: Pool, max: number): Pool {
  const pool = new (source.constructor as typeof Pool)({
    ...settingsOf(source),
    max,
    min: 0,
    allowExitOnIdle: true,
    keepAlive: true,
    connectionTimeoutMillis: source.options.connectionTimeoutMillis || CONNECT_TIMEOUT_MS,
  })
  for (const listener of clientsOf.has(source) ? [] : source.listeners('connect'))
    pool.on('connect', listener as () => void)
  return owned(pool)
}
