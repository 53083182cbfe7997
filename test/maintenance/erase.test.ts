import { defineFunction } from 'millrace'
import { createHandler, toNodeHandler } from 'millrace/http'
import { expect, test } from 'vitest'
import { listen } from '../http/rig.js'
import {
  aborted,
  action,
  begin,
  capturedLog,
  ended,
  fail,
  finish,
  record,
  refused,
  sandbox,
  signal,
  until,
  untilRun,
  untilStep,
  workflow,
} from '../support/index.js'
import { engineBetweenReads } from '../support/intercept.js'
import { lacksRelease, releasedEngine } from '../support/released.js'
import { collect } from '../support/streams.js'
import { dump, fold, placesOf } from './marked-text.js'

const ANN = { tenantId: 'acme', resourceId: 'ann' }
const BOB = { tenantId: 'acme', resourceId: 'bob' }
const ACME = { tenantId: 'acme', all: true }
const NOTHING = { runs: 0, signals: 0, holders: [] }
const answer = { type: 'wait', name: 'answer' }

async function direct(config = {}) {
  const box = await sandbox({ redis: undefined })
  return { box, engine: await box.engine(config) }
}

test('erase takes a resource or all: true, and refuses every slip', async () => {
  const { engine } = await direct()
  const user = { resourceType: 'user', resourceId: 'ann' }
  await engine.emitMany(
    [user, { ...user, resourceType: 'order' }, ANN, BOB, {}, { ...user, tenantId: 'globex' }].map(signal),
  )
  const tenantId = 'acme'
  for (const slip of [
    undefined,
    null,
    'acme',
    {},
    { tenantId },
    { all: true },
    { resourceId: 'ann' },
    { tenantId: '*', all: true },
    { tenantId: '*', resourceId: 'ann' },
    { tenantId: '', all: true },
    { tenantId: undefined, all: true },
    { tenantId, resourceType: 'user' },
    { ...ANN, resourceType: undefined },
    { ...ANN, resourceType: '*' },
    { ...ANN, dryrun: true },
    { ...ANN, dryRun: 'true' },
    { ...ACME, resourceType: 'user' },
    ...[undefined, null, '', '*', 7, ['ann']].map((resourceId) => ({ tenantId, resourceId })),
    ...[undefined, null, 'ann'].map((resourceId) => ({ ...ACME, resourceId })),
    ...[undefined, false, 'true', 1].map((all) => ({ tenantId, all })),
  ])
    await refused('INVALID_OPTIONS', engine.erase(slip))
  await refused('INVALID_OPTIONS', engine.erase(ACME, { dryRun: true }))
  const acme = engine.forTenant('acme')
  for (const slip of [undefined, {}, { resourceId: undefined }])
    await refused('INVALID_OPTIONS', acme.erase(slip))
  expect(await acme.erase({ tenantId: 'globex', all: true })).toEqual(NOTHING)
  expect(await acme.erase({ resourceId: 'a%' })).toEqual(NOTHING)

  const counts = []
  for (const target of [user, { resourceId: 'ann' }, { all: true }])
    counts.push((await acme.erase(target)).signals)
  expect(counts).toEqual([1, 2, 2])
  expect((await engine.listTriggers()).items).toMatchObject([{ tenantId: 'globex' }])
})

test('what an erased run held is free for others: its unique key, and its places under limits', async () => {
  const { engine } = await direct()
  const began: string[] = []
  const hold = (ctx) => began.push(ctx.trigger.resourceId) === 1 && aborted(ctx.abortSignal)
  engine.registerAction('work', async (ctx) => void (await hold(ctx)), { concurrency: { limit: 1 } })
  await engine.createWorkflow(workflow([answer], { key: 'single', concurrency: { limit: 1 } }))
  await engine.createWorkflow(workflow(undefined, { key: 'works' }))
  await engine.start()
  const start = (key, who, options = {}) => engine.startRun(key, who, options)
  await untilRun(engine, (await start('single', ANN, { uniqueKey: 'one' })).id, 'waiting')
  await start('single', ANN)
  const queued = await start('single', BOB)
  await start('works', ANN)
  await until(() => began.length > 0)
  const held = await start('works', BOB)
  await until(async () => (await engine.getRunSteps(held.id))[0].heldBy)

  await engine.erase(ANN)
  await untilRun(engine, queued.id, 'waiting')
  expect((await ended(engine, held.id)).status).toBe('completed')
  expect(await start('single', BOB, { uniqueKey: 'one' })).toMatchObject({ status: 'pending' })
})

