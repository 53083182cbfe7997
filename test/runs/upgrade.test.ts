import { defineFunction } from 'millrace'
import { describe, expect, test } from 'vitest'
import { launch, sharedKit } from '../functions/rig.js'
import {
  action,
  attempts,
  delay,
  fail,
  ok,
  parallel,
  pathsOf,
  refused,
  stepsOf,
  uniqueName,
  workflow,
} from '../support/index.js'

const kit = sharedKit()
const NAP = delay('nap', '2d')
const NONE_REFUSED = { upgraded: 1, refused: [] }

/** Saves a workflow whose actions all call one handler, which notes each call and returns its input or its step's name. */
async function define(steps, fields = {}) {
  const { engine } = kit
  const key = uniqueName('flow')
  const calls = []
  engine.registerAction(key, (ctx) => {
    calls.push({ name: ctx.step.name, key: ctx.idempotencyKey })
    return ctx.input === 'fail' ? fail() : ok(ctx.input ?? ctx.step.name)
  })
  const withHandlers = (_, value) => (value?.type === 'action' ? { handler: key, ...value } : value)
  const save = (list, more = {}) =>
    engine.upsertWorkflow(
      JSON.parse(JSON.stringify(workflow(list, { key, triggerType: key, ...fields, ...more })), withHandlers),
    )
  const { id: definitionId } = await save(steps)
  return {
    key,
    definitionId,
    calls,
    save,
    names: () => calls.map(({ name }) => name),
    upgrade: (options?) => engine.upgradeRuns({ definitionId }, options),
    async start(input = {}, options?) {
      const { id } = await engine.startRun(key, { tenantId: 'acme', ...input }, options)
      await kit.drain()
      return id
    },
  }
}

const recordOf = (id) =>
  Promise.all([kit.engine.getRun(id), kit.engine.getRunSteps(id), kit.engine.getRunTimeline(id)])

