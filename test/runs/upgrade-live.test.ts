import { defineFunction } from 'millrace'
import { createClient } from 'millrace/client'
import { expect, test } from 'vitest'
import { connected } from '../cli/command.js'
import { apiOf, ORIGIN, rig, WAIT } from '../http/rig.js'
import {
  action,
  attempts,
  eachBackend,
  ended,
  fail,
  gate,
  ok,
  sandbox,
  signal,
  until,
  untilRun,
  workflow,
} from '../support/index.js'
import { engineBetweenReads } from '../support/intercept.js'
import { lacksRelease, releasedEngine } from '../support/released.js'

const flow = (steps, fields = {}) => workflow(steps, { key: 'flow', ...fields })
const work = (name, fields = {}) => action(name, { handler: 'work', ...fields })
const start = async (engine, key = 'flow') => (await engine.startRun(key, { tenantId: 'acme' })).id

eachBackend('an upgrade beside a live worker', (variant) => {
  test('lets the handlers and the body that are running finish, and repeats no step', async () => {
    const box = await sandbox(variant)
    const [worker, web] = [await box.engine({ concurrency: 4 }), await box.engine()]
    const held = gate()
    const calls = []
    const called = async (ctx) => {
      calls.push(`${ctx.run.id} ${ctx.step.name}`)
      await held.opened
      return ctx.step.name
    }
    worker.registerAction('work', async (ctx) => ok(await called(ctx)))
    const body = async ({ step }) => [
      await step.run('first', called),
      await step.run('second', (ctx) => (ctx.attempt === 1 ? fail() : 'retried')),
    ]
    await worker.deploy(defineFunction('fn', undefined, body))
    await web.upsertWorkflow(flow([work('frist'), work('old')]))
    await worker.start()
    const ofFunction = await start(web, 'fn')
    await until(() => calls.length === 1)
    const ids = await Promise.all(Array.from({ length: 12 }, () => start(web)))
    await until(() => calls.length === 4)

    await web.upsertWorkflow(
      flow([work('added'), work('first'), work('new', { input: '{{ context.first }}' })]),
    )
    await web.deploy(defineFunction('fn', undefined, body, { stepDefaults: attempts(2) }))
    expect(await web.upgradeRuns({ workflow: 'flow' }, { rename: { frist: 'first' } })).toEqual({
      upgraded: 12,
      refused: [],
    })
    expect(await web.upgradeRuns({ workflow: 'fn' })).toEqual({ upgraded: 1, refused: [] })
    held.open()
    for (const id of ids) {
      expect(Object.keys((await ended(web, id)).context).sort()).toEqual(['first', 'new'])
      expect(calls.filter((call) => call.startsWith(id)).join()).toMatch(/^\w+ (first|frist),\w+ new$/)
    }
    expect(await ended(web, ofFunction)).toMatchObject({ definitionVersion: 2, output: ['first', 'retried'] })
  })

  test("between a claim and the reading of the step's parents gives no handler another step's config", async () => {
    const box = await sandbox(variant)
    const web = await box.engine()
    const nested = (...names) =>
      flow([
        {
          type: 'loop',
          name: 'once',
          until: 'true',
          steps: names.map((name) => work(name, { config: { name } })),
        },
      ])
    await web.upsertWorkflow(nested('charge'))
    const id = await start(web)
    await web.upsertWorkflow(nested('refund', 'charge'))
    await web.upgradeRuns({ workflow: 'flow' })

    let upgrade: Promise<unknown> | undefined
    const worker = await engineBetweenReads(box, () => {
      upgrade = web.upgradeRuns({ workflow: 'flow' }, { toVersion: 1 })
      return upgrade
    })
    const configs = []
    worker.registerAction('work', (ctx) => ok(configs.push(ctx.config)))
    await worker.start()
    expect(await ended(web, id)).toMatchObject({ status: 'completed', definitionVersion: 1 })
    expect(await upgrade).toEqual({ upgraded: 1, refused: [] })
    expect(configs).toEqual([{ name: 'charge' }])
  })
})

