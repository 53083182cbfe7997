import { Ajv2020 } from 'ajv/dist/2020.js'
import { createHandler } from 'millrace/http'
import { describe, expect, test } from 'vitest'
import { routes } from '../../src/http/routes/index.js'
import { action, ended, fail, pathsOf, refused, signal, untilRun, workflow } from '../support/index.js'
import { apiOf, authenticate, ORIGIN, rig, WAIT } from './rig.js'

const DAILY = { tenantId: 'acme', workflow: 'hold', everyMs: '1d' }
const everything = { filter: { from: '1970-01-01' } }

/**
 * What each route gives a viewer, and an operator of another tenant. A caller with no credential gets 401,
 * unless the rule is `open`. `of` names the fixture whose id goes in the path. A route that `isPaged`
 * is also asked for a page. Only one that `isForOwnRun` is open to a caller who is confined to a run.
 */
const RULES = {
  'GET /api/me': { viewer: 200, stranger: 200 },
  'GET /api/signals': { viewer: 200, stranger: 200, query: '?tenantId=acme' },
  'GET /api/signals/:id': { viewer: 200, stranger: 404, of: 'signal' },
  'GET /api/signals/:id/explain': { viewer: 200, stranger: 404, of: 'signal' },
  'GET /api/signals/:id/runs': { viewer: 200, stranger: 404, of: 'signal' },
  'GET /api/runs': { viewer: 200, stranger: 200, query: '?tenantId=acme' },
  'GET /api/runs/count': { viewer: 200, stranger: 200, query: '?tenantId=acme' },
  'POST /api/runs/search': { viewer: 200, stranger: 200, body: { tenantId: 'acme', limit: 5 } },
  'POST /api/runs/count': { viewer: 200, stranger: 200, body: { tenantId: 'acme' } },
  'GET /api/runs/:id': { isForOwnRun: true, viewer: 200, stranger: 404, of: 'failed' },
  'GET /api/runs/:id/last': { viewer: 200, stranger: 404, of: 'failed' },
  'GET /api/runs/:id/steps': { isPaged: true, viewer: 200, stranger: 404, of: 'failed' },
  'GET /api/runs/:id/timeline': { isPaged: true, viewer: 200, stranger: 404, of: 'failed' },
  'GET /api/runs/:id/logs': { isPaged: true, viewer: 200, stranger: 404, of: 'failed' },
  'GET /api/runs/:id/events': { viewer: 200, stranger: 404, of: 'failed' },
  'GET /api/runs/:id/streams': { viewer: 200, stranger: 404, of: 'failed' },
  'GET /api/runs/:id/streams/:name': { isForOwnRun: true, viewer: 200, stranger: 404, of: 'failed' },
  'GET /api/workflows': { viewer: 200, stranger: 200, query: '?tenantId=acme' },
  'GET /api/workflows/:id': { viewer: 200, stranger: 404, of: 'workflow' },
  'GET /api/workflows/:id/versions': { isPaged: true, viewer: 200, stranger: 404, of: 'workflow' },
  'GET /api/workflows/:id/versions/:version': { viewer: 200, stranger: 404, of: 'workflow' },
  'GET /api/workflows/:id/run-counts': { viewer: 200, stranger: 404, of: 'workflow' },
  'GET /api/stats': { viewer: 200, stranger: 200, query: '?tenantId=acme' },
  'GET /api/overview': { viewer: 200, stranger: 200, query: '?tenantId=acme' },
  'GET /metrics': { viewer: 200, stranger: 403 },
  'GET /openapi.json': { viewer: 200, stranger: 200 },
  'POST /api/signals': { viewer: 403, stranger: 404, body: signal() },
  'POST /api/signals/:id/replay': { viewer: 403, stranger: 404, of: 'signal' },
  'POST /api/workflows/:key/runs': {
    viewer: 403,
    stranger: 404,
    of: 'workflow',
    query: '?wait=30s',
    body: { tenantId: 'acme' },
  },
  'POST /api/runs/:id/retry': { viewer: 403, stranger: 404, of: 'failed' },
  'POST /api/runs/:id/pause': { viewer: 403, stranger: 404, of: 'waiting' },
  'POST /api/runs/:id/resume': { viewer: 403, stranger: 404, of: 'waiting' },
  'POST /api/runs/:id/waits/:name': { viewer: 403, stranger: 404, of: 'waiting' },
  'POST /api/runs/:id/cancel': { viewer: 403, stranger: 404, of: 'waiting' },
  'POST /api/runs/retry': { viewer: 403, stranger: 200, body: everything },
  'POST /api/runs/resume': { viewer: 403, stranger: 200, body: everything },
  'POST /api/runs/upgrade': {
    viewer: 403,
    stranger: 200,
    body: { filter: { tenantId: 'acme', workflow: 'hold' } },
  },
  'POST /api/runs/cancel': { viewer: 403, stranger: 200, body: { filter: { tenantId: 'acme' } } },
  'PUT /api/workflows/:id': { viewer: 403, stranger: 403, of: 'key', body: workflow() },
  'POST /api/workflows/:id/disable': { viewer: 403, stranger: 404, of: 'workflow' },
  'POST /api/workflows/:id/enable': { viewer: 403, stranger: 404, of: 'workflow' },
  'GET /api/schedules': { viewer: 200, stranger: 200, query: '?tenantId=acme' },
  'GET /api/overview/schedules': { viewer: 200, stranger: 200, query: '?tenantId=acme' },
  'GET /api/schedules/:key': { viewer: 200, stranger: 404, of: 'schedule', query: '?tenantId=acme' },
  'PUT /api/schedules/:key': {
    viewer: 403,
    stranger: 404,
    of: 'schedule',
    body: { ...DAILY, jitterMs: '1h' },
  },
  'DELETE /api/schedules/:key': { viewer: 403, stranger: 404, of: 'schedule', query: '?tenantId=acme' },
  'POST /tokens/:token': { open: 404 },
  'POST /webhooks/:name': { open: 401 },
  'GET /healthz': { open: 200 },
  'GET /readyz': { open: 200 },
}

