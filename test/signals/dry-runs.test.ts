import { createTestEngine } from 'millrace/testing'
import { expect, onTestFinished, test } from 'vitest'
import { connected } from '../cli/command.js'
import { apiOf, WAIT } from '../http/rig.js'
import {
  action,
  capturedLog,
  condition,
  databaseUrl,
  delay,
  fail,
  ok,
  parallel,
  refused,
  sandbox,
  signal,
  workflow,
} from '../support/index.js'
import { lacksRelease, releasedEngine } from '../support/released.js'

const check = (name: string, expression: string, fields = {}) => condition(name, { expression, ...fields })

async function rig() {
  const { lines, logger } = capturedLog()
  const kit = await createTestEngine({ db: databaseUrl, logger })
  onTestFinished(kit.close)
  const { engine } = kit
  engine.registerAction('load', () => ok({ total: 5, items: [1] }))
  const { id: triggerId } = await engine.emit(signal())
  /** Replays the signal into a new workflow, and gives the run with each step's reason to be skipped, or else its status. */
  async function replay(steps, options = { dryRun: true }, fields = {}) {
    const { id: definitionId } = await engine.createWorkflow(workflow(steps, fields))
    const [{ id }] = await engine.replay(triggerId, { ...options, definitionId })
    await kit.drain()
    const told = (await engine.getRunSteps(id)).map((step) => [step.name, step.skipReason ?? step.status])
    return { run: await engine.getRun(id), steps: Object.fromEntries(told) }
  }
  return { ...kit, ...apiOf(engine), lines, triggerId, replay }
}

test("a dry run skips each step that needs a skipped action's result, and still fails on a mistake", async () => {
  const { engine, replay } = await rig()
  await engine.createWorkflow(workflow([action('load')], { key: 'child', triggerType: 'other' }))
  const { run, steps } = await replay(
    [
      action('load'),
      check('isLarge', 'context.load.total > 1'),
      action('gated', { when: "context['load'].total > 1" }),
      { type: 'foreach', name: 'lines', items: 'context.load.items', steps: [action('line')] },
      check('ofInner', 'context.line.total > 1'),
      { type: 'foreach', name: 'each', items: '[1]', steps: [action('item')] },
      check('ofContainer', 'context.each.results[0].total > 1'),
      { type: 'workflow', name: 'call', workflow: 'child' },
      check('ofChild', 'context.call.output.load.total > 1'),
      { type: 'loop', name: 'poll', until: 'context.ask.done', steps: [action('ask')] },
      check('guarded', 'context.?load.total.orValue(2) > 1'),
    ],
    { dryRun: true },
    { output: '{{ context.load.total }}' },
  )
  const { each, call, guarded, ...skipped } = steps
  expect([each, call, guarded, run.status]).toEqual(Array(4).fill('completed'))
  expect(Object.keys(skipped)).toHaveLength(10)
  expect(new Set(Object.values(skipped))).toEqual(new Set(['dryRun']))
  expect((await engine.listRuns()).items).toMatchObject([
    { parentRunId: run.id, isDryRun: true },
    { isDryRun: true },
  ])

  for (const mistake of [
    'context.lode.total > 1',
    'context.?load.total.orValue(0) > trigger.payload.no',
    'context.never.total > 1',
  ]) {
    const steps = [action('load'), action('never', { when: 'false' }), check('typo', mistake)]
    expect((await replay(steps)).run.error, mistake).toMatchObject({
      code: 'EXPRESSION_FAILED',
      stepName: 'typo',
    })
  }
})

test("a dry run's failure is labelled, and counts in no rate or cause", async () => {
  const { engine, json, lines, replay, triggerId } = await rig()
  const { run: dry } = await replay([check('typo', 'trigger.payload.no')])
  expect(await json(`/api/runs/${dry.id}`)).toMatchObject({ status: 'failed', isDryRun: true })
  expect(JSON.parse(lines.at(-1))).toMatchObject({ level: 40, runId: dry.id, isDryRun: true })
  await engine.retryRun(dry.id)
  const overview = await json('/api/overview')
  expect(overview).toMatchObject({ tenants: [], failures: [] })
  expect(overview.series.filter(({ failed }) => failed > 0)).toEqual([])

  const [real] = await engine.replay(triggerId)
  expect(real.isDryRun).toBeUndefined()
  expect((await engine.listRuns({ fingerprint: dry.error.fingerprint })).items).toMatchObject([
    { id: real.id },
  ])
  expect((await json('/api/overview')).failures).toMatchObject([{ count: 1, stillFailed: { count: 1 } }])
  expect((await engine.getStats()).runs.failed).toBe(2)
})

