import { defineJob, defineWorkflow } from 'millrace'
import { createClient } from 'millrace/client'
import { expect, onTestFinished, test } from 'vitest'
import { apiOf, ORIGIN } from '../http/rig.js'
import { aborted, ended, fail, pathsOf, refused, sandbox, until, untilStep } from '../support/index.js'

const tenantId = 'acme'
const LIVE = ['pending', 'running', 'waiting', 'paused']
const KEEP = { uniqueKey: 'k' }
const REPLACE = { uniqueKey: 'k', onDuplicate: 'replace' }
const held = defineWorkflow('held').wait('approval')

async function setUp(options = {}) {
  const box = await sandbox(options)
  const engine = await box.engine()
  await engine.deploy(held)
  const ids = async (filter = {}) =>
    (await engine.listRuns({ ...filter, limit: 1000 })).items.map(({ id }) => id)
  const signals = async () => (await engine.listTriggers({ limit: 1000 })).items.length
  const begin = async (statement = 'begin') => {
    const client = await box.pool.connect()
    onTestFinished(() => client.release(true))
    await client.query(statement)
    return client
  }
  const untilBlocked = (blocker) =>
    until(async () => {
      const query = 'select from pg_stat_activity where $1 = any(pg_blocking_pids(pid))'
      return (await box.pool.query(query, [blocker.processID])).rowCount > 0
    })
  const start = (settings, input = {}) => engine.startRun(held, { tenantId, ...input }, settings)
  return { box, engine, ids, signals, begin, untilBlocked, start }
}

test('one unfinished run of a workflow and tenant has a key, which is free again once it has ended', async () => {
  const { engine, ids, signals, start } = await setUp()
  const other = defineWorkflow('other').wait('approval')
  await engine.deploy(other)
  const first = await start(KEEP)
  expect(first).toMatchObject({ uniqueKey: 'k', status: 'waiting' })
  await engine.deploy(held.delay('later', 1))
  await engine.pauseRun(first.id)
  expect((await start(KEEP, { payload: { n: 2 } })).id).toBe(first.id)
  expect(await signals()).toBe(1)
  const ofGlobex = await engine.forTenant('globex').startRun(held, {}, KEEP)
  const ofOther = await engine.startRun(other, { tenantId }, KEEP)
  const unkeyed = await start()

  const second = await start(REPLACE, { idempotencyKey: 'once' })
  expect(await engine.getRun(first.id)).toMatchObject({ status: 'canceled', canceledAt: second.createdAt })
  expect((await start(REPLACE, { idempotencyKey: 'once' })).id).toBe(second.id)
  expect(await ids({ uniqueKey: 'k', status: LIVE })).toEqual([second.id, ofOther.id, ofGlobex.id])
  expect(await ids({ workflow: held, tenantId })).toEqual([second.id, unkeyed.id, first.id])
  expect(await ids({ workflow: ofOther.definitionId })).toEqual([ofOther.id])
  expect(await ids({ workflow: 'none' })).toEqual([])

  expect(await engine.cancelRuns({ tenantId, workflow: held, uniqueKey: 'k' })).toEqual({ count: 1 })
  expect(await ids({ status: LIVE })).toEqual([unkeyed.id, ofOther.id, ofGlobex.id])
  expect((await start(KEEP)).id).not.toBe(second.id)

  await engine.deploy(other, { tenantId: 'globex' })
  const own = await engine.startRun(other, { tenantId: 'globex' })
  await engine.deleteWorkflow(own.definitionId)
  expect(await engine.forTenant('initech').cancelRuns({ workflow: other })).toEqual({ count: 0 })
  expect(await engine.cancelRuns({ workflow: 'other' })).toEqual({ count: 2 })
})