async function fixtures() {
  const api = await rig({ webhooks: { approval: { provider: 'github', secret: 's', tenantId: 'acme' } } })
  const { engine } = api
  engine.registerAction('say', (ctx) => ctx.stream('approval').write('acme data'))
  engine.registerAction('work', (ctx) => ctx.log('acme data') ?? fail('acme data'))
  const definition = await engine.createWorkflow(workflow([action('say'), action('work')]))
  await engine.createWorkflow(
    workflow([WAIT, { ...WAIT, name: 'more' }], { key: 'hold', triggerType: 'hold' }),
  )
  await engine.start()
  const sent = await engine.emit(signal({ resourceId: 'acme-1' }))
  const failed = await ended(engine, (await engine.getRunsByTrigger(sent.id))[0].id)
  const waiting = await untilRun(engine, (await engine.startRun('hold', { tenantId: 'acme' })).id, 'waiting')
  const ids = {
    signal: sent.id,
    failed: failed.id,
    waiting: waiting.id,
    workflow: definition.id,
    key: 'fresh',
    schedule: (await engine.upsertSchedule({ ...DAILY, key: 'daily' })).key,
  }
  const rules = Object.entries(RULES).flatMap(([route, rule]) =>
    (rule.isPaged ? [rule, { ...rule, query: '?limit=1' }] : [rule]).map((each) => [route, each]),
  )
  const walk = rules.map(([route, rule]) => ({
    ...rule,
    route,
    line:
      route
        .replace(':id', ids[rule.of])
        .replace(':key', ids[rule.of])
        .replace(':name', 'approval')
        .replace(':token', 'guess')
        .replace(':version', '1') + (rule.query ?? ''),
  }))
  const state = async () => [
    await engine.listRuns(),
    await engine.listTriggers(),
    await engine.listWorkflows(),
    await engine.listSchedules(),
  ]
  return { ...api, ids, walk, state }
}

describe('every route', () => {
  test('has a rule here', () => {
    expect(routes.map(({ method, path }) => `${method} ${path}`).sort()).toEqual(Object.keys(RULES).sort())
  })

  test('keeps to it with no credential, for a viewer and for another tenant, and changes nothing', async () => {
    const { call, walk, state } = await fixtures()
    const before = await state()
    for (const { line, body, open, viewer, stranger } of walk) {
      const anonymous = await call(line, { as: null, body })
      const other = await call(line, { as: 'operator:globex', body })
      const statuses = [anonymous.status, (await call(line, { as: 'viewer:*', body })).status, other.status]
      expect(statuses, line).toEqual(open ? [open, open, open] : [401, viewer, stranger])
      for (const { status, text } of [anonymous, other])
        if (status === 200) expect(text, line).not.toMatch(/acme|wrk_/)
    }
    expect(await state()).toEqual(before)
  })

  test('is closed to a caller who is confined to a run, but for that run and its streams', async () => {
    const { engine, ids, walk, state } = await fixtures()
    const before = await state()
    const callers = [
      [{ tenantId: 'acme', runId: ids.failed }, 200],
      [{ tenantId: '*', runId: ids.failed }, 200],
      [{ tenantId: '*', runId: ids.waiting }, 404],
      [{ tenantId: 'globex', runId: ids.failed }, 404],
    ]
    for (const [identity, status] of callers) {
      const { call } = apiOf(engine, { authenticate: () => ({ role: 'operator', ...identity }) })
      for (const { line, body, isForOwnRun } of walk.filter(({ open }) => !open))
        expect((await call(line, { body })).status, line).toBe(isForOwnRun ? status : 403)
    }
    expect(await state()).toEqual(before)
  })

  test('that changes anything refuses a page of another site', async () => {
    const { problem, walk, state } = await fixtures()
    const before = await state()
    for (const { line, body } of walk.filter(({ viewer }) => viewer === 403))
      await problem(403, 'CROSS_SITE', line, { body, headers: { origin: 'https://other.test' } })
    expect(await state()).toEqual(before)
  })

  test('answers an operator as the OpenAPI document says', async () => {
    const { call, json, walk } = await fixtures()
    const document = await json('/openapi.json')
    const ajv = new Ajv2020({ strict: false, validateFormats: false })
    const check = ({ schema }, value) =>
      expect(ajv.validate({ ...schema, components: document.components }, value) || ajv.errors).toBe(true)
    for (const { route, line, body, open } of walk) {
      const [method, path] = route.toLowerCase().split(' ')
      const { responses, requestBody } = document.paths[path.replace(/:(\w+)/g, '{$1}')][method]
      const answer = await call(line, { body })
      expect(answer.status, `${line}: ${answer.text}`).toBe(open ?? Number(Object.keys(responses)[0]))
      const content = (responses[answer.status] ?? responses.default).content[
        answer.headers.get('content-type').split(';')[0]
      ]
      check(content, answer.body ?? answer.text)
      if (body) check(requestBody.content['application/json'], body)
    }
    const limit = document.paths['/api/runs'].get.parameters.find(({ name }) => name === 'limit')
    expect(limit.schema).toMatchObject({ type: 'integer', maximum: 1000 })
  })
})

