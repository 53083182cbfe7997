import { defineTrigger, defineWorkflow } from 'millrace'
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import {
  action,
  capturedLog,
  ended,
  fail,
  finish,
  ok,
  refused,
  sandbox,
  signal,
  stepsOf,
  until,
} from '../support/index.js'
import { lacksRelease, releasedEngine } from '../support/released.js'

const bill = (plan, options = {}) => defineWorkflow('bill').action('charge', () => plan, options)
const ACME = { tenantId: 'acme' }

const start = async (engine, tenantId, key = 'bill') => (await engine.startRun(key, { tenantId })).id
const contextOf = async (engine, tenantId, key?) =>
  (await ended(engine, await start(engine, tenantId, key))).context
const planOf = async (engine, runId) => (await ended(engine, runId)).context.charge
const untilHeldBy = (engine, runId, cause) =>
  until(async () => (await stepsOf(engine, runId)).charge?.heldBy === cause)

/** Stores what 0.1.0 stored for a deployment, which is also what a program stores that calls `compile()`. */
const storeCompiled = (engine, workflow, tenantId) =>
  engine.upsertWorkflow({ ...workflow.compile().definition, tenantId })

describe('a workflow that is deployed for a tenant', () => {
  test.each([
    ['*', 'acme', 'globex'],
    ['globex', 'acme', '*'],
  ])('has its own actions, conditions and compensations: %s, %s, %s', async (...tenants) => {
    const engine = await (await sandbox()).engine()
    const calls = []
    for (const tenantId of tenants) {
      const workflow = defineWorkflow('bill')
        .action('charge', (ctx) => void calls.push(`charge ${tenantId} ${ctx.tx !== undefined}`), {
          transactional: tenantId === 'acme',
          compensate: () => void calls.push(`refund ${tenantId}`),
        })
        .condition('checked', () => calls.push(`check ${tenantId}`) > 0)
        .action('ship', () => fail())
      await engine.deploy(workflow, { tenantId })
    }
    await engine.start()
    for (const [tenantId, owner] of Object.entries({ acme: 'acme', globex: 'globex', initech: '*' })) {
      await contextOf(engine, tenantId)
      expect(calls.splice(0)).toEqual([
        `charge ${owner} ${owner === 'acme'}`,
        `check ${owner}`,
        `refund ${owner}`,
      ])
    }
  })

  test('has its own limits, also in runs that name the plain handler', async () => {
    const engine = await (await sandbox()).engine()
    const vip = bill('vip', { rateLimit: { limit: 1, windowMs: '1h' } })
    await storeCompiled(engine, vip, 'acme')
    const earlier = await start(engine, 'acme')
    await engine.deploy(vip, ACME)
    await engine.deploy(bill('standard'))
    await engine.start()
    expect(await planOf(engine, earlier)).toBe('vip')
    await untilHeldBy(engine, await start(engine, 'acme'), 'rateLimit')
    for (const _ of [1, 2]) expect(await contextOf(engine, 'globex')).toEqual({ charge: 'standard' })
  })

  test('keeps apart names that read alike, and takes the longest', async () => {
    const engine = await (await sandbox()).engine()
    const long = 'x'.repeat(120)
    const cases = [
      ['a', 'b/c', 'd'],
      ['a', 'b', 'c/d'],
      ['a/b', 'c', 'd'],
      [`${'𝒯'.repeat(254)}1`, long, long],
      [`${'𝒯'.repeat(254)}2`, long, long],
    ]
    for (const [n, [tenantId, key, step]] of cases.entries()) {
      const workflow = defineWorkflow(key)
        .action(`${step}1`, () => n)
        .action(`${step}2`, () => n + 10)
      await engine.deploy(workflow, { tenantId })
    }
    await engine.start()
    for (const [n, [tenantId, key, step]] of cases.entries())
      expect(await contextOf(engine, tenantId, key)).toEqual({ [`${step}1`]: n, [`${step}2`]: n + 10 })
  })

  test('waits for a worker that deployed it, as the shared one does', async () => {
    const box = await sandbox()
    const [shared, own] = [await box.engine(), await box.engine()]
    await storeCompiled(own, bill('vip'), 'acme')
    const earlier = await start(own, 'acme')
    await own.deploy(bill('vip'), ACME)
    await shared.deploy(bill('standard'))
    await shared.start()
    const later = await start(own, 'acme')
    for (const id of [earlier, later]) await untilHeldBy(own, id, 'handler')
    await shared.stop()

    await own.start()
    for (const id of [earlier, later]) expect(await planOf(own, id)).toBe('vip')
    const other = await start(own, 'globex')
    await untilHeldBy(own, other, 'handler')
    await until(async () => !(await own.getStats()).workers[0].handlers.includes('action:bill/charge'))
    const next = await box.engine()
    await next.deploy(bill('standard'))
    await next.start()
    expect(await planOf(own, other)).toBe('standard')
  })

  test('lends its handlers to other workflows by their plain names', async () => {
    const engine = await (await sandbox()).engine()
    await engine.deploy(bill('vip'), ACME)
    expect((await finish(engine, [action('a', { handler: 'bill/charge' })])).context).toEqual({ a: 'vip' })
  })

  test('runs on a worker that registered what compile() gave', async () => {
    const box = await sandbox()
    const [web, worker] = [await box.engine(), await box.engine()]
    await web.deploy(bill('vip'), ACME)
    for (const { name, handler } of bill('vip').compile().actions) worker.registerAction(name, handler)
    await worker.start()
    expect(await contextOf(web, 'acme')).toEqual({ charge: 'vip' })
  })

  test('warns of a handler that is gone, until it is registered by hand', async () => {
    const box = await sandbox()
    const first = await box.engine()
    await first.deploy(bill('vip'), ACME)
    const id = await start(first, 'acme')
    const { lines, logger } = capturedLog()
    const engine = await box.engine({ logger })
    const renamed = defineWorkflow('bill').action('pay', () => 'vip')
    await engine.deploy(renamed, ACME)
    engine.registerAction('bill/charge', () => ok('kept'))
    await engine.deploy(renamed, ACME)
    expect(lines.map((line) => JSON.parse(line))).toMatchObject([
      { handlers: ['bill/charge'] },
      { count: 1, added: ['pay'], removed: ['charge'] },
    ])
    await engine.start()
    expect(await planOf(engine, id)).toBe('kept')
  })
})

