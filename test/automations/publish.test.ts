import { expect, test } from 'vitest'
import {
  action,
  ended,
  fail,
  ok,
  record,
  refused,
  runsOf,
  statuses,
  until,
  untilRun,
  workflow,
} from '../support/index.js'
import { lacksRelease, releasedEngine } from '../support/released.js'
import { automation, call, crm, echo, register, won } from './crm.js'

const TENANT = { tenantId: 'acme' }

test('publishing upserts by key, within the limit and at the expected version', async () => {
  const { engine, automations } = await crm({ automations: { maxWorkflows: 2 } })
  const { publish, get, list, enable, disable } = automations
  const meta = { at: [1, 2], note: '{{ trigger.payload.nothing' }
  const first = await publish(automation([echo('first', { meta })], { meta }), { expectedVersion: 0 })
  expect(first).toMatchObject({ key: 'welcome', tenantId: 'acme', version: 1, meta, steps: [{ meta }] })
  expect(await publish(await get('welcome'))).toEqual(first)
  const edits = await Promise.allSettled(
    ['A', 'B'].map((name) => publish({ ...first, name }, { expectedVersion: 1 })),
  )
  expect(edits.map((edit) => edit.value?.version ?? edit.reason.code).sort()).toEqual([2, 'CONFLICT'])
  await refused('CONFLICT', publish(automation(undefined, { key: 'new' }), { expectedVersion: 1 }))
  await refused('INVALID_OPTIONS', publish(first, { expectedVersion: '2' }))

  const more = await Promise.allSettled(['a', 'a2'].map((key) => publish(automation(undefined, { key }))))
  expect(more.flatMap(({ reason }) => reason?.code ?? [])).toEqual(['LIMIT_EXCEEDED'])
  expect((await list()).map(({ key }) => key)).toEqual([expect.stringMatching(/^a/), 'welcome'])
  expect(await engine.automations('globex').list()).toEqual([])

  expect(await disable('welcome')).toMatchObject({ isEnabled: false, version: 2 })
  expect(await publish(automation())).toMatchObject({ isEnabled: false, version: 3 })
  expect(await enable('welcome')).toMatchObject({ isEnabled: true, version: 3 })
  expect(await engine.updateWorkflow(first.id, { isEnabled: false })).toMatchObject({
    automationKey: 'welcome',
  })
  await refused('INVALID_STATE', engine.updateWorkflow(first.id, { steps: [action('refund')] }))
  await automations.delete('welcome')
  expect(await get('welcome')).toBeNull()
  expect((await publish(automation())).version).toBe(1)
})

test('by default a tenant has 100 automations of 100 steps, and a worker elsewhere runs them', async () => {
  const { box, engine, automations } = await crm()
  const steps = Array.from({ length: 101 }, (_, n) => echo(`s${n}`))
  await refused('INVALID_DEFINITION', automations.publish(automation(steps)))
  const idle = (key, some) => automations.publish(automation(some, { key, triggerType: undefined }))
  await idle('long', steps.slice(1))
  await automations.publish(automation([echo('first', { input: 'ran' })]))
  const results = await Promise.allSettled(Array.from({ length: 99 }, (_, n) => idle(`k${n}`)))
  expect(results.flatMap(({ reason }) => reason?.code ?? [])).toEqual(['LIMIT_EXCEEDED'])
  expect(new Set((await automations.list()).map(({ key }) => key)).size).toBe(100)

  const worker = await box.engine()
  register(worker)
  await worker.start()
  expect(await runsOf(engine, (await engine.emit(won())).id)).toMatchObject([{ context: { first: 'ran' } }])
})