test('a bad key, policy or filter is refused with its path', async () => {
  const { engine, start, signals } = await setUp()
  const faults = async (call) => pathsOf(await refused('INVALID_OPTIONS', call))
  for (const uniqueKey of ['', 7, 'x'.repeat(1025), '\0'])
    expect(await faults(start({ uniqueKey }))).toEqual(['uniqueKey'])
  for (const bad of [{ onDuplicate: 'replace' }, { ...KEEP, onDuplicate: 'skip' }])
    expect(await faults(start(bad))).toEqual(['onDuplicate'])
  expect(await faults(engine.emit({ tenantId, source: 's', type: 't' }, KEEP))).toEqual(['uniqueKey'])
  for (const workflow of [undefined, {}, '', 7])
    expect(await faults(engine.cancelRuns({ tenantId, workflow }))).toEqual(['workflow'])
  expect(await faults(engine.cancelRuns({ workflow: held, uniqueKey: undefined }))).toEqual(['uniqueKey'])
  expect(await signals()).toBe(0)
})

test('racing callers, also on clients in no transaction, get one run to keep and leave one after replacing', async () => {
  const { box, engine, ids, signals, begin } = await setUp()
  const other = await box.engine()
  const clients = [await begin('select'), await begin('select'), await begin('select'), ...Array(9)]
  const race = (settings) =>
    Promise.all(
      clients.map((client, n) =>
        (n % 2 ? engine : other).startRun(held, { tenantId }, { ...settings, client }),
      ),
    )
  expect(new Set((await race(KEEP)).map(({ id }) => id)).size).toBe(1)
  expect(await signals()).toBe(1)
  expect(new Set((await race(REPLACE)).map(({ id }) => id)).size).toBe(12)
  expect([(await ids({ status: LIVE })).length, (await ids()).length, await signals()]).toEqual([1, 13, 13])
})

test("a key that a caller's transaction takes or replaces follows its commit or rollback", async () => {
  const { engine, ids, signals, begin, untilBlocked, start } = await setUp()
  const [a, b] = [await begin(), await begin()]
  const first = await start({ ...KEEP, client: a })
  expect((await start({ ...KEEP, client: a })).id).toBe(first.id)
  const waiters = [start({ ...KEEP, client: b }), start(KEEP), start(KEEP), start(KEEP)]
  await untilBlocked(a)
  const unrelated = await start({ uniqueKey: 'free' })
  await a.query('commit')
  expect((await Promise.all(waiters)).map(({ id }) => id)).toEqual(waiters.map(() => first.id))
  await b.query('commit')
  expect(await signals()).toBe(2)

  await a.query('begin')
  await start({ ...REPLACE, client: a })
  await a.query('rollback')
  expect(await ids({ status: LIVE })).toEqual([unrelated.id, first.id])

  await a.query('begin')
  const second = await start({ ...REPLACE, client: a })
  const third = start(REPLACE)
  await a.query('commit')
  expect((await third).id).not.toBe(second.id)
  expect(await ids({ status: LIVE, uniqueKey: 'k' })).toEqual([(await third).id])

  await b.query('begin isolation level repeatable read; select 1')
  await start({ uniqueKey: 'new' })
  await expect(start({ uniqueKey: 'new', client: b })).rejects.toMatchObject({ code: '40001' })
  expect((await engine.listRuns({ uniqueKey: 'new' })).items).toHaveLength(1)
})

test('a replaced run is aborted, cleaned up and out of the way of a limit, and a refused start replaces nothing', async () => {
  const { engine, begin } = await setUp()
  const cleaned = []
  const slow = defineWorkflow('slow', undefined, {
    concurrency: { limit: 1, onLimit: 'skip' },
    throttle: { limit: 3, windowMs: '1h', onLimit: 'skip' },
  })
    .action('work', (ctx) => aborted(ctx.abortSignal))
    .finally((steps) => steps.action('clean', (ctx) => void cleaned.push(ctx.run.id)))
  await engine.deploy(slow)
  await engine.start()
  const replace = async (client?) => {
    const { id } = await engine.startRun(slow, { tenantId }, { ...REPLACE, client })
    await client?.query('commit')
    await untilStep(engine, id, 'work', 'running')
    return id
  }
  const [first, second, third] = [await replace(), await replace(), await replace(await begin())]
  await refused('LIMIT_EXCEEDED', replace)
  await until(() => cleaned.length === 2)
  expect(cleaned.sort()).toEqual([first, second])
  expect((await engine.getRun(third)).status).toBe('running')
})

