import { defineFunction, defineTrigger, defineWorkflow, StepError } from 'millrace'
import { describe, expect, it } from 'vitest'
import { z } from 'zod'
import { aborted, action, fail, ok, refused, uniqueName, workflow } from '../support/index.js'
import { launch, sharedKit } from './rig.js'

const kit = sharedKit({ services: { mail: 'smtp' }, limits: { contextBytes: 100_000, stepRuns: 300 } })
const emit = (type, fields = {}) => kit.engine.emit({ tenantId: 'acme', source: 'test', type, ...fields })

describe('a function', () => {
  it('is started by its signal, is given its context, and gives its return value as output', async () => {
    const sent = defineTrigger('invoice.sent', {
      source: 'billing',
      payloadSchema: z.object({ n: z.number() }),
    })
    const fn = defineFunction(
      'context',
      sent,
      async ({ trigger, step, log, ...rest }) => ({
        ...rest,
        n: await step.run('double', () => trigger.payload.n * 2),
      }),
      { config: { plan: 'pro' }, filter: 'trigger.payload.n > 0' },
    )
    await kit.engine.deploy(fn)
    const ignored = await kit.engine.emit(sent.signal({ tenantId: 'acme', payload: { n: 0 } }))
    const { id } = await kit.engine.emit(sent.signal({ tenantId: 'acme', payload: { n: 4 } }))
    await kit.drain()
    const [run] = await kit.engine.getRunsByTrigger(id)
    expect(run.output).toEqual({
      n: 8,
      tenantId: 'acme',
      runId: run.id,
      isReplay: false,
      config: { plan: 'pro' },
      services: { mail: 'smtp' },
    })
    expect(await kit.engine.getRunsByTrigger(ignored.id)).toEqual([])
    const types = (await kit.engine.getRunTimeline(run.id))
      .filter((e) => e.stepName === 'double')
      .map((e) => e.type)
    expect(types).toEqual(['step_scheduled', 'step_started', 'step_completed'])
  })

  it('is debounced and scheduled as a workflow is', async () => {
    const started = []
    const body = async ({ trigger }) => void started.push(trigger.payload.by)
    await kit.engine.deploy(defineFunction('digest', 'edited', body, { debounce: { windowMs: '10s' } }))
    for (const by of ['first edit', 'last edit']) await emit('edited', { payload: { by } })
    await kit.clock.advance('10s')
    const schedule = { tenantId: 'acme', key: 'hourly' }
    await kit.engine.upsertSchedule({
      ...schedule,
      workflow: 'digest',
      cronExpression: '0 * * * *',
      payload: { by: 'tick' },
    })
    await kit.clock.advance('1h')
    await kit.engine.deleteSchedule(schedule)
    await kit.clock.advance('10s')
    expect(started).toEqual(['last edit', 'tick'])
  })

  it('has no output when it returns nothing', async () => {
    expect(await (await kit.run(async () => {})).result()).toBeUndefined()
  })

  it('is refused when it is defined wrongly, and deployed strictly', async () => {
    await refused('INVALID_DEFINITION', () => defineFunction('x', async () => {}))
    await refused('INVALID_DEFINITION', () => defineFunction('x', undefined, async () => {}, { output: 'x' }))
    const debounce = { windowMs: '1m', maxWaitMs: '1s' }
    await refused(
      'INVALID_DEFINITION',
      kit.engine.deploy(defineFunction('x', undefined, async () => {}, { debounce })),
    )
  })

  it('is called by a stored workflow, and calls a built one and a detached one', async () => {
    const child = defineWorkflow('child').action('add', ({ trigger }) => trigger.payload.n + 1)
    await kit.engine.deploy(child)
    await kit.engine.deploy(
      defineFunction('middle', undefined, async ({ step }) => ({
        output: await step.call('child', child, { n: 1, text: '{{ kept }}' }),
        detached: await step.call('child', 'child', { n: 5 }, { detach: true }),
      })),
    )
    const parent = await kit.engine.createWorkflow(
      workflow([{ type: 'workflow', name: 'f', workflow: 'middle' }]),
    )
    const { id } = await kit.engine.startRun(parent.id, { tenantId: 'acme' })
    await kit.drain()
    const { output, detached } = (await kit.engine.getResult(id)).f.output
    expect(output).toEqual({ add: 2 })
    expect(await kit.engine.getResult(detached.runId)).toEqual({ add: 6 })
  })

  it('writes each log line once, however often it is executed', async () => {
    let executions = 0
    const run = await kit.run(async ({ step, log }) => {
      log(`begun ${++executions}`)
      for (const n of [1, 2]) {
        await step.run('work', () => log(`inside ${n}`))
        log.warn('same')
        await step.sleep('nap', '1m')
      }
      log('done')
    })
    await kit.clock.advance('2m')
    expect(executions).toBe(3)
    expect(await run.logs()).toEqual(['begun 1', 'inside 1', 'same', 'inside 2', 'same', 'done'])
  })

  it('executes no body in a dry run, and skips an unsafe step in a replay', async () => {
    let executions = 0
    await kit.engine.deploy(
      defineFunction('replayed', 'replay.me', async ({ step, isReplay }) => {
        executions++
        return [isReplay, (await step.run('mail', () => 'sent', { replaySafe: false })) ?? 'skipped']
      }),
    )
    const { id } = await emit('replay.me')
    await kit.engine.replay(id, { dryRun: true })
    await kit.engine.replay(id)
    await kit.drain()
    const runs = await kit.engine.getRunsByTrigger(id)
    expect(runs.map(({ status, output }) => [status, output])).toEqual([
      ['completed', [false, 'sent']],
      ['completed', undefined],
      ['completed', [true, 'skipped']],
    ])
    expect(executions).toBe(2)
  })
})

