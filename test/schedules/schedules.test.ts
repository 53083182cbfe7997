import { ALL_TENANTS, defineTrigger, defineWorkflow, nextOccurrences } from 'millrace'
import { createTestEngine } from 'millrace/testing'
import { describe, expect, onTestFinished, test } from 'vitest'
import { z } from 'zod'
import {
  action,
  capturedLog,
  databaseUrl,
  delay,
  pathsOf,
  refused,
  sandbox,
  until,
  workflow,
} from '../support/index.js'

const MINUTE = 60_000
const shared = (key: string, fields = {}, steps = [action('work')]) =>
  workflow(steps, { tenantId: ALL_TENANTS, key, triggerType: undefined, ...fields })
const named = (key: string, tenantId = 'acme') => ({ tenantId, key })

/** A test engine with the shared workflow `digest`. A schedule from `save` has its key as its `resourceId`. */
async function setUp() {
  const kit = await createTestEngine({ db: databaseUrl, logger: capturedLog().logger })
  onTestFinished(() => kit.close())
  const { engine, clock } = kit
  const began = clock.now().getTime()
  const calls = []
  engine.registerAction('work', ({ trigger, run }) => void calls.push({ trigger, run }))
  const digest = await engine.upsertWorkflow(shared('digest'))
  return {
    ...kit,
    digest,
    calls,
    at: (ms: number) => new Date(began + ms),
    save: (key: string, fields = {}) =>
      engine.upsertSchedule({ ...named(key), workflow: 'digest', resourceId: key, ...fields }),
    /** The times of the ticks that reached the handler, in minutes since the test began. */
    minutesOf: (key: string) =>
      calls
        .filter(({ trigger }) => trigger.resourceId === key)
        .map(({ trigger }) => (Date.parse(trigger.payload.scheduledFor) - began) / MINUTE),
  }
}