test("a tenant's copy of a shared definition runs the shared handlers", async () => {
  const engine = await (await sandbox()).engine()
  await engine.deploy(bill('standard'))
  await engine.deploy(bill('vip'), ACME)
  await storeCompiled(engine, bill('unused'), 'globex')
  await engine.start()
  expect(await contextOf(engine, 'globex')).toEqual({ charge: 'standard' })
})

test('a deploy that cannot be stored changes no handler and no schema', async () => {
  const box = await sandbox()
  const engine = await box.engine()
  await engine.deploy(bill('standard'))
  await box.pool.query(`create function refuse() returns trigger language plpgsql as $$ begin raise 'no'; end $$;
    create trigger refuse before insert on millrace_workflow_versions execute function refuse()`)
  const trigger = defineTrigger('order.placed', {
    source: 'test',
    payloadSchema: z.object({ id: z.string() }),
  })
  const next = defineWorkflow('bill', trigger)
    .action('charge', () => 'next')
    .action('mail', () => {})
  await expect(engine.deploy(next)).rejects.toThrow()
  await box.pool.query('drop function refuse cascade')
  engine.registerAction('bill/mail', () => {})
  await engine.emit(signal())
  await engine.start()
  expect(await contextOf(engine, 'acme')).toEqual({ charge: 'standard' })
})

