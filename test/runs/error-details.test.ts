import { NonRetryableError } from 'millrace'
import { expect, test } from 'vitest'
import { listen, rig } from '../http/rig.js'
import {
  action,
  attempts,
  delay,
  ended,
  fail,
  finish,
  ok,
  parallel,
  stepsOf,
  until,
  workflow,
} from '../support/index.js'
import { lacksRelease, releasedEngine } from '../support/released.js'

const THIS_FILE = 'error-details.test'

function syncFailure() {
  const cause = Object.assign(new RangeError('no route to the ledger'), { code: 'EHOSTUNREACH' })
  return new Error('sync failed', { cause: new AggregateError([cause, 'plain text'], 'all tries failed') })
}

const SYNC_DETAILS = {
  name: 'Error',
  stack: expect.stringMatching(/^Error: sync failed\n +at syncFailure /),
  cause: {
    name: 'AggregateError',
    message: 'all tries failed',
    stack: expect.stringContaining(THIS_FILE),
    errors: [
      {
        name: 'RangeError',
        message: 'no route to the ledger',
        code: 'EHOSTUNREACH',
        stack: expect.stringContaining(THIS_FILE),
      },
      { name: 'String', message: 'plain text' },
    ],
  },
}

/** Logs an error and throws it. */
function sync(ctx) {
  ctx.log.error('about to fail', { attempts: [{ err: syncFailure() }] })
  throw syncFailure()
}

const viewsOf = ({ id }) => [
  '/api/runs',
  ...['', '/steps', '/timeline', '/logs', '/events'].map((rest) => `/api/runs/${id}${rest}`),
]

test('what was thrown is on the run, the step, each failed attempt and the log, until a retry succeeds', async () => {
  const { engine } = await rig()
  let isMended = false
  engine.registerAction('sync', (ctx) => (isMended ? undefined : sync(ctx)))
  engine.registerAction('tidy', () => {})
  const steps = [parallel('both', [action('sync', attempts(2))], [delay('d', 1)])]
  const run = await finish(engine, steps, {}, { finally: [action('tidy')] })
  expect(run.error).toEqual({
    code: 'HANDLER_FAILED',
    message: 'sync failed',
    stepName: 'sync',
    fingerprint: expect.any(String),
    details: SYNC_DETAILS,
  })
  expect((await engine.listRuns()).items[0].error).toEqual(run.error)
  expect((await stepsOf(engine, run.id)).sync.errorDetails).toEqual(SYNC_DETAILS)
  const entries = (await engine.getRunTimeline(run.id)).filter(({ detail }) => detail?.details)
  expect(entries).toMatchObject([
    { type: 'step_retrying', stepName: 'sync', detail: { attempt: 1, details: SYNC_DETAILS } },
    { type: 'step_failed', stepName: 'sync', detail: { attempt: 2, details: SYNC_DETAILS } },
  ])
  expect((await engine.getRunLogs(run.id))[0].data).toEqual({
    attempts: [{ err: { ...SYNC_DETAILS, message: 'sync failed' } }],
  })

  isMended = true
  await engine.retryRun(run.id)
  expect((await ended(engine, run.id)).error).toBeUndefined()
  expect((await stepsOf(engine, run.id)).sync.errorDetails).toBeUndefined()
})

test('a failed fetch, a returned error, a failed key and a failed fallback keep their causes', async () => {
  const { engine } = await rig()
  const { url } = await listen((request) => request.socket.destroy())
  engine.registerAction('fetch', () => fetch(url))
  engine.registerAction('returned', () => ({ success: false, error: syncFailure() }))
  engine.registerAction('key', () => {}, {
    concurrency: {
      limit: 1,
      key() {
        throw syncFailure()
      },
    },
  })
  engine.registerAction('declined', () => ({ success: false, error: 'declined' }))
  const detailsOf = async (step) => (await finish(engine, [step])).error.details
  expect(await detailsOf(action('fetch'))).toMatchObject({
    name: 'TypeError',
    cause: { code: expect.stringMatching(/UND_ERR_SOCKET|ECONNRESET/) },
  })
  expect(await detailsOf(action('returned'))).toEqual(SYNC_DETAILS)
  expect(await detailsOf(action('key'))).toEqual(SYNC_DETAILS)
  expect(await detailsOf(action('returned', { fallback: [action('declined')] }))).toEqual(SYNC_DETAILS)
  expect(await detailsOf(action('declined'))).toBeUndefined()
})

test('a cause that is a plain object keeps its code, and none of its other fields', async () => {
  const { engine } = await rig()
  const cause = { code: 'card_declined', name: 'Kim', card: '4242' }
  engine.registerAction('charge', () => Promise.reject(new Error('charge failed', { cause })))
  const { details } = (await finish(engine, [action('charge')])).error
  expect(details.cause).toEqual({ name: 'Object', message: 'an object', code: 'card_declined' })
})