describe('upgradeRuns', () => {
  test('keeps what has finished and the open deadline, and follows the new version from there', async () => {
    const { engine, clock } = kit
    const flow = await define([action('mail'), NAP, action('send', { input: '{{ trigger.payload.typo }}' })])
    const id = await flow.start({ payload: { to: 'ada' } })
    await clock.advance('1d')
    const send = action('send', { input: '{{ trigger.payload.to }}' })
    await flow.save([action('before'), action('mail'), delay('nap', '9d'), action('after'), send])
    const untouched = await recordOf(id)
    expect(await flow.upgrade({ dryRun: true })).toEqual(NONE_REFUSED)
    expect(await recordOf(id)).toEqual(untouched)

    expect(await flow.upgrade()).toEqual(NONE_REFUSED)
    expect(await flow.upgrade()).toEqual({ upgraded: 0, refused: [] })
    expect(await engine.getRunSteps(id)).toEqual(untouched[1])
    await clock.advance('1d')
    expect(await engine.getRun(id)).toMatchObject({
      status: 'completed',
      definitionVersion: 2,
      context: { send: 'ada' },
    })
    expect(flow.names()).toEqual(['mail', 'after', 'send'])
    expect((await engine.getRunTimeline(id)).filter(({ type }) => type === 'run_upgraded')).toMatchObject([
      { detail: { fromVersion: 1, toVersion: 2 } },
    ])
  })

  test('leaves a run to be found under its new version, however long before that version it was made', async () => {
    const { engine, clock } = kit
    const flow = await define([NAP])
    const { definitionId } = flow
    const old = await flow.start()
    await clock.advance('5h')
    await flow.save([NAP, action('more')])
    await clock.advance('5h')
    const young = await flow.start()
    const on = async (definitionVersion) =>
      (await engine.listRuns({ definitionId, definitionVersion })).items.map(({ id }) => id)
    await flow.upgrade()
    expect([await on(1), await on(2)]).toEqual([[], [young, old]])
    expect(await flow.upgrade({ toVersion: 1 })).toEqual({ upgraded: 2, refused: [] })
    expect([await on(1), await on(2)]).toEqual([[young, old], []])
  })

  test("renames a finished step with its result, and an open wait with its deadline and a step's key", async () => {
    const { engine, clock } = kit
    const wait = (name, timeoutMs) => ({ type: 'wait', name, timeoutMs, onTimeout: 'continue' })
    const flaky = (name, input) => action(name, { input, ...attempts(2, { backoffMs: '1h' }) })
    const flow = await define([action('lod'), parallel('both', [wait('pad', '3h')], [flaky('sav', 'fail')])])
    const id = await flow.start()
    const use = action('use', { input: '{{ context.load }}' })
    await flow.save([action('load'), parallel('both', [flaky('save', 'x')], [wait('paid', '9d')]), use])
    expect(await flow.upgrade({ rename: { lod: 'load', pad: 'paid', sav: 'save' } })).toEqual(NONE_REFUSED)
    expect((await engine.getRun(id)).context).toEqual({ load: 'lod' })
    await clock.advance('3h')
    expect(await engine.getRun(id)).toMatchObject({
      status: 'completed',
      context: { use: 'lod', save: 'x', paid: { timedOut: true } },
    })
    expect(flow.names()).toEqual(['lod', 'sav', 'save', 'use'])
    expect(flow.calls[2].key).toBe(flow.calls[1].key)
  })

  test.each([
    ['has gone', [action('mail'), delay('rest', '2d')], /"nap".*does not have/],
    ['would finish twice', [NAP, parallel('both', [action('mail')], [action('x')])], /"mail" has finished/],
    ['has another type', [action('mail'), { type: 'wait', name: 'nap' }], /"nap".*type wait/],
    [
      'is in another container',
      [action('mail'), parallel('both', [NAP], [action('x')])],
      /"nap".*another container/,
    ],
    [
      'needs a step added before it',
      [action('load'), NAP, action('send', { input: '{{ context.load }}' })],
      /"send".*"load"/,
    ],
    [
      'needs it in a when',
      [action('load'), NAP, action('send', { when: 'context["load"] == "x"' })],
      /"send".*"load"/,
    ],
  ])('refuses a run whose step %s, and leaves it untouched', async (_, steps, reason) => {
    const flow = await define([action('mail'), NAP, action('send')])
    const id = await flow.start()
    const untouched = await recordOf(id)
    await flow.save(steps)
    expect(await flow.upgrade()).toEqual({
      upgraded: 0,
      refused: [{ reason: expect.stringMatching(reason), count: 1, runIds: [id] }],
    })
    expect(await recordOf(id)).toEqual(untouched)
    await kit.engine.cancelRun(id)
  })

  test('goes through batches, gives 20 ids for a reason, and passes over ended runs and other tenants', async () => {
    const { engine } = kit
    const flow = await define([delay('first', '1h'), NAP], { tenantId: '*' })
    const emit = (length, tenantId = 'acme') =>
      engine.emitMany(Array.from({ length }, () => ({ tenantId, source: 'test', type: flow.key })))
    await emit(21)
    await kit.clock.advance('1h')
    await emit(202)
    await emit(1, 'globex')
    await engine.cancelRun((await engine.listRuns({ tenantId: 'acme', workflow: flow.key })).items[0].id)
    await flow.save([delay('first', '1h'), action('send')])
    const {
      upgraded,
      refused: [only, another],
    } = await engine.forTenant('acme').upgradeRuns({ workflow: flow.key })
    expect([upgraded, only.count, new Set(only.runIds).size, another]).toEqual([201, 21, 20, undefined])
    expect(await engine.forTenant('initech').upgradeRuns({ workflow: flow.key })).toEqual({
      upgraded: 0,
      refused: [],
    })
    expect((await engine.listRuns({ tenantId: 'globex' })).items).toMatchObject([{ definitionVersion: 1 }])
    await engine.cancelRuns({ workflow: flow.key })
  })

  test('moves a run that has not started, and a paused one, which stays paused', async () => {
    const { engine, clock } = kit
    const flow = await define([delay('nap', '1h'), action('old')])
    const paused = await flow.start()
    await engine.pauseRun(paused)
    const pending = await flow.start({}, { startAt: new Date(+clock.now() + 60_000) })
    await flow.save([action('first'), delay('nap', '1h'), action('new')])
    expect(await flow.upgrade()).toEqual({ upgraded: 2, refused: [] })
    await clock.advance('2h')
    expect([(await engine.getRun(pending)).status, (await engine.getRun(paused)).status]).toEqual([
      'completed',
      'paused',
    ])
    await engine.resumeRun(paused)
    await kit.drain()
    expect(flow.names()).toEqual(['first', 'new', 'new'])
  })

  test('keeps the tokens, subscriptions and children of the items that are open, each from its own place', async () => {
    const { engine, clock } = kit
    const child = await define([delay('nap', '1h')], { output: 'from the child' })
    const tokens = []
    engine.registerAction('ask', async (ctx) => void tokens.push(await ctx.createWaitToken('approval')))
    const each = (...steps) => ({
      type: 'foreach',
      name: 'each',
      items: '[1, 2, 3]',
      maxConcurrency: 2,
      steps,
    })
    const ask = action('ask', { handler: 'ask' })
    const paid = { type: 'wait', name: 'paid', signal: 'item.paid' }
    const call = { type: 'workflow', name: 'call', workflow: child.key }
    const flow = await define([
      parallel('all', [each(ask, { type: 'wait', name: 'approval' })], [paid], [call]),
    ])
    const id = await flow.start()
    const ship = action('ship', { input: '{{ item }}' })
    const items = each(action('prepare'), ask, { type: 'wait', name: 'approval' }, ship)
    await flow.save([action('skipped'), parallel('all', [call], [action('also'), paid], [items])])
    expect(await flow.upgrade()).toEqual(NONE_REFUSED)
    await engine.emit({ tenantId: 'acme', source: 'test', type: 'item.paid' })
    for (let n = 0; n < 3; n++) {
      await engine.resolveToken(tokens[n])
      await kit.drain()
    }
    await clock.advance('1h')
    expect((await engine.getRun(id)).status).toBe('completed')
    expect(flow.names().sort()).toEqual(['prepare', 'ship', 'ship', 'ship'])
    expect((await engine.listRuns({ workflow: child.key })).items).toHaveLength(1)
  })

  test('checks its filter and options', async () => {
    const { engine } = kit
    const flow = await define([action('mail'), NAP])
    for (const filter of [{}, { tenantId: 'acme' }, { definitionId: undefined }])
      await refused('INVALID_OPTIONS', engine.upgradeRuns(filter))
    await refused('NOT_FOUND', engine.upgradeRuns({ workflow: 'nothing' }))
    await refused('NOT_FOUND', engine.forTenant('globex').upgradeRuns({ definitionId: flow.definitionId }))
    await refused('NOT_FOUND', flow.upgrade({ toVersion: 2 }))
    for (const [options, path] of [
      [{ toVersion: 0 }, 'toVersion'],
      [{ dry: true }, 'dry'],
      [{ rename: { mail: 'mial' } }, 'rename.mail'],
      [{ rename: { mial: 'mail' } }, 'rename.mial'],
      [{ rename: new Map() }, 'rename'],
    ])
      expect(pathsOf(await refused('INVALID_OPTIONS', flow.upgrade(options)))).toEqual([path])
  })
})

