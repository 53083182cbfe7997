import { defineTrigger, defineWorkflow } from 'millrace'
import { createClient } from 'millrace/client'
import { expect, test } from 'vitest'
import { z } from 'zod'
import { ORIGIN, rig } from '../http/rig.js'
import { fail, pathsOf, refused } from '../support/index.js'

const tenantId = 'acme'
const asked = defineTrigger('sum.asked', { source: 'app', payloadSchema: z.object({ n: z.number() }) })
const double = defineWorkflow('double', asked).action('twice', ({ trigger: { payload } }) =>
  payload.n < 0 ? fail('negative') : { value: payload.n * 2, secret: 'hidden' },
)
const held = defineWorkflow('held').wait('approval')

async function deployed(options = {}) {
  const api = await rig(options)
  await api.engine.deploy(double)
  await api.engine.deploy(held)
  await api.engine.start()
  return api
}

test('a process that has deployed nothing starts a built workflow, checks its payload and gets its result', async () => {
  const { box } = await deployed()
  const web = await box.engine()
  const error = await refused('INVALID_SIGNAL', () => web.startRun(double, { tenantId, payload: { n: '2' } }))
  expect(pathsOf(error)).toEqual(['payload.n'])
  await refused('INVALID_SIGNAL', () => web.startRun(double, { tenantId, type: 'other' }))
  expect((await web.listTriggers()).items).toEqual([])
  const missing = await refused('NOT_FOUND', () =>
    web.startRun(defineWorkflow('new').wait('w'), { tenantId }),
  )
  expect(missing.message).toContain('engine.deploy')

  const run = await web.forTenant(tenantId).startRun(double, { payload: { n: 2 } })
  expect(await web.getResult(run)).toMatchObject({ twice: { value: 4 } })
  expect(await web.forTenant(tenantId).getResult(run.id)).toMatchObject({ twice: { value: 4 } })
  await refused('NOT_FOUND', () => web.forTenant('globex').getResult(run))

  const failing = await web.startRun(double, { tenantId, payload: { n: -1 } })
  const failure = await refused('RUN_FAILED', () => web.getResult(failing))
  expect(failure.message).toContain('negative')
  expect(failure.run).toEqual(await web.getRun(failing.id))
  expect(Object.keys(failure)).not.toContain('run')

  const waiting = await web.startRun(held, { tenantId })
  await refused('TIMEOUT', () => web.getResult(waiting, { timeoutMs: 1 }))
  await refused('INVALID_OPTIONS', () => web.getResult(waiting, { timeout: 1 }))
  const abortSignal = AbortSignal.abort(new Error('gone'))
  await expect(web.getResult(waiting, { abortSignal })).rejects.toThrow('gone')
  await web.cancelRun(waiting.id, 'not needed')
  const cancel = await refused('RUN_CANCELED', () => web.getResult(waiting))
  expect(cancel.run).toMatchObject({ id: waiting.id, cancelReason: 'not needed' })
})

test('a request starts a run, and with wait gets the run that has ended in time', async () => {
  const { call, problem, handler } = await deployed({ redact: ['secret'] })
  const start = (key, query, body, more = {}) =>
    call(`POST /api/workflows/${key}/runs${query}`, { body, ...more })
  const body = { tenantId, payload: { n: 2 } }
  const headers = { 'idempotency-key': 'once' }
  const first = await start('double', '', body, { headers })
  expect(first).toMatchObject({ status: 202, body: { tenantId } })
  const ended = await start('double', '?wait=30s', body, { headers })
  expect(ended).toMatchObject({ status: 200, body: { id: first.body.id, output: { twice: { value: 4 } } } })
  expect(ended.text).not.toContain('hidden')
  expect(
    await start('double', '?wait=30000', { payload: { n: -1 } }, { as: 'operator:globex' }),
  ).toMatchObject({
    status: 200,
    body: { tenantId: 'globex', status: 'failed' },
  })
  expect(await start('held', '?wait=10ms', body)).toMatchObject({ status: 202, body: { status: 'waiting' } })

  for (const wait of ['soon', '-1', '1h', ''])
    await problem(400, 'INVALID_OPTIONS', `POST /api/workflows/double/runs?wait=${wait}`, { body })
  for (const bad of [
    { tenantId },
    { payload: { n: 1 } },
    { ...body, startAt: 'soon' },
    { ...body, other: 1 },
  ])
    await problem(400, 'INVALID_SIGNAL', 'POST /api/workflows/double/runs', { body: bad })
  await problem(404, 'NOT_FOUND', 'POST /api/workflows/other/runs', { body })

  const fetch = (url, init) => handler(new Request(url, init))
  const client = createClient({ baseUrl: ORIGIN, token: 'operator:acme', fetch })
  expect((await client.startRun(double, body, { wait: '30s' })).status).toBe('completed')
  expect((await client.startRun('held', {}, { startAt: new Date(Date.now() + 60_000) })).status).toBe(
    'pending',
  )
})
