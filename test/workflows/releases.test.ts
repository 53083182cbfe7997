import { defineFunction, defineWorkflow } from 'millrace'
import { expect, test } from 'vitest'
import { connected } from '../cli/command.js'
import { WAIT } from '../http/rig.js'
import {
  action,
  attempts,
  capturedLog,
  ended,
  fail,
  ok,
  record,
  refused,
  sandbox,
  untilRun,
  untilStep,
  workflow,
} from '../support/index.js'

const start = async (engine, key, tenantId = 'acme') => (await engine.startRun(key, { tenantId })).id
const built = (...names) =>
  names.reduce((flow, name) => flow.action(name, () => name), defineWorkflow('mail').wait('approval'))

async function logging() {
  const box = await sandbox()
  const { lines, logger } = capturedLog()
  const engine = await box.engine({ logger })
  /** The warnings that one deployment logs. */
  const deploy = async (deployable) => {
    lines.length = 0
    await engine.deploy(deployable)
    return lines.map((line) => JSON.parse(line))
  }
  return { box, engine, deploy }
}

test('a deployment warns when it adds, removes or reorders steps under unfinished runs, and says how to move them', async () => {
  const { engine, deploy } = await logging()
  await deploy(built('unused'))
  expect(await deploy(built('send'))).toEqual([])
  await start(engine, 'mail')
  await start(engine, 'mail', 'globex')
  await engine.cancelRun(await start(engine, 'mail'))
  const [warning, another] = await deploy(built('load', 'send'))
  expect([warning, another]).toMatchObject([{ level: 40, count: 2, added: ['load'] }, undefined])
  expect(warning.msg).toMatch(/added "load", and 2 unfinished runs/)
  expect(await deploy(built('load', 'send'))).toEqual([])
  const [, definitionId] = /engine\.upgradeRuns\(\{ definitionId: '(\w+)' \}\)/.exec(warning.msg)
  expect(await engine.upgradeRuns({ definitionId })).toEqual({ upgraded: 2, refused: [] })
  expect(await deploy(built('send', 'load'))).toMatchObject([{ reordered: ['send', 'load'] }])
  expect(await deploy(built('send'))).toMatchObject([{ handlers: ['mail/load'] }, { removed: ['load'] }])
})

test('a workflow that becomes a function warns that its runs stay, and register keeps their code', async () => {
  const { box, engine, deploy } = await logging()
  await (await box.engine()).deploy(built('send'))
  const id = await start(engine, 'mail')
  const fn = (options?) => defineFunction('mail', undefined, ({ step }) => step.wait('approval'), options)
  engine.register(built('send'))
  expect(await deploy(fn())).toMatchObject([
    { count: 1, msg: expect.stringMatching(/is a function.*engine\.register/) },
  ])
  await start(engine, 'mail')
  expect(await deploy(fn({ timeoutMs: '1d' }))).toEqual([])
  await engine.start()
  await engine.resolveWait(id, 'approval')
  expect((await ended(engine, id)).context.send).toBe('send')
})

test('register stores nothing, and serves the workflows and functions that another process deploys', async () => {
  const box = await sandbox()
  const [worker, web] = [await box.engine(), await box.engine()]
  const fn = (label) => defineFunction('fn', undefined, ({ step }) => step.run('which', () => label))
  worker.register(built('send'))
  worker.register(fn('shared'))
  expect((await web.listWorkflows()).items).toEqual([])
  await refused('INVALID_OPTIONS', () => worker.register(workflow()))
  await worker.start()
  worker.register(fn('own'), { tenantId: 'globex' })
  await web.deploy(built('send').delay('rest', 1))
  await web.deploy(fn('unused'))
  await web.deploy(fn('unused'), { tenantId: 'globex' })
  worker.register(built('send'))
  expect(await web.getWorkflow({ tenantId: '*', key: 'mail' })).toMatchObject({
    version: 1,
    steps: { length: 3 },
  })
  const id = await start(web, 'mail')
  await web.resolveWait(id, 'approval')
  expect((await ended(web, id)).context.send).toBe('send')
  for (const [tenantId, label] of [
    ['acme', 'shared'],
    ['globex', 'own'],
    ['acme', 'shared'],
  ])
    expect((await ended(web, await start(web, 'fn', tenantId))).output).toBe(label)
})

test("getWorkflow finds by key the tenant's own workflow, and else the shared one", async () => {
  const engine = await (await sandbox()).engine()
  const shared = await engine.createWorkflow(workflow(undefined, { tenantId: '*', key: 'mail' }))
  const own = await engine.createWorkflow(workflow(undefined, { key: 'mail' }))
  const globex = engine.forTenant('globex')
  expect(await engine.getWorkflow({ tenantId: 'acme', key: 'mail' })).toEqual(own)
  expect(await engine.getWorkflow({ tenantId: '*', key: 'mail' })).toEqual(shared)
  expect(await globex.getWorkflow({ key: 'mail' })).toEqual(shared)
  expect(await globex.getWorkflow({ tenantId: 'acme', key: 'mail' })).toBeNull()
  expect(await engine.getWorkflow({ tenantId: 'acme', key: 'other' })).toBeNull()
  await refused('INVALID_OPTIONS', engine.getWorkflow({ key: 'mail' }))
  await engine.deleteWorkflow(own.id)
  expect(await engine.getWorkflow({ tenantId: 'acme', key: 'mail' })).toEqual(shared)
})

test('doctor names what sleeping runs and functions may still need, and nothing that they are past', async () => {
  const { box, cli, engine } = await connected()
  const backoff = attempts(2, { backoffMs: '1h' })
  record(engine, 'past', 'charge', 'reserve')
  engine.registerAction('flaky', () => fail())
  const steps = [action('past'), action('charge', { compensate: 'refund' }), WAIT, action('ahead')]
  await engine.upsertWorkflow(workflow(steps, { key: 'orders' }))
  const kept = defineFunction('kept', undefined, ({ step }) =>
    step.action('call', { handler: 'flaky', ...backoff }),
  )
  await engine.deploy(kept)
  await engine.deploy(
    defineFunction('gone', undefined, async ({ step }) => {
      await step.action('hold', { handler: 'reserve', compensate: 'release' })
      await step.run('inline', () => fail(), backoff)
    }),
  )
  await engine.start()
  await untilStep(engine, await start(engine, 'orders'), 'approval', 'scheduled')
  await untilStep(engine, await start(engine, 'kept'), 'call', 'scheduled')
  await untilRun(engine, await start(engine, 'gone'), 'waiting')
  await engine.stop()

  const worker = await box.engine()
  worker.registerAction('work', () => ok(1))
  worker.register(kept)
  await worker.upsertWorkflow(workflow(undefined, { key: 'orders' }))
  await worker.disableWorkflow((await worker.getWorkflow({ tenantId: '*', key: 'gone' })).id)
  await worker.start()
  const { code, stdout } = await cli.run('doctor --json')
  const { details } = JSON.parse(stdout).checks.at(-1)
  expect([
    code,
    details
      .map((line) => line.replace(/, for unfinished runs of version 1 of "\w+", such as run_\w+$/, ''))
      .sort(),
  ]).toEqual([
    1,
    ['action "ahead"', 'action "flaky"', 'action "refund"', 'action "release"', 'function "gone"'],
  ])
})
