import { setTimeout as sleep } from 'node:timers/promises'
import { StepError } from 'millrace'
import { describe, expect, it } from 'vitest'
import { aborted, fail, ok, refused } from '../support/index.js'
import { launch, sharedKit } from './rig.js'

const kit = sharedKit()

/** A `step.run` that notes its effect and its compensation in `events`. */
const effect = (step, events, name, result = name) =>
  step.run(name, () => events.push(name) && result, { compensate: (given) => events.push(`undo ${given}`) })

const retry = async (run, options?) => {
  await kit.engine.retryRun(run.id, options)
  await kit.drain()
}

describe('a failure', () => {
  it('is the same StepError on every execution', async () => {
    const errors = []
    await kit.run(async ({ step }) => {
      await step
        .run('charge', () => Promise.reject(Object.assign(new TypeError('declined'), { code: 'CARD' })))
        .catch((error) => errors.push(error))
      await step.sleep('nap', 1)
    })
    await kit.clock.advance(1)
    expect(errors[0]).toBeInstanceOf(StepError)
    expect(errors[0]).toMatchObject({
      code: 'HANDLER_FAILED',
      message: 'declined',
      stepName: 'charge',
      details: { name: 'TypeError', code: 'CARD' },
    })
    expect(errors[1]).toEqual(errors[0])
    expect(JSON.stringify(errors[1])).toBe(JSON.stringify(errors[0]))
  })

  it("fails the run with the step's error, or else with the body's own", async () => {
    const uncaught = await kit.run(({ step }) => step.wait('reply', { timeoutMs: 1 }))
    await kit.clock.advance(1)
    expect((await uncaught.get()).error).toMatchObject({ code: 'WAIT_TIMEOUT', stepName: 'reply' })
    const own = await kit.run(async ({ step }) => {
      await step.run('a', () => 1)
      throw new RangeError('mine')
    })
    expect((await own.get()).error).toMatchObject({
      code: 'HANDLER_FAILED',
      message: 'mine',
      details: { name: 'RangeError' },
    })
  })

  it('stops the open steps, and undoes one that succeeds all the same', async () => {
    const events = []
    const run = await kit.run(({ step }) =>
      Promise.all([
        step.sleep('nap', '1d'),
        step.run('slow', (ctx) => aborted(ctx.abortSignal).then(() => 'late'), {
          compensate: (result) => events.push(result),
        }),
        step.run('bad', () => fail()),
      ]),
    )
    expect((await run.get()).error.stepName).toBe('bad')
    expect(await run.outline()).toEqual([
      'nap skipped',
      'slow completed',
      'bad failed',
      'slow:compensate completed',
    ])
    expect(events).toEqual(['late'])
  })
})

describe('compensation', () => {
  it('runs latest first when a sleeping run is canceled, and starts no new step', async () => {
    const events = []
    kit.engine.registerAction('book', () => ok('room'))
    kit.engine.registerAction('unbook', (ctx) => void events.push(`unbook ${ctx.input}`))
    const run = await kit.run(async ({ step }) => {
      await effect(step, events, 'a')
      await step.action('book', { handler: 'book', compensate: 'unbook' })
      await effect(step, events, 'b')
      try {
        await step.sleep('nap', '1d')
      } finally {
        await effect(step, events, 'c')
      }
    })
    await kit.engine.cancelRun(run.id)
    await kit.drain()
    expect(events).toEqual(['a', 'b', 'undo b', 'unbook room', 'undo a'])
  })

  it('runs after the timeout of the run, and after a cancelOn signal', async () => {
    const events = []
    const body =
      (name) =>
      async ({ step }) => {
        await effect(step, events, name)
        await step.sleep('nap', '1d')
      }
    const late = await kit.run(body('late'), { timeoutMs: '1h' })
    const ruled = await kit.run(body('ruled'), { cancelOn: [{ signal: 'withdrawn' }] })
    await kit.engine.emit({ tenantId: 'acme', source: 'test', type: 'withdrawn' })
    await kit.clock.advance('1h')
    expect([(await late.get()).error.code, (await ruled.get()).status]).toEqual(['RUN_TIMEOUT', 'canceled'])
    expect(events).toEqual(['late', 'ruled', 'undo ruled', 'undo late'])
  })

  it('reaches the steps that follow a short await of something else', async () => {
    const events = []
    await kit.run(async ({ step }) => {
      for (const name of ['a', 'b']) {
        await sleep(5)
        await effect(step, events, name)
      }
      fail()
    })
    expect(events).toEqual(['a', 'b', 'undo b', 'undo a'])
  })

  it('fails with HANDLER_MISSING where the body no longer reaches it, and goes on', async () => {
    const events = []
    const run = await kit.run(async ({ step }) => {
      await effect(step, events, 'a')
      await effect(step, events, 'b')
      await step.sleep('nap', '1d')
    })
    await run.release(({ step }) => effect(step, events, 'a').then(() => step.sleep('nap', '1d')))
    await kit.engine.cancelRun(run.id)
    await kit.drain()
    expect(events).toEqual(['a', 'b', 'undo a'])
    expect((await run.steps()).find(({ name }) => name === 'b:compensate').errorCode).toBe('HANDLER_MISSING')
  })
})

