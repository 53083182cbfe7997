import { setTimeout as sleep } from 'node:timers/promises'
import { defineFunction } from 'millrace'
import { describe, expect, it } from 'vitest'
import {
  aborted,
  databaseUrl,
  eachBackend,
  fail,
  gate,
  ok,
  sandbox,
  startProxy,
  until,
  untilRun,
  untilStep,
} from '../support/index.js'
import { interceptedEngine } from '../support/intercept.js'
import { lacksRelease, releasedEngine } from '../support/released.js'
import { launch } from './rig.js'

async function worker(options = {}, box?) {
  const engine = await (box ?? (await sandbox())).engine(options)
  await engine.start()
  return engine
}

/** A body that runs steps until `state.isOver`, and counts them. */
const endless =
  (state) =>
  async ({ step }) => {
    state.executions++
    while (await step.run('spin', () => ++state.steps && !state.isOver));
  }

/** Measures how many calls of `work` overlap. */
function meter() {
  const seen = { now: 0, most: 0 }
  const work = async () => {
    seen.most = Math.max(seen.most, ++seen.now)
    await sleep(40)
    seen.now--
  }
  return { seen, work }
}

eachBackend('a function', (variant) => {
  it('goes on across workers, and holds no slot while it waits', async () => {
    const box = await sandbox(variant)
    const fn = defineFunction('mixed', undefined, async ({ step, trigger }) => {
      const [a, b] = await Promise.all([
        step.action('a', { handler: 'double', input: trigger.payload.n }),
        step.run('b', () => 1),
      ])
      await step.sleep('nap', 20)
      return a + b + (await step.wait('go')).payload.n
    })
    const engines = await Promise.all([1, 2].map(() => box.engine({ concurrency: 1 })))
    for (const engine of engines) {
      engine.registerAction('double', ({ input }) => ok(input * 2), { concurrency: { limit: 1 } })
      await engine.deploy(fn)
      await engine.start()
    }
    const [engine] = engines
    const runs = await Promise.all(
      [1, 2, 3, 4].map((n) => engine.startRun(fn, { tenantId: 'acme', payload: { n } })),
    )
    for (const { id } of runs) await untilStep(engine, id, 'go', 'scheduled')
    for (const { id } of runs) await engine.resolveWait(id, 'go', { n: 100 })
    expect(await Promise.all(runs.map((run) => engine.getResult(run)))).toEqual([103, 105, 107, 109])
  })

  it('that never sleeps gives way to another tenant, a pause, a paused tenant, stop() and a cancel', async () => {
    const engine = await worker({ concurrency: 1 }, await sandbox(variant))
    const state = { steps: 0, executions: 0 }
    const run = await launch(engine, endless(state))
    const goesOn = async () => {
      const before = state.steps
      await until(() => state.steps > before + 2)
    }
    /** The quiet tenant's run needs the only slot, so its end shows that the function has left that. */
    const letsOthersRun = async () =>
      (await launch(engine, async () => 'ran', { tenantId: 'quiet' })).result()
    const stopsAfter = async (command) => {
      await goesOn()
      await command()
      const before = state.steps
      await letsOthersRun()
      await letsOthersRun()
      expect(state.steps - before).toBeLessThanOrEqual(1)
    }
    await goesOn()
    expect(await letsOthersRun()).toBe('ran')
    await goesOn()
    expect(state.executions).toBe(1)
    await stopsAfter(() => engine.pauseRun(run.id))
    await engine.resumeRun(run.id)
    await stopsAfter(() => engine.pauseTenant('acme'))
    await engine.resumeTenant('acme')
    await goesOn()
    await engine.stop()
    await engine.start()
    await stopsAfter(() => engine.cancelRun(run.id))
    expect((await run.steps()).filter(({ status }) => status === 'completed')).toHaveLength(state.steps)
  })

  it('heeds a pause that comes while the stream of its last step is being confirmed', async () => {
    const box = await sandbox({ ...variant, concurrency: 1 })
    const web = await box.engine()
    const [launched, paused] = [gate(), gate()]
    let reviews = 0
    // A run's writers are reviewed as one begins, and again once its outcome has been committed.
    const isConfirmation = (text) => text.includes('with judged as') && ++reviews === 2
    const engine = await interceptedEngine(box, isConfirmation, async (send) => {
      await launched.opened
      await web.pauseRun(run.id)
      paused.open()
      return send()
    })
    await engine.start()
    let sent = 0
    const run = await launch(engine, async ({ step }) => {
      await step.run('draft', (ctx) => ctx.stream('text').write('Hello'))
      return step.run('send', () => ++sent)
    })
    launched.open()
    await paused.opened
    await until(async () => (await box.pool.query('select from millrace_tasks')).rowCount === 0)
    expect(sent).toBe(0)
    await engine.resumeRun(run.id)
    expect(await run.result()).toBe(1)
  })
})

