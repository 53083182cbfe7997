import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import {
  action,
  begin,
  delay,
  eachBackend,
  ended,
  ok,
  record,
  stepsOf,
  until,
  workflow,
} from '../support/index.js'
import {
  allComplete,
  emitSome,
  everySecond,
  expectEachOnce,
  expectNoGapOrRepeat,
  LEASE_MS,
  ledgerIn,
  note,
  PATIENT,
  quietSandbox,
  spawnWorker,
  ticksOf,
  workerOf,
} from './rig.js'

/** A child process that is in the middle of `step`, and an engine here that could take the step over. */
async function childAt(step, options = {}) {
  const box = await quietSandbox({ leaseMs: LEASE_MS, ...options })
  const engine = await box.engine()
  const ledger = await ledgerIn(box)
  const calls = record(engine, 'note')
  engine.registerAction('hold', () => ok({ by: 'heir' }))
  engine.registerAction('book', (ctx) => ledger.book(ctx, 'heir').then(() => ok({ by: 'heir' })), {
    transactional: true,
  })
  await engine.createWorkflow(workflow([step, note('next')], { key: 'flow' }))
  const child = await spawnWorker(box)
  const { id } = await engine.startRun('flow', { tenantId: 'acme' })
  await child.printed(step.name === 'book' ? 'booked' : 'began hold')
  const expectTakenOver = async () => {
    expect(await ended(engine, id)).toMatchObject({
      status: 'completed',
      context: { [step.name]: { by: 'heir' } },
    })
    expect((await stepsOf(engine, id))[step.name].attempt).toBe(1)
    expect(calls).toEqual(['note'])
  }
  return { box, engine, child, id, ledger, expectTakenOver }
}

eachBackend('a worker that is killed', (variant) => {
  test('has its step started again elsewhere, with no attempt spent', PATIENT, async () => {
    const { engine, child, expectTakenOver, box } = await childAt(action('hold'), variant)
    await child.kill()
    await engine.start()
    await expectTakenOver()
    await until(() => box.lines.some((line) => line.includes('went silent')))
  })
})