describe('retryRun', () => {
  it('runs again the step behind the error, and keeps completed steps and handled failures', async () => {
    const calls = []
    let isDown = true
    const run = await kit.run(async ({ step }) => {
      const work = (name, fails = false) =>
        step.run(name, () => calls.push(name) && fails && isDown && fail())
      await work('handled', true).catch(() => {})
      await work('done')
      try {
        await work('charge', true)
      } catch (cause) {
        await work('notify')
        throw new Error('wrapped', { cause })
      }
      return step.patched('later')
    })
    isDown = false
    await retry(run)
    expect(calls).toEqual(['handled', 'done', 'charge', 'notify', 'charge'])
    expect(await run.result()).toBe(true)
  })

  it('keeps each result with its own chain, where chains share names', async () => {
    let isDown = true
    const run = await kit.run(({ step }) =>
      Promise.all(
        [1, 2, 3].map(async (n) => {
          await step.sleep('nap', n * 1000)
          const first = await step.run('work', () => n, n === 1 ? { compensate() {} } : {})
          await step.sleep('nap', '5s')
          return [first, await step.run('work', () => (n === 2 && isDown ? fail() : n))].join()
        }),
      ),
    )
    await kit.clock.advance('1m')
    isDown = false
    await retry(run)
    await kit.clock.advance('1m')
    expect(await run.result()).toEqual(['1,1', '2,2', '3,3'])
  })

  it('runs again each failed step after which no other began, and reopens the stopped ones', async () => {
    let isDown = true
    const run = await kit.run(async ({ step }) => {
      const nap = step.sleep('nap', '1m')
      const results = await Promise.allSettled(
        ['a', 'b'].map((name) => step.run(name, () => (isDown ? fail() : name))),
      )
      if (results.some(({ status }) => status === 'rejected')) throw new Error('some failed')
      await nap
      return results.map(({ value }) => value)
    })
    isDown = false
    await retry(run)
    await kit.clock.advance('1m')
    expect(await run.result()).toEqual(['a', 'b'])
  })

  it('runs a compensated step afresh, under a new key and in its old place', async () => {
    const [keys, orders] = [[], []]
    let isDown = true
    const run = await kit.run(async ({ step }) => {
      const order = []
      await Promise.all([
        step
          .run('hold', (ctx) => keys.push(ctx.idempotencyKey), { compensate() {} })
          .then(() => order.push('hold')),
        step.sleep('nap', '1m').then(() => order.push('nap')),
      ])
      orders.push(order.join())
      await step.run('ship', () => isDown && fail())
    })
    await kit.clock.advance('1m')
    isDown = false
    await retry(run)
    expect((await run.get()).status).toBe('completed')
    expect(new Set(keys).size).toBe(2)
    expect(new Set(orders)).toEqual(new Set(['hold,nap']))
  })

  it('runs afresh a loser that had succeeded and was undone, though a rival ends before it again', async () => {
    let isDown = true
    const late = async (ctx) => {
      if (isDown) await aborted(ctx.abortSignal)
      else if (ctx.attempt === 1) fail()
      return 'late'
    }
    const run = await kit.run(({ step }) =>
      step.race([
        step.run('late', late, { compensate() {}, retryPolicy: { maxAttempts: 2, backoffMs: '1m' } }),
        step.run('quick', () => (isDown ? fail() : 'quick')),
      ]),
    )
    expect(await run.outline()).toEqual(['late completed', 'quick failed', 'late:compensate completed'])
    isDown = false
    await retry(run)
    await kit.clock.advance('2m')
    expect(await run.get()).toMatchObject({ status: 'completed', output: 'late' })
  })

  it('runs afresh a loser that was undone, once fromStep has forgotten its winner', async () => {
    let life = 1
    const late = (ctx) => (life === 1 ? aborted(ctx.abortSignal) : life === 2 ? fail() : 'late')
    const run = await kit.run(async ({ step }) => {
      const first = await step.race([
        step.run('late', late, { compensate() {}, retryPolicy: { maxAttempts: 2, backoffMs: '1m' } }),
        step.run('quick', (ctx) => (life === 2 && ctx.attempt === 1 ? fail() : 'quick'), {
          compensate() {},
          retryPolicy: { maxAttempts: 2, backoffMs: '1s' },
        }),
      ])
      return step.run('end', () => (life === 1 ? fail() : first))
    })
    life = 2
    await retry(run)
    await kit.clock.advance('2s')
    expect(await run.result()).toBe('quick')
    life = 3
    await retry(run, { fromStep: 'quick' })
    expect(await run.get()).toMatchObject({ status: 'completed', output: 'late' })
  })

  it('forgets from the first call of a name with fromStep', async () => {
    const calls = []
    const run = await kit.run(async ({ step }) => {
      for (const name of ['a', 'b', 'a', 'b', 'c']) await step.run(name, () => calls.push(name))
      return calls.length
    })
    await refused('NOT_FOUND', kit.engine.retryRun(run.id, { fromStep: 'z' }))
    await retry(run, { fromStep: 'b' })
    expect(calls.join('')).toBe('ababcbabc')
    expect(await run.result()).toBe(9)
  })

  it('goes by the order in which calls last began, when a retry has put a new one before old ones', async () => {
    const calls = []
    const body =
      (names) =>
      async ({ step }) => {
        for (const name of names) await (name === '!' ? fail() : step.run(name, () => calls.push(name)))
        await step.sleep('nap', '1m')
      }
    const run = await kit.run(body('abc'))
    await run.release(body('axbc'))
    await kit.engine.cancelRun(run.id)
    for (const [fromStep, expected] of [
      ['a', 'axbc'],
      ['x', 'xbc'],
      ['c', 'c'],
    ]) {
      await kit.clock.advance('1m')
      calls.length = 0
      await retry(run, { fromStep })
      expect(calls.join('')).toBe(expected)
    }
    await run.release(body('ax!'))
    await kit.clock.advance('1m')
    expect((await run.get()).status).toBe('paused')
    await kit.engine.cancelRun(run.id)
  })

  it('writes the log lines that follow a step which was kept from a finally block', async () => {
    let isDown = true
    const run = await kit.run(async ({ step, log }) => {
      try {
        await step.run('charge', () => isDown && fail())
      } finally {
        await step.run('unlock', () => 1)
        if (isDown) log('unlocked')
      }
      log('done')
    })
    isDown = false
    await retry(run)
    expect(await run.logs()).toEqual(['unlocked', 'done'])
  })
})