test("HTTP and the client upgrade only the caller's runs, and refuse a filter that asks about masked values", async () => {
  const { engine, handler, problem } = await rig()
  const broken = { type: 'condition', name: 'check', expression: 'trigger.payload.typo' }
  await engine.upsertWorkflow(flow([broken, WAIT], { tenantId: '*' }))
  for (const tenantId of ['acme', 'acme', 'acme', 'globex']) await engine.emit(signal({ tenantId }))
  await engine.upsertWorkflow(
    flow([{ ...broken, name: 'test', expression: 'true' }, WAIT], { tenantId: '*' }),
  )
  const client = createClient({
    baseUrl: ORIGIN,
    token: 'operator:acme',
    fetch: (url, init) => handler(new Request(url, init)),
  })
  const ids = (await client.listRuns()).items.map(({ id }) => id).sort()
  const filter = { workflow: 'flow' }
  expect(await client.upgradeRuns(filter, { dryRun: true })).toMatchObject({
    upgraded: 0,
    refused: [{ count: 3, runIds: ids }],
  })
  expect(await client.retryRuns(filter, { version: 'latest' })).toMatchObject({
    count: 0,
    refused: [{ count: 3 }],
  })
  const renaming = { toVersion: 2, rename: { check: 'test' } }
  expect(await client.upgradeRuns({ ...filter, ids: [ids[0]] }, renaming)).toEqual({
    upgraded: 1,
    refused: [],
  })
  await engine.upsertWorkflow(flow([{ ...broken, expression: 'true' }, WAIT], { tenantId: '*' }))
  expect(await client.retryRun(ids[1], { version: 'latest' })).toMatchObject({
    status: 'waiting',
    definitionVersion: 3,
  })
  expect(await client.retryRuns({ definitionVersion: 1 }, { version: 'latest' })).toEqual({ count: 1 })
  expect((await engine.listRuns({ tenantId: 'globex' })).items).toMatchObject([
    { status: 'failed', definitionVersion: 1 },
  ])

  const route = 'POST /api/runs/upgrade'
  await problem(400, 'INVALID_OPTIONS', route, { body: { filter: { tenantId: 'acme' } } })
  await problem(400, 'INVALID_OPTIONS', route, { body: { filter, rename: { check: 7 } } })
  const masking = apiOf(engine, { redact: ['error.message', 'payload.card'] })
  for (const line of [route, 'POST /api/runs/resume'])
    for (const guess of [{ errorMessage: 'typo' }, { payload: { card: '4242' } }])
      await masking.problem(403, 'FORBIDDEN', line, { body: { filter: { ...filter, ...guess } } })
})

test('the command shows what it would upgrade, fails if a run is refused, and retries on the latest version', async () => {
  const { cli, engine } = await connected()
  const check = (expression) => ({ type: 'condition', name: 'check', expression })
  await engine.upsertWorkflow(flow([check('trigger.payload.isFine'), WAIT]))
  const failed = await start(engine)
  const waiting = (await engine.startRun('flow', { tenantId: 'acme', payload: { isFine: true } })).id
  await engine.upsertWorkflow(flow([check('true'), { ...WAIT, name: 'review' }]))
  const [dry, unnamed, unasked] = await Promise.all([
    cli.ok('runs upgrade --workflow flow --dry-run'),
    cli.fails(2, 'runs upgrade --tenant acme'),
    cli.fails(2, 'runs upgrade --workflow flow'),
  ])
  expect(dry).toMatch(new RegExp(`1 run can be upgraded.\n1 run refused: .*"approval".*\n +${waiting}`))
  expect([unnamed, unasked]).toEqual([
    expect.stringContaining('--workflow'),
    expect.stringContaining('--yes'),
  ])
  const [partial, retried] = await Promise.all([
    cli.fails(1, 'runs upgrade --workflow flow --status waiting --yes --ids', waiting),
    cli.json('runs retry --latest', failed),
  ])
  expect(partial).toContain('1 run could not be upgraded')
  expect(retried).toMatchObject({ status: 'waiting', definitionVersion: 2 })
  expect(await cli.json('runs upgrade --workflow flow --rename approval=review --yes')).toEqual({
    upgraded: 1,
    refused: [],
  })
})