describe('a failed run', () => {
  const FAULTS = [
    ['its handler', { input: 'fail' }],
    ['an input', { input: '{{ trigger.payload.typo }}' }],
    ['a when', { when: 'trigger.payload.typo' }],
  ]

  test.each(FAULTS)(
    'with a fault in %s stays failed, or is upgraded and retried at once',
    async (_, fault) => {
      const { engine } = kit
      const flow = await define([action('mail'), action('send', fault)])
      const [moved, single, bulk] = [await flow.start(), await flow.start(), await flow.start()]
      const { error } = await engine.getRun(moved)
      await flow.save([action('added'), action('mail'), action('send', { input: 'mended', when: 'true' })])
      expect(await engine.upgradeRuns({ workflow: flow.key, ids: [moved] })).toEqual(NONE_REFUSED)
      expect(await engine.getRun(moved)).toMatchObject({ status: 'failed', definitionVersion: 2, error })
      flow.calls.length = 0
      await engine.retryRun(moved)
      expect(await engine.retryRun(single, { version: 'latest' })).toMatchObject({ definitionVersion: 2 })
      expect(await engine.retryRuns({ fingerprint: error.fingerprint }, { version: 'latest' })).toEqual({
        count: 1,
      })
      await kit.drain()
      for (const id of [moved, single, bulk])
        expect(await engine.getRun(id)).toMatchObject({ status: 'completed', context: { send: 'mended' } })
      expect(flow.names()).toEqual(['send', 'send', 'send'])
    },
  )

  test('keeps the key of its failed step in a switch that has yet to choose again', async () => {
    const pick = (when, input, ...before) => ({
      type: 'switch',
      name: 'pick',
      cases: [{ when, steps: [...before, action('charge', { input })] }],
    })
    const flow = await define([pick('true', 'fail')])
    const id = await flow.start()
    for (const input of ['fail', 'mended']) {
      await flow.save([pick('1 < 2', input)])
      expect(await flow.upgrade()).toEqual(NONE_REFUSED)
    }
    await flow.save([pick('1 < 2', 'mended', action('load'))])
    expect((await flow.upgrade()).refused).toMatchObject([{ reason: expect.stringContaining('"charge"') }])
    await kit.engine.retryRun(id)
    await kit.drain()
    expect((await kit.engine.getRun(id)).context.charge).toBe('mended')
    expect(flow.calls[1]).toEqual(flow.calls[0])
  })

  test('that cannot be upgraded is not retried', async () => {
    const { engine } = kit
    const flow = await define([action('send', { input: 'fail' })])
    const id = await flow.start()
    const untouched = await recordOf(id)
    await flow.save([action('other')])
    expect((await refused('INVALID_STATE', engine.retryRun(id, { version: 'latest' }))).message).toContain(
      '"send"',
    )
    expect(await engine.retryRuns({ workflow: flow.key }, { version: 'latest' })).toMatchObject({
      count: 0,
      refused: [{ runIds: [id] }],
    })
    await refused('INVALID_OPTIONS', engine.retryRun(id, { version: 2 }))
    await refused('NOT_FOUND', engine.forTenant('globex').retryRun(id, { version: 'latest' }))
    expect(await recordOf(id)).toEqual(untouched)
  })

  test('can run a step that was added before its place, with fromStep', async () => {
    const flow = await define([action('mail'), action('send', { input: 'fail' })])
    const id = await flow.start()
    await flow.save([action('mail'), action('load'), action('send', { input: '{{ context.load }}' })])
    await kit.engine.retryRun(id, { version: 'latest', fromStep: 'load' })
    await kit.drain()
    expect((await kit.engine.getRun(id)).context).toEqual({ mail: 'mail', load: 'load', send: 'load' })
  })
})