describe('a change to the code', () => {
  it('runs a new name, passes over an old one, and gives its outcome to a later call', async () => {
    const run = await kit.run(async ({ step }) => {
      await step.run('gone', () => 'gone')
      await step.run('moved', () => 'old')
      await step.sleep('nap', '1m')
    })
    await run.release(async ({ step }) => {
      const added = await step.run('added', () => 'added')
      await step.sleep('nap', '1m')
      return [added, await step.run('moved', () => 'new')]
    })
    await kit.clock.advance('1m')
    expect(await run.result()).toEqual(['added', 'old'])
  })

  it('is told apart by step.patched, whose first answer stands', async () => {
    const run = await kit.run(({ step }) => step.sleep('first', '1m'))
    const body = async ({ step }) => {
      const before = await step.patched('before')
      await step.sleep('first', '1m')
      const after = await step.patched('after')
      await step.sleep('second', '1m')
      return [before, after, await step.patched('before')]
    }
    await run.release(body)
    const fresh = await kit.engine.startRun(run.key, { tenantId: 'acme' })
    await kit.clock.advance('2m')
    expect(await run.result()).toEqual([false, true, false])
    expect(await kit.engine.getResult(fresh)).toEqual([true, true, true])
  })

  it.each([
    [
      'NONDETERMINISTIC',
      ({ step }) => step.sleep('charge', 1).catch(() => {}),
      /"charge".*step\.run.*step\.sleep/,
    ],
    ['HANDLER_FAILED', ({ step }) => step.run('added', () => 1).then(() => fail('typo')), /typo/],
  ])(
    'that is bad pauses the run with %s and refunds nobody, until it is mended',
    async (code, bad, message) => {
      const events = []
      const good = async ({ step }) => {
        await effect(step, events, 'charge')
        await step.sleep('nap', '1m')
        return 'done'
      }
      const run = await kit.run(good)
      await run.release(bad)
      await kit.clock.advance('1m')
      for (const _ of ['once', 'and again when it is resumed unmended']) {
        expect(await run.get()).toMatchObject({
          status: 'paused',
          pauseReason: { code, message: expect.stringMatching(message) },
        })
        await kit.engine.resumeRun(run.id)
        await kit.drain()
      }
      expect(kit.lines.map((line) => JSON.parse(line))).toContainEqual(
        expect.objectContaining({ level: 50, runId: run.id, code }),
      )
      expect((await kit.engine.getStats()).pausedByFault).toBe(1)
      await run.release(good)
      expect(await kit.engine.resumeRuns({ definitionId: run.definitionId })).toEqual({ count: 1 })
      await kit.drain()
      expect(await run.get()).toMatchObject({ output: 'done' })
      expect((await run.get()).pauseReason).toBeUndefined()
      expect(events).toEqual(['charge'])
    },
  )

  it.each([
    ['HANDLER_FAILED', (step) => [step.sleep('nap', '1m'), step.wait('reply', { timeout: 1 })]],
    ['NONDETERMINISTIC', (step) => [step.sleep('nap', '1m'), step.run('lost', () => 1)]],
  ])('pauses with %s over a call that has no outcome', async (code, bad) => {
    const run = await kit.run(async ({ step }) => {
      await step.race([step.wait('lost'), step.run('won', () => 1)])
      await Promise.all([step.sleep('nap', '1m'), step.wait('reply')])
    })
    await run.release(({ step }) => Promise.all(bad(step)))
    await kit.clock.advance('1m')
    expect(await run.get()).toMatchObject({ status: 'paused', pauseReason: { code } })
    await kit.engine.cancelRun(run.id)
  })

  it('reaches a long run, whose body is otherwise kept through its sleeps', async () => {
    let executions = 0
    const body =
      (label) =>
      async ({ step }) => {
        executions++
        for (let n = 0; n < 60; n++) await step.run('work', () => n)
        for (let n = 0; n < 3; n++) await step.sleep('nap', '1m')
        return label
      }
    const run = await launch(kit.engine, body('old'))
    await kit.clock.advance('2m')
    expect(executions).toBe(1)
    await run.release(body('new'))
    await kit.clock.advance('1m')
    expect(await run.result()).toBe('new')
  })
})
