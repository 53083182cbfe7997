import { ALL_TENANTS, defineTrigger, defineWorkflow, validateWorkflow } from 'millrace'
import { createTestEngine } from 'millrace/testing'
import { describe, expect, onTestFinished, test } from 'vitest'
import {
  action,
  capturedLog,
  databaseUrl,
  fail,
  pathsOf,
  refused,
  sandbox,
  signal,
  until,
} from '../support/index.js'
import {
  allRuns,
  fleet,
  forAll,
  heldAction,
  numbered,
  peaks,
  tally,
  untilCount,
  untilHeld,
} from './observe.js'

async function testEngine() {
  const kit = await createTestEngine({ db: databaseUrl, logger: capturedLog().logger })
  onTestFinished(() => kit.close())
  return kit
}

/** Saves a shared workflow for each action, which signals with the action's name start. */
async function workflowsFor(engine, ...names: string[]) {
  for (const name of names) await engine.createWorkflow(forAll([action(name)], { triggerType: name }))
}

const ofBoth = (count: number, fields = {}) =>
  ['read', 'write'].flatMap((type) => numbered(count, { type, ...fields }))

describe('a named limit', () => {
  test("has one count for all of its handlers, which a tenant's quota replaces", async () => {
    const { engine, clock, drain } = await testEngine()
    const calls = []
    const note = ({ tenantId }) => void calls.push({ tenantId })
    const rateLimit = { name: 'crm', limit: 3, windowMs: '10s' }
    for (const name of ['read', 'write']) engine.registerAction(name, note, { rateLimit })
    // An unnamed limit is apart, even on a handler with the same name as the shared one.
    engine.registerAction('crm', note, { rateLimit: { limit: 1, windowMs: '10s' } })
    await workflowsFor(engine, 'read', 'write', 'crm')
    await engine.setTenantLimits('large', { quotas: { crm: 5 } })
    await engine.setTenantLimits('small', { quotas: { crm: 1, other: 9 } })
    for (const tenantId of ['acme', 'large', 'small']) await engine.emitMany(ofBoth(6, { tenantId }))
    await engine.emitMany(numbered(2, { type: 'crm' }))
    await drain()
    expect(tally(calls.splice(0))).toEqual({ acme: 3 + 1, large: 5, small: 1 })

    await engine.setTenantLimits('large', { quotas: { crm: null } })
    await engine.setTenantLimits('small', { quotas: null })
    await drain()
    expect(tally(calls.splice(0))).toEqual({ small: 2 })
    await engine.setTenantLimits(ALL_TENANTS, { quotas: { crm: 2 } })
    await clock.advance('10s')
    expect(tally(calls)).toEqual({ acme: 2 + 1, large: 2, small: 2 })
  })

  test('as a breaker opens for all of its handlers, and as a global limit takes no quota', async () => {
    const { engine, clock, drain } = await testEngine()
    const breaker = { name: 'crm', failures: 2, resetMs: '1m' }
    engine.registerAction('read', () => fail(), { breaker })
    engine.registerAction('write', () => {}, { breaker })
    engine.registerAction('send', () => {}, {
      rateLimit: { name: 'crm', limit: 1, windowMs: '1h', scope: 'global' },
    })
    await workflowsFor(engine, 'read', 'write', 'send')
    await engine.setTenantLimits('acme', { quotas: { crm: 10 } })
    await engine.emitMany([...numbered(2, { type: 'read' }), ...numbered(2, { type: 'send' })])
    await drain()
    await engine.emit(signal({ type: 'write' }))
    await drain()
    const completed = async (triggerType) =>
      (await allRuns(engine, { triggerType, status: 'completed' })).length
    expect([await completed('write'), await completed('send')]).toEqual([0, 1])
    await clock.advance('1m')
    expect(await completed('write')).toBe(1)
  })

  test('lets held steps go as soon as another process raises their quota', async () => {
    const box = await sandbox()
    const [engine, web] = [await box.engine(), await box.engine()]
    for (const name of ['read', 'write'])
      engine.registerAction(name, () => {}, { rateLimit: { name: 'crm', limit: 1, windowMs: '1h' } })
    await workflowsFor(web, 'read', 'write')
    await web.emitMany(ofBoth(3))
    await engine.start()
    await untilHeld(web, 'rateLimit', 5)
    const awake = "select from millrace_lanes where wake_at < now() + interval '1 minute'"
    await until(async () => (await box.pool.query(awake)).rowCount === 0)
    expect(await web.setTenantLimits('acme', { quotas: { crm: 4 } })).toEqual({
      weight: 1,
      quotas: { crm: 4 },
    })
    await untilCount(web, 'completed', 4)
    await untilHeld(web, 'rateLimit', 2)
  })

  test('gives a handler its turn while another has a long line', async () => {
    const engine = await (await sandbox()).engine()
    const concurrency = { name: 'crm', limit: 1 }
    const read = heldAction(engine, { concurrency }, 'read')
    const readsBefore: number[] = []
    engine.registerAction('write', () => void readsBefore.push(read.calls.length), { concurrency })
    await workflowsFor(engine, 'read', 'write')
    await engine.start()
    await engine.emit(signal({ type: 'read' }))
    await read.started(1)
    await engine.emitMany([signal({ type: 'write' }), ...numbered(30, { type: 'read' })])
    await untilHeld(engine, 'concurrency', 31)
    read.release()
    await untilCount(engine, 'completed', 32)
    expect(readsBefore[0]).toBeLessThan(10)
  })

  test('is refused with other numbers, and the handler is then not registered', async () => {
    const engine = await (await sandbox()).engine()
    const rateLimit = { name: 'crm', limit: 100, windowMs: '10s' }
    const register = (name, options) => engine.registerAction(name, () => {}, options)
    register('read', { rateLimit, breaker: { name: 'crm', failures: 5, resetMs: '1m' } })
    const faults = {
      'rateLimit.limit': { rateLimit: { ...rateLimit, limit: 50 } },
      'rateLimit.windowMs': { rateLimit: { ...rateLimit, windowMs: '1m' } },
      'rateLimit.scope': { rateLimit: { ...rateLimit, scope: 'global' } },
      'rateLimit.name': { rateLimit: { ...rateLimit, name: '' } },
      'breaker.failures': { breaker: { name: 'crm', failures: 1, resetMs: '1m' } },
    }
    for (const [path, options] of Object.entries(faults))
      expect(pathsOf(await refused('INVALID_OPTIONS', () => register('write', options)))).toEqual([path])
    register('write', {
      rateLimit: { ...rateLimit, windowMs: 10_000 },
      concurrency: { name: 'crm', limit: 2 },
    })

    const due = defineTrigger('due', { source: 'app' })
    const built = (name, limit) =>
      defineWorkflow('sync', due).action('push', () => {}, { rateLimit: { ...rateLimit, name, limit } })
    await refused('INVALID_OPTIONS', engine.deploy(built('crm', 1)))
    expect((await engine.listWorkflows()).items).toEqual([])
    // A deployment may change a limit that only it uses.
    for (const limit of [1, 2]) await engine.deploy(built('mail', limit))
    await refused('INVALID_OPTIONS', () =>
      register('mail', { rateLimit: { ...rateLimit, name: 'mail', limit: 1 } }),
    )
  })
})