describe('a worker', PATIENT, () => {
  test.for([
    ['idle', {}],
    ['in a long query', { sql: 'select pg_sleep(60)' }],
  ])('that is killed with its transaction %s leaves neither its write nor its locks', async ([, config]) => {
    const { box, engine, child, ledger, expectTakenOver } = await childAt(action('book', { config }))
    const sleeping = "select from pg_stat_activity where query = $1 and state = 'active'"
    if (config.sql) await until(async () => (await box.pool.query(sleeping, [config.sql])).rowCount > 0)
    await child.kill()
    await engine.start()
    await expectTakenOver()
    expect(await ledger.authors()).toEqual(['heir'])
  })

  test('that freezes past its lease is told on waking, has its result refused, and works on', async () => {
    const { box, engine, child, id } = await childAt(action('hold'))
    // The heir still holds the step when the late result comes, so only the fence can refuse it.
    const heir = await workerOf(box, [action('hold'), note('next')], { leaseMs: 60_000 })
    child.process.kill('SIGSTOP')
    await heir.engine.start()
    await until(() => heir.calls.length === 1)
    child.process.kill('SIGCONT')
    await child.printed('aborted hold')
    child.tell('release')
    await child.printed('ended hold')
    await engine.createWorkflow(
      workflow([action('later', { handler: 'bystander' })], { key: 'later', triggerType: 'later' }),
    )
    const later = await engine.startRun('later', { tenantId: 'acme' })
    expect((await ended(engine, later.id)).context).toEqual({ later: { by: 'child' } })
    expect((await stepsOf(engine, id)).hold.status).toBe('running')
    heir.release()
    expect((await ended(engine, id)).context.hold).toBeUndefined()
  })

  test('that freezes in a transaction has it ended by the server, and writes nothing on waking', async () => {
    const { engine, child, ledger, expectTakenOver } = await childAt(action('book'))
    child.process.kill('SIGSTOP')
    await engine.start()
    await expectTakenOver()
    child.process.kill('SIGCONT')
    child.tell('release')
    await child.printed('ended book')
    child.tell('stop')
    expect((await child.exited).code).toBe(0)
    expect(await ledger.authors()).toEqual(['heir'])
  })

  test('keeps a handler, an idle ctx.tx and a long query for many leases, and runs each once', async () => {
    const box = await quietSandbox({ leaseMs: LEASE_MS * 2.5 })
    const engines = [await box.engine(), await box.engine()]
    const ledger = await ledgerIn(box)
    const calls = []
    const works = {
      plain: () => sleep(8500),
      idle: (ctx) => ledger.book(ctx).then(() => sleep(8500)),
      busy: (ctx) => ledger.book(ctx).then(() => ctx.tx.query('select pg_sleep(8.5)')),
    }
    for (const engine of engines) {
      for (const [name, work] of Object.entries(works)) {
        const handler = async (ctx) => {
          calls.push(name)
          await work(ctx)
        }
        engine.registerAction(name, handler, { transactional: name !== 'plain' })
      }
      await engine.start()
    }
    for (const name of Object.keys(works)) await begin(engines[0], [action(name)])
    await allComplete(engines[0], 3)
    expect(calls.sort()).toEqual(['busy', 'idle', 'plain'])
    expect(await ledger.authors()).toHaveLength(2)
  })

  test('that an action kills each time fails it with WORKER_LOST, and the steps beside it succeed', {
    timeout: 180_000,
  }, async () => {
    const box = await quietSandbox({ leaseMs: LEASE_MS })
    const engine = await box.engine()
    const runs = []
    for (const [key, handler] of [
      ['poison', 'poison'],
      ['one', 'bystander'],
      ['two', 'bystander'],
    ]) {
      await engine.createWorkflow(workflow([action(key, { handler })], { key }))
      runs.push(await engine.startRun(key, { tenantId: 'acme' }))
    }
    const outcome = Promise.all(runs.map(({ id }) => engine.waitForRun(id)))
    const outputs = []
    // The next process loads while this one lives.
    for (let next = spawnWorker(box, { AWAIT_START: '1', VICTIMS: '2' }); ; ) {
      const child = await next
      child.tell('start')
      next = outputs.length < 5 ? spawnWorker(box, { AWAIT_START: '1' }) : undefined
      const { stdout } = await Promise.race([child.exited, outcome])
      if (stdout === undefined) break
      outputs.push(stdout)
    }
    expect(await outcome).toMatchObject([
      { status: 'failed', error: { code: 'WORKER_LOST', stepName: 'poison' } },
      { status: 'completed' },
      { status: 'completed' },
    ])
    expect(outputs).toHaveLength(5)
    expect(outputs[0]).toContain('began one')
    expect((await stepsOf(engine, runs[1].id)).one.attempt).toBe(1)
  })

  test('that restarts again and again while runs wait doubles and loses no timer', async () => {
    const box = await quietSandbox()
    const steps = [delay('first', 300), note('a'), delay('second', 300), note('b')]
    const workers = [await workerOf(box, steps)]
    await emitSome(workers[0].engine, 20)
    const calls = () => workers.flatMap((worker) => worker.calls)
    for (const count of [0, 1, 20, 21]) {
      await workers.at(-1).engine.start()
      await until(() => calls().length >= count)
      await workers.at(-1).engine.stop()
      workers.push(await workerOf(box, steps))
    }
    await workers.at(-1).engine.start()
    await allComplete(workers[0].engine, 20)
    expectEachOnce(calls(), 40)
  })

  test('whose clock is an hour ahead, beside one an hour behind, fires nothing early or twice', async () => {
    const box = await quietSandbox()
    const engine = await box.engine()
    const children = await Promise.all(
      [3_600_000, -3_600_000].map((skew) => spawnWorker(box, { SKEW_MS: String(skew) })),
    )
    const schedule = await engine.createWorkflow(everySecond([note('tick')]))
    await engine.createWorkflow(
      workflow([note('a'), delay('pause', 1000), note('b'), delay('long', '30m'), note('never')]),
    )
    const triggers = await emitSome(engine, 10)
    for (const trigger of triggers) {
      const [{ id }] = await engine.getRunsByTrigger(trigger.id)
      const { a, b, long } = await until(() => stepsOf(engine, id).then((steps) => steps.long && steps))
      expect(b.startedAt - a.completedAt).toBeGreaterThanOrEqual(1000)
      expect(long.scheduledFor - b.completedAt).toBe(1_800_000)
      expect(Math.abs(b.completedAt - Date.now())).toBeLessThan(60_000)
    }
    await ticksOf(engine, 3)
    await engine.disableWorkflow(schedule.id)
    const ticks = await ticksOf(engine)
    expectNoGapOrRepeat(ticks)
    expect(ticks.at(-1)).toBeLessThanOrEqual(Date.now())
    const printed = () => children.map((child) => child.stdout()).join('')
    const began = (name) => printed().split(`began ${name}\n`).length - 1
    await until(() => began('tick') >= ticks.length)
    expect(['a', 'b', 'never', 'tick'].map(began)).toEqual([10, 10, 0, ticks.length])
    expect(children.map((child) => child.stderr())).toEqual(['', ''])
  })
})
