// Functions with unique keys, expiry, schedules and shared limits.
import { defineFunction, defineJob } from 'millrace'
import { describe, expect, it, onTestFinished } from 'vitest'
import { begin, ended, fail, gate, ok, refused, sandbox, until, untilStep } from '../support/index.js'
import { launch, sharedKit } from './rig.js'

const kit = sharedKit()
const tenantId = 'acme'
const EXPIRED = { status: 'canceled', cancelReason: 'expired' }
const inMinutes = (minutes: number) => new Date(+kit.clock.now() + minutes * 60_000)
const runsOf = async (workflow) => (await kit.engine.listRuns({ workflow })).items.toReversed()

async function deployed(key: string, body, options?) {
  const fn = defineFunction(key, undefined, body, options)
  await kit.engine.deploy(fn)
  return fn
}

const endless = async ({ step }) => {
  await step.sleep('nap', '1m')
  return step.restart()
}

describe('a unique key', () => {
  it('replaces the latest run of a chain, which is undone', async () => {
    const undone = []
    const fn = await deployed('replaced', async ({ trigger: { payload }, step }) => {
      await step.run('hold', () => payload.round, { compensate: (round) => undone.push(round) })
      await step.sleep('nap', '1m')
      return step.restart({ round: payload.round + 1 })
    })
    const start = (round, options?) =>
      kit.engine.startRun(fn, { tenantId, payload: { round } }, { uniqueKey: 'k', ...options })
    const first = await start(0)
    await kit.clock.advance('2m')
    await start(10, { onDuplicate: 'replace' })
    await kit.clock.advance('1m')
    await refused('RUN_CANCELED', kit.engine.getResult(first))
    expect(await kit.engine.cancelRuns({ tenantId, workflow: fn, uniqueKey: 'k' })).toEqual({ count: 1 })
    await kit.drain()
    expect(undone).toEqual([2, 11])
  })

  it('is kept, replaced and canceled while its function restarts without a pause', async () => {
    const engine = await (await sandbox()).engine()
    let rounds = 0
    const fn = defineFunction('busy', undefined, async ({ step }) => {
      await step.run('count', () => ++rounds)
      return step.restart()
    })
    await engine.deploy(fn)
    await engine.start()
    const start = (onDuplicate) => engine.startRun(fn, { tenantId }, { uniqueKey: 'k', onDuplicate })
    const live = async () => (await engine.listRuns({ status: ['pending', 'running', 'waiting'] })).items
    for (let trial = 0; trial < 5; trial++) {
      const before = rounds
      await start('keep')
      await until(() => rounds > before + 1)
      await Promise.all(['keep', 'replace', 'keep'].map(start))
      expect(await engine.cancelRuns({ tenantId, workflow: fn, uniqueKey: 'k' })).toEqual({ count: 1 })
      expect(await live()).toEqual([])
    }
  })
})