describe('step.run', () => {
  it('gives the stored result on the first execution too', async () => {
    const seen = []
    await kit.run(async ({ step }) => {
      const value = await step.run('v', () => ({ zebra: new Date(0), a: undefined, id: null }))
      seen.push(
        JSON.stringify([
          value,
          await step.run('null', () => null),
          typeof (await step.run('none', () => {})),
        ]),
      )
      value.id = 'changed'
      await step.sleep('nap', 1)
    })
    await kit.clock.advance(1)
    const text = '[{"id":null,"zebra":"1970-01-01T00:00:00.000Z"},null,"undefined"]'
    expect(seen).toEqual([text, text])
  })

  it('keeps the body alive between steps, and tells repeated and odd names apart', async () => {
    const names = ['a', 'a', 'x/i0.1/u0', '__proto__', '{{ no }}', 'a']
    const keys = []
    let executions = 0
    const run = await kit.run(async ({ step }) => {
      executions++
      const ids = []
      for (const name of names)
        ids.push(await step.run(name, (ctx) => keys.push(ctx.idempotencyKey) && ctx.step.id))
      return ids
    })
    expect(executions).toBe(1)
    expect(new Set(keys).size).toBe(names.length)
    expect((await run.steps()).map(({ id, name }) => [id, name])).toEqual(
      (await run.result()).map((id, n) => [id, names[n]]),
    )
  })

  it('retries by its policy or the defaults, under one key, and holds no slot in the backoff', async () => {
    const calls = []
    const run = await kit.run(
      async ({ step }) => {
        await step.run('flaky', (ctx) => calls.push(ctx.idempotencyKey) < 3 && fail())
        const options = {
          retryPolicy: { maxAttempts: 9, backoffMs: 1 },
          shouldRetry: (_, ctx) => ctx.attempt < 2,
        }
        await step.run('own', () => fail(), options).catch(() => {})
      },
      { stepDefaults: { retryPolicy: { maxAttempts: 3, backoffMs: '1m' } } },
    )
    expect((await run.get()).status).toBe('waiting')
    await kit.clock.advance('10m')
    expect(calls).toEqual([calls[0], calls[0], calls[0]])
    expect((await run.steps()).map(({ attempt, status }) => [attempt, status])).toEqual([
      [3, 'completed'],
      [2, 'failed'],
    ])
  })

  it('shows the body odd values in the same way on every execution', async () => {
    const odd = JSON.parse('{"zebra":"{{ x }}","__proto__":{"x":1},"10":1e21,"9":"\\u0000"}')
    kit.engine.registerAction('mirror', ({ input }) => ok(input))
    await kit.engine.deploy(defineFunction('mirror', undefined, async ({ trigger }) => trigger.payload))
    const seen = []
    const run = await kit.run(
      async ({ step, trigger }) => {
        const values = [
          trigger.payload,
          await step.run('run', () => odd),
          await step.action('action', { handler: 'mirror', input: odd }),
          await step.call('call', 'mirror', odd),
          (await step.wait('constructor')).payload,
        ]
        seen.push(...values.map((value) => JSON.stringify(value)))
        await step.sleep('nap', 1)
      },
      { payload: odd },
    )
    await kit.engine.resolveWait(run.id, 'constructor', odd)
    await kit.clock.advance(1)
    expect(seen).toEqual(Array(10).fill('{"9":"\\u0000","10":1e+21,"zebra":"{{ x }}","__proto__":{"x":1}}'))
  })

  it('times out', async () => {
    const run = await launch(kit.engine, ({ step }) =>
      step.run('slow', (ctx) => aborted(ctx.abortSignal), { timeoutMs: 30 }).catch((error) => error.code),
    )
    await kit.drain()
    expect(await run.result()).toBe('STEP_TIMEOUT')
  })

  it('commits a transactional step with its writes', async () => {
    const table = uniqueName('rows')
    const run = await kit.run(async ({ step }) => {
      const sql = (text) =>
        step.run('sql', async ({ tx }) => (await tx.query(text)).rows, { transactional: true })
      await sql(`create table ${table} (n int)`)
      await step
        .run('undone', ({ tx }) => tx.query(`insert into ${table} values (1)`).then(() => fail()), {
          transactional: true,
        })
        .catch(() => {})
      await Promise.all([2, 3].map((n) => sql(`insert into ${table} values (${n})`)))
      const rows = await sql(`select n from ${table} order by n`)
      await sql(`drop table ${table}`)
      return rows
    })
    expect(await run.result()).toEqual([{ n: 2 }, { n: 3 }])
  })

  it('streams, and retracts a failed attempt', async () => {
    const run = await kit.run(({ step }) =>
      step.run(
        'talk',
        async (ctx) => {
          await ctx.stream().write(ctx.attempt)
          if (ctx.attempt === 1) fail()
        },
        { retryPolicy: { maxAttempts: 2, backoffMs: 0 } },
      ),
    )
    const values = []
    for await (const { value } of kit.engine.readStream(run.id)) values.push(value)
    expect(values).toEqual([2])
  })
})

