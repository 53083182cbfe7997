import { NonRetryableError, RetryAfterError } from 'millrace'
import { describe, expect, test } from 'vitest'
import {
  action,
  attempts,
  begin,
  delay,
  ended,
  fail,
  finish,
  matrix,
  ok,
  record,
  refused,
  sandbox,
  stepsOf,
  untilRun,
} from '../support/index.js'

/** The wait before each further attempt, by the database's clock: from the failure to `scheduledFor`. */
async function waitsOf(policy, count) {
  const engine = await (await sandbox()).engine()
  const due = []
  engine.registerAction('flaky', async (ctx) => {
    if (ctx.attempt > 1) due.push(ctx.step.scheduledFor)
    fail()
  })
  const run = await finish(engine, [action('flaky', attempts(count + 1, policy))])
  const failures = (await engine.getRunTimeline(run.id)).filter((entry) => entry.type === 'step_retrying')
  return failures.map((failure, n) => due[n] - failure.timestamp)
}

describe('backoff', () => {
  test.for([
    [{}, [40, 80, 160]],
    [{ backoff: 'exponential', maxBackoffMs: 100 }, [40, 80, 100]],
    [{ backoff: 'linear' }, [40, 80, 120]],
    [{ backoff: 'fixed' }, [40, 40, 40]],
  ])('%j waits %j ms', async ([policy, expected]) => {
    expect(await waitsOf({ backoffMs: 40, jitter: 0, ...policy }, 3)).toEqual(expected)
  })

  test.for([
    [undefined, 0.2],
    [1, 1],
  ])('with jitter %s only lengthens a wait, by up to %d of it', async ([jitter, share]) => {
    const waits = await waitsOf({ backoffMs: 50, backoff: 'fixed', jitter }, 10)
    expect(Math.min(...waits)).toBeGreaterThanOrEqual(50)
    expect(Math.max(...waits)).toBeLessThanOrEqual(50 * (1 + share))
    expect(new Set(waits).size).toBeGreaterThan(1)
  })
})

matrix('retries', (variant) => {
  const setUp = async (options?) => (await sandbox(variant)).engine(options)

  async function attemptsOf(handler, fields, options?) {
    const engine = await setUp()
    const seen = []
    engine.registerAction('work', (ctx) => handler(ctx, seen.push(ctx.attempt)), options)
    const run = await finish(engine, [action('work', fields)])
    return { seen, run, step: (await stepsOf(engine, run.id)).work }
  }

  test('without a policy a step has one attempt', async () => {
    const { seen, run, step } = await attemptsOf(() => fail('no luck'))
    expect(seen).toEqual([1])
    expect(run.error).toEqual({
      code: 'HANDLER_FAILED',
      message: 'no luck',
      stepName: 'work',
      fingerprint: expect.any(String),
      details: { name: 'Error', stack: expect.stringContaining('no luck') },
    })
    expect(step).toMatchObject({ status: 'failed', errorCode: 'HANDLER_FAILED', errorMessage: 'no luck' })
  })

  test('a step is tried until it succeeds, and then shows no error', async () => {
    const { seen, step } = await attemptsOf((ctx) => (ctx.attempt < 3 ? fail() : ok({ n: 1 })), attempts(5))
    expect(seen).toEqual([1, 2, 3])
    expect(step).toMatchObject({ status: 'completed', attempt: 3, result: { n: 1 } })
    expect([step.errorCode, step.errorMessage]).toEqual([undefined, undefined])
  })

  test('a returned failure spends attempts up to maxAttempts', async () => {
    const { seen, run } = await attemptsOf(
      (ctx) => ({ success: false, error: `try ${ctx.attempt}` }),
      attempts(3),
    )
    expect(seen).toEqual([1, 2, 3])
    expect(run.error).toMatchObject({ code: 'HANDLER_FAILED', message: 'try 3' })
  })

  test('NonRetryableError ends the attempts', async () => {
    const { seen, run } = await attemptsOf(
      () => Promise.reject(new NonRetryableError('card stolen')),
      attempts(3),
    )
    expect(seen).toEqual([1])
    expect(run.error).toMatchObject({ code: 'HANDLER_FAILED', message: 'card stolen' })
  })

  test('shouldRetry sees the error and the context, and may end the attempts', async () => {
    const asked = []
    const shouldRetry = (error, ctx) => asked.push([error.message, ctx.attempt]) < 2
    const { seen } = await attemptsOf((ctx) => fail(`try ${ctx.attempt}`), attempts(5), { shouldRetry })
    expect(seen).toEqual([1, 2])
    expect(asked).toEqual([
      ['try 1', 1],
      ['try 2', 2],
    ])
  })

  test('RetryAfterError runs the step again after that time, with no attempt spent', async () => {
    const { seen, run } = await attemptsOf((_, call) =>
      call < 3 ? Promise.reject(new RetryAfterError(100)) : undefined,
    )
    expect(seen).toEqual([1, 1, 1])
    expect(run.completedAt - run.createdAt).toBeGreaterThanOrEqual(200)
  })

  test('a step that waits for its next attempt holds no slot, and waits an hour at most by default', async () => {
    const engine = await setUp({ concurrency: 1 })
    engine.registerAction('flaky', () => fail())
    record(engine, 'other')
    const id = await begin(engine, [action('flaky', attempts(2, { backoffMs: '5h', jitter: 0 }))])
    await untilRun(engine, id, 'waiting')
    expect((await finish(engine, [action('other')])).status).toBe('completed')
    const failure = (await engine.getRunTimeline(id)).find((entry) => entry.type === 'step_retrying')
    expect((await stepsOf(engine, id)).flaky.scheduledFor - failure.timestamp).toBe(3_600_000)
  })
})

matrix('retryRun', (variant) => {
  test('goes on from the failed step with attempt 1 and the same idempotency key, and erases no history', async () => {
    const box = await sandbox(variant)
    const [engine, web] = [await box.engine(), await box.engine()]
    const calls = record(engine, 'before', 'after')
    const seen = []
    engine.registerAction('flaky', (ctx) =>
      seen.push([ctx.attempt, ctx.idempotencyKey]) < 4 ? fail() : undefined,
    )
    const { id } = await finish(engine, [action('before'), action('flaky', attempts(2)), action('after')])
    const history = await web.getRunTimeline(id)

    const retried = await web.retryRun(id)
    expect([retried.id, retried.status, retried.error, retried.failedAt]).toEqual([
      id,
      'running',
      undefined,
      undefined,
    ])
    expect((await ended(web, id)).status).toBe('completed')
    expect(seen).toEqual([1, 2, 1, 2].map((attempt) => [attempt, seen[0][1]]))
    expect(calls).toEqual(['before', 'after'])
    const timeline = await web.getRunTimeline(id)
    expect(timeline.slice(0, history.length + 1)).toEqual([
      ...history,
      expect.objectContaining({ type: 'run_retried' }),
    ])
  })

  test('refuses any but a failed run', async () => {
    const engine = await (await sandbox(variant)).engine()
    record(engine, 'work')
    await refused('INVALID_STATE', engine.retryRun((await finish(engine, [action('work')])).id))
    const id = await begin(engine, [delay('long', '1h')])
    await refused('INVALID_STATE', engine.retryRun(id))
    await engine.cancelRun(id)
    await refused('INVALID_STATE', engine.retryRun(id))
    await refused('NOT_FOUND', engine.retryRun('run_unknown'))
  })
})