test('skipWaits skips a wait unless a stored signal answers it', async () => {
  const { engine, json, replay, triggerId } = await rig()
  await engine.emit(signal({ type: 'paid', payload: { total: 3 } }))
  const waits = [
    WAIT,
    { type: 'wait', name: 'payment', signal: 'paid' },
    { type: 'wait', name: 'large', signal: 'paid', filter: 'signal.payload.total > 9', timeoutMs: '1d' },
  ]
  const skipped = { approval: 'replayOption', payment: 'completed', large: 'replayOption' }
  expect(await replay(waits, { skipWaits: true })).toMatchObject({
    run: { status: 'completed' },
    steps: skipped,
  })
  const { run, steps } = await replay([...waits, check('agreed', 'context.approval.ok')], {
    dryRun: true,
    skipWaits: true,
  })
  expect(steps).toEqual({ ...skipped, agreed: 'dryRun' })
  expect((await replay(waits)).steps).toEqual({ approval: 'scheduled' })

  const body = { skipWaits: true, definitionId: (await engine.createWorkflow(workflow([WAIT]))).id }
  expect(await json(`POST /api/signals/${triggerId}/replay`, { body })).toMatchObject([
    { status: 'completed' },
  ])
  expect(await engine.replayMany({ type: 'order.placed' }, body)).toEqual({ signals: 1, runs: 1 })
  expect((await json(`/api/runs/${run.id}/steps`))[0].skipReason).toBe('replayOption')
})

test('each skipped step says why, until a retry runs it', async () => {
  const { engine, drain, replay } = await rig()
  let isUp = false
  engine.registerAction('charge', () => {}, { replaySafe: false })
  engine.registerAction('work', () => void (isUp || fail()))
  const { run, steps } = await replay(
    [
      action('load', { when: 'false' }),
      check('gate', 'false', { onFalse: 'skip' }),
      action('passedOver'),
      delay('rest', '1d'),
      action('charge'),
      parallel('both', [action('work')], [WAIT]),
    ],
    { skipDelays: true },
  )
  expect(steps).toMatchObject({
    load: 'when',
    passedOver: 'condition',
    rest: 'replayOption',
    charge: 'replayUnsafe',
    approval: 'stopped',
  })
  isUp = true
  await engine.retryRun(run.id)
  await drain()
  const approval = (await engine.getRunSteps(run.id)).find(({ name }) => name === 'approval')
  expect([approval.status, approval.skipReason]).toEqual(['scheduled', undefined])
})

test('the command labels a dry run, and says why its steps were skipped', async () => {
  const { cli, engine } = await connected()
  const { id } = await engine.emit(signal())
  await engine.createWorkflow(workflow([action('work'), WAIT]))
  const [run] = await cli.json('replay --dry-run --skip-waits', id)
  const [shown, listed] = await Promise.all([cli.ok('runs show', run.id), cli.ok('runs list')])
  expect(shown).toMatch(/completed \(dry run\).*work .*dry run.*approval .*option of the replay/s)
  expect(listed).toContain('(dry run)')
})

test.skipIf(lacksRelease())(
  'a step that 0.1.0 skipped has no reason, and skipWaits waits for its workers to go',
  { timeout: 120_000 },
  async () => {
    const box = await sandbox()
    const engine = await box.engine()
    const old = await releasedEngine(box)
    await engine.createWorkflow(workflow([action('work')]))
    const { id } = await engine.emit(signal())
    const [run] = await old.replay(id, { dryRun: true })
    expect((await engine.getRun(run.id)).isDryRun).toBe(true)
    expect((await engine.getRunSteps(run.id)).map((step) => [step.status, step.skipReason])).toEqual([
      ['skipped', undefined],
    ])
    await old.start()
    expect((await refused('INVALID_STATE', engine.replay(id, { skipWaits: true }))).message).toContain(
      'skipWaits',
    )
  },
)
