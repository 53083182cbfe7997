// A reverse proxy on loopback, as a load balancer is: it ends TLS, strips a prefix, and calls the server by its own name.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { request as send } from 'node:http'
import { createServer } from 'node:https'
import type { AddressInfo } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const PREFIX = '/internal'

function selfSigned() {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-tls-'))
  const [key, cert] = [join(folder, 'key'), join(folder, 'cert')]
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=127.0.0.1'
  try {
    execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'ignore' })
    return { key: readFileSync(key), cert: readFileSync(cert) }
  } finally {
    rmSync(folder, { recursive: true })
  }
}

export async function startTlsProxy(origin: string) {
  /** While `cuts` is true of a request, its connection is closed with no answer. */
  const faults = { cuts: (_request) => false }
  const server = createServer(selfSigned(), (request, response) => {
    if (faults.cuts(request)) return void response.destroy()
    if (!request.url.startsWith(`${PREFIX}/`)) return void response.writeHead(404).end()
    const { host, ...headers } = request.headers
    const forwarded = send(origin + request.url.slice(PREFIX.length), {
      method: request.method,
      headers: { ...headers, 'x-forwarded-host': host, 'x-forwarded-proto': 'https' },
    })
    forwarded.on('response', (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers)))
    forwarded.on('error', () => response.destroy())
    response.on('close', () => response.writableFinished || forwarded.destroy())
    request.pipe(forwarded)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return {
    url: `https://127.0.0.1:${(server.address() as AddressInfo).port}${PREFIX}`,
    faults,
    stop: () => server.close().closeAllConnections(),
  }
}
