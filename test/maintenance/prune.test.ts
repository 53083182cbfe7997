import { describe, expect, it, onTestFinished, vi } from 'vitest'
import {
  action,
  begin,
  delay,
  ended,
  fail,
  finish,
  gate,
  ok,
  parallel,
  record,
  sandbox,
  signal,
  until,
  untilRun,
  untilStep,
  workflow,
} from '../support/index.js'

const ALL = { olderThanMs: 0 }
const NOTHING = { runs: 0, signals: 0 }
const call = (fields = {}) => ({ type: 'workflow', name: 'call', workflow: 'inner', ...fields })
const wait = (name, fields = {}) => ({ type: 'wait', name, ...fields })

async function setUp(options = {}) {
  const box = await sandbox()
  return { box, engine: await box.engine(options) }
}

/** The tables that have a row which points at a run or a signal. */
async function tablesInUse({ pool, schema }) {
  const { rows } = await pool.query(
    `select distinct table_name as name from information_schema.columns
     where table_schema = $1 and column_name in ('run_id', 'trigger_id', 'payload') order by 1`,
    [schema],
  )
  const used = []
  for (const { name } of rows) if ((await pool.query(`select from ${name} limit 1`)).rowCount) used.push(name)
  return used
}

describe('prune', () => {
  it('deletes all that a run owns, and keeps the counts right', async () => {
    const { box, engine } = await setUp()
    engine.registerAction('work', async (ctx) => {
      ctx.log('hello')
      await ctx.memo('m', () => 1)
      await ctx.artifacts.put('file', 'bytes')
      await ctx.stream().write('token')
      await engine.resolveToken(await ctx.createWaitToken('approve'))
      return ok({ done: true })
    })
    const run = await finish(engine, [action('work'), wait('approve')], { idempotencyKey: 'once' })
    expect(await engine.prune({ olderThanMs: '1h' })).toEqual(NOTHING)
    expect((await tablesInUse(box)).length).toBeGreaterThanOrEqual(8)
    expect(await engine.prune(ALL)).toEqual({ runs: 1, signals: 1 })
    expect(await tablesInUse(box)).toEqual([])
    expect((await engine.getStats()).runs.completed).toBe(0)
    const again = await engine.startRun(run.definitionId, { tenantId: 'acme', idempotencyKey: 'once' })
    expect(again.id).not.toBe(run.id)
  })

  it('goes through many batches, past what it must keep, with no worker up', async () => {
    const { engine } = await setUp()
    await engine.createWorkflow(workflow([delay('pause', '1d')], { tenantId: '*' }))
    await engine.emitMany(
      Array.from({ length: 900 }, (_, n) => signal({ tenantId: n % 3 ? 'acme' : 'globex' })),
    )
    await engine.emit(signal({ type: 'unheard' }))
    await engine.cancelRuns({ tenantId: 'acme' })
    expect(await engine.prune({ ...ALL, tenantId: 'globex' })).toEqual(NOTHING)
    expect(await engine.prune(ALL)).toEqual({ runs: 600, signals: 601 })
    expect((await engine.getStats()).runs).toMatchObject({ canceled: 0, waiting: 300 })
  })

  it('judges a run by when it ended', async () => {
    const { box, engine } = await setUp()
    record(engine, 'work')
    const [old, recent] = [await finish(engine, [action('work')]), await finish(engine, [action('work')])]
    await box.pool.query("update millrace_workflow_runs set created_at = created_at - interval '9 days'")
    await box.pool.query('update millrace_workflow_runs set ended_at = created_at where id = $1', [old.id])
    expect((await engine.prune({ olderThanMs: '7d' })).runs).toBe(1)
    expect((await engine.listRuns()).items.map(({ id }) => id)).toEqual([recent.id])
  })

  it.each([
    ['is still cleaning up', [delay('first', '1d')], { finally: [action('work')] }],
    ['has an aborted handler still running', [action('work')], {}],
  ])('keeps a canceled run that %s', async (_, steps, fields) => {
    const { engine } = await setUp()
    const held = gate()
    engine.registerAction('work', () => held.opened)
    const id = await begin(engine, steps, {}, fields)
    if (steps[0].name === 'work') await untilStep(engine, id, 'work', 'running')
    await engine.cancelRun(id)
    await untilStep(engine, id, 'work', 'running')
    expect(await engine.prune(ALL)).toEqual(NOTHING)
    held.open()
    await untilStep(engine, id, 'work', 'completed')
    expect(await engine.prune(ALL)).toEqual({ runs: 1, signals: 1 })
  })

  it('keeps a child for as long as its parent could be retried, and then takes both', async () => {
    const { box, engine } = await setUp()
    let calls = 0
    engine.registerAction('work', () => (++calls > 1 ? undefined : fail()))
    await engine.createWorkflow(workflow(undefined, { key: 'inner' }))
    const { id } = await finish(engine, [call(), wait('approve')])
    await box.pool.query(`update millrace_workflow_runs set created_at = created_at - interval '9 days',
      ended_at = case when parent_run_id is null then ended_at else ended_at - interval '9 days' end`)
    expect(await engine.prune({ olderThanMs: '7d' })).toEqual(NOTHING)
    await engine.retryRun(id)
    await untilStep(engine, id, 'approve', 'scheduled')
    expect(await engine.prune(ALL)).toEqual(NOTHING)
    await engine.resolveWait(id, 'approve')
    expect(await engine.prune(ALL)).toEqual({ runs: 2, signals: 2 })
  })

  it('keeps the parent of a live child', async () => {
    const { engine } = await setUp()
    await engine.createWorkflow(workflow([delay('pause', '1d')], { key: 'inner' }))
    await finish(engine, [call({ detach: true })])
    expect(await engine.prune(ALL)).toEqual(NOTHING)
  })

  it('keeps the signals that a wait further on will look for, and no others', async () => {
    const { engine } = await setUp()
    await engine.emit(signal({ type: 'paid' }))
    const id = await begin(engine, [
      wait('approve'),
      parallel('both', [wait('payment', { signal: 'paid' })], [delay('d', 1)]),
    ])
    const [, , paid] = await engine.emitMany([
      signal({ type: 'other' }),
      signal({ type: 'paid', tenantId: 'globex' }),
      signal({ type: 'paid' }),
    ])
    expect(await engine.prune(ALL)).toEqual({ runs: 0, signals: 3 })
    await engine.resolveWait(id, 'approve')
    expect((await ended(engine, id)).context.payment.triggerId).toBe(paid.id)
    expect(await engine.prune(ALL)).toEqual({ runs: 1, signals: 2 })
  })

  it('keeps the signals for a wait that an action returned', async () => {
    const { engine } = await setUp()
    engine.registerAction('plan', () => ({
      success: true,
      steps: [wait('approve'), wait('payment', { signal: 'paid' })],
    }))
    const id = await begin(engine, [action('plan')])
    await untilStep(engine, id, 'approve', 'scheduled')
    await engine.emit(signal({ type: 'paid' }))
    expect(await engine.prune(ALL)).toEqual(NOTHING)
  })

  it('keeps the signals that a cancelOn rule or a debounce has still to act on', async () => {
    const { engine } = await setUp()
    await engine.createWorkflow(
      workflow([delay('pause', '1d')], { key: 'k', triggerType: 'k', cancelOn: [{ signal: 'closed' }] }),
    )
    await engine.createWorkflow(
      workflow([wait('payment', { signal: 'paid' })], { debounce: { windowMs: '1h' } }),
    )
    const { id } = await engine.startRun('k', { tenantId: 'acme' })
    await engine.emitMany([signal({ type: 'closed' }), signal(), signal({ type: 'paid' })])
    expect(await engine.prune(ALL)).toEqual(NOTHING)
    await engine.start()
    await untilRun(engine, id, 'canceled')
  })

  it('keeps a signal from a slow transaction that is older than the run which waits for it', async () => {
    const { box, engine } = await setUp()
    await engine.createWorkflow(workflow([wait('payment', { signal: 'paid' })], { key: 'k' }))
    const client = await box.pool.connect()
    await client.query('begin')
    await engine.emit(signal({ type: 'paid' }), { client })
    const { id } = await engine.startRun('k', { tenantId: 'acme' })
    await client.query('commit')
    client.release()
    expect(await engine.prune(ALL)).toEqual(NOTHING)
    await engine.start()
    expect((await ended(engine, id)).status).toBe('completed')
  })

  it('keeps such a signal while it is being offered to many waits', async () => {
    const { box, engine } = await setUp()
    await engine.createWorkflow(workflow([wait('payment', { signal: 'paid' })], { key: 'k' }))
    const client = await box.pool.connect()
    await client.query('begin')
    await engine.emit(signal({ type: 'paid' }), { client })
    const { id } = await engine.startRun('k', { tenantId: 'acme' })
    await client.query('commit')
    client.release()
    await box.pool.query(`with routed as (delete from millrace_unrouted_signals where xid is not null returning *)
      insert into millrace_fan_outs (tenant_id, topic, trigger_ids, xids)
      select 'acme', topic, array[trigger_id], array[xid] from routed, millrace_subscriptions`)
    expect(await engine.prune(ALL)).toEqual(NOTHING)
    await engine.start()
    expect((await ended(engine, id)).status).toBe('completed')
  })

  it("keeps an ended run until its place under a limit is freed, and its ending's signal until that is heard", async () => {
    const { engine } = await setUp()
    await engine.createWorkflow(workflow([delay('pause', '1d')], { concurrency: { limit: 1 } }))
    await engine.createWorkflow(workflow([delay('pause', '1d')], { triggerType: 'millrace.run.canceled' }))
    const [first] = await engine.emitMany([signal(), signal()])
    await engine.cancelRun((await engine.getRunsByTrigger(first.id))[0].id)
    expect(await engine.prune(ALL)).toEqual(NOTHING)
    await engine.start()
    await until(async () => (await engine.getStats()).runs.waiting === 2)
  })

  it.each(['millrace_workflow_runs', 'millrace_triggers'])('waits out a brief lock in %s', async (table) => {
    const { box, engine } = await setUp()
    record(engine, 'work')
    await finish(engine, [action('work')])
    await engine.stop()
    // With the clock stopped, the lock is brief however slow the machine is.
    const clock = vi.spyOn(performance, 'now').mockReturnValue(performance.now())
    onTestFinished(() => clock.mockRestore())
    const client = await box.pool.connect()
    await client.query(`begin; select from ${table} for key share`)
    const looking = client.query('select pg_sleep(0.15); commit').finally(() => client.release())
    expect(await engine.prune(ALL)).toEqual({ runs: 1, signals: 1 })
    await looking
  })

  it.each([
    ['retry', (engine, run) => engine.retryRun(run.id)],
    ['replay', (engine, run) => engine.replay(run.triggerId).then(([made]) => made)],
  ])('leaves whole a run that a %s is about to write', async (_, race) => {
    const { box, engine } = await setUp()
    engine.registerAction('work', () => fail())
    const run = await finish(engine, [action('work')])
    await engine.stop()
    // Holds the racer after it has read, and before it writes. Only a write of a new task meets this.
    await box.pool.query(`create function hold() returns trigger language plpgsql set lock_timeout = 0 as
        $$ begin perform pg_advisory_xact_lock(hashtext('${box.schema}')); return new; end $$;
      create trigger hold before insert on millrace_tasks for each row execute function hold()`)
    const client = await box.pool.connect()
    await client.query('select pg_advisory_lock(hashtext($1))', [box.schema])
    const racing = race(engine, run)
    await until(
      async () =>
        (
          await client.query(
            'select from pg_locks where not granted and pg_backend_pid() = any(pg_blocking_pids(pid))',
          )
        ).rowCount,
    )
    expect((await engine.prune(ALL)).signals).toBe(0)
    client.release(true)
    const { id } = await racing
    expect(await engine.getRun(id)).toMatchObject({ status: 'running' })
    expect(await engine.getTrigger(run.triggerId)).not.toBeNull()
  })
})

describe('retention', () => {
  it('has workers prune by themselves, again and again', async () => {
    const { box, engine } = await setUp({ retention: ALL })
    const calls = record(engine, 'work')
    await engine.createWorkflow(workflow())
    await engine.start()
    for (const round of [1, 2]) {
      const { id } = await engine.emit(signal())
      await until(async () => (await engine.getTrigger(id)) === null)
      expect(calls).toHaveLength(round)
    }
    expect(await tablesInUse(box)).toEqual([])
  })
})
