import { RetryAfterError } from 'millrace'
import { createTestEngine } from 'millrace/testing'
import { describe, expect, it, onTestFinished } from 'vitest'
import {
  aborted,
  action,
  attempts,
  begin,
  capturedLog,
  condition,
  databaseUrl,
  delay,
  ended,
  fail,
  finish,
  gate,
  parallel,
  pathsOf,
  refused,
  sandbox,
  signal,
  startProxy,
  stepsOf,
  until,
  workflow,
} from '../support/index.js'
import { recordingPool } from '../support/recording-pool.js'
import { collect, reader, shown } from '../support/streams.js'

async function setUp(options = {}) {
  const box = await sandbox({ redis: undefined, ...options })
  const engine = await box.engine()
  const values = async (id: string, read = {}) => shown(await collect(engine.readStream(id, read)))
  return { box, engine, values }
}

const range = (length: number) => Array.from({ length }, (_, n) => n)

describe('a stream', () => {
  it('gives values in order, by name, from the start or after an id, to its own tenant', async () => {
    const { engine, values } = await setUp()
    const odd = [null, false, 0, '', 'a\0\u0001\ud800\n"', { b: [1e21, { a: '😀' }] }, []]
    engine.registerAction('work', (ctx) => {
      for (const n of range(5000)) void ctx.stream().write(n)
      const changed = { n: 1 }
      for (const value of [...odd, new Date(0), changed]) void ctx.stream('odd/näme').write(value)
      changed.n = 2
    })
    engine.registerCondition('ask', (ctx) => Boolean(ctx.stream('default').write('asked')))
    const { id } = await finish(engine, [action('work'), condition('ask')])

    const entries = await collect(engine.readStream(id))
    expect(shown(entries)).toEqual([...range(5000), 'asked'])
    expect(Object.keys(entries[0])).toEqual(['id', 'writer', 'value'])
    expect(new Set(entries.map((entry) => entry.id)).size).toBe(5001)
    const { work, ask } = await stepsOf(engine, id)
    const writers = [...new Set(entries.map(({ writer }) => writer))]
    expect(writers.map((writer) => writer.split('.')[0])).toEqual([work.id, ask.id])
    for (const n of [0, 2500, 4999, 5000])
      expect(await collect(engine.readStream(id, { after: entries[n].id }))).toEqual(entries.slice(n + 1))
    expect(await values(id, { name: 'odd/näme' })).toEqual([...odd, '1970-01-01T00:00:00.000Z', { n: 1 }])
    expect(await values(id, { name: 'unused' })).toEqual([])

    expect(await collect(engine.forTenant('acme').readStream(id))).toEqual(entries)
    await refused('NOT_FOUND', engine.forTenant('globex').readStream(id).next())
    await refused('NOT_FOUND', engine.readStream('run_none').next())
    for (const options of [{ after: 'x' }, { after: '99999' }, { after: 1 }, { name: '' }, { nme: 'a' }])
      expect(pathsOf(await refused('INVALID_OPTIONS', values(id, options)))).toEqual(Object.keys(options))
  })

  it('reaches another process live, stays open while the run waits, and ends with it', async () => {
    const { box, engine } = await setUp()
    const held = gate()
    engine.registerAction('work', async (ctx) => {
      await ctx.stream().write('first')
      await held.opened
      await ctx.stream().write('second')
    })
    const id = await begin(engine, [action('work'), delay('rest', '1d')])
    const web = await box.engine()
    const live = reader(web, id)
    await live.has('first')
    held.open()
    await live.has('second')

    const stop = new AbortController()
    const waiting = web.readStream(id, { after: live.entries[1].id, abortSignal: stop.signal }).next()
    stop.abort()
    expect(await waiting).toEqual({ done: true })
    await engine.cancelRun(id)
    expect(shown(await live.done)).toEqual(['first', 'second'])
  })

  it('holds back a writer who is far ahead, and stores all before the outcome', async () => {
    const { box, engine, values } = await setUp()
    const [locked, returned] = [gate(), gate()]
    let written = 0
    engine.registerAction('work', async (ctx) => {
      await ctx.stream().write('open')
      await locked.opened
      if (ctx.trigger.payload.isShort) {
        void ctx.stream().write('last')
        return returned.open()
      }
      for (; written < 1000; written++) await ctx.stream().write('x'.repeat(1000))
    })
    engine.registerAction('other', (ctx) => ctx.stream().write('unhindered'))
    const long = await begin(engine, [action('work')])
    const short = await begin(engine, [action('work')], { payload: { isShort: true } })
    for (const id of [long, short]) await reader(engine, id).has('open')
    const locker = await box.pool.connect()
    try {
      await locker.query('begin; select from millrace_run_streams for update')
      locked.open()
      await returned.opened
      expect(await values((await finish(engine, [action('other')])).id)).toEqual(['unhindered'])
      expect(written).toBeGreaterThan(100)
      expect(written).toBeLessThan(300)
      expect((await stepsOf(engine, short)).work.status).toBe('running')
    } finally {
      await locker.query('rollback')
      locker.release()
    }
    expect(await values(short)).toEqual(['open', 'last'])
    expect(await values(long)).toHaveLength(1001)
  })

  it('fails the attempt past limits.streamBytes, which counts the values that stand in the run', async () => {
    const { engine, values } = await setUp({ limits: { streamBytes: 100 } })
    const bytes = (length: number) => 'x'.repeat(length - 2)
    let reason: unknown
    engine.registerAction('send', async (ctx) => {
      for (const length of ctx.input as number[])
        ctx
          .stream(`s${length}`)
          .write(bytes(length))
          .catch(() => {})
    })
    engine.registerAction('endless', async (ctx) => {
      void ctx.stream().write(bytes(60))
      void ctx.stream().write(bytes(60))
      await aborted(ctx.abortSignal)
      reason = await ctx
        .stream()
        .write(1)
        .catch((error) => error)
      await new Promise(() => {})
    })
    const send = (name: string, ...input: number[]) =>
      action(name, { handler: 'send', input, ...attempts(3) })
    expect((await finish(engine, [send('a', 60), send('b', 30, 10)])).status).toBe('completed')
    for (const steps of [
      [send('a', 60), send('b', 41)],
      [send('b', 101)],
      [action('b', { handler: 'endless' })],
    ]) {
      const run = await finish(engine, steps)
      expect(run.error).toMatchObject({ code: 'LIMIT_EXCEEDED', stepName: 'b' })
      expect(run.error.message).toContain('limits.streamBytes')
      expect((await stepsOf(engine, run.id)).b.attempt).toBe(1)
    }
    expect(reason).toMatchObject({ code: 'LIMIT_EXCEEDED' })

    engine.registerAction('twice', async (ctx) => {
      await ctx.stream().write(bytes(60))
      if (ctx.attempt === 1)
        await engine
          .readStream(ctx.run.id)
          .next()
          .then(() => fail())
    })
    expect(await values((await finish(engine, [action('twice', attempts(2))])).id)).toEqual([bytes(60)])
  })

  it('refuses what is not JSON, a bad name and a late write, with no unhandled rejection', async () => {
    const { engine, values } = await setUp()
    const contexts = []
    engine.registerAction('unawaited', (ctx) => void ctx.stream().write({ n: 1n }))
    engine.registerAction('awaited', (ctx) => ctx.stream().write(undefined))
    engine.registerAction('unnamed', (ctx) => ctx.stream('').write(1))
    engine.registerAction('silent', (ctx) => void contexts.push(ctx))
    engine.registerAction('caught', async (ctx) => {
      contexts.push(ctx)
      try {
        await ctx.stream().write(Number.NaN)
      } catch {
        await ctx.stream().write('instead')
      }
    })
    const errorOf = async (name: string) => (await finish(engine, [action(name)])).error
    expect(await errorOf('unawaited')).toMatchObject({
      code: 'INVALID_RESULT',
      message: expect.stringContaining('value.n: a BigInt'),
    })
    expect(await errorOf('awaited')).toMatchObject({ code: 'INVALID_RESULT' })
    expect((await errorOf('unnamed')).message).toContain('name: is empty')
    const { id } = await finish(engine, [action('silent'), action('caught')])
    for (const ctx of contexts) {
      void ctx.stream().write('late')
      await refused('INVALID_STATE', ctx.stream().write('late'))
    }
    expect(await values(id)).toEqual(['instead'])
  })

  it('loses no value of parallel writers on several workers, for many readers on few connections', async () => {
    const { box, engine } = await setUp({ concurrency: 4 })
    const peer = await box.engine()
    for (const worker of [engine, peer]) {
      worker.registerAction('work', async (ctx) => {
        for (const n of range(12)) await ctx.stream().write([ctx.item, n, 'x'.repeat(n % 2 ? 0 : 70_000)])
      })
    }
    await peer.start()
    const { pool, statements } = recordingPool(databaseUrl, 20)
    const web = await box.engine({ db: pool })
    const each = {
      type: 'foreach',
      name: 'each',
      items: JSON.stringify(range(8)),
      maxConcurrency: 8,
      steps: [action('work')],
    }
    const id = await begin(engine, [each])
    const [first, ...others] = await Promise.all(
      range(20).map(async () =>
        (await collect(web.readStream(id))).map(({ id, value: [item, n] }) => ({ id, item, n })),
      ),
    )
    for (const item of range(8))
      expect(first.filter((entry) => entry.item === item).map(({ n }) => n)).toEqual(range(12))
    for (const entries of others) expect(entries).toEqual(first)
    expect(pool.totalCount).toBeLessThanOrEqual(3)
    expect(statements.filter(({ text }) => text.includes('as gaps')).length).toBeLessThan(200)
  })

  it('stores each value once when a reply is lost, in few statements, and none for a run that has no stream', async () => {
    const proxy = await startProxy(databaseUrl)
    onTestFinished(() => proxy.stop())
    const { pool, statements } = recordingPool(proxy.url)
    const { engine, values } = await setUp({ db: pool, logger: capturedLog().logger })
    engine.registerAction('plain', () => {})
    engine.registerAction('work', async (ctx) => {
      for (const n of range(1000)) await ctx.stream().write(n)
    })
    await engine.start()
    statements.length = 0
    await finish(engine, [action('plain')])
    expect(statements.filter(({ text }) => text.includes('stream'))).toEqual([])
    const lost = proxy.loseCommitReply(/standing as/)
    const run = await finish(engine, [action('work')])
    await lost
    expect(await values(run.id)).toEqual(range(1000))
    expect(statements.filter(({ text }) => text.includes('standing as'))).toHaveLength(2)
    expect((await stepsOf(engine, run.id)).work.attempt).toBe(1)
  })

  it('works in the test kit', async () => {
    const { engine, clock, drain, close } = await createTestEngine({ db: databaseUrl })
    onTestFinished(close)
    engine.registerAction('work', async (ctx) => {
      await ctx.stream().write(`attempt ${ctx.attempt}`)
      if (ctx.attempt === 1) await live.has('attempt 1').then(() => fail())
    })
    await engine.createWorkflow(workflow([action('work', attempts(2, { backoffMs: '1h' }))]))
    const [{ id }] = await engine.getRunsByTrigger((await engine.emit(signal())).id)
    const live = reader(engine, id)
    await drain()
    await clock.advance('2h')
    expect(shown(await live.done)).toEqual(['attempt 1', 'retracted', 'attempt 2'])
  })
})

