import { request as httpRequest, type IncomingMessage, type ServerResponse } from 'node:http'
import { pipeline } from 'node:stream'

/** Hands a request to the server on this port of loopback. If that goes away, the client sees a lost connection. */
export function forward(port: number, request: IncomingMessage, response: ServerResponse): void {
  const { method, url: path, headers } = request
  const onward = httpRequest({ host: '127.0.0.1', port, method, path, headers, agent: false }, (reply) => {
    response.writeHead(reply.statusCode ?? 502, reply.headers).flushHeaders()
    pipeline(reply, response, () => {})
  })
  // A server that refuses a body answers, and closes, before it has all been sent.
  onward.on('error', () => response.headersSent || response.destroy())
  response.once('close', () => onward.destroy())
  request.pipe(onward)
}