describe('a schedule', () => {
  test("starts its workflow alone at each tick in its zone, whatever that workflow's filters say", async () => {
    const { engine, clock, calls } = await setUp()
    const fields = { triggerType: 'report.due', filter: 'false', environmentFilter: 'never' }
    const report = await engine.upsertWorkflow(shared('report', fields))
    await engine.upsertWorkflow(shared('listener', { triggerType: 'report.due' }))
    await engine.upsertWorkflow(shared('waiter', {}, [{ type: 'wait', name: 'heard', signal: 'report.due' }]))
    const waiter = await engine.startRun('waiter', { tenantId: 'acme' })
    const timing = { cronExpression: '0 8 * * 1-5', cronTimezone: 'Asia/Tokyo' }
    const signal = { tenantId: 'acme', resourceType: 'user', resourceId: 'u_42' }
    const input = {
      key: 'report:u_42',
      workflow: 'report',
      payload: { userId: 'u_42' },
      ...timing,
      ...signal,
    }
    const times = nextOccurrences(timing.cronExpression, {
      timezone: 'Asia/Tokyo',
      after: clock.now(),
      count: 6,
    })
    expect(await engine.upsertSchedule(input)).toEqual({
      ...input,
      definitionId: report.id,
      isEnabled: true,
      nextTickAt: times[0],
      droppedTicks: 0,
      skippedTicks: 0,
      createdAt: clock.now(),
      updatedAt: clock.now(),
    })
    await clock.advance('1w')
    expect(calls).toMatchObject(
      times.slice(0, 5).map((time) => ({
        trigger: { ...signal, source: 'cron', payload: { userId: 'u_42', scheduledFor: time.toISOString() } },
        run: { definitionId: report.id, createdAt: time },
      })),
    )
    expect((await engine.getRun(waiter.id)).status).toBe('waiting')
    expect((await engine.getSchedule(named('report:u_42'))).nextTickAt).toEqual(times[5])
  })

  test('with an interval counts from the save or from startAt, until endAt, and not while it is off', async () => {
    const { engine, clock, save, at, minutesOf } = await setUp()
    await save('plain', { everyMs: '2m' })
    await save('bounded', { everyMs: '2m', startAt: at(3 * MINUTE), endAt: at(7 * MINUTE) })
    await save('begun', { everyMs: '4m', startAt: at(-7 * MINUTE) })
    await save('now', { everyMs: '6m', startAt: at(0) })
    await save('deleted', { everyMs: '2m' })
    expect(await save('off', { everyMs: '2m', isEnabled: false, cronCatchUp: 'all' })).not.toHaveProperty(
      'nextTickAt',
    )
    await clock.advance('5m')
    expect(await save('off', { everyMs: '2m' })).toMatchObject({ isEnabled: false })
    await save('off', { everyMs: '2m', isEnabled: true, cronCatchUp: 'all' })
    await engine.deleteSchedule(named('deleted'))
    await clock.advance('5m')
    expect(['plain', 'bounded', 'begun', 'now', 'deleted', 'off'].map(minutesOf)).toEqual([
      [2, 4, 6, 8, 10],
      [3, 5, 7],
      [1, 5, 9],
      [0, 6],
      [2, 4],
      [7, 9],
    ])
    expect(await engine.getSchedule(named('bounded'))).not.toHaveProperty('nextTickAt')
    expect(await engine.getSchedule(named('deleted'))).toBeNull()
    await refused('NOT_FOUND', engine.deleteSchedule(named('deleted')))
  })

  test('keeps its ticks when it is saved again, and goes by a new interval from the save', async () => {
    const { engine, clock, save, minutesOf, calls } = await setUp()
    const first = await save('same', { everyMs: '3m', payload: { a: 1, b: 2 } })
    await save('edited', { everyMs: '3m' })
    await save('slower', { everyMs: '3m' })
    await clock.advance('2m')
    expect(await save('same', { everyMs: 3 * MINUTE, payload: { b: 2, a: 1 } })).toEqual(first)
    expect(await engine.upsertSchedule(await engine.getSchedule(first))).toEqual(first)
    await save('edited', { everyMs: '3m', payload: { isEdited: true, scheduledFor: 'mine' } })
    await save('slower', { everyMs: '4m' })
    await clock.advance('4m')
    expect(['same', 'edited', 'slower'].map(minutesOf)).toEqual([[3, 6], [3, 6], [6]])
    expect(calls.filter(({ trigger }) => trigger.payload.isEdited)).toHaveLength(2)
  })

  test('with jitterMs is delayed by one amount, which differs between keys and between tenants', async () => {
    const { engine, clock, save, at, minutesOf } = await setUp()
    const timing = { everyMs: '1h', jitterMs: '30m' }
    const delayOf = ({ nextTickAt }) => nextTickAt - at(60 * MINUTE).getTime()
    const delays = [
      await save('a', timing),
      await save('b', timing),
      await save('a', { ...timing, tenantId: 'other', resourceId: 'c' }),
    ].map(delayOf)
    expect(new Set(delays).size).toBe(3)
    expect(delays.filter((ms) => ms >= 0 && ms <= 30 * MINUTE)).toEqual(delays)
    await engine.deleteSchedule(named('a'))
    expect(delayOf(await save('a', timing))).toBe(delays[0])
    await clock.advance('150m')
    expect(minutesOf('a')).toEqual([60, 120].map((minutes) => (minutes * MINUTE + delays[0]) / MINUTE))
  })

  test("follows its workflow's limits, and counts the ticks that start nothing", async () => {
    const { engine, clock, save, at } = await setUp()
    const slow = [delay('rest', '150s')]
    const skipping = { concurrency: { limit: 1, onLimit: 'skip' } }
    const ids = {
      skipping: (await engine.upsertWorkflow(shared('skipping', skipping, slow))).id,
      queueing: (await engine.upsertWorkflow(shared('queueing', { concurrency: { limit: 1 } }, slow))).id,
      disabled: (await engine.upsertWorkflow(shared('disabled', { isEnabled: false }))).id,
      deleted: (await engine.upsertWorkflow(shared('deleted'))).id,
      keyless: (
        await engine.upsertWorkflow(
          shared('keyless', { concurrency: { limit: 1, key: '{{ trigger.payload.id }}' } }),
        )
      ).id,
    }
    for (const key of Object.keys(ids)) await save(key, { workflow: key, everyMs: '1m' })
    await engine.deleteWorkflow(ids.deleted)
    await clock.advance('4m')
    const found = {}
    for (const [key, definitionId] of Object.entries(ids)) {
      const { skippedTicks, lastSkipCause } = await engine.getSchedule(named(key))
      const { items } = await engine.listRuns({ definitionId })
      found[key] = [skippedTicks, lastSkipCause, items.map(({ status }) => status).reverse()]
    }
    expect(found).toEqual({
      skipping: [2, 'limit', ['completed', 'waiting']],
      queueing: [0, undefined, ['completed', 'waiting', 'pending', 'pending']],
      disabled: [4, 'disabled', []],
      deleted: [4, 'deleted', []],
      keyless: [4, 'filter', []],
    })
    expect((await engine.getSchedule(named('skipping'))).lastSkippedAt).toEqual(at(3 * MINUTE))
  })

  test("starts what its workflow's key means at each tick", async () => {
    const { engine, clock, save, digest, calls } = await setUp()
    await save('mine', { everyMs: '1m' })
    await clock.advance('1m')
    const own = await engine.upsertWorkflow(shared('digest', { tenantId: 'acme' }))
    await clock.advance('1m')
    for (const { id } of [own, digest]) await engine.deleteWorkflow(id)
    const again = await engine.upsertWorkflow(shared('digest'))
    await clock.advance('1m')
    expect(calls.map(({ run }) => run.definitionId)).toEqual([digest.id, own.id, again.id])
    expect((await engine.listSchedules({ definitionId: again.id })).items).toHaveLength(1)
  })
})