describe('stepDefaults', () => {
  it("apply to a function's actions and compensations, and not to its body", async () => {
    const secondTime = ({ attempt }) => (attempt < 2 ? fail() : ok())
    kit.engine.registerAction('second time', secondTime)
    const run = await kit.run(
      async ({ step }) => {
        await step.action('send', { handler: 'second time' })
        await step.run('hold', () => 1, { compensate: (_, ctx) => secondTime(ctx) })
        fail()
      },
      { stepDefaults: { retryPolicy: { maxAttempts: 2, backoffMs: 0 } } },
    )
    expect(
      (await kit.engine.getRunSteps(run.id)).map((step) => `${step.name} ${step.status} ${step.attempt}`),
    ).toEqual(['(body) failed 1', 'send completed 2', 'hold completed 1', 'hold:compensate completed 2'])
  })

  it("apply to a stored workflow's handlers", async () => {
    const attempts = []
    kit.engine.registerAction('shaky', (ctx) => attempts.push(ctx.step.name) && fail())
    const own = { retryPolicy: { maxAttempts: 1, backoffMs: 0 } }
    const steps = [
      action('a', { handler: 'shaky', onError: 'continue' }),
      action('b', { handler: 'shaky', ...own }),
    ]
    const stepDefaults = { retryPolicy: { maxAttempts: 2, backoffMs: '0s' } }
    const { id } = await kit.engine.createWorkflow(workflow(steps, { stepDefaults }))
    await kit.engine.startRun(id, { tenantId: 'acme' })
    await kit.drain()
    expect(attempts).toEqual(['a', 'a', 'b'])
    const error = await refused(
      'INVALID_DEFINITION',
      kit.engine.updateWorkflow(id, { stepDefaults: { timeoutMs: 'soon' } }),
    )
    expect(error.issues[0].path).toBe('stepDefaults.timeoutMs')
  })
})