describe("a function's run", () => {
  test("takes the new version's options, and keeps its calls, their deadlines and their compensations", async () => {
    const { engine, clock } = kit
    const events = []
    const body = async ({ step }) => {
      await step.run('charge', () => events.push('charge'), { compensate: () => events.push('refund') })
      await step.sleep('nap', '2h')
      await step.run('ship', (ctx) => events.push(`ship ${ctx.attempt}`) && fail())
    }
    const run = await kit.run(body)
    const steps = await engine.getRunSteps(run.id)
    await engine.deploy(defineFunction(run.key, undefined, body, { stepDefaults: attempts(2) }))
    await clock.advance('1h')
    expect(await engine.upgradeRuns({ workflow: run.key })).toEqual(NONE_REFUSED)
    expect(await engine.getRunSteps(run.id)).toEqual(steps)
    await clock.advance('61m')
    expect(events).toEqual(['charge', 'ship 1', 'ship 2', 'refund'])

    await engine.deploy(defineFunction(run.key, undefined, body))
    await engine.retryRun(run.id, { version: 'latest', fromStep: 'charge' })
    await clock.advance('3h')
    expect(await run.get()).toMatchObject({ status: 'failed', definitionVersion: 3 })
    expect(events.slice(4)).toEqual(['charge', 'ship 1', 'refund'])
  })

  test('gains a cancelOn, and takes no rename', async () => {
    const { engine } = kit
    const body = ({ step }) => step.wait('paid')
    const run = await kit.run(body)
    await engine.deploy(defineFunction(run.key, undefined, body, { cancelOn: [{ signal: 'withdrawn' }] }))
    const renaming = engine.upgradeRuns({ workflow: run.key }, { rename: { paid: 'settled' } })
    expect((await refused('INVALID_OPTIONS', renaming)).message).toContain('step.patched')
    expect(await engine.upgradeRuns({ workflow: run.key })).toEqual(NONE_REFUSED)
    await engine.emit({ tenantId: 'acme', source: 'test', type: 'withdrawn' })
    await kit.drain()
    expect((await run.get()).status).toBe('canceled')
  })

  test('never moves to stored steps or from them, once it has begun', async () => {
    const { engine, clock } = kit
    const run = await launch(engine, ({ step }) => step.wait('paid'))
    await engine.updateWorkflow(run.definitionId, { steps: [{ type: 'wait', name: 'paid' }] })
    expect((await engine.upgradeRuns({ workflow: run.key })).refused).toMatchObject([
      { reason: 'The run has begun as a function, and version 2 is not one.' },
    ])

    // The first run has finished all of its steps, so it is in none that the function could lack.
    const flow = await define([action('charge')], { tenantId: '*', output: '{{ context.typo }}' })
    const [failed, pending] = [
      await flow.start(),
      await flow.start({}, { startAt: new Date(+clock.now() + 60_000) }),
    ]
    await engine.deploy(defineFunction(flow.key, undefined, ({ step }) => step.run('charge', () => 'anew')))
    expect(await flow.upgrade()).toEqual({
      upgraded: 1,
      refused: [
        {
          reason: 'The run has reached the step "charge", and version 2 is a function.',
          count: 1,
          runIds: [failed],
        },
      ],
    })
    await clock.advance('1m')
    expect(await engine.getResult(pending)).toBe('anew')
    expect(await stepsOf(engine, failed)).toMatchObject({ charge: { result: 'charge' } })
  })
})