describe('the methods for schedules', () => {
  test('list by tenant and workflow in pages, and keep each tenant to its own', async () => {
    const engine = await (await sandbox()).engine()
    const digest = await engine.upsertWorkflow(shared('digest'))
    const secret = await engine.upsertWorkflow(
      shared('secret', { tenantId: 'other', cronExpression: '@daily', triggerType: 'x' }),
    )
    const [acme, other] = [engine.forTenant('acme'), engine.forTenant('other')]
    const hourly = { workflow: digest.id, everyMs: '1h' }
    for (const key of ['a', 'b']) await acme.upsertSchedule({ ...hourly, key, tenantId: 'other' })
    await other.upsertSchedule({ ...hourly, key: 'c', workflow: 'secret' })
    const keys = async (list) => (await list).items.map(({ tenantId, key }) => `${tenantId}/${key}`)
    const { nextCursor: cursor } = await engine.listSchedules({ limit: 2 })
    expect(await keys(engine.listSchedules())).toEqual(['other/c', 'acme/b', 'acme/a'])
    expect(await keys(engine.listSchedules({ cursor }))).toEqual(['acme/a'])
    expect(await keys(engine.listSchedules({ key: 'a' }))).toEqual(['acme/a'])
    expect(await keys(engine.listSchedules({ tenantId: 'other' }))).toEqual(['other/c'])
    expect(await keys(engine.listSchedules({ definitionId: digest.id }))).toEqual(['acme/b', 'acme/a'])
    expect(await keys(acme.listSchedules({ tenantId: 'other' }))).toEqual(['acme/b', 'acme/a'])
    expect(await acme.getSchedule(named('c', 'other'))).toBeNull()
    await refused('NOT_FOUND', acme.deleteSchedule(named('c', 'other')))
    await refused('NOT_FOUND', acme.upsertSchedule({ ...hourly, key: 'd', workflow: secret.id }))
    await acme.deleteSchedule({ key: 'a' })
    await Promise.all(
      [1, 2, 3, 4].map((n) => acme.upsertSchedule({ ...hourly, key: 'raced', payload: { n } })),
    )
    expect(await keys(engine.listSchedules())).toEqual(['acme/raced', 'other/c', 'acme/b'])
  })

  test('refuse bad input with its path, and store nothing', async () => {
    const engine = await (await sandbox()).engine()
    const due = defineTrigger('digest.due', {
      source: 'app',
      payloadSchema: z.strictObject({ userId: z.string() }),
    })
    const built = defineWorkflow('digest', due).action('send', () => {})
    const good = { ...named('a'), workflow: built, everyMs: '1h', payload: { userId: 'u_1' } }
    await refused('NOT_FOUND', engine.upsertSchedule(good))
    await engine.deploy(built)
    const cron = (cronExpression) => ({ everyMs: undefined, cronExpression })
    const faults = [
      ['tenantId', { tenantId: ALL_TENANTS }],
      ['key', { key: '' }],
      ['workflow', { workflow: {} }],
      ['everyMs', { everyMs: 999 }],
      ['everyMs', { cronExpression: '@daily' }],
      ['cronExpression', cron(undefined)],
      ['cronExpression', cron('often')],
      ['cronExpression', cron('*/45 * * * *')],
      ['cronTimezone', { ...cron('@daily'), cronTimezone: 'Mars/Olympus' }],
      ['cronCatchUp', { cronCatchUp: 'some' }],
      ['jitterMs', { jitterMs: -1 }],
      ['startAt', { startAt: new Date(Number.NaN) }],
      ['endAt', { startAt: new Date(2000), endAt: new Date(1000) }],
      ['payload', { payload: [] }],
      ['payload.n', { payload: { n: 1n } }],
      ['cron', { cron: '@daily' }],
    ]
    for (const [path, fields] of faults)
      expect(
        pathsOf(await refused('INVALID_OPTIONS', engine.upsertSchedule({ ...good, ...fields }))),
      ).toEqual([path])
    for (const each of [built, 'digest']) {
      const mismatch = engine.upsertSchedule({ ...good, workflow: each, payload: { userId: 7 } })
      expect(pathsOf(await refused('INVALID_SIGNAL', mismatch))).toContain('payload.userId')
    }
    expect(pathsOf(await refused('INVALID_OPTIONS', engine.getSchedule({ key: 'a' })))).toEqual(['tenantId'])
    expect((await engine.listSchedules()).items).toEqual([])
    expect(await engine.upsertSchedule({ ...good, ...cron('TZ=Asia/Tokyo 0 22-2 * * *') })).toMatchObject({
      workflow: 'digest',
      cronExpression: '0 0-2,22,23 * * *',
      cronTimezone: 'Asia/Tokyo',
    })
  })
})

