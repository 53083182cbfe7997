import { defineJob, defineWorkflow, validateWorkflow } from 'millrace'
import { createTestEngine } from 'millrace/testing'
import { expect, onTestFinished, test } from 'vitest'
import { apiOf } from '../http/rig.js'
import {
  databaseUrl,
  ended,
  fail,
  gate,
  matrix,
  pathsOf,
  refused,
  sandbox,
  signal,
  until,
  untilStep,
  workflow,
} from '../support/index.js'

const tenantId = 'acme'
const EXPIRED = { status: 'canceled', cancelReason: 'expired' }

test('a run expires in a delay, a backoff, a wait, behind a limit and before its start, and still cleans up', async () => {
  const { engine, clock, drain, close } = await createTestEngine({ db: databaseUrl })
  onTestFinished(close)
  const calls = []
  const note = (ctx) => void calls.push(ctx.step.name)
  const noteJob = (_, ctx) => note(ctx)
  const soon = { expiresAfterMs: '10m' }
  const inMinutes = (minutes) => new Date(+clock.now() + minutes * 60_000)
  const start = async (built, options?) => {
    await engine.deploy(built)
    return (await engine.startRun(built, { tenantId }, options)).id
  }
  const limited = defineJob('limited', noteJob, { rateLimit: { limit: 1, windowMs: '1h' }, workflow: soon })
  const throttled = defineJob('throttled', noteJob, {
    workflow: { ...soon, throttle: { limit: 1, windowMs: '1h' } },
  })
  const inTime = [await start(limited), await start(throttled)]
  await drain()
  const sleeping = defineWorkflow('sleeping', undefined, { expiresAfterMs: '1d' })
    .action('reserve', note, { compensate: () => void calls.push('release') })
    .delay('rest', '1h')
    .action('late', note)
    .finally((steps) => steps.action('clean', note))
  const stale = [
    await start(limited),
    await start(throttled, { expiresAt: inMinutes(100) }),
    await start(sleeping, { expiresAt: inMinutes(10) }),
    await start(
      defineJob('flaky', () => fail(), { retryPolicy: { maxAttempts: 2, backoffMs: '30m' }, workflow: soon }),
    ),
    await start(defineWorkflow('waiting', undefined, soon).wait('approval')),
    await start(defineJob('later', noteJob, { workflow: soon }), { startAt: inMinutes(30) }),
  ]
  await engine.deploy(defineWorkflow('child').delay('rest', '1h').action('late', note))
  stale.push(await start(defineWorkflow('parent', undefined, soon).workflow('call', 'child')))
  const runs = () => Promise.all(stale.map((id) => engine.getRun(id)))
  await clock.advance(599_999)
  expect((await runs()).filter(({ status }) => status === 'canceled')).toEqual([])
  await clock.advance(1)
  expect(await runs()).toMatchObject(stale.map(() => ({ ...EXPIRED, expiresAt: clock.now() })))
  await clock.advance('2h')
  expect(calls.sort()).toEqual(['clean', 'limited', 'release', 'reserve', 'throttled'])
  for (const id of inTime) expect((await engine.getRun(id)).status).toBe('completed')
  expect((await engine.listRuns({ workflow: 'child' })).items).toMatchObject([EXPIRED])

  await engine.retryRun(inTime[0], { fromStep: 'limited' })
  await drain()
  expect(await engine.getRun(inTime[0])).toMatchObject(EXPIRED)
  expect(calls).toHaveLength(5)
})

test("a signal's expiresAt holds for its runs, also debounced and replayed ones, and over HTTP", async () => {
  const { engine, clock, drain, close } = await createTestEngine({ db: databaseUrl })
  onTestFinished(close)
  const calls = []
  const triggerType = 'order.placed'
  await engine.deploy(
    defineJob('debounced', () => calls.push(1), { workflow: { triggerType, debounce: { windowMs: '1m' } } }),
  )
  const expiresAt = new Date(+clock.now() + 1000)
  const sent = await apiOf(engine).json('POST /api/signals', { body: signal({ expiresAt }) })
  await clock.advance('2m')
  await engine.replay(sent.id)
  await drain()
  expect(await engine.getRunsByTrigger(sent.id)).toMatchObject([EXPIRED, EXPIRED])
  expect(await engine.replay(sent.id, { dryRun: true })).toMatchObject([{ status: 'completed' }])
  expect(await engine.startRun('debounced', { tenantId }, { expiresAt })).toMatchObject(EXPIRED)
  await engine.emitMany([signal()], { expiresAt })
  await clock.advance('2m')
  expect(calls).toEqual([])

  expect(pathsOf(await refused('INVALID_OPTIONS', engine.emit(signal(), { expiresAt: '1h' })))).toEqual([
    'expiresAt',
  ])
  expect(pathsOf(validateWorkflow(workflow(undefined, { expiresAfterMs: 0 })))).toEqual(['expiresAfterMs'])
})

