import { createClient } from 'millrace/client'
import { toNodeHandler } from 'millrace/http'
import { expect, onTestFinished, test, vi } from 'vitest'
import { action, attempts, begin, fail, finish, gate, ok, until } from '../support/index.js'
import { meteredPool } from '../support/metered-pool.js'
import { collect, reader, shown } from '../support/streams.js'
import { ADMIN, apiOf, eventsIn, listen, rig, WAIT } from './rig.js'

const after = (id: string) => ({ headers: { 'last-event-id': id } })

test('a stream is served as events that can be resumed, with what is redacted masked', async () => {
  const { engine, call, json, problem } = await rig()
  const error = { name: 'Error', message: 'no', stack: 'Error: no\n    at secret.js' }
  const values = [
    'a\n\nid: 1\r\u2028',
    { user: { password: 'p', name: 'n' } },
    [{ card: { number: 4 } }],
    error,
  ]
  engine.registerAction('work', (ctx) => {
    for (const value of values) void ctx.stream().write(value)
    void ctx.stream('other').write(1)
  })
  engine.registerAction('quiet', () => {})
  const { id } = await finish(engine, [action('work'), action('quiet')])
  const line = `/api/runs/${id}/streams/default`
  const { text, headers } = await call(line)
  const entries = await collect(engine.readStream(id))
  expect(headers.get('content-type')).toBe('text/event-stream')
  expect(text).toBe(entries.map((entry) => `id: ${entry.id}\ndata: ${JSON.stringify(entry)}\n\n`).join(''))

  const read = async (...request) => eventsIn((await call(...request)).text)
  expect(await read(line, after(entries[0].id))).toEqual(entries.slice(1))
  expect(await read(`${line}?after=${entries[0].id}&token=t`)).toEqual(entries.slice(1))
  expect(await read(`${line}?after=${entries[0].id}`, after(entries[2].id))).toEqual(entries.slice(3))
  expect((await call(line, after(entries[3].id))).status).toBe(204)
  expect((await call(`/api/runs/${id}/streams/unused`)).status).toBe(204)
  expect((await problem(400, 'INVALID_OPTIONS', line, after('x'))).issues[0].path).toBe('Last-Event-ID')
  await problem(400, 'INVALID_OPTIONS', `/api/runs/${id}/streams/a%00`)
  await problem(404, 'NOT_FOUND', '/api/runs/run_none/streams/default')

  const masked = async (redact: string[], as: string) =>
    shown(eventsIn((await apiOf(engine, { redact }).call(line, { as, ...after(entries[0].id) })).text))
  expect(await masked(['password', 'payload.card.number'], 'viewer:acme')).toEqual([
    { user: { password: '[redacted]', name: 'n' } },
    [{ card: { number: '[redacted]' } }],
    { name: 'Error', message: 'no' },
  ])
  expect(await masked(['value'], ADMIN)).toEqual(Array(3).fill('[redacted]'))

  const [work, quiet] = await engine.getRunSteps(id)
  const streams = [{ name: 'default' }, { name: 'other' }]
  expect(await json(`/api/runs/${id}/streams`)).toEqual(streams)
  expect(await json(`/api/runs/${id}/streams?stepId=${work.id}`)).toEqual(streams)
  expect(await json(`/api/runs/${id}/streams?stepId=${quiet.id}`)).toEqual([])
})

test('the client follows a stream across a broken connection and a retry', async () => {
  const { engine, handler } = await rig()
  const { server, url } = await listen(toNodeHandler(handler))
  const client = createClient({ baseUrl: url, token: ADMIN })
  const cut = gate()
  const name = 'a/b?c%'
  engine.registerAction('work', async (ctx) => {
    await ctx.stream(name).write(`attempt ${ctx.attempt}`)
    if (ctx.attempt === 1) await cut.opened.then(() => fail())
  })
  const id = await begin(engine, [action('work', attempts(2))])
  const live = reader(client, id, { name })
  await live.has('attempt 1')
  server.closeAllConnections()
  cut.open()
  const entries = await live.done
  expect(shown(entries)).toEqual(['attempt 1', 'retracted', 'attempt 2'])
  expect(await collect(client.readStream(id, { name, after: entries[0].id }))).toEqual(entries.slice(1))
  expect(await collect(client.readStream(id))).toEqual([])
  await expect(client.readStream('run_none').next()).rejects.toMatchObject({ code: 'NOT_FOUND' })
})

test('a client that has stopped reading is read little for', async () => {
  const { box, engine } = await rig()
  engine.registerAction('work', async (ctx) => {
    for (let n = 0; n < 400; n++) await ctx.stream().write('x'.repeat(10_000))
  })
  const { id } = await finish(engine, [action('work')])
  const { pool, measure } = meteredPool()
  const web = apiOf(await box.engine({ db: pool }))
  const line = `/api/runs/${id}/streams/default`
  // By the time that a second reader has had everything, the first would have too.
  const { total, largest, result } = await measure(async () => {
    const stalled = await web.open(line)
    onTestFinished(() => stalled.body.cancel())
    return eventsIn((await web.call(line)).text).length
  })
  expect(result).toBe(400)
  expect(largest).toBeLessThan(300_000)
  expect(total).toBeLessThan(4_400_000)
})

test('a caller who is confined to a run gets little of it, and only while it stays so', async () => {
  let runId: string
  const authenticate = () => ({ role: 'viewer', tenantId: '*', runId })
  const { engine, json, open } = await rig({ authenticate, redact: ['secret'] })
  engine.registerAction('work', () => ok({ answer: 42, secret: 's' }))
  engine.registerAction('break', () => fail('private'))
  runId = (await finish(engine, [action('work')], {}, { output: '{{ context.work }}' })).id
  const output = { answer: 42, secret: '[redacted]' }
  expect(await json(`/api/runs/${runId}`)).toEqual({ id: runId, status: 'completed', output })
  runId = (await finish(engine, [action('work'), action('break')])).id
  const error = { code: 'HANDLER_FAILED' }
  expect(await json(`/api/runs/${runId}`)).toEqual({ id: runId, status: 'failed', error })

  runId = await begin(engine, [WAIT])
  await engine.stop()
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  onTestFinished(() => void vi.useRealTimers())
  const body = (await open(`/api/runs/${runId}/streams/default`)).body.getReader()
  runId = 'run_other'
  await vi.advanceTimersByTimeAsync(60_000)
  await until(async () => (await body.read()).done)
})
