import { createClient } from 'millrace/client'
import { createHandler, toNodeHandler } from 'millrace/http'
import { createTestEngine } from 'millrace/testing'
import { expect, onTestFinished, test } from 'vitest'
import { connected } from '../cli/command.js'
import { ADMIN, apiOf, authenticate, listen, WAIT } from '../http/rig.js'
import {
  action,
  capturedLog,
  databaseUrl,
  delay,
  fail,
  pathsOf,
  refused,
  runsOf,
  sandbox,
  signal,
  workflow,
} from '../support/index.js'
import { lacksRelease, releasedEngine } from '../support/released.js'

const HOUR = 3_600_000
const ids = ({ items }) => items.map(({ id }) => id)

/** An engine whose one workflow fails with the message in its signal's payload, until `state.isUp`. */
async function rig(steps = [action('work')]) {
  const kit = await createTestEngine({ db: databaseUrl, logger: capturedLog().logger })
  onTestFinished(kit.close)
  const { engine } = kit
  const state = { isUp: false }
  engine.registerAction(
    'work',
    ({ trigger: { payload } }) => void (payload.why && !state.isUp && fail(payload.why)),
  )
  const definition = await engine.createWorkflow(workflow(steps, { tenantId: '*' }))
  async function run(why?: string, tenantId = 'acme', payload = {}) {
    const { id } = await engine.emit(signal({ tenantId, payload: { ...payload, ...(why && { why }) } }))
    await kit.drain()
    return (await engine.getRunsByTrigger(id))[0]
  }
  return { ...kit, ...apiOf(engine), state, definition, run }
}

test('a fingerprint lists and retries exactly the runs of its cause, and the overview counts the same', async () => {
  const { engine, drain, json, state, run } = await rig()
  const expired = []
  for (const [n, tenantId] of ['acme', 'globex', 'acme'].entries())
    expired.unshift(await run(`Invoice in_${n}: the ledger answered 401 after ${n + 5} ms`, tenantId))
  const down = await run('Invoice in_9: the ledger answered 503 after 7 ms', 'initech')
  const { fingerprint } = expired[0].error
  expect(expired.map(({ error }) => error.fingerprint)).toEqual(
    Array(3).fill(expect.stringMatching(fingerprint)),
  )
  expect(down.error.fingerprint).not.toBe(fingerprint)
  expect((await engine.listRuns({ fingerprint })).items).toMatchObject(
    expired.map(({ id }) => ({ id, error: { fingerprint } })),
  )
  expect(ids(await engine.forTenant('globex').listRuns({ fingerprint }))).toEqual([expired[1].id])

  const causes = async (options = {}) => {
    const { from, failures } = await json('/api/overview', options)
    for (const cause of failures) {
      const query = `fingerprint=${cause.fingerprint}&endedFrom=${from}`
      expect(await json(`/api/runs/count?${query}`, options)).toEqual(cause.stillFailed)
    }
    return failures
  }
  const tenants = [
    { tenantId: 'acme', count: 2 },
    { tenantId: 'globex', count: 1 },
  ]
  expect(await causes()).toMatchObject([
    { fingerprint, count: 3, stillFailed: { count: 3, capped: false }, tenants, tenantCount: 2 },
    { fingerprint: down.error.fingerprint, count: 1, tenants: [{ tenantId: 'initech', count: 1 }] },
  ])
  expect(await causes({ as: 'viewer:globex' })).toMatchObject([
    { count: 1, tenants: [tenants[1]], tenantCount: 1 },
  ])

  expect(await engine.retryRuns({ fingerprint })).toEqual({ count: 3 })
  expect((await engine.getRun(expired[0].id)).error).toBeUndefined()
  await drain()
  expect((await causes())[0]).toMatchObject({ fingerprint, count: 6, stillFailed: { count: 3 }, tenants })
  state.isUp = true
  await engine.retryRuns({ fingerprint })
  await drain()
  expect((await causes())[0]).toMatchObject({
    count: 6,
    stillFailed: { count: 0 },
    tenants: [],
    tenantCount: 0,
  })
  expect(ids(await engine.listRuns({ status: 'failed' }))).toEqual([down.id])
})