describe('step.action, step.sleep and step.emit', () => {
  it('run an action under its queue, with its input as data and its cache', async () => {
    let calls = 0
    kit.engine.registerAction('echo', (ctx) => ok({ input: ctx.input, config: ctx.config, n: ++calls }))
    await kit.engine.pauseQueue('slow')
    const call = {
      handler: 'echo',
      input: '{{ 1 + 1 }}',
      config: { a: 1 },
      queue: 'slow',
      cache: { key: '{{{ x', ttlMs: '1h' },
    }
    const run = await kit.run(async ({ step }) => [
      await step.action('e', call),
      await step.action('e', call),
    ])
    expect((await run.steps())[0].heldBy).toBe('queuePaused')
    await kit.engine.resumeQueue('slow')
    await kit.drain()
    const data = { input: '{{ 1 + 1 }}', config: { a: 1 }, n: 1 }
    expect(await run.result()).toEqual([data, data])
  })

  it('run the steps that an action returns', async () => {
    kit.engine.registerAction('plan', () => ({
      success: true,
      data: 'planned',
      steps: [action('inner', { handler: 'echo' })],
    }))
    const run = await kit.run(async ({ step }) => [
      await step.action('plan', { handler: 'plan' }),
      await step.run('next', () => 1),
    ])
    expect(await run.result()).toEqual(['planned', 1])
    expect(await run.outline()).toEqual(['plan completed', 'inner completed', 'next completed'])
  })

  it('sleep for a duration or until a date, and run no finally block by being set aside', async () => {
    const events = []
    const until = new Date(kit.clock.now().getTime() + 7_200_000)
    const run = await kit.run(async ({ step }) => {
      try {
        await step.sleep('hour', '1h')
        await step.sleep('text', new Date(until.getTime() - 1000).toISOString())
        await step.sleep('date', until)
      } catch {
        events.push('catch')
      } finally {
        events.push('finally')
      }
    })
    await kit.clock.advance(7_199_999)
    expect([events, (await run.get()).status]).toEqual([[], 'waiting'])
    await kit.clock.advance(1)
    expect([events, (await run.get()).status]).toEqual([['finally'], 'completed'])
  })

  it('emit once', async () => {
    const run = await kit.run(async ({ step }) => {
      const { id } = await step.emit('tell', { source: 'fn', type: 'told', payload: { text: '{{ x }}' } })
      await step.sleep('nap', 1)
      return id
    })
    await kit.clock.advance(1)
    const { items } = await kit.engine.listTriggers({ type: 'told' })
    expect(items).toMatchObject([{ id: await run.result(), tenantId: 'acme', payload: { text: '{{ x }}' } }])
  })
})