describe('a confined caller', () => {
  test('gets its own numbers whichever tenant it names, and nothing of workers', async () => {
    const { json } = await fixtures()
    const as = 'viewer:globex'
    expect(await json('/api/runs/count?tenantId=acme', { as })).toEqual({ count: 0, capped: false })
    expect(await json('/api/stats?tenantId=acme', { as })).toMatchObject({
      runs: { failed: 0, waiting: 0 },
      workers: [],
    })
    expect((await json('/api/overview?tenantId=*', { as })).series.filter(({ failed }) => failed)).toEqual([])
    expect(await json('/api/stats', { as: 'viewer:acme' })).toMatchObject({
      runs: { failed: 1, waiting: 1 },
      workers: [],
    })
    expect((await json('/api/stats')).workers).toHaveLength(1)
  })

  test('has its tenant filled in, and cannot switch a workflow that all share', async () => {
    const { engine, json, problem } = await rig()
    const as = 'operator:globex'
    expect((await json('POST /api/signals', { as, body: { source: 's', type: 't' } })).tenantId).toBe(
      'globex',
    )
    const { id } = await engine.createWorkflow(workflow([action('work')], { tenantId: '*' }))
    await problem(403, 'FORBIDDEN', `POST /api/workflows/${id}/disable`, { as })
    expect((await json(`/api/workflows/${id}`, { as })).isEnabled).toBe(true)
  })
})

describe('authenticate', () => {
  test('lets nobody in with less than a role and a tenant, and hides what it throws', async () => {
    const { engine, log } = await rig()
    const role = 'operator'
    for (const identity of [
      undefined,
      true,
      {},
      { role },
      { role, tenantId: '' },
      { role, tenantId: null },
      { role, tenantId: ['*'] },
      { role: 'admin', tenantId: '*' },
      { role, tenantId: 'acme', runId: '' },
      { role, tenantId: 'acme', runId: null },
    ])
      await apiOf(engine, { authenticate: async () => identity }).problem(401, 'UNAUTHENTICATED', '/api/runs')
    const { detail } = await apiOf(engine, { authenticate: () => fail('secret cause') }).problem(
      500,
      'INTERNAL',
      '/api/runs',
    )
    expect(detail).not.toContain('secret')
    expect(log.at(-1)).toContain('secret cause')
  })

  test('is required, and other options are checked at once', async () => {
    const { engine } = await rig()
    const faults = async (options) =>
      pathsOf(await refused('INVALID_OPTIONS', () => createHandler(engine, options)))
    expect(await faults(undefined)).toEqual(['authenticate'])
    expect(
      await faults({
        authenticate,
        basePath: 'https://a.test/x',
        redact: 'a.b',
        trustedOrigins: ['a.test'],
        auth: 1,
      }),
    ).toEqual(['auth', 'basePath', 'redact', 'trustedOrigins[0]'])
    await refused('INVALID_OPTIONS', () => createHandler(engine.forTenant('acme'), { authenticate }))
  })
})

test("a change is let through from the handler's own origin and trusted ones, and from no form", async () => {
  const { call } = await rig({ trustedOrigins: ['https://app.test'] })
  const cases = [
    [202, { origin: ORIGIN }],
    [202, { origin: 'https://public.test', 'sec-fetch-site': 'same-origin' }],
    [202, { origin: 'https://public.test', 'x-forwarded-host': 'public.test' }],
    [202, { origin: 'https://app.test', 'sec-fetch-site': 'cross-site' }],
    [403, { origin: 'null' }],
    [403, { origin: `${ORIGIN}:8080` }],
    [403, { origin: 'https://sub.ops.test', 'sec-fetch-site': 'same-site' }],
    [403, { 'sec-fetch-site': 'cross-site' }],
    [415, { 'content-type': 'text/plain;application/json' }],
  ]
  for (const [status, headers] of cases)
    expect(
      (await call('POST /api/signals', { body: signal(), headers })).status,
      JSON.stringify(headers),
    ).toBe(status)
  const form = { cookie: 'session=1', 'content-type': 'application/x-www-form-urlencoded' }
  expect((await call('POST /api/runs/run_1/cancel', { headers: form })).status).toBe(415)
})