describe('ticks that are late', () => {
  /** Nothing public turns back the clock. */
  const turnBack = (box, by: string) =>
    box.pool.query('update millrace_schedules set next_tick_at = next_tick_at - $1::interval', [by])
  const quiet = { logger: capturedLog().logger }

  test('follow cronCatchUp after an outage, and those dropped are counted', async () => {
    const box = await sandbox(quiet)
    const engine = await box.engine()
    await engine.upsertWorkflow(shared('digest', {}, [delay('rest', '1d')]))
    const policies = ['none', 'latest', 'all']
    const startAt = new Date(Date.now() - 30 * MINUTE - 10 * 60 * MINUTE)
    for (const key of policies)
      await engine.upsertSchedule({
        ...named(key),
        workflow: 'digest',
        resourceId: key,
        everyMs: '1h',
        startAt,
        cronCatchUp: key,
      })
    await turnBack(box, '5 hours')
    await engine.start()
    const { items } = await until(async () => {
      const page = await engine.listSchedules()
      return page.items.every(({ nextTickAt }) => nextTickAt > new Date()) && page
    })
    const runsOf = async (resourceId) => (await engine.listRuns({ resourceId })).items.length
    expect(await Promise.all(policies.map(runsOf))).toEqual([0, 1, 5])
    expect(items.map(({ droppedTicks }) => droppedTicks).reverse()).toEqual([5, 4, 0])
  })

  test.for([
    ['one tenant', `'heavy'`, null],
    ['many tenants', `'heavy' || n`, 1000],
  ])(
    "of %s hold up no other's, and are not missed by a worker that joins halfway",
    async ([, tenant, quietGapMs]) => {
      const box = await sandbox()
      const engine = await box.engine()
      await engine.upsertWorkflow(shared('digest', {}, [delay('rest', '1d')]))
      await engine.upsertSchedule({
        ...named('a', 'quiet'),
        workflow: 'digest',
        everyMs: '1h',
        cronCatchUp: 'none',
      })
      // The quiet one is neither the oldest nor the newest. Among many tenants, it is one that ticks more often.
      await box.pool.query(`
      insert into millrace_schedules (id, tenant_id, key, workflow, definition_id, every_ms, cron_catch_up, payload, is_enabled, next_tick_at, created_at, updated_at)
      select id || n, ${tenant}, key || n, workflow, definition_id, every_ms, cron_catch_up, payload, true,
        next_tick_at + (n - 150) * interval '1 ms', created_at, updated_at
      from millrace_schedules, generate_series(1, 300) n;
      update millrace_schedules set tick_gap_ms = case when tenant_id = 'quiet' then ${quietGapMs} else 3600000 end;
      insert into millrace_ticker (id, busy_since, last_round_at) values (true, now() - interval '5 minutes', now())`)
      await turnBack(box, '65 minutes')
      await engine.start()
      await until(async () => (await engine.getStats()).runs.waiting === 301)
      const { rows } = await box.pool.query(
        'select tenant_id from millrace_triggers where created_at = (select min(created_at) from millrace_triggers)',
      )
      expect(rows.length).toBeLessThan(150)
      expect(rows).toContainEqual({ tenant_id: 'quiet' })
    },
  )
})