describe('step.wait', () => {
  it("takes its resource's signals one by one, also early ones, and then times out", async () => {
    const resourceId = '{{ in_7 }}'
    const run = await launch(kit.engine, async ({ step }) => {
      const results = []
      for (let n = 0; n < 3; n++)
        results.push(
          await step.wait('paid', { signal: 'paid', resourceId, timeoutMs: '1h', onTimeout: 'continue' }),
        )
      return [...results, await step.wait('late', { timeoutMs: 1 }).catch((error) => error.code)]
    })
    const first = await emit('paid', { resourceId, payload: { n: 1 } })
    await emit('paid', { resourceId: 'other' })
    await kit.drain()
    const second = await emit('paid', { resourceId, payload: { n: 2 } })
    await kit.clock.advance('2h')
    expect(await run.result()).toEqual([
      { payload: { n: 1 }, triggerId: first.id },
      { payload: { n: 2 }, triggerId: second.id },
      { timedOut: true },
      'WAIT_TIMEOUT',
    ])
  })

  it('stays open after an answer that its schema refuses', async () => {
    const run = await kit.run(({ step }) => step.wait('approve', { schema: z.object({ ok: z.boolean() }) }))
    await kit.engine.resolveWait(run.id, 'approve', { ok: 'yes' })
    await kit.drain()
    expect(await run.outline()).toEqual(['approve scheduled'])
    expect((await run.logs())[0]).toMatch(/schema refused an answer.*payload\.ok/s)
    await kit.engine.resolveWait(run.id, 'approve', {})
    await kit.engine.resolveWait(run.id, 'approve', { ok: true })
    await kit.drain()
    expect(await run.result()).toEqual({ payload: { ok: true } })
  })

  it('times out once a refused answer is out of the way', async () => {
    const run = await launch(kit.engine, ({ step }) =>
      step.wait('approve', { schema: z.object({ ok: z.boolean() }), timeoutMs: '1m', onTimeout: 'continue' }),
    )
    await kit.engine.resolveWait(run.id, 'approve', { ok: 1 })
    await kit.clock.advance('1m')
    expect(await run.result()).toEqual({ timedOut: true })
  })

  it('is answered by the token of its own round, also before it begins, and only once', async () => {
    const tokens = []
    const run = await kit.run(async ({ step }) => {
      const answers = []
      for (const round of [0, 1]) {
        await step.run('ask', async (ctx) => {
          tokens.push(await ctx.createWaitToken('reply'))
          if (round === 1) await kit.engine.resolveToken(tokens[1], { round })
        })
        answers.push((await step.wait('reply')).payload)
      }
      await step.sleep('nap', '1m')
      return answers
    })
    await kit.engine.resolveToken(tokens[0], { round: 0 })
    await kit.drain()
    await refused('INVALID_STATE', kit.engine.resolveToken(tokens[0]))
    await refused('INVALID_STATE', kit.engine.resolveWait(run.id, 'reply'))
    await kit.clock.advance('1m')
    expect(await run.result()).toEqual([{ round: 0 }, { round: 1 }])
  })

  it.each([
    ['a name each', (item) => `approve ${item}`],
    ['one name', () => 'approve'],
  ])("never gives a token's answer to another chain, when the waits have %s", async (_, nameOf) => {
    const tokens = {}
    const run = await kit.run(({ step }) =>
      Promise.all(
        ['a', 'b'].map(async (item) => {
          tokens[item] = await step.run('ask', (ctx) => ctx.createWaitToken(nameOf(item)))
          return (await step.wait(nameOf(item))).payload.item
        }),
      ),
    )
    if (nameOf('a') === nameOf('b')) {
      const { message } = await refused('INVALID_STATE', kit.engine.resolveToken(tokens.b))
      expect(message).toMatch(/several open waits named "approve".*a name each/)
      return
    }
    for (const item of ['b', 'a']) await kit.engine.resolveToken(tokens[item], { item })
    await kit.drain()
    expect(await run.result()).toEqual(['a', 'b'])
  })
})