describe('expiry', () => {
  it('ends a function in a sleep, a backoff or behind a limit, and undoes its steps', async () => {
    const calls = []
    kit.engine.registerAction('scarce', () => void calls.push('scarce'), {
      rateLimit: { limit: 1, windowMs: '1h' },
    })
    const stalls = [
      (step) => step.sleep('nap', '1h'),
      (step) => step.run('flaky', () => fail(), { retryPolicy: { maxAttempts: 2, backoffMs: '1h' } }),
      (step) => Promise.all([1, 2].map(() => step.action('held', { handler: 'scarce' }))),
    ]
    const runs = []
    for (const stall of stalls) {
      const body = async ({ step }) => {
        await step.run('reserve', () => 1, { compensate: () => calls.push('release') })
        await stall(step).catch(() => calls.push('caught'))
        await step.run('late', () => calls.push('late'))
      }
      runs.push(await kit.run(body, { expiresAfterMs: '10m' }))
    }
    await kit.clock.advance('10m')
    for (const run of runs) expect(await run.get()).toMatchObject(EXPIRED)
    await kit.clock.advance('2h')
    expect(calls).toEqual(['scarce', 'release', 'release', 'release'])
  })

  it("holds across restarts as an expiresAt or a parent's, while expiresAfterMs counts anew", async () => {
    const fn = await deployed('endless', endless, { expiresAfterMs: '90s' })
    const own = await kit.engine.startRun(fn, { tenantId }, { expiresAt: inMinutes(3.5) })
    const parent = await kit.run(({ step }) => step.call('child', fn), { expiresAfterMs: '210s' })
    await kit.clock.advance('3m')
    expect((await runsOf(fn)).filter(({ status }) => status === 'waiting')).toHaveLength(2)
    await kit.clock.advance('30s')
    expect(await parent.get()).toMatchObject(EXPIRED)
    expect((await refused('RUN_CANCELED', kit.engine.getResult(own))).run).toMatchObject(EXPIRED)
  })

  it('lets the steps that are running finish, and completes the run only if they were the last', async () => {
    const box = await sandbox()
    const engine = await box.engine({ concurrency: 20 })
    const release = gate()
    const late = []
    let running = 0
    const slow = () => {
      running++
      return release.opened.then(() => 'sent')
    }
    engine.registerAction('slow', async () => ok(await slow()))
    engine.registerAction('late', () => void late.push('action'))
    await engine.deploy(defineJob('child', slow))
    const action = (step) => step.action('slow', { handler: 'slow' })
    const firsts = [
      (step) => step.run('slow', slow),
      action,
      (step) => step.call('slow', 'child'),
      (step) => Promise.all([action(step), action(step)]).then(([first]) => first),
    ]
    const nexts = [
      () => {},
      (step) => step.run('late', () => late.push('run')),
      (step) => step.action('late', { handler: 'late' }),
    ]
    const functions = firsts.flatMap((first, m) =>
      nexts.map((next, n) =>
        defineFunction(`fn-${m}-${n}`, undefined, async ({ step }) => {
          const result = await first(step)
          await next(step)
          return result
        }),
      ),
    )
    for (const fn of functions) await engine.deploy(fn)
    await engine.start()
    const expiresAt = new Date(Date.now() + 3000)
    const runs = await Promise.all(functions.map((fn) => engine.startRun(fn, { tenantId }, { expiresAt })))
    await until(() => running === 15)
    const marked = "select from millrace_workflow_runs where memory ->> 'expired' = 'true'"
    await until(async () => (await box.pool.query(marked)).rowCount === 15)
    release.open()
    expect(await Promise.all(runs.map(({ id }) => ended(engine, id)))).toMatchObject(
      firsts.flatMap(() => [{ status: 'completed', output: 'sent' }, EXPIRED, EXPIRED]),
    )
    expect(late).toEqual([])
  })

  it('completes a function whose last action ended in time, though its body had to wait', async () => {
    const { engine, clock } = kit
    engine.registerAction('send', () => engine.pauseQueue('default').then(() => ok('sent')))
    const options = { expiresAfterMs: '10m' }
    const asleep = await kit.run(({ step }) => step.sleep('nap', '1m'), options)
    const done = await kit.run(({ step }) => step.action('send', { handler: 'send' }), options)
    await clock.advance('10m')
    expect(await asleep.get()).toMatchObject(EXPIRED)
    await engine.resumeQueue('default')
    await kit.drain()
    expect(await done.result()).toBe('sent')
  })
})

describe('a schedule for each user', () => {
  it('starts a function with its payload, under its limits', async () => {
    const fn = await deployed(
      'digest',
      async ({ trigger, step }) => step.sleep('nap', '90m').then(() => trigger.payload),
      { concurrency: { limit: 1, key: '{{ trigger.payload.user }}', onLimit: 'skip' } },
    )
    const scheduledFor = inMinutes(60).toISOString()
    const names = ['u1', 'u2'].map((key) => ({ tenantId, key }))
    for (const name of names)
      await kit.engine.upsertSchedule({ ...name, workflow: fn, everyMs: '1h', payload: { user: name.key } })
    await kit.clock.advance('150m')
    for (const name of names) {
      expect((await kit.engine.getSchedule(name)).skippedTicks).toBe(1)
      await kit.engine.deleteSchedule(name)
    }
    const outputs = await Promise.all((await runsOf(fn)).map(({ id }) => kit.engine.getResult(id)))
    expect(outputs.sort((a, b) => a.user.localeCompare(b.user))).toEqual([
      { user: 'u1', scheduledFor },
      { user: 'u2', scheduledFor },
    ])
  })
})

describe('cancelOn', () => {
  it('takes a signal that is stored while the run restarts', async () => {
    const box = await sandbox()
    const engine = await box.engine()
    // Holds up the second statement that stores a signal. That is the restart, which by then has looked for signals.
    await box.pool.query(`create sequence turn;
      create function hold() returns trigger language plpgsql as $$ begin
        if nextval(tg_table_schema || '.turn') = 2 then perform pg_advisory_xact_lock(hashtext(tg_table_schema)); end if;
        return null; end $$;
      create trigger hold before insert on millrace_triggers execute function hold()`)
    const holder = await box.pool.connect()
    onTestFinished(() => holder.release(true))
    await holder.query('select pg_advisory_lock(hashtext($1))', [box.schema])
    await engine.start()
    const body = ({ trigger, step }) => (trigger.payload.isLast ? 'missed' : step.restart({ isLast: true }))
    const run = await launch(engine, body, { cancelOn: [{ signal: 'stop' }] })
    const blocked = 'select from pg_stat_activity where pg_backend_pid() = any(pg_blocking_pids(pid))'
    await until(async () => (await holder.query(blocked)).rowCount)
    // A second worker routes the signal meanwhile, as the end of this wait shows.
    const other = await box.engine()
    const waiting = await begin(other, [{ type: 'wait', name: 'stop', signal: 'stop' }])
    await other.emit({ tenantId, source: 'test', type: 'stop' })
    await ended(other, waiting)
    await holder.query('select pg_advisory_unlock_all()')
    await refused('RUN_CANCELED', run.result())
  })
})

