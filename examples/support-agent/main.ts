// Serves a page on which an agent answers a question, calls tools, and asks for approval before it refunds an order.
//   npm run example examples/support-agent/main.ts
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { createEngine, MillraceError } from 'millrace'
import { createHandler, toNodeHandler } from 'millrace/http'
import { scratchSpace } from '../support/servers.js'
import { agent } from './agent.js'

const { options, close } = await scratchSpace()
const engine = createEngine(options)
await engine.migrate()
await engine.deploy(agent)
await engine.start()

// The example has no sign-in. An application takes the tenant from its session, and checks who may approve.
const tenantId = 'acme'
/** A ticket lets one page follow one run. With several web processes, make it a signed token. */
const runByTicket = new Map<string | null, string>()
const runOf = (request: Request) => runByTicket.get(new URL(request.url).searchParams.get('ticket'))

const millrace = createHandler(engine, {
  basePath: '/millrace',
  authenticate(request) {
    const runId = runOf(request)
    return runId ? { role: 'viewer', tenantId, runId } : null
  },
})

async function ask(request: Request): Promise<Response> {
  const question = await request.text()
  const { id: runId } = await engine.startRun(agent, { tenantId, payload: { question } })
  const ticket = randomUUID()
  runByTicket.set(ticket, runId)
  return Response.json({ runId, ticket })
}

async function decide(request: Request): Promise<Response> {
  const runId = runOf(request)
  if (!runId) return new Response('The ticket is unknown.', { status: 401 })
  const form = new URLSearchParams(await request.text())
  await engine.resolveWait(runId, form.get('wait') ?? '', { approved: form.get('approved') === 'true' })
  return new Response(null, { status: 204 })
}

async function file(name: string, type: string): Promise<Response> {
  return new Response(await readFile(new URL(name, import.meta.url)), { headers: { 'content-type': type } })
}

const routes: Record<string, (request: Request) => Promise<Response>> = {
  'GET /': () => file('page.html', 'text/html'),
  'GET /page.js': () => file('page.js', 'text/javascript'),
  'POST /ask': ask,
  'POST /decide': decide,
}

async function app(request: Request): Promise<Response> {
  const route = routes[`${request.method} ${new URL(request.url).pathname}`] ?? millrace
  try {
    return await route(request)
  } catch (error) {
    if (error instanceof MillraceError) return new Response(error.message, { status: 400 })
    throw error
  }
}

const server = createServer(toNodeHandler(app)).listen(0, '127.0.0.1')
await once(server, 'listening')
console.log(`Open http://127.0.0.1:${(server.address() as AddressInfo).port}/ and press Ctrl-C to stop.`)

await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')])
server.close()
server.closeAllConnections()
await engine.stop()
await close()
