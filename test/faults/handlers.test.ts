import { describe, expect, test } from 'vitest'
import {
  action,
  attempts,
  begin,
  eachBackend,
  ended,
  fail,
  finish,
  gate,
  ok,
  record,
  stepsOf,
  until,
} from '../support/index.js'
import { ledgerIn, PATIENT, quietSandbox } from './rig.js'

describe('a handler', PATIENT, () => {
  // Vitest fails the run on any unhandled rejection.
  test('that rejects, logs or emits after its timeout changes nothing, and its slot is free', async () => {
    const engine = await (await quietSandbox({ concurrency: 1 })).engine()
    const [late, over] = [gate(), gate()]
    engine.registerAction('slow', async (ctx) => {
      await late.opened
      ctx.log('too late')
      over.open()
      fail('too late')
    })
    record(engine, 'other')
    const run = await finish(engine, [action('slow', { timeoutMs: 50 })])
    expect(run.error.code).toBe('STEP_TIMEOUT')
    expect((await finish(engine, [action('other')])).status).toBe('completed')
    late.open()
    await over.opened
    await engine.stop()
    expect(await engine.getRun(run.id)).toEqual(run)
    expect(await engine.getRunLogs(run.id)).toEqual([])
  })

  test('may throw anything, and its step has a readable, bounded message', async () => {
    const engine = await (await quietSandbox()).engine()
    const cycle = { reason: 'round' }
    cycle.self = cycle
    const { proxy, revoke } = Proxy.revocable({}, {})
    revoke()
    const cases = [
      ['just text', 'just text'],
      [undefined, 'undefined'],
      [null, 'null'],
      [Symbol('odd'), 'odd'],
      [cycle, "The object is in the run's log"],
      [new Error(`start ${'x'.repeat(10_000_000)}`), 'start xxx'],
      [proxy, 'cannot be read'],
    ]
    engine.registerAction('throws', (ctx) => {
      throw cases[ctx.config.n][0]
    })
    for (const [n, [, expected]] of cases.entries()) {
      const run = await finish(engine, [action('throws', { config: { n } })])
      const { errorMessage, errorCode } = (await stepsOf(engine, run.id)).throws
      expect([errorCode, errorMessage]).toEqual(['HANDLER_FAILED', expect.stringContaining(expected)])
      expect(errorMessage.length).toBeLessThan(5000)
    }
  })
})

eachBackend('a handler that an old worker lacks', (variant) => {
  test('is named in the log, and its step goes to the worker that has it', PATIENT, async () => {
    const box = await quietSandbox(variant)
    const [old, fresh] = [await box.engine(), await box.engine()]
    const calls = record(old, 'familiar')
    fresh.registerAction('novel', (ctx) => ok({ attempt: ctx.attempt }))
    const id = await begin(old, [action('novel'), action('familiar')])
    const [log] = await until(() => old.getRunLogs(id).then((logs) => logs.length > 0 && logs))
    expect(log).toMatchObject({ level: 'warn', message: expect.stringContaining('novel') })
    expect(box.lines.join()).toContain('novel')
    expect((await old.getRun(id)).status).toBe('running')
    await fresh.start()
    expect(await ended(old, id)).toMatchObject({ status: 'completed', context: { novel: { attempt: 1 } } })
    expect(calls).toEqual(['familiar'])
  })
})

describe('a transactional action', PATIENT, () => {
  /** Its first attempt books, and then misbehaves. Its second only books. */
  async function run(misbehave, fields = {}) {
    const box = await quietSandbox()
    const engine = await box.engine()
    const ledger = await ledgerIn(box)
    const book = async (ctx) => {
      await ledger.book(ctx, `attempt ${ctx.attempt}`)
      if (ctx.attempt === 1) await misbehave(ctx)
    }
    engine.registerAction('book', book, { transactional: true })
    const { id, status } = await finish(engine, [action('book', { ...attempts(2), ...fields })])
    expect([status, await ledger.authors()]).toEqual(['completed', ['attempt 2']])
    return (await engine.getRunTimeline(id)).find(({ type }) => type === 'step_retrying').detail.error
  }

  test('that times out with a query in flight releases its locks for the next attempt', async () => {
    const error = await run((ctx) => ctx.tx.query('select pg_sleep(59)'), { timeoutMs: 2500 })
    expect(error).toContain('timed out')
  })

  test('that swallows an SQL error spends an attempt, and says why', async () => {
    const error = await run((ctx) => ctx.tx.query('select 1/0').catch(() => {}))
    expect(error).toMatch(/could not commit.*aborted/)
  })

  test('that breaks a deferred constraint spends an attempt, and names it', async () => {
    const sql = `create temporary table pair (n int constraint only_one unique deferrable initially deferred); insert into pair values (1), (1)`
    expect(await run((ctx) => ctx.tx.query(sql))).toContain('only_one')
  })

  test('that returns with a failing query still in flight spends an attempt', async () => {
    const error = await run(
      (ctx) => void ctx.tx.query('select pg_sleep(0.1), 1/(random() * 0)::int').catch(() => {}),
    )
    expect(error).toContain('could not commit')
  })

  test.for(['rollback', 'commit'])('that sends %s itself fails for good, and is told not to', async (sql) => {
    const engine = await (await quietSandbox()).engine()
    engine.registerAction('book', (ctx) => ctx.tx.query(sql).then(() => {}), { transactional: true })
    const { id, error } = await finish(engine, [action('book', attempts(2))])
    expect(error).toMatchObject({
      code: 'HANDLER_FAILED',
      message: expect.stringContaining(`${sql.toUpperCase()} was refused on ctx.tx`),
    })
    expect((await stepsOf(engine, id)).book.attempt).toBe(1)
  })
})