describe('races', () => {
  it('stop their losers, and a stopped wait takes no signal', async () => {
    const run = await kit.run(async ({ step }) => {
      const first = await step.race([step.wait('ping', { signal: 'ping' }), step.sleep('timeout', '1m')])
      await step.sleep('nap', '1h')
      return [first ?? 'timeout', (await step.wait('ping', { signal: 'ping' })).payload]
    })
    await kit.clock.advance('1m')
    expect(await run.outline()).toEqual(['ping skipped', 'timeout completed', 'nap scheduled'])
    await emit('ping', { payload: { n: 1 } })
    await kit.clock.advance('1h')
    expect(await run.result()).toEqual(['timeout', { n: 1 }])
  })

  it('cancel a child that loses', async () => {
    const child = defineFunction('loser', undefined, ({ step }) => step.sleep('nap', '1d'))
    const { id: definitionId } = await kit.engine.deploy(child)
    await kit.run(({ step }) =>
      step.race([step.call('child', child), step.sleep('timeout', '1m')]).then(() => step.sleep('nap', '1d')),
    )
    await kit.clock.advance('1m')
    expect((await kit.engine.listRuns({ definitionId })).items).toMatchObject([{ status: 'canceled' }])
  })

  it.each([
    ['step.race', [{ ok: 1 }, { ok: true }], { ok: true }],
    ['step.race', [{ ok: 1 }], 'timeout'],
    ['Promise.race', [{ ok: true }], { ok: true }],
    ['Promise.race', [{ ok: 1 }], 'timeout'],
  ])(
    'are won by what came first, however late a schema is applied: %s, %j',
    async (kind, answers, winner) => {
      const winners = []
      const run = await kit.run(async ({ step }) => {
        const calls = [
          step.wait('approve', { schema: z.object({ ok: z.boolean() }) }),
          step.sleep('timeout', '1m'),
        ]
        winners.push((await (kind === 'step.race' ? step : Promise).race(calls))?.payload ?? 'timeout')
        await step.sleep('nap', '1m')
      })
      await kit.engine.pauseTenant('acme')
      for (const answer of answers) await kit.engine.resolveWait(run.id, 'approve', answer)
      await kit.clock.advance('1m')
      await kit.engine.resumeTenant('acme')
      await kit.clock.advance('1m')
      expect(winners).toEqual([winner, winner])
    },
  )

  it('abort a step that is running', async () => {
    const run = await launch(kit.engine, async ({ step }) => {
      const slow = step.run('slow', (ctx) => aborted(ctx.abortSignal).then(() => fail()))
      return step.race([slow, step.run('quick', () => 'quick')])
    })
    await kit.drain()
    expect(await run.result()).toBe('quick')
    expect(await run.outline()).toEqual(['slow skipped', 'quick completed'])
  })

  it('leave the losers of Promise.race open, until the body returns', async () => {
    const run = await kit.run(async ({ step }) => {
      await Promise.race([step.sleep('long', '1d'), step.run('quick', () => 1)])
      await step.sleep('nap', '1m')
    })
    expect(await run.outline()).toEqual(['long scheduled', 'quick completed', 'nap scheduled'])
    await kit.clock.advance('1m')
    expect(await run.outline()).toEqual(['long skipped', 'quick completed', 'nap completed'])
  })

  it('have the same winner on each execution, over chains that share names', async () => {
    const winners = []
    const run = await kit.run(async ({ step }) => {
      const chain = async (label, delay) => {
        await step.sleep('nap', delay)
        return step.run('work', () => label)
      }
      const chains = [chain('a', '3m'), chain('b', '1m'), chain('c', '2m')]
      winners.push(await Promise.any(chains))
      return Promise.all(chains)
    })
    await kit.clock.advance('3m')
    expect(await run.result()).toEqual(['a', 'b', 'c'])
    expect(winners).toEqual(['b', 'b', 'b'])
  })
})