test('the overview names a small tenant that fails, however many busier ones succeed', async () => {
  const { engine, json, run } = await rig()
  const busy = Array.from({ length: 11 }, (_, n) => `busy${String(n).padStart(2, '0')}`)
  await engine.emitMany([...busy, ...busy].map((tenantId) => signal({ tenantId })))
  await run('boom', 'small')
  const { tenants, failingTenants } = await json('/api/overview')
  expect(tenants.map(({ tenantId }) => tenantId)).toEqual([...busy.slice(0, 10), 'small'])
  expect([tenants.at(-1).failed, failingTenants]).toEqual([1, 1])
})

test('errorMessage matches its text literally, and is refused where messages are masked', async () => {
  const { engine, run } = await rig()
  const messages = ['100% of a_b', '100 of aXb', 'say "no" \\ é\n\0 end']
  const runs = []
  for (const message of messages) runs.push((await run(message)).id)
  await run()
  for (const [errorMessage, n] of [
    ['0% of', 0],
    ['a_b', 0],
    ['aX', 1],
    ['"no" \\ é\n\0', 2],
  ])
    expect(ids(await engine.listRuns({ errorMessage })), errorMessage).toEqual([runs[n]])
  expect(ids(await engine.listRuns({ errorMessage: 'AXB' }))).toEqual([])

  for (const redact of [['error.message'], ['errorMessage']]) {
    const { problem, json } = apiOf(engine, { redact })
    const filter = { errorMessage: '100' }
    for (const path of ['/api/runs', '/api/runs/count'])
      await problem(403, 'FORBIDDEN', `${path}?errorMessage=100`)
    for (const verb of ['search', 'count'])
      await problem(403, 'FORBIDDEN', `POST /api/runs/${verb}`, { body: filter })
    for (const verb of ['retry', 'cancel'])
      await problem(403, 'FORBIDDEN', `POST /api/runs/${verb}`, { body: { filter } })
    const [{ fingerprint, message }] = (await json('/api/overview')).failures
    expect(message).toBe('[redacted]')
    expect((await json(`/api/runs?fingerprint=${fingerprint}`)).items).toHaveLength(1)
  }
  expect(await engine.retryRuns({ errorMessage: '100' })).toEqual({ count: 2 })
})

test('runs are found by when they ended and by their version, however long before that they were made', async () => {
  const { engine, clock, definition, run } = await rig([
    { ...delay('rest', '3h'), when: 'has(trigger.payload.rests)' },
    action('work'),
  ])
  const slow = await run('boom', 'acme', { rests: true })
  const early = await run()
  await clock.advance(3 * HOUR)
  const endedAt = (await engine.getRun(slow.id)).failedAt
  await engine.updateWorkflow(definition.id, { name: 'Second' })
  const second = await run()
  await clock.advance(3 * HOUR)
  await engine.updateWorkflow(definition.id, { name: 'Third', steps: [WAIT], debounce: { windowMs: '3h' } })
  await run()
  await engine.updateWorkflow(definition.id, { name: 'Fourth' })
  await clock.advance(3 * HOUR)

  const found = async (filter) => ids(await engine.listRuns(filter))
  expect(await found({ endedFrom: endedAt })).toEqual([second.id, slow.id])
  expect(await found({ endedFrom: endedAt, status: ['failed', 'waiting'] })).toEqual([slow.id])
  expect(await found({ endedTo: endedAt })).toEqual([early.id])
  const { nextCursor: cursor } = await engine.listRuns({ endedFrom: endedAt, limit: 1 })
  expect(await found({ endedFrom: endedAt, cursor })).toEqual([slow.id])

  const [debounced] = await found({ status: 'waiting' })
  const ofVersions = [[early.id, slow.id], [second.id], [debounced], [], []]
  for (const [n, expected] of ofVersions.entries()) {
    expect(await found({ definitionId: definition.id, definitionVersion: n + 1 })).toEqual(expected)
    expect(await found({ workflow: definition.id, definitionVersion: n + 1 })).toEqual(expected)
    expect(await found({ definitionVersion: n + 1 })).toEqual(expected)
  }
  expect(await engine.retryRuns({ endedTo: endedAt })).toEqual({ count: 0 })
  expect(await engine.cancelRuns({ definitionVersion: 3 })).toEqual({ count: 1 })
  expect(await engine.retryRuns({ endedFrom: endedAt })).toEqual({ count: 1 })
})