test('details are bounded, and survive cycles and getters that throw', async () => {
  const { engine } = await rig()
  const cycle = new NonRetryableError('round')
  cycle.cause = new Error('and round', { cause: cycle })
  let chain = new Error('first')
  for (let n = 0; n < 2000; n++) chain = new Error('x'.repeat(5000), { cause: chain })
  const touchy = new Error('touchy', { cause: new Proxy({}, { get: fail, getPrototypeOf: fail }) })
  for (const field of ['stack', 'name', 'code', 'errors']) Object.defineProperty(touchy, field, { get: fail })
  const thrown = { cycle, chain, touchy, many: new AggregateError(Array(5000).fill(chain), 'many') }
  for (const [name, error] of Object.entries(thrown)) {
    engine.registerAction(name, () => Promise.reject(error))
    const { code, details } = (await finish(engine, [action(name)])).error
    expect([name, code, typeof details.name]).toEqual([name, 'HANDLER_FAILED', 'string'])
    expect(JSON.stringify(details).length).toBeLessThan(20_000)
    if (name === 'chain') expect(details.stack).toContain(THIS_FILE)
    if (name === 'cycle') expect(Object.keys(details.cause).sort()).toEqual(['message', 'name', 'stack'])
  }
})

test('a step that fails for good is logged once, with names, codes and frames and no message', async () => {
  const { engine, log } = await rig()
  engine.registerAction('work', () => {
    const cause = Object.assign(new TypeError('SECRET\n    at SECRET'), { code: 'E_INNER' })
    cause.stack.toString()
    cause.message = 'reworded'
    throw new RangeError(`SECRET\n    at SECRET (/SECRET.js:1:1)\n${'SECRET '.repeat(1000)}`, { cause })
  })
  const run = await finish(engine, [parallel('both', [action('work', attempts(2))], [delay('d', '1h')])])
  await until(() => log.length > 0)
  const frames = expect.stringContaining(THIS_FILE)
  expect(log.map((line) => JSON.parse(line))).toMatchObject([
    {
      tenantId: 'acme',
      runId: run.id,
      stepName: 'work',
      attempt: 2,
      code: 'HANDLER_FAILED',
      error: {
        name: 'RangeError',
        stack: frames,
        cause: { name: 'TypeError', code: 'E_INNER', stack: frames },
      },
    },
  ])
  expect(log[0]).not.toMatch(/SECRET|reworded/)
})

test('a caller who is confined to a tenant gets the causes and no stack', async () => {
  const { engine, call, json } = await rig()
  engine.registerAction('sync', sync)
  engine.registerAction('copy', (ctx) => ok({ error: ctx.run.error, step: ctx.step }))
  await engine.createWorkflow(workflow([action('copy')], { triggerType: 'millrace.run.failed' }))
  const payload = { name: 'web', message: 'hello', stack: 'Node and React' }
  const steps = [action('tolerated', { handler: 'sync', onError: 'continue' }), action('sync', attempts(2))]
  const run = await finish(engine, steps, { payload }, { finally: [action('copy')] })
  for (const line of viewsOf(run)) {
    const [all, own] = [await call(line), await call(line, { as: 'operator:acme' })]
    expect(all.text, line).toContain(THIS_FILE)
    expect(own.text, line).toContain('EHOSTUNREACH')
    expect(own.text, line).not.toContain('"stack"')
  }
  const { items } = await json('/api/signals', { as: 'viewer:acme' })
  expect(items.map((item) => item.payload)).toEqual([
    expect.objectContaining({
      error: {
        code: 'HANDLER_FAILED',
        message: 'sync failed',
        stepName: 'sync',
        fingerprint: expect.any(String),
      },
    }),
    payload,
  ])
})

test('masking error.message masks every message and stack', async () => {
  const { engine, call } = await rig({ redact: ['error.message'] })
  engine.registerAction('sync', (ctx) => ctx.log.error(syncFailure()) ?? sync(ctx))
  const run = await finish(engine, [action('sync', attempts(2))])
  for (const line of viewsOf(run)) {
    const { text } = await call(line)
    expect(text, line).toContain('EHOSTUNREACH')
    expect(text, line).not.toMatch(/sync failed|tries failed|ledger|plain text|error-details/)
  }
})

test.skipIf(lacksRelease())(
  'a process of 0.1.0 reads no details, and those of an error that it replaced are not shown',
  { timeout: 120_000 },
  async () => {
    const { engine, box } = await rig()
    engine.registerAction('sync', () => Promise.reject(syncFailure()))
    const run = await finish(engine, [action('sync', attempts(2))])
    expect(run.error.details).toEqual(SYNC_DETAILS)
    await engine.stop()

    const old = await releasedEngine(box)
    const read = [await old.getRun(run.id), await old.getRunSteps(run.id), await old.getRunTimeline(run.id)]
    expect(JSON.stringify(read)).toContain('sync failed')
    expect(JSON.stringify(read)).not.toMatch(/stack|ledger/)

    await old.evaluate((engine) =>
      engine.registerAction('sync', () => ({ success: false, error: 'another' })),
    )
    await old.start()
    await old.retryRun(run.id)
    await old.waitForRun(run.id)
    expect((await engine.getRun(run.id)).error).toEqual({
      code: 'HANDLER_FAILED',
      message: 'another',
      stepName: 'sync',
    })
    expect((await stepsOf(engine, run.id)).sync.errorDetails).toBeUndefined()
    expect((await engine.listRuns({ fingerprint: run.error.fingerprint })).items).toEqual([])
  },
)