test('a run whose key another holds is not retried, also when that one has yet to commit', async () => {
  const { engine, ids, begin, untilBlocked } = await setUp()
  const job = defineJob('job', () => fail())
  await engine.deploy(job)
  await engine.start()
  const failed = []
  for (const _ of [1, 2])
    failed.push((await ended(engine, (await engine.startRun(job, { tenantId }, KEEP)).id)).id)
  await engine.pauseTenant(tenantId)
  const client = await begin()
  const holder = await engine.startRun(job, { tenantId }, { ...KEEP, client })
  const retrying = refused('INVALID_STATE', engine.retryRun(failed[0]))
  await untilBlocked(client)
  await client.query('commit')
  expect((await retrying).message).toContain(holder.id)
  await refused('INVALID_STATE', engine.retryRun(failed[0], { fromStep: 'job' }))
  expect(await engine.retryRuns({ workflow: job })).toEqual({ count: 0 })

  await engine.cancelRun(holder.id)
  expect(await engine.retryRuns({ workflow: job, uniqueKey: 'k' })).toEqual({ count: 1 })
  expect(await ids({ status: LIVE })).toEqual([failed[0]])
  expect((await engine.startRun(job, { tenantId }, KEEP)).id).toBe(failed[0])
})

test('processes that are killed while they replace and run a job leave its key with one run, which ends', async () => {
  const { box, engine, ids, signals } = await setUp({ leaseMs: 1000 })
  const workers = [1, 2].map(() => box.spawn(new URL('programs/keyed-starter.js', import.meta.url)))
  await until(async () => (await engine.getStats()).workers.length === 2 && (await ids()).length >= 10)
  await Promise.all(workers.map((worker) => worker.kill()))
  const sync = defineJob('sync', () => 'done')
  await engine.deploy(sync)
  await engine.start()
  const [completed] = await until(async () => {
    const { items } = await engine.listRuns({ status: 'completed' })
    return items.length > 0 && items
  })
  const canceled = await ids({ status: 'canceled' })
  expect((await ids()).filter((id) => !canceled.includes(id))).toEqual([completed.id])
  expect(await signals()).toBe(canceled.length + 1)
  expect(await engine.getResult(await engine.startRun(sync, { tenantId }, KEEP))).toBe('done')
})

test('the client starts, finds and cancels by key, and a key can be redacted', async () => {
  const { engine } = await setUp()
  const clientOf = (options) => {
    const { handler } = apiOf(engine, options)
    return createClient({
      baseUrl: ORIGIN,
      token: 'operator:acme',
      fetch: (url, init) => handler(new Request(url, init)),
    })
  }
  const client = clientOf({})
  const expiresAt = new Date(Date.now() + 3_600_000)
  const first = await client.startRun(held, {}, { ...KEEP, expiresAt })
  expect(first).toMatchObject({ ...KEEP, expiresAt: expiresAt.toJSON() })
  expect((await client.startRun(held, {}, KEEP)).id).toBe(first.id)
  const second = await client.startRun(held, {}, REPLACE)
  await client.startRun(held)
  const filter = { workflow: held, ...KEEP }
  expect((await client.listRuns(filter)).items.map(({ id }) => id)).toEqual([second.id, first.id])
  expect((await client.countRuns({ workflow: 'held' })).count).toBe(3)
  expect(await client.cancelRuns(filter)).toEqual({ count: 1 })

  const masked = clientOf({ redact: ['uniqueKey'] })
  expect((await masked.getRun(first.id)).uniqueKey).not.toBe('k')
  await expect(masked.listRuns(KEEP)).rejects.toMatchObject({ code: 'FORBIDDEN' })
})