test("automations have their own keys, children and cache, and cannot see the application's", async () => {
  const { engine, automations, calls } = await crm()
  const cached = (input) => echo('first', { input, cache: { key: 'same', ttlMs: '1h' } })
  const own = await automations.publish(automation([cached('from the tenant')]))
  const fields = { key: 'welcome', triggerType: 'deal.won' }
  const shared = await engine.upsertWorkflow(workflow([cached('from the app')], { ...fields, tenantId: '*' }))
  await engine.start()
  const run = await ended(engine, (await engine.startRun('welcome', won())).id)
  expect(run).toMatchObject({ definitionId: shared.id, context: { first: 'from the app' } })
  const both = await runsOf(engine, (await engine.emit(won())).id)
  expect(Object.fromEntries(both.map(({ definitionId, context }) => [definitionId, context.first]))).toEqual({
    [own.id]: 'from the tenant',
    [shared.id]: 'from the app',
  })
  const mine = both.find(({ definitionId }) => definitionId === own.id)

  await engine.upsertWorkflow(workflow([action('refund')], { key: 'welcome', triggerType: undefined }))
  const parent = await automations.publish(
    automation([call('child', 'welcome')], { key: 'parent', triggerType: undefined }),
  )
  const startParent = async () => ended(engine, (await engine.startRun(parent.id, TENANT)).id)
  expect((await startParent()).context.child.output).toEqual({ first: 'from the tenant' })
  await refused('NOT_FOUND', engine.startRun('parent', TENANT))
  await automations.delete('welcome')
  const orphaned = await startParent()
  expect(orphaned.error.code).toBe('CHILD_FAILED')
  expect(calls).toEqual(['echo', 'echo'])

  for (const key of ['welcome', shared.id]) {
    expect(await automations.get(key)).toBeNull()
    for (const method of ['enable', 'disable', 'delete']) await refused('NOT_FOUND', automations[method](key))
  }
  const { items } = await automations.listRuns()
  expect(items.map(({ definitionId }) => definitionId).sort()).toEqual([own.id, own.id, parent.id, parent.id])
  expect((await automations.listRuns({ workflow: 'welcome' })).items).toHaveLength(2)
  for (const filter of [
    { workflow: shared.id },
    { definitionId: shared.id },
    { ids: [run.id] },
    { status: 'running' },
  ])
    expect((await automations.listRuns(filter)).items).toEqual([])
  for (const [view, id] of [
    [automations, run.id],
    [engine.automations('globex'), mine.id],
  ]) {
    expect([await view.getRun(id), await view.getRunSteps(id)]).toEqual([null, []])
    for (const method of ['cancelRun', 'retryRun']) await refused('NOT_FOUND', view[method](id))
  }
  expect(await automations.getRun(mine.id)).toEqual(mine)
  await automations.publish(automation([{ type: 'wait', name: 'answer' }]))
  await automations.retryRun(orphaned.id)
  const [step] = await until(async () =>
    (await automations.getRunSteps(orphaned.id)).filter((each) => each.childRunId),
  )
  await untilRun(engine, step.childRunId, 'waiting')
  expect((await automations.cancelRun(orphaned.id)).status).toBe('canceled')
})

test('neither returned steps nor a withdrawn handler reach what is not exposed', async () => {
  const { engine, automations, calls } = await crm()
  await engine.createWorkflow(workflow([action('refund')], { key: 'billing' }))
  const { id } = await automations.publish(
    automation([action('plan', { input: '{{ trigger.payload.steps }}' })], { triggerType: undefined }),
  )
  await engine.start()
  const planned = async (step) =>
    ended(engine, (await engine.startRun(id, { ...TENANT, payload: { steps: [step] } })).id)
  for (const [step, code] of [
    [action('refund'), 'INVALID_RESULT'],
    [echo('a', { compensate: 'refund' }), 'INVALID_RESULT'],
    [echo('a', { queue: 'urgent' }), 'INVALID_RESULT'],
    [{ type: 'wait', name: 'a', signal: 'password.reset' }, 'INVALID_RESULT'],
    [call('a', 'billing'), 'CHILD_FAILED'],
    [echo('a'), undefined],
  ])
    expect((await planned(step)).error?.code).toBe(code)

  await automations.disable('welcome')
  const direct = await automations.publish(
    automation([action('plan')], { key: 'direct', triggerType: undefined }),
  )
  engine.registerAction('plan', () => void calls.push('plan'), { replace: true })
  expect((await ended(engine, (await engine.startRun(direct.id, TENANT)).id)).error.code).toBe(
    'HANDLER_MISSING',
  )
  await refused('INVALID_DEFINITION', automations.enable('welcome'))
  expect(calls).toEqual(['echo'])
})

test('a tick starts only its automation, wakes no wait and cancels nothing', async () => {
  const { engine, automations } = await crm({ automations: { minIntervalMs: '1s' } })
  const waiting = await engine.createWorkflow(
    workflow([{ type: 'wait', name: 'paid', signal: 'deal.paid' }], {
      triggerType: 'deal.paid',
      cancelOn: [{ signal: 'deal.paid', filter: 'signal.source == "cron"' }],
    }),
  )
  await engine.start()
  const payload = { cents: 1 }
  const run = await engine.startRun(waiting.id, { ...TENANT, payload })
  const every = { cronExpression: '* * * * * *', triggerType: 'deal.paid' }
  const ticking = await automations.publish(automation(undefined, every))
  const untyped = await automations.publish(
    automation(undefined, { ...every, key: 'untyped', triggerType: undefined }),
  )
  const filtered = await automations.publish(
    automation(undefined, { ...every, key: 'filtered', filter: 'false' }),
  )
  const runs = async ({ id }) => (await engine.listRuns({ definitionId: id })).items
  for (const each of [ticking, untyped]) await until(async () => (await runs(each)).length > 0)
  expect([(await runs(waiting)).length, (await runs(filtered)).length]).toEqual([1, 0])
  const real = await engine.emit({ ...TENANT, source: 'crm', type: 'deal.paid', payload })
  expect((await ended(engine, run.id)).context.paid.triggerId).toBe(real.id)
})

