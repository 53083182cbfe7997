import { describe, expect, onTestFinished, test } from 'vitest'
import { action, delay, fail, runsOf, signal, until, workflow } from '../support/index.js'
import {
  everySecond,
  expectNoGapOrRepeat,
  LEASE_MS,
  note,
  PATIENT,
  quietSandbox,
  spawnWorker,
  ticksOf,
  workerOf,
} from './rig.js'

const WEEK_MS = 7 * 86_400_000

describe('a schedule', PATIENT, () => {
  test('goes on when its runs fail', async () => {
    const { engine } = await workerOf(await quietSandbox())
    engine.registerAction('broken', () => fail())
    await engine.createWorkflow(everySecond([action('broken')]))
    await engine.start()
    await until(async () => (await engine.getFailedRuns()).length >= 2)
    expectNoGapOrRepeat(await ticksOf(engine, 2))
  })

  test.for(['SIGKILL', 'SIGSTOP'])(
    'loses and doubles no tick when a worker gets %s in the middle of one',
    async (fault) => {
      const box = await quietSandbox({ leaseMs: LEASE_MS })
      const { engine } = await workerOf(box)
      const child = await spawnWorker(box)
      // A tick moves its schedule and then stores its signal. This lock holds it between the two.
      const blocker = await box.pool.connect()
      onTestFinished(() => blocker.release(true))
      await blocker.query('begin; lock table millrace_triggers in share mode')
      const { createdAt } = await engine.createWorkflow(everySecond())
      const blocked = 'select from pg_stat_activity where $1 = any(pg_blocking_pids(pid))'
      await until(async () => (await box.pool.query(blocked, [blocker.processID])).rowCount > 0, 60_000)
      child.process.kill(fault)
      await blocker.query('commit')
      await engine.start()
      await ticksOf(engine, 2)
      child.process.kill('SIGCONT')
      const ticks = await ticksOf(engine, (await ticksOf(engine)).length + 1)
      expect(ticks[0] - createdAt.getTime()).toBeLessThanOrEqual(1000)
      expectNoGapOrRepeat(ticks)
    },
  )

  test('that another process changes, disables or deletes never fires again', async () => {
    const box = await quietSandbox()
    const workers = [await workerOf(box), await workerOf(box)]
    const web = await box.engine()
    const endings = {
      changed: (id) => web.updateWorkflow(id, { cronExpression: '0 0 29 2 *' }),
      cleared: (id) => web.updateWorkflow(id, { cronExpression: null }),
      disabled: (id) => web.disableWorkflow(id),
      deleted: (id) => web.deleteWorkflow(id),
    }
    await web.createWorkflow(everySecond())
    for (const { engine } of workers) await engine.start()
    const fired = await Promise.all(
      Object.entries(endings).map(async ([type, end]) => {
        const { id } = await web.createWorkflow(everySecond(undefined, { triggerType: type }))
        await ticksOf(web, 1, type)
        await end(id)
        return ticksOf(web, 1, type)
      }),
    )
    await ticksOf(web, (await ticksOf(web)).length + 2)
    expect(await Promise.all(Object.keys(endings).map((type) => ticksOf(web, 1, type)))).toEqual(fired)
  })

  test('of every second catches up on a week by its policy, with no flood of runs or log lines', async () => {
    const box = await quietSandbox()
    const { engine } = await workerOf(box)
    const policies = ['none', 'latest', 'all']
    for (const policy of policies)
      await engine.createWorkflow(
        everySecond([delay('rest', '1h')], { triggerType: policy, cronCatchUp: policy }),
      )
    const backAt = Math.floor(Date.now() / 1000) * 1000
    // Nothing public turns back the clock.
    await box.pool.query(
      'update millrace_workflow_definitions set next_tick_at = $1 where next_tick_at is not null',
      [new Date(backAt - WEEK_MS)],
    )
    await engine.start()
    const firstRounds = await until(async () => {
      const { rows } = await box.pool.query(
        `select count(distinct payload)::int as times, count(*)::int as ticks from millrace_triggers t
        where created_at = (select min(created_at) from millrace_triggers where type = t.type)
        group by type order by type desc`,
      )
      return rows.length === 3 && rows
    })
    // The last minute's ticks are late, and not missed.
    expect(firstRounds).toEqual([60, 61, 1060].map((count) => ({ times: count, ticks: count })))
    expect(box.complaints()).toHaveLength(3)
  })
})