test("the name of an erased dynamic step leaves the backlog, and another's held step still runs", async () => {
  const { box, engine } = await direct({ logger: capturedLog().logger })
  engine.registerAction('work', (ctx) => ({
    success: true,
    steps: [action(`greet-${ctx.trigger.resourceId}`)],
  }))
  await engine.createWorkflow(workflow(undefined, { key: 'plans' }))
  await engine.start()
  const runs = [await engine.startRun('plans', ANN), await engine.startRun('plans', BOB)]
  for (const { id } of runs)
    await until(async () => (await engine.getRunSteps(id)).some(({ heldBy }) => heldBy === 'handler'))
  await engine.stop()
  expect(placesOf('greet-ann', await dump(box.pool))).toContain('lanes.handler')

  await engine.erase(ANN)
  expect(placesOf('greet-ann', await dump(box.pool))).toEqual([])
  const worker = await box.engine()
  worker.registerAction('greet-bob', () => {})
  await worker.start()
  expect((await ended(worker, runs[1].id)).status).toBe('completed')
})

test('a function that restarts without pause, and a schedule that is ticking, do not outrun the erasure', async () => {
  const { box, engine } = await direct()
  let rounds = 0
  await engine.deploy(
    defineFunction('spin', undefined, async ({ step }) => step.restart({ round: ++rounds })),
  )
  await engine.start()
  await engine.upsertSchedule({ ...ANN, key: 'yearly', workflow: 'spin', cronExpression: '@yearly' })
  for (const target of [ANN, ACME]) {
    rounds = 0
    await engine.startRun('spin', ANN)
    await until(() => rounds > 20)
    await engine.erase(target)
    expect(placesOf('"ann"', await dump(box.pool))).toEqual([])
  }

  // A tick changes its schedule's row, for whose lock the erasure then waits.
  await engine.upsertSchedule({ ...ANN, key: 'yearly', workflow: 'spin', cronExpression: '@yearly' })
  await whileLocked(box, 'update millrace_schedules set updated_at = now()', () => engine.erase(ANN))
  expect((await engine.listSchedules()).items).toEqual([])
})

/** Runs `statements` in a transaction, and commits it once `work` waits for one of its locks. */
async function whileLocked(box, statements: string, work) {
  const client = await box.pool.connect()
  try {
    await client.query(`begin; ${statements}`)
    const working = work()
    const blocked = 'select from pg_stat_activity where $1 = any(pg_blocking_pids(pid))'
    await until(async () => (await box.pool.query(blocked, [client.processID])).rowCount > 0)
    await client.query('commit')
    return await working
  } finally {
    client.release(true)
  }
}

test('a wait that is taking a signal just as it is erased is among the holders', async () => {
  const { box, engine } = await direct()
  const id = await begin(engine, [{ type: 'wait', name: 'invited', signal: 'invited' }], BOB)
  await untilRun(engine, id, 'waiting')
  await engine.stop()
  const invited = await engine.emit(signal({ ...ANN, type: 'invited' }))
  // These do what routing has done by then, and what the wait's transition has not committed yet.
  await box.pool.query(
    `insert into millrace_run_messages values ('${id}', 'look', '{}', now(), now(), 'acme')`,
  )
  const taking = `select from millrace_workflow_runs for no key update;
    insert into millrace_run_values values ('${id}', 'taken:invited:${invited.id}', 'true')`
  expect((await whileLocked(box, taking, () => engine.erase(ANN))).holders).toEqual([id])
})

test("the overview shows another run's failure in place of an erased one, and loses an erased tenant's counts", async () => {
  const { box, engine } = await direct()
  engine.registerAction('work', (ctx) => fail(`No mailbox ${ctx.trigger.resourceId}@example.com`))
  await engine.createWorkflow(workflow(undefined, { tenantId: '*', key: 'mail' }))
  await engine.start()
  const runs = []
  for (const who of [{ tenantId: 'globex', resourceId: 'cyd' }, BOB, ANN])
    runs.push(await ended(engine, (await engine.startRun('mail', who)).id))
  await engine.stop()
  await fold(box)
  const { url } = await listen(
    toNodeHandler(createHandler(engine, { authenticate: () => ({ role: 'viewer', tenantId: '*' }) })),
  )
  const overview = async (query = '') => (await fetch(`${url}/api/overview?range=1h${query}`)).json()

  await engine.erase(ANN)
  for (const query of ['', '&tenantId=acme'])
    expect((await overview(query)).failures).toMatchObject([
      { message: 'No mailbox bob@example.com', lastRunId: runs[1].id },
    ])
  await engine.erase(BOB)
  expect((await overview('&tenantId=acme')).failures).toMatchObject([{ message: '(erased)', count: 2 }])
  expect((await overview()).failures).toMatchObject([{ message: 'No mailbox cyd@example.com', count: 3 }])
  expect((await engine.getStats()).runs.failed).toBe(1)
  await engine.erase(ACME)
  const { failures, tenants, series } = await overview()
  expect([failures, tenants]).toMatchObject([[{ count: 1 }], [{ tenantId: 'globex', failed: 1 }]])
  expect(series.reduce((sum, { failed }) => sum + failed, 0)).toBe(1)
  await engine.erase({ tenantId: 'globex', all: true })
  expect((await overview()).failures).toEqual([])
})