describe('steps side by side', () => {
  it("take free slots, up to the worker's concurrency and then the tenant's", async () => {
    const engine = await worker({ concurrency: 4 })
    const wide =
      (work) =>
      ({ step }) =>
        Promise.all(Array.from({ length: 12 }, () => step.run('work', work)))
    const all = gate()
    const free = meter()
    const meetUp = async () => {
      const working = free.work()
      if (++waiting === 4) all.open()
      await Promise.all([all.opened, working])
    }
    let waiting = 0
    await (await launch(engine, wide(meetUp))).result()
    expect(free.seen.most).toBeLessThanOrEqual(4)

    await engine.setTenantLimits('acme', { concurrency: 2 })
    const capped = meter()
    const runs = [await launch(engine, wide(capped.work)), await launch(engine, wide(capped.work))]
    await Promise.all(runs.map((run) => run.result()))
    expect(capped.seen.most).toBe(2)
  })

  it("that fill their tenant's concurrency do not make its waiting steps look stalled", async () => {
    const engine = await worker({ concurrency: 4 })
    await engine.setTenantLimits('acme', { concurrency: 2 })
    const over = gate()
    let started = 0
    const hold = () => ++started && over.opened
    await launch(engine, ({ step }) => Promise.all([step.run('a', hold), step.run('b', hold)]))
    await until(() => started === 2)
    const waiting = await launch(engine, async () => {})
    const queue = async () => (await engine.getStats()).queues[0]
    await until(async () => (await queue()).oldestReadyMs > 0)
    expect((await engine.getRunSteps(waiting.id))[0].heldBy).toBe('tenantConcurrency')
    expect((await queue()).oldestRunnableMs).toBe(0)
    over.open()
    await waiting.result()
  })

  it('leave slots to another tenant', async () => {
    const engine = await worker({ concurrency: 4 })
    const busy = meter()
    const run = await launch(engine, ({ step }) =>
      Promise.all(Array.from({ length: 2000 }, () => step.run('work', busy.work))),
    )
    await until(() => busy.seen.most === 4)
    await (await launch(engine, async () => {}, { tenantId: 'quiet' })).result()
    expect((await engine.cancelRun(run.id)).status).toBe('canceled')
  })
})