describe('misuse', () => {
  const errorOf = async (body) => (await (await kit.run(body)).get()).error

  it.each([
    [({ step }) => step.run(() => 1), /step\.run: name: a function is not text/],
    [({ step }) => step.run('a', 1), /step\.run\("a"\): fn: 1 is not a function/],
    [({ step }) => step.run('a', () => 1, { retries: 3 }), /step\.run\("a"\): retries: is not a known field/],
    [
      ({ step }) => step.run('a', () => 1, { retryPolicy: { maxAttempts: 0, backoffMs: 1 } }),
      /"a".*retryPolicy\.maxAttempts/,
    ],
    [({ step }) => step.sleep('a', 'soon'), /step\.sleep\("a"\).*"soon"/],
    [({ step }) => step.sleep('a', new Date(Number.NaN)), /step\.sleep\("a"\).*valid Date/],
    [({ step }) => step.wait('a', { signal: 's', resourceId: undefined }), /resourceId: is undefined/],
    [({ step }) => step.action('a', { input: 1 }), /handler: is required/],
    [({ step }) => step.call('a', 'child', [1]), /step\.call\("a"\): payload/],
    [({ step }) => step.race([Promise.resolve()]), /calls\[0\]: is not the promise of a step call/],
  ])('is refused with the name of the step and the remedy: %s', async (body, message) => {
    expect(await errorOf(body)).toMatchObject({
      code: 'HANDLER_FAILED',
      message: expect.stringMatching(message),
    })
  })

  it('of a step inside a step is refused, at once or after an await', async () => {
    const run = await kit.run(async ({ step }) => {
      const inner = () => step.run('inner', () => 1).catch((error) => error.code)
      return [
        await step.run('outer', inner),
        await step.run('outer', () => new Promise(setImmediate).then(inner)),
      ]
    })
    expect(await run.result()).toEqual(['INVALID_STATE', 'INVALID_STATE'])
  })

  it('of JSON fails the step or the run', async () => {
    expect(await errorOf(({ step }) => step.run('big', () => 1n))).toMatchObject({
      code: 'INVALID_RESULT',
      stepName: 'big',
    })
    expect(await errorOf(async () => new Map())).toMatchObject({ code: 'INVALID_RESULT' })
  })

  it('of size meets the limits of a run', async () => {
    const forever =
      (value) =>
      async ({ step }) => {
        for (;;) await step.run('more', () => value)
      }
    expect((await errorOf(forever('x'.repeat(40_000)))).message).toMatch(
      /step\.restart.*limits\.contextBytes/,
    )
    const wide = async ({ step }) => Promise.all(Array.from({ length: 400 }, () => step.sleep('nap', 1)))
    expect(await errorOf(wide)).toMatchObject({
      code: 'LIMIT_EXCEEDED',
      message: expect.stringContaining('limits.stepRuns'),
    })
  })

  it('by awaiting something that never ends fails the run', async () => {
    const error = await errorOf(({ step }) => step.run('a', () => 1).then(() => new Promise(() => {})))
    expect(error.message).toMatch(/awaits something that is not an open step/)
  })

  it('by a failure that nobody awaits is no unhandled rejection', async () => {
    const run = await kit.run(async ({ step }) => {
      const ignored = step.run('bad', () => fail())
      await step.sleep('nap', 1)
      return ignored instanceof Promise && !(ignored instanceof StepError)
    })
    await kit.clock.advance(1)
    expect(await run.result()).toBe(true)
  })
})

describe('mock', () => {
  it("replaces a step.run, a function's action and a stored action that is not registered", async () => {
    const run = await launch(kit.engine, async ({ step }) => [
      await step.run('load', () => fail()),
      await step.action('send', { handler: 'absent' }),
    ])
    await kit.mock(run.fn, 'load', () => 'loaded')
    await kit.mock(run.key, 'send', (ctx) => ctx.step.name)
    await kit.engine.createWorkflow(
      workflow([action('charge'), { type: 'delay', name: 'nap', delayMs: 0 }], { key: 'stored' }),
    )
    await kit.mock('stored', 'charge', () => ({ id: 'ch_1' }))
    const stored = await kit.engine.startRun('stored', { tenantId: 'acme' })
    await kit.drain()
    expect(await run.result()).toEqual(['loaded', 'send'])
    expect(await kit.engine.getResult(stored)).toEqual({ charge: { id: 'ch_1' } })
    expect(
      (
        await refused(
          'NOT_FOUND',
          kit.mock('stored', 'chrage', () => 1),
        )
      ).message,
    ).toContain('"charge"')
    await refused(
      'INVALID_OPTIONS',
      kit.mock('stored', 'nap', () => 1),
    )
    await refused(
      'NOT_FOUND',
      kit.mock('nothing', 'charge', () => 1),
    )
  })
})