describe('a retraction', () => {
  /** Checks what a live reader got of two attempts, and what resumed and late readers get. */
  async function expectReplaced(engine, id: string, entries) {
    expect(shown(entries)).toEqual(['first', 'retracted', 'second'])
    const [first, retraction, second] = entries
    expect(retraction).toEqual({ id: expect.any(String), writer: first.writer, retracted: true })
    expect(second.writer).not.toBe(first.writer)
    for (const [n, { id: after }] of entries.entries())
      expect(await collect(engine.readStream(id, { after }))).toEqual(entries.slice(n + 1))
    expect(await collect(engine.readStream(id))).toEqual([second])
  }

  it('follows an attempt that fails, times out, asks to wait, or cannot commit its success', async () => {
    const { engine } = await setUp()
    const endings = {
      throws: [() => fail()],
      declines: [() => ({ success: false })],
      postpones: [() => Promise.reject(new RetryAfterError(1))],
      hangs: [
        (ctx) => aborted(ctx.abortSignal).then(() => ctx.stream().write('too late')),
        { timeoutMs: 1500 },
      ],
      spoils: [(ctx) => ctx.tx.query('select 1 / 0').then(fail, () => {}), {}, { transactional: true }],
    }
    await Promise.all(
      Object.entries(endings).map(async ([name, [end, fields, options]]) => {
        const seen = gate()
        let calls = 0
        const handler = async (ctx) => {
          if (calls++ > 0) return ctx.stream().write('second')
          await ctx.stream().write('first')
          await seen.opened
          return end(ctx)
        }
        engine.registerAction(name, handler, options)
        const id = await begin(engine, [action(name, { ...attempts(2), ...fields })])
        const live = reader(engine, id)
        await live.has('first')
        seen.open()
        await expectReplaced(engine, id, await live.done)
      }),
    )
  })

  it('follows an attempt that is handed back', async () => {
    const { box, engine } = await setUp()
    engine.registerAction('work', (ctx) =>
      ctx
        .stream()
        .write('first')
        .then(() => new Promise(() => {})),
    )
    const id = await begin(engine, [action('work')])
    const next = await box.engine()
    const live = reader(next, id)
    await live.has('first')
    await engine.stop({ timeoutMs: 0 })
    await live.has('retracted')
    next.registerAction('work', (ctx) => ctx.stream().write('second'))
    await next.start()
    await expectReplaced(next, id, await live.done)
  })

  it('follows a step that runs afresh, and a finally step that runs again, but not one that is kept', async () => {
    const { engine, values } = await setUp()
    let round = 'first'
    engine.registerAction('send', (ctx) => ctx.stream(ctx.step.name).write(round))
    engine.registerAction('undo', () => {})
    engine.registerAction('last', () => (round === 'first' ? fail() : undefined))
    const send = (name: string, fields = {}) => action(name, { handler: 'send', ...fields })
    const steps = [send('kept'), send('default', { compensate: 'undo' }), action('last')]
    const { id } = await finish(engine, steps, {}, { finally: [send('cleanUp')] })
    const before = await collect(engine.readStream(id))
    round = 'second'
    await engine.retryRun(id)
    const after = await collect(engine.readStream(id, { after: before[0].id }))
    await expectReplaced(engine, id, [...before, ...after])
    expect(await values(id, { name: 'kept' })).toEqual(['first'])
    expect(await values(id, { name: 'cleanUp' })).toEqual(['second'])

    // With no worker up, nobody but the reader is there to notice.
    const [kept] = await collect(engine.readStream(id, { name: 'kept' }))
    await engine.stop()
    await engine.retryRun(id, { fromStep: 'kept' })
    await reader(engine, id, { name: 'kept', after: kept.id }).has('retracted')
  })

  it('follows a finally step that lost a race, and succeeds only after its run was retried', async () => {
    const { engine, values } = await setUp()
    const [streamed, retried] = [gate(), gate()]
    let round = 'first'
    engine.registerAction('work', () => (round === 'first' ? fail() : undefined))
    engine.registerAction('quick', () => streamed.opened)
    engine.registerAction('slow', async (ctx) => {
      if (round !== 'first') return
      await ctx.stream().write('stale')
      streamed.open()
      await retried.opened
      return { success: true, data: 'stale' }
    })
    const race = {
      type: 'parallel',
      name: 'race',
      join: 'race',
      branches: [[action('quick')], [action('slow')]],
    }
    const { id } = await finish(engine, [action('work')], {}, { finally: [race] })
    round = 'second'
    await engine.retryRun(id)
    retried.open()
    await ended(engine, id)
    await until(async () => (await engine.getRunSteps(id)).every(({ status }) => status !== 'running'))
    expect(await values(id)).toEqual([])
    expect((await engine.getRun(id)).context.slow).not.toBe('stale')
  })

  it('follows a stopped attempt unless it succeeds all the same, and a run does not wait long for one', async () => {
    const { engine, values } = await setUp()
    const endings = {
      heeds: [(ctx) => aborted(ctx.abortSignal).then(() => fail()), ['first', 'retracted'], []],
      finishes: [(ctx) => aborted(ctx.abortSignal).then(() => ctx.stream().write('last')), ['first', 'last']],
      ignores: [() => new Promise(() => {}), ['first']],
    }
    await Promise.all(
      Object.entries(endings).map(async ([name, [end, expected, late = expected]]) => {
        engine.registerAction(name, (ctx) =>
          ctx
            .stream()
            .write('first')
            .then(() => end(ctx)),
        )
        const id = await begin(engine, [action(name)])
        const live = reader(engine, id)
        await live.has('first')
        await engine.cancelRun(id)
        expect(shown(await live.done)).toEqual(expected)
        expect(await values(id)).toEqual(late)
      }),
    )
  })

  it('goes only to readers who have had its values, also when they resume among another writer’s', async () => {
    const { engine, values } = await setUp()
    const [doomed, more] = [gate(), gate()]
    engine.registerAction('flaky', async (ctx) => {
      await ctx.stream().write('wrong')
      await doomed.opened
      fail()
    })
    engine.registerAction('steady', async (ctx) => {
      await more.opened
      await ctx.stream().write('one')
      await ctx.stream().write('two')
    })
    const id = await begin(engine, [
      parallel('both', [action('flaky', { onError: 'continue' })], [action('steady')]),
    ])
    const live = reader(engine, id)
    await live.has('wrong')
    more.open()
    await live.has('two')
    doomed.open()
    await ended(engine, id)
    expect(shown(await live.done)).toEqual(['wrong', 'one', 'two', 'retracted'])
    expect(await values(id, { after: live.entries[1].id })).toEqual(['two', 'retracted'])
    const late = await collect(engine.readStream(id))
    expect(shown(late)).toEqual(['one', 'two'])
    expect(await values(id, { after: late[0].id })).toEqual(['two'])
    expect(await values(id, { after: late[1].id })).toEqual([])
  })

  it('follows a lost claim, under which nothing more is stored', async () => {
    const { box, engine } = await setUp()
    const taken = gate()
    let calls = 0
    let refusal: unknown
    engine.registerAction('work', async (ctx) => {
      if (calls++ > 0) return ctx.stream().write('second')
      await ctx.stream().write('first')
      await taken.opened
      refusal = await ctx
        .stream()
        .write('x'.repeat(300_000))
        .catch((error) => error)
    })
    const id = await begin(engine, [action('work')])
    const live = reader(engine, id)
    await live.has('first')
    await box.pool.query("update millrace_tasks set worker_id = 'wrk_dead'")
    taken.open()
    expect(await until(() => refusal)).toMatchObject({ code: 'INVALID_STATE' })
    await expectReplaced(engine, id, await live.done)
  })
})