test('ids takes up to 1,000, also through a real server, and an empty list matches nothing', async () => {
  const { engine, json, problem, run } = await rig()
  const [first, second, foreign] = [await run('a'), await run('b'), await run('c', 'globex')]
  const many = [
    first.id,
    foreign.id,
    ...Array.from({ length: 998 }, (_, n) => `run_${String(n).padStart(26, '0')}`),
  ]
  const { url } = await listen(toNodeHandler(createHandler(engine, { authenticate })))
  const [admin, acme] = [ADMIN, 'operator:acme'].map((token) => createClient({ baseUrl: url, token }))
  for (const methods of [engine, admin]) {
    expect(ids(await methods.listRuns({ ids: many }))).toEqual([foreign.id, first.id])
    expect(ids(await methods.listRuns({ ids: [second.id] }))).toEqual([second.id])
    expect(ids(await methods.listRuns({ ids: [] }))).toEqual([])
    expect(await methods.retryRuns({ ids: [] })).toEqual({ count: 0 })
  }
  expect(ids(await json(`/api/runs?ids=${first.id},${second.id}&definitionVersion=1`))).toEqual([
    second.id,
    first.id,
  ])
  expect(await acme.countRuns({ ids: many, tenantId: 'globex' })).toEqual({ count: 1, capped: false })
  expect(await acme.retryRuns({ ids: many })).toEqual({ count: 1 })

  const wrong = {
    ids: [...many, 'one more'],
    errorMessage: '',
    definitionVersion: 0,
    endedTo: 'now',
    fingerprint: 7,
  }
  const paths = Object.keys(wrong).sort()
  for (const method of ['listRuns', 'retryRuns'])
    expect(pathsOf(await refused('INVALID_OPTIONS', engine[method](wrong)))).toEqual(paths)
  expect(pathsOf(await problem(400, 'INVALID_OPTIONS', 'POST /api/runs/search', { body: wrong }))).toEqual(
    paths,
  )
  await problem(400, 'INVALID_OPTIONS', '/api/runs?ids=')
})

test('the command lists, retries and cancels by a filter', async () => {
  const { cli, engine } = await connected()
  engine.registerAction('work', (ctx) => fail(ctx.trigger.payload.why))
  await engine.createWorkflow(workflow(undefined, { key: 'sync' }))
  await engine.start()
  const failed = async (why) =>
    (await runsOf(engine, (await engine.emit(signal({ payload: { why } }))).id))[0]
  const [expired, down] = [await failed('answered 401'), await failed('answered 503')]
  await engine.stop()
  const { fingerprint } = expired.error
  const [shown, listed] = await Promise.all([
    cli.ok('runs show', expired.id),
    cli.json(
      'runs list --ended-from 1h --definition-version 1 --error-message 503 --ids',
      `${expired.id},${down.id}`,
    ),
    cli.fails(2, 'runs retry --fingerprint', fingerprint, expired.id),
  ])
  expect(shown).toContain(fingerprint)
  expect(ids(listed)).toEqual([down.id])
  expect(await cli.json('runs retry --yes --fingerprint', fingerprint)).toEqual({ count: 1 })
  expect(await cli.ok('runs cancel --yes --workflow sync')).toContain('Canceled 1 run.')
})

test.skipIf(lacksRelease())(
  'a run that failed under 0.1.0 is found by its message',
  { timeout: 120_000 },
  async () => {
    const box = await sandbox()
    const old = await releasedEngine(box)
    await old.migrate()
    await old.createWorkflow(
      workflow([{ type: 'condition', name: 'check', expression: 'trigger.payload.total > 0' }]),
    )
    await old.emit(signal())
    const engine = await box.engine()
    const { items } = await engine.listRuns({ errorMessage: 'no key "total"' })
    expect(items).toMatchObject([{ status: 'failed' }])
    expect(items[0].error.fingerprint).toBeUndefined()
    expect((await apiOf(engine).json('/api/overview')).failures).toMatchObject([{ count: 1, tenants: [] }])
  },
)
