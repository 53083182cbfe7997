// The web process never calls start() and has no handlers. It only starts runs and reads them.
import { createServer, type IncomingMessage } from 'node:http'
import { engine } from './engine.js'

// A real server takes the tenant from the caller's login.
const tenant = engine.forTenant('acme')

async function route({ method, url = '' }: IncomingMessage): Promise<[number, unknown]> {
  if (method === 'POST' && url === '/exports') return [202, { id: (await tenant.startRun('export', {})).id }]
  const id = method === 'GET' && url.match(/^\/exports\/(\w+)$/)?.[1]
  const run = id && (await tenant.getRun(id))
  return run ? [200, { status: run.status, report: run.context['build-report'] }] : [404, {}]
}

const server = createServer(async (request, response) => {
  const [status, body] = await route(request).catch((error): [number, unknown] => {
    console.error(error)
    return [500, {}]
  })
  response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body))
})
server.listen(Number(process.env.PORT ?? 0), '127.0.0.1', () => process.send?.(server.address()))

process.once('SIGTERM', () => server.close(() => engine.stop()))