test("a tenant's quotas are merged by name over the defaults, and a bad one changes nothing", async () => {
  const engine = await (await sandbox()).engine()
  await engine.setTenantLimits(ALL_TENANTS, { quotas: { crm: 1, mail: 2 } })
  await engine.setTenantLimits('acme', { quotas: JSON.parse('{"crm": 3, "__proto__": 4}') })
  await engine.setTenantLimits('acme', { weight: 2, quotas: { sms: 5 } })
  for (const [path, quotas] of [
    ['quotas', 5],
    ['quotas.crm', { sms: 6, crm: 0 }],
    ['quotas.crm', { crm: '9' }],
  ])
    expect(
      pathsOf(await refused('INVALID_OPTIONS', engine.setTenantLimits('acme', { weight: 9, quotas }))),
    ).toEqual([path])
  const { weight, quotas } = await engine.getTenantLimits('acme')
  expect([weight, Object.entries(quotas)]).toEqual([
    2,
    [
      ['__proto__', 4],
      ['crm', 3],
      ['mail', 2],
      ['sms', 5],
    ],
  ])
})

test('quotas and global limits are refused while a worker of 0.1.0 is up', async () => {
  const box = await sandbox()
  const engine = await box.engine()
  await engine.start()
  // The row of such a worker has no protocol.
  await box.pool.query('update millrace_workers set protocol = null, version = null')
  await refused('INVALID_STATE', engine.setTenantLimits('acme', { weight: 2, quotas: { crm: 5 } }))
  await refused(
    'INVALID_STATE',
    engine.createWorkflow(forAll(undefined, { concurrency: { limit: 1, scope: 'global' } })),
  )
  expect(await engine.setTenantLimits('acme', { quotas: null })).toEqual({ weight: 1 })
})

