import { createHash, randomBytes, timingSafeEqual } from 'node:crypto'
import { once } from 'node:events'
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import { ALL_TENANTS } from '../base/limits.js'
import { endsWithin } from '../base/timing.js'
import type { Engine } from '../engine/api.js'
import { createHandler, toNodeHandler } from '../http/index.js'
import { Failure, UsageError } from './failures.js'
import { warn } from './terminal/output.js'

/** Node's default of 16 KB would refuse a URL with the longest list of `ids`. */
const MAX_HEADER_BYTES = 64 * 1024

const DEFAULT_PORT = 4700
const DEFAULT_HOST = '127.0.0.1'
const FINISH_WITHIN_MS = 10_000
/** The routes whose replies last as long as their run, so that a stop does not wait for them. */
const EVENT_STREAM = /^\/api\/runs\/[^/?]+\/(?:events|streams\/[^/?]+)\/?(?:\?|$)/

export interface ServerFlags {
  port?: number
  host?: string
}

export interface ServerOptions {
  /** By default `MILLRACE_TOKEN`, or else a new one. */
  token?: string
  /** Gives true if it will answer the request itself. */
  intercept?(request: IncomingMessage, response: ServerResponse): boolean
}

export interface RunningServer {
  url: string
  token: string
  /** The token, if it was made here. One from the environment is never shown. */
  madeToken?: string
  /** Opens the dashboard, signed in if the token was made here. */
  link: string
  /** Lets requests finish, and ends event streams. */
  stop(): Promise<void>
}

function hashOf(text: string): Buffer {
  return createHash('sha256').update(text).digest()
}

async function listen(server: Server, port: number, host: string): Promise<void> {
  try {
    await once(server.listen(port, host), 'listening')
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException
    if (code === 'EADDRINUSE')
      throw new Failure(`Port ${port} of ${host} is in use. Choose another with --port.`, { cause: code })
    throw new Failure(`Port ${port} of ${host} could not be opened (${message}). Check --host and --port.`)
  }
}

/** Serves the API and the dashboard to whoever has the token. */
export async function startServer(
  engine: Engine,
  { port = DEFAULT_PORT, host = DEFAULT_HOST }: ServerFlags,
  options: ServerOptions = {},
): Promise<RunningServer> {
  const given = options.token ?? (process.env.MILLRACE_TOKEN?.trim() || undefined)
  if (given && !/^[ -~]+$/.test(given))
    throw new UsageError('MILLRACE_TOKEN cannot be sent in a header. Use printable ASCII characters only.')
  const token = given ?? randomBytes(24).toString('hex')
  const expected = hashOf(token)
  const handle = toNodeHandler(
    createHandler(engine, {
      authenticate({ headers }) {
        const [, sent = ''] = /^bearer +(.+)$/i.exec(headers.get('authorization') ?? '') ?? []
        return timingSafeEqual(hashOf(sent), expected) ? { role: 'operator', tenantId: ALL_TENANTS } : null
      },
    }),
  )
  const open = new Set<ServerResponse>()
  const server = createServer({ maxHeaderSize: MAX_HEADER_BYTES }, (request, response) => {
    open.add(response.once('close', () => open.delete(response)))
    if (!options.intercept?.(request, response)) void handle(request, response)
  })
  await listen(server, port, host)

  const bound = server.address() as AddressInfo
  if (!/^(?:127\.|::1$)/.test(bound.address))
    warn('Other machines can reach this server, and it has no TLS. Put a proxy that has in front of it.')
  const shown = { '0.0.0.0': DEFAULT_HOST, '::': '::1' }[bound.address] ?? bound.address
  const url = `http://${shown.includes(':') ? `[${shown}]` : shown}:${bound.port}`
  return {
    url,
    token,
    madeToken: given ? undefined : token,
    link: given ? `${url}/` : `${url}/#token=${token}`,
    async stop() {
      const closed = once(server.close(), 'close')
      const finishing = [...open].filter(({ req }) => !EVENT_STREAM.test(req.url ?? ''))
      await endsWithin(
        Promise.allSettled(finishing.map((response) => once(response, 'close'))),
        FINISH_WITHIN_MS,
      )
      server.closeAllConnections()
      await closed
    },
  }
}