matrix('expiry', (variant) => {
  test('a worker that starts late calls no handler, even of a run that has no timer', async () => {
    const box = await sandbox(variant)
    const engine = await box.engine()
    const calls = []
    const code = defineJob('code', () => calls.push(1), { workflow: { expiresAfterMs: 20 } })
    await engine.deploy(code)
    const runs = await Promise.all([1, 2, 3].map(() => engine.startRun(code, { tenantId })))
    await box.pool.query('delete from millrace_run_messages where run_id = $1', [runs[0].id])
    await until(() => runs.every(({ expiresAt }) => Date.now() > +expiresAt))
    await engine.start()
    for (const { id } of runs) expect(await ended(engine, id)).toMatchObject(EXPIRED)
    expect(calls).toEqual([])
    expect((await engine.getRunTimeline(runs[0].id)).map(({ type }) => type)).not.toContain('step_started')
  })
})

test('a running handler finishes undisturbed, and its run completes only if it was the last', async () => {
  const box = await sandbox()
  const engine = await box.engine({ concurrency: 10 })
  const release = gate()
  const late = []
  const slow = async (ctx) => {
    await release.opened
    return { wasAborted: ctx.abortSignal.aborted }
  }
  const never = (ctx) => void late.push(ctx.step.name)
  const built = [
    defineWorkflow('last').action('slow', slow).action('skipped', never, { when: 'false' }),
    defineWorkflow('first').action('slow', slow).action('next', never),
    defineWorkflow('beside').parallel('both', [
      (steps) => steps.action('slow', slow),
      (steps) => steps.action('held', never, { queue: 'closed' }),
    ]),
    defineWorkflow('parent').workflow('slow', 'last'),
  ]
  for (const each of built) await engine.deploy(each)
  await engine.pauseQueue('closed')
  await engine.start()
  const expiresAt = new Date(Date.now() + 1500)
  const runs = await Promise.all(built.map((each) => engine.startRun(each, { tenantId }, { expiresAt })))
  await untilStep(engine, runs[0].id, 'slow', 'running')
  const marked = "select from millrace_workflow_runs where memory ->> 'expired' = 'true'"
  await until(async () => (await box.pool.query(marked)).rowCount === 5)
  await engine.resumeQueue('closed')
  release.open()
  const context = { slow: { wasAborted: false } }
  expect(await Promise.all(runs.map(({ id }) => ended(engine, id)))).toMatchObject([
    { status: 'completed', context },
    { ...EXPIRED, context },
    { ...EXPIRED, context },
    { status: 'completed', context: { slow: { output: context } } },
  ])
  expect(late).toEqual([])
})

test('expiry, lookbackMs and timeoutAt are refused while a worker of 0.1.0 is live, and a unique key is not', async () => {
  const box = await sandbox()
  const engine = await box.engine()
  await box.pool.query(`insert into millrace_workers (id, lease_ms, lease_until, handlers, concurrency, transport, job_queue, started_at)
    values ('wrk_old', 1, now() + '1 hour', '{}', 1, 'postgres', 'old', now())`)
  const job = defineJob('job', () => {})
  await engine.deploy(job)
  const options = { expiresAt: new Date() }
  const calls = [
    () => engine.emit(signal(), options),
    () => engine.emitMany([signal()], options),
    () => engine.startRun(job, { tenantId }, options),
    () => engine.createWorkflow(workflow(undefined, { expiresAfterMs: 1 })),
    () => engine.createWorkflow(workflow(undefined, { cancelOn: [{ signal: 's', lookbackMs: 1 }] })),
    () => engine.deploy(defineWorkflow('a').wait('w', { signal: 's', lookbackMs: 1 })),
    () => engine.deploy(defineWorkflow('a').wait('w', { timeoutAt: new Date() })),
  ]
  for (const call of calls) expect((await refused('INVALID_STATE', call)).message).toContain('wrk_old')
  expect((await engine.listTriggers()).items).toEqual([])
  expect((await engine.startRun(job, { tenantId }, { uniqueKey: 'k' })).uniqueKey).toBe('k')
})