test(
  'racing workers fire each tick of many schedules once, though one is killed in a round',
  PATIENT,
  async () => {
    const box = await quietSandbox({ leaseMs: LEASE_MS })
    const web = await box.engine()
    await web.upsertWorkflow(workflow([delay('rest', '1h')], { tenantId: '*', key: 'flow' }))
    const victim = await spawnWorker(box)
    // This lock holds a round after it has taken its schedules, and before it stores their signals.
    const blocker = await box.pool.connect()
    onTestFinished(() => blocker.release(true))
    await blocker.query('begin; lock table millrace_triggers in share mode')
    const keys = Array.from({ length: 60 }, (_, n) => `user_${n}`)
    const saveAll = (endAt?: Date) =>
      Promise.all(
        keys.map((key, n) =>
          web.upsertSchedule({
            tenantId: `t${n % 20}`,
            key,
            workflow: 'flow',
            resourceId: key,
            everyMs: '1s',
            endAt,
          }),
        ),
      )
    const saved = await saveAll()
    const blocked = 'select from pg_stat_activity where $1 = any(pg_blocking_pids(pid))'
    await until(async () => (await box.pool.query(blocked, [blocker.processID])).rowCount > 0, 60_000)
    await victim.kill()
    await blocker.query('commit')
    await Promise.all([spawnWorker(box), (await box.engine()).start()])
    // These saves race with the rounds, and must neither lose a tick nor repeat one.
    const endAt = new Date(Date.now() + 1500)
    await saveAll(endAt)
    await until(
      async () => (await web.listSchedules({ limit: 100 })).items.every(({ nextTickAt }) => !nextTickAt),
      60_000,
    )
    const { rows } = await box.pool.query(
      `select resource_id as key, array_agg(payload ->> 'scheduledFor' order by seq) as times
    from millrace_triggers g join millrace_workflow_runs on trigger_id = g.id group by 1`,
    )
    expect(rows).toHaveLength(keys.length)
    for (const { key, times } of rows) {
      const ticks = times.map(Date.parse)
      expect(ticks[0]).toBe(saved[keys.indexOf(key)].nextTickAt.getTime())
      expect(ticks.at(-1)).toBeGreaterThan(endAt.getTime() - 1000)
      expectNoGapOrRepeat(ticks)
    }
  },
)

describe('a stored workflow that is unreadable', PATIENT, () => {
  test.for([
    ['null for its content', `'null'`],
    ['steps that are no list', `jsonb_set(spec, '{steps}', '7')`],
    ['a broken schedule', `jsonb_set(spec, '{cronExpression}', '"often"')`],
  ])('with %s is reported, all others go on, and saving it again mends it', async ([, spec]) => {
    const box = await quietSandbox()
    const { engine } = await workerOf(box)
    const input = everySecond(undefined, { key: 'spoilt' })
    const web = await box.engine()
    const spoilt = await web.createWorkflow(input)
    await web.startRun('spoilt', { tenantId: 'acme' })
    const sound = await engine.createWorkflow(everySecond(undefined, { triggerType: 'sound' }))
    const listener = await engine.createWorkflow(workflow([note('a')], { triggerType: 'tick' }))
    await box.pool.query(
      `update millrace_workflow_versions set spec = (${spec})::jsonb where definition_id = $1`,
      [spoilt.id],
    )
    await engine.start()
    await until(() => box.lines.some((line) => line.includes(spoilt.id) && line.includes('unreadable')))
    await ticksOf(engine, 1, 'sound')
    const completedBy = async () => {
      const runs = await runsOf(engine, (await engine.emit(signal({ type: 'tick' }))).id)
      return runs.filter(({ status }) => status === 'completed').map((run) => run.definitionId)
    }
    expect(await completedBy()).toContain(listener.id)
    expect((await engine.listWorkflows({})).items.map(({ id }) => id)).toContain(sound.id)
    await engine.upsertWorkflow(input)
    expect(await completedBy()).toContain(spoilt.id)
  })
})