test('a test run needs no worker, calls no action and stores nothing', async () => {
  const { box, engine, automations, calls } = await crm()
  engine.registerCondition('broken', () => fail('no answer'), { expose: { label: 'Broken' } })
  await automations.publish(automation(undefined, { key: 'child' }))
  const definition = automation(
    [
      { type: 'condition', name: 'is.large' },
      { type: 'delay', name: 'pause', delayMs: '3d' },
      { type: 'wait', name: 'paid', signal: 'deal.paid' },
      { type: 'wait', name: 'approved' },
      echo('quote', { input: '{{ trigger.payload.amount * 2 }}' }),
      call('child', 'child'),
      { type: 'loop', name: 'poll', until: 'index == 2', intervalMs: '1h', steps: [echo('ask')] },
      echo('send', { input: '{{ context.quote.price }} for {{ trigger.resourceId }}' }),
    ],
    { timeoutMs: '9d' },
  )
  const payload = { amount: 500 }
  const plain = await automations.test(definition, { payload })
  const byName = ({ steps }) => Object.fromEntries(steps.map((step) => [step.name, step]))
  expect(plain).toMatchObject({ status: 'completed', isDryRun: true, completedAt: expect.any(Date) })
  expect(byName(plain)).toMatchObject({
    'is.large': { status: 'completed' },
    pause: { skipReason: 'replayOption' },
    paid: { skipReason: 'replayOption' },
    approved: { skipReason: 'replayOption' },
    quote: { skipReason: 'dryRun', input: 1000 },
    child: { skipReason: 'dryRun' },
    poll: { result: { iterations: 3 } },
    send: { status: 'skipped' },
  })
  const mocks = { 'is.large': true, quote: { price: 9 }, paid: { payload: { cents: 1 } } }
  const mocked = await automations.test(definition, { payload: { amount: 1 }, resourceId: 'd_1', mocks })
  expect(byName(mocked)).toMatchObject({ paid: { result: mocks.paid }, send: { input: '9 for d_1' } })
  expect((await automations.test(definition, { payload: { amount: 1 } })).steps).toHaveLength(1)
  expect(calls).toEqual(['is.large', 'is.large'])

  const failed = await automations.test(
    automation([{ type: 'condition', name: 'broken' }], { key: undefined }),
  )
  expect(failed.error).toMatchObject({ code: 'HANDLER_FAILED', message: 'no answer' })
  const lines = Array.from({ length: 1500 }, () => ({ sku: 'a' }))
  const each = { type: 'foreach', name: 'each', items: 'trigger.payload.lines', steps: [echo('pick')] }
  const wide = await automations.test(automation([each]), {
    payload: { amount: 1, lines },
    mocks: { pick: 7 },
  })
  expect(wide.context.each.results).toEqual(lines.map(() => 7))
  const costly = `size(${JSON.stringify(Array(300).fill(1))}.map(a, ${JSON.stringify(Array(300).fill(1))})) < 0`
  const endless = { type: 'loop', name: 'loop', until: costly, maxIterations: 1e9, steps: [echo('a')] }
  expect((await automations.test(automation([endless]))).error.code).toBe('LIMIT_EXCEEDED')

  await refused('INVALID_DEFINITION', automations.test(automation([action('refund')])))
  await refused('INVALID_SIGNAL', automations.test(definition, { payload: { amount: 'much' } }))
  const typo = await refused('INVALID_OPTIONS', automations.test(definition, { mocks: { qoute: ok(1) } }))
  expect(typo.issues).toEqual([{ path: 'mocks.qoute', message: expect.stringContaining('"quote"') }])
  const { rows } = await box.pool.query(
    'select (select count(*)::int from millrace_workflow_runs) as runs, count(*)::int as workflows from millrace_workflow_definitions',
  )
  expect(rows).toEqual([{ runs: 0, workflows: 1 }])
})

