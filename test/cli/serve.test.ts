import { expect, onTestFinished, test, vi } from 'vitest'
import { startServer } from '../../src/cli/server.js'
import { caller, tail, WAIT } from '../http/rig.js'
import { sandbox, signal, until, workflow } from '../support/index.js'
import { connected } from './command.js'

test('serve makes a token, listens on loopback, and stops with a stream open', async () => {
  const { cli, engine } = await connected({ MILLRACE_TOKEN: '' })
  await engine.createWorkflow(workflow([WAIT], { key: 'hold' }))
  const { id } = await engine.startRun('hold', { tenantId: 'acme' })
  const server = cli.start('serve --port 0')
  await server.told('Server ready')
  const [, url, port, as] = await until(() =>
    /(http:\/\/127\.0\.0\.1:(\d+))\/#token=(\w{32,})/.exec(server.stdout()),
  )
  const { json, open, problem } = caller(fetch, url)
  await problem(401, 'UNAUTHENTICATED', '/api/me', { as: `${as}x` })
  expect(await json('/api/me', { as })).toEqual({ role: 'operator', tenantId: '*' })
  expect(await cli.fails(1, 'serve --port', port)).toContain('is in use')
  tail(await open(`/api/runs/${id}/events`, { as }))
  server.process.kill('SIGTERM')
  expect((await server.exited).code).toBe(0)
})

test("serve takes MILLRACE_TOKEN without showing it, and checks signals with the app's schemas", async () => {
  const as = 'from-the-environment'
  const { cli } = await connected({ MILLRACE_TOKEN: as })
  const schema = `{ '~standard': { version: 1, vendor: 'test', validate: () => ({ issues: [{ message: 'never' }] }) } }`
  const app = cli.write(
    'app.mjs',
    `export default (engine) => engine.registerTrigger('order.placed', { source: 's', payloadSchema: ${schema} })`,
  )
  const server = cli.start('serve --port 0 --json', app)
  await server.told('Server ready')
  const { url } = JSON.parse(await until(server.stdout))
  await caller(fetch, url).problem(400, 'INVALID_SIGNAL', 'POST /api/signals', { as, body: signal() })
  expect(server.stdout() + server.stderr()).not.toContain(as)
  expect(await cli.fails(2, 'serve --port 70000')).toContain('--port')
})

test.each(['events', 'streams/default', 'streams/tokens?after=1'])(
  'a stop does not wait for a reader of /%s',
  async (path) => {
    const server = await startServer(
      (await sandbox()).unmigrated(),
      { port: 0 },
      {
        intercept(_, response) {
          response.flushHeaders()
          return true
        },
      },
    )
    const reply = await fetch(`${server.url}/api/runs/run_1/${path}`)
    // With timers held, a stop that waited for this reply would never give up on it.
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
    onTestFinished(() => void vi.useRealTimers())
    await server.stop()
    await expect(reply.text()).rejects.toThrow('terminated')
  },
)