describe("a workflow's global limit", () => {
  const tenants = ['a', 'b', 'c']
  const emitForAll = (engine, type: string) =>
    Promise.all(tenants.map((tenantId) => engine.emit(signal({ tenantId, type }))))
  const WAIT = [{ type: 'wait', name: 'open' }]

  test('as a throttle counts all tenants together, beside a debounce for each', async () => {
    const { engine, clock, drain } = await testEngine()
    engine.registerAction('work', () => {})
    const throttle = { limit: 1, windowMs: '1h', scope: 'global' }
    await engine.createWorkflow(
      forAll(undefined, { key: 'page', triggerType: 'page', throttle: { ...throttle, onLimit: 'skip' } }),
    )
    await engine.createWorkflow(
      forAll(undefined, { triggerType: 'index', throttle, debounce: { windowMs: '1m' } }),
    )
    const completed = async (triggerType) =>
      tally(await allRuns(engine, { triggerType, status: 'completed' }))
    for (const type of ['page', 'index', 'index']) await emitForAll(engine, type)
    await refused('LIMIT_EXCEEDED', engine.startRun('page', { tenantId: 'd' }))
    await drain()
    expect(Object.values(await completed('page'))).toEqual([1])
    await clock.advance('1h')
    expect(Object.values(await completed('index'))).toEqual([1])
    await engine.startRun('page', { tenantId: 'd' })
    await clock.advance('3h')
    expect(await completed('index')).toEqual({ a: 1, b: 1, c: 1 })
  })

  test("as a concurrency hands one tenant's place to the next, also across a change of scope", async () => {
    const box = await sandbox()
    const engine = await box.engine()
    const { id } = await engine.createWorkflow(
      forAll(WAIT, { key: 'import', concurrency: { limit: 1, scope: 'global' } }),
    )
    const start = (tenantId) => engine.startRun('import', { tenantId })
    const [a, b, c] = [await start('a'), await start('b'), await start('c')]
    expect([a, b, c].map(({ status }) => status)).toEqual(['waiting', 'pending', 'pending'])
    const untilWaiting = (run) => until(async () => (await engine.getRun(run.id)).status === 'waiting')
    await engine.cancelRun(a.id)
    // A process of 0.1.0 stores a run's ending under the run's own tenant.
    await box.pool.query("update millrace_tickets set tenant_id = 'a' where stage = 'ended'")
    await engine.start()
    await untilWaiting(b)
    await engine.updateWorkflow(id, { concurrency: { limit: 1 } })
    expect((await start('d')).status).toBe('waiting')
    expect((await engine.getRun(c.id)).status).toBe('pending')
    await engine.resolveWait(b.id, 'open')
    await untilWaiting(c)
  })

  test("is refused on one tenant's own workflow", () => {
    const concurrency = { limit: 1, scope: 'global' }
    const pathsIn = (fields) => validateWorkflow(forAll(WAIT, fields)).issues.map(({ path }) => path)
    expect(pathsIn({ concurrency })).toEqual([])
    expect(pathsIn({ concurrency, tenantId: 'acme' })).toEqual(['concurrency.scope'])
    expect(pathsIn({ throttle: { limit: 1, windowMs: '1h', scope: 'all' } })).toEqual(['throttle.scope'])
  })
})

test('worker processes keep to shared limits, and a killed one gives its places back', {
  timeout: 120_000,
}, async () => {
  const box = await sandbox({ leaseMs: 2000 })
  const web = await box.engine()
  const concurrency = { name: 'crm', limit: 2 }
  const workers = await fleet(box, { read: { concurrency }, write: { concurrency }, plain: {} })
  await workflowsFor(web, 'read', 'write')
  await web.createWorkflow(
    forAll([action('plain')], { triggerType: 'plain', concurrency: { limit: 2, scope: 'global' } }),
  )
  await web.setTenantLimits('large', { quotas: { crm: 3 } })
  const signals = [
    ...ofBoth(6),
    ...ofBoth(6, { tenantId: 'large' }),
    ...['a', 'b', 'c'].flatMap((tenantId) => numbered(3, { type: 'plain', tenantId })),
  ]
  await Promise.all(signals.map((each) => web.emit(each)))
  await workers.started(2 + 3 + 2)
  const groupOf = ({ step, tenantId }) => (step === 'plain' ? step : tenantId)
  const limits = { acme: 2, large: 3, plain: 2 }
  expect(peaks(workers.events(), groupOf)).toEqual(limits)

  const { worker: victim } = workers.starts().find(({ tenantId }) => tenantId === 'large')
  await victim.kill()
  const survivors = () => workers.events().filter(({ worker }) => worker !== victim)
  await until(() => survivors().length >= 2 + 3 + 2, 60_000)
  workers.release()
  await untilCount(web, 'completed', signals.length)
  expect(peaks(survivors(), groupOf)).toEqual(limits)
})