test('a mock gives its result whatever else the test skips, and no compensation is called', async () => {
  const { automations, calls } = await crm()
  const reading = (name, other, fields = {}) => echo(name, { input: `{{ context.${other}.id }}`, ...fields })
  const { steps, error } = await automations.test(
    automation([
      echo('find'),
      reading('create', 'find', { compensate: 'echo' }),
      reading('send', 'create'),
      { type: 'loop', name: 'poll', until: 'true', steps: [echo('ask')] },
      reading('answer', 'ask'),
      echo('broken', { input: '{{ 1 / 0 }}' }),
    ]),
    { mocks: { create: { id: 7 }, poll: { iterations: 1 }, broken: 1 } },
  )
  expect(steps).toMatchObject([
    { name: 'find', status: 'skipped' },
    { name: 'create', status: 'completed', result: { id: 7 } },
    { name: 'send', input: 7 },
    { name: 'poll', status: 'completed' },
    { name: 'answer', status: 'skipped' },
    { name: 'broken', status: 'failed' },
    { name: 'create:compensate', status: 'skipped' },
  ])
  expect([error.code, calls]).toEqual(['EXPRESSION_FAILED', []])
})

test("a child's signal starts nothing else, wakes no wait and cancels nothing", async () => {
  const { engine, automations } = await crm()
  const paid = { signal: 'deal.paid', lookbackMs: '1h' }
  const { id } = await engine.createWorkflow(
    workflow([{ type: 'wait', name: 'paid', ...paid }], {
      triggerType: 'deal.paid',
      cancelOn: [{ ...paid, filter: 'signal.payload.cents == 1' }],
    }),
  )
  await automations.publish(automation(undefined, { key: 'child', triggerType: 'deal.paid' }))
  await automations.publish(automation([{ ...call('forge', 'child'), input: { cents: 1 } }]))
  await engine.start()
  const signal = { ...TENANT, payload: { cents: 2 } }
  const before = await engine.startRun(id, signal)
  const [parent] = await runsOf(engine, (await engine.emit(won())).id)
  const after = await engine.startRun(id, signal)
  expect((await engine.listRuns({ definitionId: id })).items).toHaveLength(2)
  const child = await engine.getRun(parent.context.forge.runId)
  expect(await engine.replay(child.triggerId)).toMatchObject([{ definitionId: child.definitionId }])
  const real = await engine.emit({ ...signal, source: 'crm', type: 'deal.paid' })
  for (const run of [before, after])
    expect((await ended(engine, run.id)).context.paid.triggerId).toBe(real.id)
})

test("an automation's limits count apart from those of the application's workflow with its key", async () => {
  const { engine, automations } = await crm()
  const limited = automation([{ type: 'wait', name: 'answer' }], {
    concurrency: { limit: 1, key: 'same', onLimit: 'replace' },
    throttle: { limit: 1, windowMs: '1h', key: 'same' },
  })
  await engine.upsertWorkflow({ ...limited, ...TENANT })
  await automations.publish(limited)
  await engine.start()
  await engine.emit(won())
  await until(async () => (await engine.listRuns({ status: 'waiting' })).items.length === 2)
  expect((await automations.listRuns()).items).toMatchObject([{ status: 'waiting' }])
})

test.skipIf(lacksRelease())(
  "an emitter of 0.1.0 gives an automation nothing of the application's",
  { timeout: 120_000 },
  async () => {
    const { box, engine, automations, calls } = await crm()
    const cached = (input) => echo('first', { input, cache: { key: 'same', ttlMs: '1h' } })
    await engine.createWorkflow(workflow([cached('from the app'), action('refund')], { key: 'billing' }))
    await automations.publish(automation([echo('bill')], { key: 'billing', triggerType: undefined }))
    await automations.publish(
      automation([
        { type: 'parallel', name: 'both', branches: [[cached('own')], [call('child', 'billing')]] },
      ]),
    )
    await engine.start()
    await ended(engine, (await engine.startRun('billing', TENANT)).id)
    const released = await releasedEngine(box)
    const [run] = await runsOf(engine, (await released.emit(won())).id)
    expect(run.context.first).toBe('own')
    expect(await statuses(engine, run.context.child.runId)).toEqual({ bill: 'completed' })
    expect(calls.filter((name) => name === 'refund')).toHaveLength(1)

    await released.start()
    await refused('INVALID_STATE', automations.publish(automation()))
  },
)

test('a worker that exposes nothing runs the handlers that were published, and no other that a step returns', async () => {
  const { box, automations } = await crm()
  const worker = await box.engine()
  const calls = record(worker, 'refund')
  worker.registerAction('plan', (ctx) => ({ success: true, steps: ctx.input }))
  await worker.start()
  const { id } = await automations.publish(
    automation([action('plan', { input: '{{ trigger.payload.steps }}' })], { triggerType: undefined }),
  )
  const planned = async (steps) =>
    ended(worker, (await worker.startRun(id, { ...TENANT, payload: { steps } })).id)
  expect((await planned([])).status).toBe('completed')
  expect([(await planned([action('refund')])).error.code, calls]).toEqual(['INVALID_RESULT', []])
})