test('runs that a fault has paused are counted, explained and resumed from outside', async () => {
  const { cli, engine } = await connected()
  const release = (body) => engine.deploy(defineFunction('fn', undefined, body))
  const good = ({ step }) => step.wait('go')
  await release(good)
  await engine.start()
  const ids = [await start(engine, 'fn'), await start(engine, 'fn')]
  for (const id of ids) await untilRun(engine, id, 'waiting')
  await release(() => fail('secret typo'))
  for (const id of ids) await engine.resolveWait(id, 'go')
  for (const id of ids) await untilRun(engine, id, 'paused')
  const { call, handler } = apiOf(engine, { redact: ['error.message'] })
  expect((await call('/metrics')).text).toContain('\nmillrace_runs_paused_by_fault 2\n')
  for (const path of ['', `/${ids[0]}`, `/${ids[0]}/timeline`, `/${ids[0]}/steps`])
    expect((await call(`/api/runs${path}`)).text).not.toContain('secret')
  const confined = await apiOf(engine).json(`/api/runs/${ids[0]}`, { as: 'viewer:acme' })
  expect(confined.pauseReason.details).toEqual({ name: 'Error' })
  const [stats, listed, shown] = await Promise.all(
    ['stats', 'runs list --status paused', `runs show ${ids[0]}`].map((words) => cli.ok(words)),
  )
  expect(stats).toContain('has paused 2 runs')
  expect(listed).toContain('secret typo')
  expect(shown).toMatch(/Paused by +HANDLER_FAILED.*secret typo.*upgrade-live\.test/s)

  await release(good)
  const client = createClient({
    baseUrl: ORIGIN,
    token: 'operator:acme',
    fetch: (url, init) => handler(new Request(url, init)),
  })
  expect(await client.resumeRuns({ ids: [ids[0]] })).toEqual({ count: 1 })
  expect(await cli.json('runs resume --workflow fn --yes')).toEqual({ count: 1 })
  for (const id of ids) expect((await ended(engine, id)).status).toBe('completed')
})

test.skipIf(lacksRelease())(
  'beside a worker of 0.1.0, a run moves only if that worker can go on with it',
  { timeout: 120_000 },
  async () => {
    const box = await sandbox()
    const old = await releasedEngine(box)
    await old.migrate()
    await old.evaluate((engine) =>
      engine.registerAction('work', (ctx) => ({ success: true, data: ctx.step.name })),
    )
    await old.upsertWorkflow(flow([work('mail'), WAIT, work('old')]))
    await old.start()
    const ids = [await start(old), await start(old)]
    for (const id of ids) await untilRun(old, id, 'waiting')
    const engine = await box.engine()
    await engine.upsertWorkflow(flow([work('mail'), WAIT, work('new')]))
    expect(await engine.upgradeRuns({ workflow: 'flow' })).toEqual({ upgraded: 2, refused: [] })
    await old.resolveWait(ids[0], 'approval')
    expect((await ended(engine, ids[0])).context).toMatchObject({ mail: 'mail', new: 'new' })

    await engine.upsertWorkflow(flow([work('added'), work('mail'), WAIT, work('newer')]))
    await expect(engine.upgradeRuns({ workflow: 'flow' })).rejects.toMatchObject({ code: 'INVALID_STATE' })
    await old.stop()
    expect(await engine.upgradeRuns({ workflow: 'flow' })).toEqual({ upgraded: 1, refused: [] })
    engine.registerAction('work', (ctx) => ok(ctx.step.name))
    await engine.start()
    await engine.resolveWait(ids[1], 'approval')
    expect(Object.keys((await ended(engine, ids[1])).context).sort()).toEqual(['approval', 'mail', 'newer'])
  },
)
