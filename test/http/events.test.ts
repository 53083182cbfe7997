import pg from 'pg'
import { expect, onTestFinished, test, vi } from 'vitest'
import {
  action,
  attempts,
  begin,
  capturedLog,
  databaseUrl,
  ended,
  fail,
  finish,
  gate,
  parallel,
  startProxy,
  until,
  untilStep,
  workflow,
} from '../support/index.js'
import { apiOf, asJson, eventsIn, rig, tail, WAIT } from './rig.js'

const after = (id: string) => ({ headers: { 'last-event-id': id } })
const entries = (events) => events.map(({ id: _, ...entry }) => entry)
const inAnyOrder = (list) => list.map((entry) => JSON.stringify(entry)).sort()

test("an ended run's events are its timeline, and go on after any one of them", async () => {
  const { engine, call } = await rig()
  engine.registerAction('work', (ctx) => ctx.log('a\n\nid: 1\r\u2028') ?? void (ctx.attempt > 1 || fail()))
  const { id } = await finish(engine, [action('work', attempts(2))])
  const line = `/api/runs/${id}/events`
  const read = async (options) => (await call(line, options)).text.split('\n\n').filter(Boolean)
  const { text, headers } = await call(line)
  const frames = await read()
  expect(headers.get('content-type')).toBe('text/event-stream')
  expect(frames.map((frame) => JSON.parse(frame.split('\ndata: ')[1]))).toEqual(
    asJson(await engine.getRunTimeline(id)),
  )
  const ids = [...text.matchAll(/^id: (.*)\n/gm)].map(([, id]) => id)
  for (const [n, id] of ids.entries()) expect(await read(after(id))).toEqual(frames.slice(n + 1))
  expect((await call(line, after(ids.at(-1)))).status).toBe(204)
})

test('a live run in another process is told once and whole, wherever the stream is cut', async () => {
  const { box, engine } = await rig()
  const web = apiOf(await box.engine())
  const gates = { slow: gate(), quick: gate() }
  for (const [name, { opened }] of Object.entries(gates))
    engine.registerAction(name, async (ctx) => {
      await opened
      ctx.log(name)
    })
  const id = await begin(engine, [parallel('both', [action('slow')], [action('quick')])])
  const line = `/api/runs/${id}/events`
  const stream = tail(await web.open(line))
  const told = (type, stepName) =>
    until(() => stream.events().some((event) => event.type === type && event.stepName === stepName))
  await Promise.all([told('step_started', 'slow'), told('step_started', 'quick')])
  gates.quick.open()
  await told('step_completed', 'quick')
  gates.slow.open()
  await stream.done

  const timeline = inAnyOrder(await engine.getRunTimeline(id))
  const events = stream.events()
  expect(inAnyOrder(entries(events))).toEqual(timeline)
  for (const [n, event] of events.entries()) {
    const rest = eventsIn((await web.call(line, after(event.id))).text)
    expect(inAnyOrder(entries([...events.slice(0, n + 1), ...rest])), event.id).toEqual(timeline)
  }
})

test('many streams share three connections, and give them up when they are closed', async () => {
  const { box, engine } = await rig()
  const pool = new pg.Pool({ connectionString: databaseUrl, max: 20, idleTimeoutMillis: 400 })
  onTestFinished(() => pool.end())
  const web = apiOf(await box.engine({ db: pool }))
  await engine.createWorkflow(workflow([WAIT], { key: 'hold' }))
  const runs = await Promise.all(
    Array.from({ length: 40 }, () => engine.startRun('hold', { tenantId: 'acme' })),
  )
  let most = 0
  pool.on('acquire', () => {
    most = Math.max(most, pool.totalCount - pool.idleCount)
  })
  const streams = await Promise.all(
    [...runs, ...runs].map(async ({ id }) => tail(await web.open(`/api/runs/${id}/events`))),
  )
  const hangUp = new AbortController()
  await web.open(`/api/runs/${runs[0].id}/events`, { signal: hangUp.signal })
  for (const { id } of runs.slice(1)) await engine.cancelRun(id)
  hangUp.abort()
  await Promise.all(streams.map((stream, n) => (n % 40 === 0 ? stream.close() : stream.done)))
  expect(streams.filter((stream) => stream.events().at(-1).type === 'run_canceled')).toHaveLength(78)
  expect(most).toBeLessThanOrEqual(3)
  await until(() => pool.totalCount === 0)
})

test('a stream is kept alive, and ends once its credential is refused', async () => {
  let identity = { role: 'viewer', tenantId: 'acme' }
  const { engine, open } = await rig({ authenticate: () => identity })
  await engine.createWorkflow(workflow([WAIT], { key: 'hold' }))
  const { id } = await engine.startRun('hold', { tenantId: 'acme' })
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  onTestFinished(() => void vi.useRealTimers())
  const reader = (await open(`/api/runs/${id}/events`)).body.getReader()
  await reader.read()
  await vi.advanceTimersByTimeAsync(60_000)
  expect(Buffer.from((await reader.read()).value).toString()).toBe(':\n\n')
  // A query in flight has a timer too.
  await until(() => vi.getTimerCount() === 1)
  identity = null
  await vi.advanceTimersByTimeAsync(60_000)
  await until(async () => (await reader.read()).done)
  await until(() => vi.getTimerCount() === 0)
})

test('a stream waits out an outage of the database', async () => {
  const { box, engine } = await rig()
  const proxy = await startProxy(databaseUrl)
  onTestFinished(proxy.stop)
  const web = apiOf(await box.engine({ db: proxy.url, logger: capturedLog().logger }))
  const id = await begin(engine, [WAIT])
  await untilStep(engine, id, 'approval', 'scheduled')
  const stream = tail(await web.open(`/api/runs/${id}/events`))
  proxy.down()
  await engine.resolveWait(id, 'approval')
  await ended(engine, id)
  await web.problem(503, 'UNAVAILABLE', `/api/runs/${id}/events`)
  proxy.restore()
  await stream.done
  expect(entries(stream.events())).toEqual(asJson(await engine.getRunTimeline(id)))
})
