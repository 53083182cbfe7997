import { createClient } from 'millrace/client'
import { createTestEngine } from 'millrace/testing'
import { expect, onTestFinished, test } from 'vitest'
import { connected } from '../cli/command.js'
import { ADMIN, apiOf, ORIGIN, WAIT } from '../http/rig.js'
import { capturedLog, condition, databaseUrl, refused, sandbox, signal, workflow } from '../support/index.js'
import { recordingPool } from '../support/recording-pool.js'
import { lacksRelease, releasedEngine } from '../support/released.js'

const PASS = [condition('pass', { expression: 'true' })]
const ids = ({ items }) => items.map(({ id }) => id)

function helpersOf(engine) {
  return {
    define: (key: string, fields = {}, steps = PASS) =>
      engine.createWorkflow(workflow(steps, { key, ...fields })),
    outcomes: async ({ id }) =>
      Object.fromEntries((await engine.explainTrigger(id)).map(({ key, outcome }) => [key, outcome])),
  }
}

async function rig() {
  const kit = await createTestEngine({ db: databaseUrl, logger: capturedLog().logger })
  onTestFinished(kit.close)
  return { ...kit, ...helpersOf(kit.engine) }
}

test('each workflow that listened has its outcome, which no later edit or replay changes', async () => {
  const { engine, clock, define } = await rig()
  const definitions = [
    await define('plain'),
    await define('off', { isEnabled: false }),
    await define('own', { tenantId: '*' }),
    await define('live', { environmentFilter: 'production' }),
    await define('invoices', { resourceTypeFilter: 'invoice' }),
    await define('large', { filter: 'trigger.payload.total > 9' }),
    await define('typo', { filter: 'trigger.payload.totl > 9' }),
    await define('keyed', { throttle: { key: '{{ trigger.payload.who }}', limit: 1, windowMs: '1h' } }),
  ]
  await define('own', { triggerType: 'another' })
  await define('foreign', { tenantId: 'globex' })
  await engine.deleteWorkflow((await define('gone')).id)
  const sent = signal({ environment: 'staging', payload: { total: 1 }, idempotencyKey: 'once' })
  const { id } = await engine.emit(sent)
  const [run] = await engine.getRunsByTrigger(id)
  const expected = [
    { outcome: 'started', runId: run.id },
    { outcome: 'disabled' },
    { outcome: 'overridden' },
    { outcome: 'environment', detail: expect.stringMatching(/"production".*"staging"/) },
    { outcome: 'resourceType', detail: expect.stringMatching(/"invoice".*none/) },
    { outcome: 'filtered' },
    { outcome: 'filterFailed', detail: expect.stringContaining('no key "totl"') },
    { outcome: 'filterFailed', detail: expect.stringContaining('no key "who"') },
  ].map((entry, n) => ({ definitionId: definitions[n].id, key: definitions[n].key, ...entry }))
  expect(await engine.explainTrigger(id)).toEqual(expected)

  await define('later')
  await clock.advance(1000)
  await engine.enableWorkflow(definitions[1].id)
  await engine.updateWorkflow(definitions[5].id, { filter: 'true' })
  await engine.deleteWorkflow(definitions[3].id)
  await engine.replay(id)
  await engine.emit(sent)
  const { handler } = apiOf(engine)
  const client = createClient({
    baseUrl: ORIGIN,
    token: ADMIN,
    fetch: (url, init) => handler(new Request(url, init)),
  })
  expect(await client.explainSignal(id)).toEqual(expected)
  expect(await engine.forTenant('acme').explainTrigger(id)).toEqual(expected)
  const masked = await apiOf(engine, { redact: ['error.message'] }).json(`/api/signals/${id}/explain`)
  expect([masked[3], masked[6].detail]).toEqual([expected[3], '[redacted]'])

  await refused('NOT_FOUND', engine.forTenant('globex').explainTrigger(id))
  await refused('NOT_FOUND', engine.explainTrigger('trg_none'))
  expect(await engine.explainTrigger((await engine.emit(signal({ type: 'unheard' }))).id)).toEqual([])
})

test('limits, a debounce and startAt say what they did with a signal', async () => {
  const { engine, clock, define, outcomes } = await rig()
  await define('hourly', { throttle: { limit: 1, windowMs: '1h', onLimit: 'skip' } })
  await define('single', { concurrency: { limit: 1, onLimit: 'skip' } }, [WAIT])
  await define('queued', { concurrency: { limit: 1 } }, [WAIT])
  const quiet = await define('quiet', { debounce: { windowMs: '1m' } })
  const first = await engine.emit(signal())
  const started = { hourly: 'started', single: 'started', queued: 'started' }
  expect(await outcomes(first)).toEqual({ ...started, quiet: 'pending' })
  await clock.advance(1000)
  const second = await engine.emit(signal())
  await clock.advance('2m')
  expect(await outcomes(first)).toEqual({ ...started, quiet: 'debounced' })
  expect((await engine.explainTrigger(first.id)).at(-1).detail).toContain(second.id)
  expect(await outcomes(second)).toEqual({
    hourly: 'throttled',
    single: 'concurrency',
    queued: 'started',
    quiet: 'started',
  })

  await define('plain')
  const later = await engine.emit(signal(), { startAt: new Date(+second.createdAt + 7_200_000) })
  expect(new Set(Object.values(await outcomes(later)))).toEqual(new Set(['pending']))
  await engine.disableWorkflow(quiet.id)
  await clock.advance('3h')
  expect(await outcomes(later)).toEqual({
    ...started,
    single: 'concurrency',
    quiet: 'disabled',
    plain: 'started',
  })
})

