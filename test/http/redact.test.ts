import { expect, test } from 'vitest'
import { routes } from '../../src/http/routes/index.js'
import { action, fail, finish, ok, pathsOf, refused, signal } from '../support/index.js'
import { apiOf, rig, where } from './rig.js'

const MASK = '[redacted]'

test('a path is masked in every response, in each copy of the payload, and not in what is stored', async () => {
  const { engine, call, json } = await rig({
    redact: ['payload.card.number', 'context.login.token', 'apiKey'],
  })
  engine.registerAction(
    'copy',
    (ctx) => ctx.log('got', { deep: [ctx.trigger.payload] }) ?? ok({ seen: ctx.input }),
  )
  engine.registerAction('login', () => ok({ token: 'SECRET' }))
  const payload = { card: { number: 'SECRET', brand: 'visa' } }
  const steps = [
    action('copy', { input: '{{ trigger.payload }}' }),
    action('login', { config: { apiKey: 'SECRET' } }),
  ]
  const run = await finish(engine, steps, { payload }, { config: { apiKey: 'SECRET' } })
  await engine.upsertSchedule({
    tenantId: 'acme',
    key: 'daily',
    workflow: run.definitionId,
    everyMs: '1d',
    payload,
  })
  const ids = { runs: run.id, signals: run.triggerId, workflows: run.definitionId }
  const lines = routes
    .filter(({ method }) => method === 'GET')
    .map(({ path }) =>
      path
        .replace(':version', '1')
        .replace(':key', 'daily?tenantId=acme')
        .replace(':id', ids[path.split('/')[2]]),
    )
  for (const [line, body] of [
    ...lines.map((line) => [line]),
    ['POST /api/signals', signal({ payload })],
    [`POST /api/signals/${run.triggerId}/replay`],
    [`POST /api/runs/${run.id}/retry`, { fromStep: 'login' }],
  ]) {
    const { status, text } = await call(line, { body })
    expect(status, line).toBeLessThan(300)
    expect(text, line).not.toContain('SECRET')
  }
  expect((await json(`/api/runs/${run.id}`)).context.copy).toEqual({
    seen: { card: { number: MASK, brand: 'visa' } },
  })
  expect((await engine.getTrigger(run.triggerId)).payload).toEqual(payload)
})

test('paths take wildcards, pass through lists, and leave the fields of records alone', async () => {
  const { engine } = await rig()
  const payload = JSON.parse('{"id":1,"items":[{"sku":1},{"sku":2}],"a.b":3,"__proto__":{"sku":4}}')
  const { id } = await engine.emit(signal({ payload }))
  const masked = async (path) => {
    const body = await apiOf(engine, { redact: [path] }).json(`/api/signals/${id}`)
    expect(body.id).toBe(id)
    return [1, 2, 3, 4].map((n) => JSON.stringify(body.payload).split(`:${n}`).length - 1).join('')
  }
  for (const path of ['items.sku', 'items.*.sku', 'payload.items[*].sku', 'trigger.payload.items'])
    expect(await masked(path), path).toBe('1011')
  expect(await masked('items[1].sku')).toBe('2011')
  expect(await masked('sku')).toBe('1010')
  expect(await masked('id')).toBe('1111')
  expect(await masked('["a.b"]')).toBe('2101')
  expect(await masked('__proto__.sku')).toBe('2110')
  expect(await masked('payload')).toBe('0000')
  const wrong = ['', 'a..b', '.a', 'a[', '/a/b', '$.a', 'pass*', 7]
  expect(pathsOf(await refused('INVALID_OPTIONS', () => apiOf(engine, { redact: wrong })))).toHaveLength(
    wrong.length,
  )
})

test('error messages and resource ids can be masked too', async () => {
  const { engine, call } = await rig({ redact: ['error.message', 'resourceId'] })
  engine.registerAction('work', () => fail('SECRET'))
  const { id } = await finish(engine, [action('work')], { resourceId: 'SECRET' })
  for (const line of [
    '/api/runs',
    '/api/signals',
    '/api/overview',
    ...['', '/steps', '/events'].map((rest) => `/api/runs/${id}${rest}`),
  ]) {
    const { text } = await call(line)
    expect([line, text.includes(MASK), text.includes('SECRET')]).toEqual([line, true, false])
  }
})

test('a masked value cannot be guessed by searching for it', async () => {
  const { json, problem } = await rig({ redact: ['card.number'] })
  const payload = { card: { number: '4242' } }
  for (const path of ['/api/runs', '/api/runs/count', '/api/signals'])
    await problem(403, 'FORBIDDEN', `${path}?${where(payload)}`)
  await problem(403, 'FORBIDDEN', 'POST /api/runs/retry', { body: { filter: { payload } } })
  await json(`/api/runs?${where({ card: { brand: 'visa' } })}`)
})