describe('shared limits', () => {
  it("count a function's actions with a job's, up to the tenant's quota", async () => {
    let calls = 0
    const rateLimit = { name: 'crm', limit: 2, windowMs: '1h' }
    kit.engine.registerAction('crm.read', () => void calls++, { rateLimit })
    await kit.engine.deploy(defineJob('crm.write', () => calls++, { rateLimit }))
    await kit.engine.startRun('crm.write', { tenantId })
    const run = await kit.run(({ step }) =>
      Promise.all([1, 2, 3].map(() => step.action('read', { handler: 'crm.read' }))),
    )
    expect(calls).toBe(2)
    await kit.engine.setTenantLimits(tenantId, { quotas: { crm: 4 } })
    await kit.drain()
    expect([calls, (await run.get()).status]).toEqual([4, 'completed'])
  })

  it('keep a global place for a chain of restarts, and then give it to another tenant', async () => {
    const fn = await deployed('alone', endless, { concurrency: { limit: 1, scope: 'global' } })
    const first = await kit.engine.startRun(fn, { tenantId })
    const second = await kit.engine.startRun(fn, { tenantId: 'globex' })
    await kit.clock.advance('3m')
    expect((await kit.engine.getRun(second.id)).status).toBe('pending')
    await kit.engine.cancelRun(first.id)
    await kit.drain()
    expect((await kit.engine.getRun(second.id)).status).toBe('waiting')
    await kit.engine.cancelRun(second.id)
  })
})

describe('step.wait', () => {
  const paid = (resourceId: string, n: number) =>
    kit.engine.emit({ tenantId, source: 'test', type: 'paid', resourceId, payload: { n } })

  it('looks back before the first run of its chain, and takes each signal once', async () => {
    await paid('in_1', 0)
    await kit.clock.advance('10m')
    await paid('in_1', 1)
    await paid('in_1', 2)
    await kit.clock.advance('4m')
    const run = await kit.run(async ({ trigger, step }) => {
      const { seen = [] } = trigger.payload
      const options = { signal: 'paid', resourceId: 'in_1', lookbackMs: '5m' }
      const { payload } = await step.wait('paid', { ...options, timeoutMs: '1m', onTimeout: 'continue' })
      await step.sleep('nap', '10m')
      return payload ? step.restart({ seen: [...seen, payload.n] }) : seen
    })
    await kit.clock.advance('1h')
    expect(await run.result()).toEqual([1, 2])
  })

  it('times out at a timeoutAt that is a Date, text or past, and refuses any other', async () => {
    const times = [inMinutes(5), inMinutes(5).toISOString(), inMinutes(-5), 'soon', new Date(Number.NaN)]
    const runs = []
    for (const timeoutAt of times)
      runs.push(await kit.run(({ step }) => step.wait('paid', { timeoutAt, onTimeout: 'continue' })))
    const statuses = () => Promise.all(runs.map(async ({ get }) => (await get()).status))
    await kit.clock.advance(299_999)
    expect(await statuses()).toEqual(['waiting', 'waiting', 'completed', 'failed', 'failed'])
    for (const { get } of runs.slice(3)) expect((await get()).error.message).toContain('timeoutAt')
    await kit.clock.advance(1)
    for (const { result } of runs.slice(0, 3)) expect(await result()).toEqual({ timedOut: true })
  })
})

describe('a deploy in a live process', () => {
  it('lets a running step finish on the old code, and gives later steps the new', async () => {
    const engine = await (await sandbox()).engine()
    const release = gate()
    const code =
      (version: string) =>
      async ({ step }) => [
        await step.run('first', () => release.opened.then(() => version)),
        await step.run('second', () => version),
      ]
    await engine.start()
    const run = await launch(engine, code('old'))
    await untilStep(engine, run.id, 'first', 'running')
    await run.release(code('new'))
    release.open()
    expect(await run.result()).toEqual(['old', 'new'])
  })
})