test('readers of an erased run end, and its tenant can begin again', async () => {
  const { engine } = await direct()
  const calls = record(engine, 'work')
  const greet = defineFunction('greet', undefined, async ({ step }) => {
    await step.run('write', (ctx) => ctx.stream().write('hello'))
    await step.wait('answer')
  })
  await engine.deploy(greet, { tenantId: 'acme' })
  await engine.start()
  await engine.pauseTenant('globex')
  const first = await engine.startRun('greet', { ...ANN, idempotencyKey: 'once' })
  const stream = engine.readStream(first.id)[Symbol.asyncIterator]()
  expect((await stream.next()).value.value).toBe('hello')
  await engine.pauseTenant('acme')
  await engine.erase(ACME)
  await refused('NOT_FOUND', collect({ [Symbol.asyncIterator]: () => stream }))
  await refused('NOT_FOUND', engine.startRun('greet', ANN))

  expect((await engine.deploy(greet, { tenantId: 'acme' })).version).toBe(1)
  await untilStep(
    engine,
    (await engine.startRun('greet', { ...ANN, idempotencyKey: 'once' })).id,
    'answer',
    'scheduled',
  )
  await finish(engine, [action('work')])
  expect(calls).toEqual(['work'])
})

test("a signal whose transaction commits after its tenant's erasure harms no worker, and a repeat takes it", async () => {
  const { lines, logger } = capturedLog()
  const { box, engine } = await direct({ logger })
  const calls = record(engine, 'work', 'other')
  await engine.createWorkflow(workflow())
  await engine.start()
  const client = await box.pool.connect()
  try {
    await client.query('begin')
    await engine.emit(signal(ANN), { client })
    expect(await engine.erase(ACME)).toEqual(NOTHING)
    await client.query('commit')
  } finally {
    client.release()
  }
  await finish(engine, [action('other')], { tenantId: 'globex' }, { tenantId: 'globex' })
  expect(lines).toEqual([])
  expect(await engine.erase(ACME)).toEqual({ ...NOTHING, runs: 1, signals: 1 })
  expect([calls, placesOf('acme', await dump(box.pool))]).toEqual([['other'], []])
})

test.skipIf(lacksRelease())(
  'erasure is refused, with nothing changed, while a worker of 0.1.0 runs one of the handlers',
  { timeout: 120_000 },
  async () => {
    const { box, engine } = await direct()
    const old = await releasedEngine(box)
    await old.evaluate((own) =>
      own.registerAction('work', () => new Promise((end) => Object.assign(globalThis, { end }))),
    )
    await engine.createWorkflow(workflow(undefined, { key: 'works' }))
    await engine.emit(signal({ ...BOB, type: 'noted' }))
    await old.start()
    const { id } = await engine.startRun('works', ANN)
    await until(() => old.evaluate(() => 'end' in globalThis))
    for (const target of [ANN, ACME]) await refused('INVALID_STATE', engine.erase(target))
    expect((await engine.listWorkflows()).items).toHaveLength(1)
    expect((await engine.erase(BOB)).signals).toBe(1)
    await old.evaluate(() => globalThis.end())
    await ended(engine, id)
    expect((await engine.erase(ANN)).runs).toBe(1)
  },
)

test("an erasure between a claim and the reading of the step's parents is no fault, and calls no handler", async () => {
  const { lines, logger } = capturedLog()
  const { box, engine } = await direct()
  const loop = { type: 'loop', name: 'once', until: 'true', steps: [action('work')] }
  await engine.createWorkflow(workflow([loop], { key: 'flow' }))
  await engine.startRun('flow', ANN)
  let erasure: Promise<unknown> | undefined
  const worker = await engineBetweenReads(
    box,
    () => {
      erasure = engine.erase(ANN)
      return erasure
    },
    { logger },
  )
  const calls = record(worker, 'work', 'other')
  await worker.start()
  expect(await until(() => erasure)).toMatchObject({ runs: 1 })
  await finish(worker, [action('other')], BOB)
  await worker.stop()
  expect([calls, lines]).toEqual([['other'], []])
})