describe('a running step', () => {
  it('shows as running, loses a race to an answer from another process, and is aborted by a cancel from there', async () => {
    const box = await sandbox()
    const [engine, web] = [await worker({}, box), await box.engine()]
    const undone = []
    const run = await launch(engine, async ({ step }) => {
      const hang = (name) =>
        step.run(name, (ctx) => aborted(ctx.abortSignal).then(() => name), {
          compensate: (result) => undone.push(result),
        })
      await step.race([hang('first'), step.wait('stop')])
      await hang('second')
    })
    await untilStep(engine, run.id, 'first', 'running')
    await web.resolveWait(run.id, 'stop')
    await untilStep(engine, run.id, 'second', 'running')
    await web.cancelRun(run.id)
    await until(() => undone.length === 2)
    expect(undone).toEqual(['second', 'first'])
  })

  it('that has lost a race and goes on does not keep an answer from the body', async () => {
    const box = await sandbox()
    const [engine, web] = [await worker({}, box), await box.engine()]
    const over = gate()
    const run = await launch(engine, async ({ step }) => {
      await step.race([step.run('deaf', () => over.opened), step.sleep('timeout', 10)])
      return step.wait('go')
    })
    await untilStep(engine, run.id, 'go', 'scheduled')
    await web.resolveWait(run.id, 'go', { n: 1 })
    expect(await run.result().finally(over.open)).toEqual({ payload: { n: 1 } })
  })

  it('is joined by the steps that a pause held back, once another process resumes the run', async () => {
    const box = await sandbox()
    const [engine, web] = [await worker({}, box), await box.engine()]
    const joined = gate()
    const run = await launch(engine, ({ step, runId }) =>
      Promise.all([
        step.run('long', () => joined.opened),
        step
          .run('pause', async () => {
            await untilStep(web, runId, 'long', 'running')
            await web.pauseRun(runId)
          })
          .then(() => step.run('held', () => joined.open())),
      ]),
    )
    await untilStep(engine, run.id, 'held', 'pending')
    await web.resumeRun(run.id)
    expect(await run.result()).toEqual([null, null])
  })

  it('is waited for by a retry, which runs only the step that failed beside it', async () => {
    const engine = await worker()
    const [calls, over] = [[], gate()]
    const run = await launch(engine, ({ step }) =>
      Promise.all([
        step.run('deaf', () => calls.push('deaf') && over.opened),
        step.run('flaky', () => calls.push('flaky') === 2 && fail()),
      ]),
    )
    await untilRun(engine, run.id, 'failed')
    await engine.retryRun(run.id)
    over.open()
    expect(await run.result()).toEqual([null, false])
    expect(calls).toEqual(['deaf', 'flaky', 'flaky'])
  })

  it.each(['first', 'deaf'])('runs afresh, with its options, after a retry from %s', async (fromStep) => {
    const engine = await worker()
    const [keys, over] = [[], gate()]
    const retryPolicy = { maxAttempts: 2, backoffMs: 0 }
    const run = await launch(engine, async ({ step }) => {
      await step.run('first', () => 1)
      const work = (ctx) => (keys.push(ctx.idempotencyKey) === 1 ? over.opened : ctx.attempt > 1 || fail())
      return step.run('deaf', work, { retryPolicy })
    })
    await untilStep(engine, run.id, 'deaf', 'running')
    await engine.cancelRun(run.id)
    await engine.retryRun(run.id, { fromStep })
    over.open()
    expect(await run.result()).toBe(true)
    expect(keys).toEqual([keys[0], `${keys[0]}_1`, `${keys[0]}_1`])
  })

  it('is retried after its backoff while another step keeps the body on its worker', async () => {
    const engine = await worker()
    const retried = gate()
    const run = await launch(engine, ({ step }) =>
      Promise.all([
        step.run('long', () => retried.opened),
        step.run('flaky', (ctx) => (ctx.attempt === 1 ? fail() : retried.open()), {
          retryPolicy: { maxAttempts: 2, backoffMs: 10 },
        }),
      ]),
    )
    expect(await run.result()).toEqual([null, null])
  })

  it('is handed back by stop(), and runs again under its key with no attempt spent', async () => {
    const engine = await worker()
    const calls = []
    const run = await launch(engine, ({ step }) =>
      step.run('work', (ctx) =>
        calls.push([ctx.idempotencyKey, ctx.attempt]) === 1 ? new Promise(() => {}) : 'done',
      ),
    )
    await until(() => calls.length)
    await engine.stop({ timeoutMs: 0 })
    await engine.start()
    expect(await run.result()).toBe('done')
    expect(calls[1]).toEqual(calls[0])
  })

  it('waits out an outage to commit its result', async () => {
    const proxy = await startProxy(databaseUrl)
    const engine = await worker({ db: proxy.url, redis: undefined })
    let calls = 0
    const run = await launch(engine, ({ step }) =>
      step.run('work', async () => {
        await sleep(20)
        proxy.down()
        setTimeout(() => proxy.restore(), 300)
        return ++calls
      }),
    )
    await until(() =>
      run.get().then(
        ({ status }) => status === 'completed',
        () => false,
      ),
    )
    expect(await run.steps()).toMatchObject([{ attempt: 1, result: 1 }])
    expect(calls).toBe(1)
  })
})

it("passes a function's steps and compensations through middleware and hooks", async () => {
  const [wrapped, ended] = [[], []]
  const engine = await worker({
    middleware: [async (ctx, next) => wrapped.push(ctx.step.name) && next()],
    onStepComplete: ({ step }) => ended.push(`${step.name} ${step.status}`),
    onRunComplete: ({ status }) => ended.push(status),
  })
  await launch(engine, async ({ step }) => {
    await step.run('hold', () => 1, { compensate() {} })
    await step.sleep('nap', 1)
    await step.run('ship', () => fail())
  })
  await until(() => ended.includes('failed'))
  expect(wrapped).toEqual(['hold', 'ship', 'hold:compensate'])
  expect(ended).toEqual([
    'hold completed',
    'nap completed',
    'ship failed',
    '(body) failed',
    'hold:compensate completed',
    'failed',
  ])
})

describe.skipIf(lacksRelease())('beside a worker of 0.1.0', () => {
  it('a function is deployed, is started by its emit, and gets its actions and sleeps done', async () => {
    const box = await sandbox()
    const engine = await box.engine()
    const old = await releasedEngine(box)
    await old.evaluate((engine) => engine.registerAction('send', () => ({ success: true, data: 'old' })))
    await old.start()
    const body = async ({ step }) => {
      await step.sleep('nap', 1)
      return step.action('send', { handler: 'send' })
    }
    await engine.deploy(defineFunction('mixed', 'order.placed', body, { stepDefaults: { timeoutMs: '1m' } }))
    engine.registerAction('send', () => ok('new'))
    const signals = await old.emitMany(
      [1, 2, 3].map(() => ({ tenantId: 'acme', source: 'test', type: 'order.placed' })),
    )
    const runs = (await Promise.all(signals.map(({ id }) => engine.getRunsByTrigger(id)))).flat()
    await until(async () => (await engine.getRunSteps(runs[0].id))[0].heldBy === 'handler')
    await engine.start()
    for (const { id } of runs) expect((await untilRun(engine, id, 'completed')).output).toBe('new')
  })
})