test('of two shared workflows whose handler names collide, only the first is stored', async () => {
  const engine = await (await sandbox()).engine()
  await Promise.all([
    engine.deploy(defineWorkflow('a/b').action('c', () => 1)),
    refused('INVALID_OPTIONS', engine.deploy(defineWorkflow('a').action('b/c', () => 2))),
  ])
  expect((await engine.listWorkflows()).items.map(({ key }) => key)).toEqual(['a/b'])
})

describe("a deployed trigger's schema", () => {
  const needing = (field) => ({ source: 'test', payloadSchema: z.object({ [field]: z.number() }) })
  const on = (registration, key = 'bill', type = 'order.placed') =>
    defineWorkflow(key, defineTrigger(type, registration)).action('charge', () => {})

  /** The fields that are enough for a payload, each by itself. */
  async function accepted(engine, tenantId = 'acme') {
    const emit = (field) => engine.emit(signal({ tenantId, payload: { [field]: 1 } }))
    const results = await Promise.allSettled([...'abc'].map(emit))
    return [...'abc'].filter((_, n) => results[n].status === 'fulfilled').join('')
  }

  test('is replaced or removed when its workflow is deployed again', async () => {
    const engine = await (await sandbox()).engine()
    for (const [workflow, fields] of [
      [on(needing('a')), 'a'],
      [on(needing('b')), 'b'],
      [on({ source: 'test' }), 'abc'],
      [on(needing('c')), 'c'],
      [on(needing('c'), 'bill', 'order.paid'), 'abc'],
      [on(needing('a')), 'a'],
      [bill('standard'), 'abc'],
    ]) {
      await engine.deploy(workflow)
      expect(await accepted(engine)).toBe(fields)
    }
  })

  test("applies only to its tenant, and replaces neither another workflow's nor one registered by hand", async () => {
    const box = await sandbox()
    const engine = await box.engine()
    await engine.deploy(on(needing('b')), ACME)
    expect([await accepted(engine), await accepted(engine, 'globex')]).toEqual(['b', 'abc'])
    await engine.deploy(on(needing('a')))
    await engine.deploy(on(needing('c'), 'audit'))
    await engine.deploy(on(needing('a')))
    expect([await accepted(engine), await accepted(engine, 'globex')]).toEqual(['b', 'a'])

    const other = await box.engine()
    other.registerTrigger('order.placed', needing('c'))
    await other.deploy(on(needing('a')))
    await other.deploy(on(needing('b')), ACME)
    expect(await accepted(other)).toBe('c')
  })
})

describe.skipIf(lacksRelease())('deployments beside 0.1.0', () => {
  const deployOld = (old, plan, tenantId) =>
    old.evaluate(
      (engine, plan, tenantId) =>
        engine.deploy(
          globalThis.millrace.defineWorkflow('bill').action('charge', () => plan),
          { tenantId },
        ),
      plan,
      tenantId,
    )

  test("give the runs that it stored their own handlers, and keep a tenant's new runs from its workers", async () => {
    const box = await sandbox()
    const old = await releasedEngine(box)
    await old.migrate()
    await deployOld(old, 'vip', 'acme')
    await deployOld(old, 'standard', '*')
    const stored = [await start(old, 'acme'), await start(old, 'globex')]

    const engine = box.unmigrated()
    await engine.migrate()
    await engine.deploy(bill('vip'), ACME)
    expect((await engine.deploy(bill('standard'))).version).toBe(1)
    await engine.start()
    expect(await Promise.all(stored.map((id) => planOf(engine, id)))).toEqual(['vip', 'standard'])

    await engine.stop()
    await old.start()
    const id = await start(old, 'acme')
    await untilHeldBy(old, id, 'handler')
    expect(await contextOf(old, 'globex')).toEqual({ charge: 'standard' })
    const next = box.unmigrated()
    await next.deploy(bill('vip'), ACME)
    await next.start()
    expect(await planOf(next, id)).toBe('vip')
  })
})