test("the signal of a startRun, a child or a run's ending has its entries too", async () => {
  const { engine, drain, define, outcomes } = await rig()
  await define('bystander')
  await define('child')
  await define('parent', {}, [{ type: 'workflow', name: 'call', workflow: 'child' }])
  await define('alarm', { triggerType: 'millrace.run.completed', filter: "trigger.payload.key == 'parent'" })
  const parent = await engine.startRun('parent', { tenantId: 'acme' })
  await drain()
  const child = await engine.getRun((await engine.getRunSteps(parent.id))[0].childRunId)
  for (const [key, { id, triggerId, definitionId }] of Object.entries({ parent, child }))
    expect(await engine.explainTrigger(triggerId)).toEqual([
      { definitionId, key, outcome: 'started', runId: id },
    ])
  const ending = async ({ id }) => outcomes((await engine.listTriggers({ resourceId: id })).items[0])
  expect([await ending(parent), await ending(child)]).toEqual([{ alarm: 'started' }, { alarm: 'filtered' }])
})

test("a schedule's tick has one entry, also when a limit skips it", async () => {
  const { engine, clock, define, outcomes } = await rig()
  await define('bystander')
  await define('single', { concurrency: { limit: 1, onLimit: 'skip' } }, [WAIT])
  await engine.upsertSchedule({ tenantId: 'acme', key: 'often', workflow: 'single', everyMs: '1m' })
  await clock.advance('2m')
  const { items } = await engine.listTriggers()
  expect(await Promise.all(items.map(outcomes))).toEqual([{ single: 'concurrency' }, { single: 'started' }])
})

test('started lists the signals with or without a run, and a replay takes one off the list', async () => {
  const { engine, clock, define } = await rig()
  const { json, problem } = apiOf(engine)
  await define('large', { filter: 'trigger.payload.total > 9' })
  await define('quiet', { triggerType: 'typed', debounce: { windowMs: '1m' } })
  const large = await engine.emit(signal({ payload: { total: 10 } }))
  const small = await engine.emit(signal({ payload: { total: 1 } }))
  const typed = await engine.emit(signal({ type: 'typed' }))
  expect(ids(await json('/api/signals?started=false'))).toEqual([typed.id, small.id])
  await problem(400, 'INVALID_OPTIONS', '/api/signals?started=no')
  await clock.advance('2m')
  expect(ids(await engine.listTriggers({ started: true }))).toEqual([typed.id, large.id])

  await define('all')
  await engine.replay(small.id, { dryRun: true })
  expect(ids(await engine.listTriggers({ started: false, payload: { total: 1 } }))).toEqual([small.id])
  expect(await engine.replayMany({ started: false })).toEqual({ signals: 1, runs: 1 })
  expect(ids(await engine.listTriggers({ started: false }))).toEqual([])
})

test('only a signal that misses a workflow stores outcomes, and they are pruned with it', async () => {
  const box = await sandbox()
  const { pool, statements } = recordingPool()
  const engine = await box.engine({ db: pool })
  const stored = async () => (await box.pool.query('select from millrace_signal_outcomes')).rowCount
  await helpersOf(engine).define('large', { filter: 'trigger.payload.total > 9' })
  statements.length = 0
  await engine.emit(signal({ payload: { total: 10 } }))
  expect(statements.filter(({ text }) => text.includes('signal_outcomes'))).toEqual([])
  await engine.emit(signal({ payload: { total: 1 } }))
  expect(await stored()).toBe(1)
  await expect.poll(() => engine.prune({ olderThanMs: 0 }).then(stored)).toBe(0)
})

test('the command lists the signals that started nothing, and shows why', async () => {
  const { cli, engine } = await connected()
  await helpersOf(engine).define('live', { environmentFilter: 'production' })
  await engine.emit(signal({ environment: 'production' }))
  const { id } = await engine.emit(signal({ environment: 'staging' }))
  const [listed, shown] = await Promise.all([
    cli.json('signals list --started false'),
    cli.ok('signals show', id),
    cli.fails(1, 'signals show trg_none'),
  ])
  expect(ids(listed)).toEqual([id])
  expect(shown).toMatch(/live +environment +.*"production".*"staging"/)
})

test.skipIf(lacksRelease())(
  'a signal that 0.1.0 stored has its runs, and no other reason',
  { timeout: 120_000 },
  async () => {
    const box = await sandbox()
    const engine = await box.engine()
    const old = await releasedEngine(box)
    const { define, outcomes } = helpersOf(engine)
    await define('plain')
    const large = await define('large', { filter: 'false' })
    const [sent, unheard] = [await old.emit(signal()), await old.emit(signal({ type: 'unheard' }))]
    await engine.updateWorkflow(large.id, { triggerType: 'unheard' })
    await define('later')
    expect([await outcomes(sent), await outcomes(unheard)]).toEqual([
      { plain: 'started', large: 'unknown' },
      {},
    ])
    expect(ids(await engine.listTriggers({ started: false }))).toEqual([unheard.id])
  },
)
