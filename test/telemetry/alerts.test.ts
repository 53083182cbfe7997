import { spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { assemble } from '../../src/engine/engine.js'
import { tidy } from '../../src/maintenance/upkeep.js'
import { apiOf } from '../http/rig.js'
import {
  aborted,
  action,
  capturedLog,
  condition,
  delay,
  lacks,
  projectRoot,
  sandbox,
  signal,
  until,
  workflow,
} from '../support/index.js'

const MINUTE = 60_000
const read = (path: string) => readFileSync(join(projectRoot, path), 'utf8')

/** An engine that is no worker, and whose clock stands still. */
async function rig() {
  const box = await sandbox()
  await box.engine()
  const time = { now: Date.UTC(2030, 0, 1) }
  const { engine, runtime } = assemble(
    { ...box.options, logger: capturedLog().logger },
    { now: () => time.now },
  )
  onTestFinished(() => engine.stop())
  const metrics = async () => (await apiOf(engine).call('/metrics')).text
  return { engine, time, metrics, upkeep: async () => tidy(await runtime.database.open()) }
}

test('with no worker, overdueMs tells how late a timer, a start or a tick is, unless its run is paused', async () => {
  const { engine, time, metrics } = await rig()
  const sleep = [delay('nap', '1m')]
  const cases = {
    timer: {},
    paused: {},
    startAt: {},
    limited: { concurrency: { limit: 1 } },
    debounced: { debounce: { windowMs: '4m' } },
  }
  const minutesToStart = { startAt: 2, limited: 3 }
  for (const [tenantId, fields] of Object.entries(cases)) {
    await engine.createWorkflow(workflow(sleep, { tenantId, ...fields }))
    const startAt =
      tenantId in minutesToStart ? new Date(time.now + minutesToStart[tenantId] * MINUTE) : undefined
    await engine.emit(signal({ tenantId }), { startAt })
  }
  await engine.createWorkflow(workflow(sleep, { tenantId: 'cron', cronExpression: '5 * * * *' }))
  await engine.createWorkflow(workflow(sleep, { tenantId: 'scheduled', key: 'nap' }))
  await engine.upsertSchedule({
    tenantId: 'scheduled',
    key: 'hourly',
    workflow: 'nap',
    cronExpression: '6 * * * *',
  })
  await engine.createWorkflow(workflow([{ type: 'wait', name: 'paid', signal: 'paid' }]))
  await engine.emit(signal())
  await engine.pauseRun((await engine.listRuns({ tenantId: 'paused' })).items[0].id)
  expect((await engine.getStats()).overdueMs).toBe(0)

  time.now += 10 * MINUTE
  const minutesLate = {
    timer: 9,
    paused: 0,
    startAt: 8,
    limited: 7,
    debounced: 6,
    cron: 5,
    scheduled: 4,
    acme: 0,
  }
  for (const [tenantId, minutes] of Object.entries(minutesLate))
    expect((await engine.forTenant(tenantId).getStats()).overdueMs, tenantId).toBe(minutes * MINUTE)
  expect(await metrics()).toContain('\nmillrace_overdue_seconds 540\n')
})

test('with no worker, oldestRunnableMs rises for every step that no pause holds', async () => {
  const { engine, time, metrics } = await rig()
  await engine.createWorkflow(workflow([action('work')], { tenantId: '*' }))
  await engine.emit(signal({ tenantId: 'held' }))
  await engine.pauseTenant('held')
  await engine.setTenantLimits('acme', { concurrency: 1 })
  time.now += MINUTE
  await engine.emit(signal())
  time.now += MINUTE
  expect((await engine.getStats()).queues).toMatchObject([
    { oldestReadyMs: 2 * MINUTE, oldestRunnableMs: MINUTE },
  ])
  expect(await metrics()).toContain('\nmillrace_queue_runnable_age_seconds{queue="default"} 60\n')
  await engine.pauseQueue('default')
  expect((await engine.getStats()).queues).toMatchObject([{ oldestReadyMs: 2 * MINUTE, oldestRunnableMs: 0 }])
})

test("a step that waits for a limit or its tenant's quota is not runnable, and one that lacks a handler is", async () => {
  const engine = await (await sandbox()).engine({ logger: capturedLog().logger })
  const block = (ctx) => aborted(ctx.abortSignal)
  engine.registerAction('capped', block)
  engine.registerAction('single', block, { concurrency: { limit: 1 } })
  engine.registerAction('rated', () => {}, { rateLimit: { limit: 1, windowMs: '1h' } })
  await engine.setTenantLimits('capped', { concurrency: 1 })
  const holders = {
    capped: 'tenantConcurrency',
    single: 'concurrency',
    rated: 'rateLimit',
    missing: 'handler',
  }
  for (const name of Object.keys(holders)) {
    await engine.createWorkflow(workflow([action(name, { queue: name })], { tenantId: name }))
    await engine.emitMany([signal({ tenantId: name }), signal({ tenantId: name })])
  }
  await engine.start()
  for (const [tenantId, holder] of Object.entries(holders))
    await until(async () => {
      const runs = (await engine.listRuns({ tenantId })).items
      const steps = (await Promise.all(runs.map(({ id }) => engine.getRunSteps(id)))).flat()
      return (
        steps.some(({ heldBy }) => heldBy === holder) &&
        steps.every(({ status, heldBy }) => heldBy || status !== 'pending')
      )
    })
  const queues = (await engine.getStats()).queues.filter(({ oldestReadyMs }) => oldestReadyMs > 0)
  expect(
    Object.fromEntries(queues.map(({ name, oldestRunnableMs }) => [name, oldestRunnableMs > 0])),
  ).toEqual({
    capped: false,
    single: false,
    rated: false,
    missing: true,
  })

  // Once its holder has been handed back, nothing but the lack of a worker keeps a limit's step waiting.
  await engine.stop({ timeoutMs: 0 })
  const runnable = async (queue) =>
    (await engine.getStats()).queues.find(({ name }) => name === queue).oldestRunnableMs
  await until(async () => (await runnable('capped')) > 0 && (await runnable('single')) > 0)
  expect(await runnable('rated')).toBe(0)
})

test('the counter of failed runs names only shared workflows, and never falls', async () => {
  const { engine, time, metrics, upkeep } = await rig()
  const counts = async () => (await metrics()).match(/(?<=^millrace_runs_failed_total).*/gm)
  const failing = [condition('check', { expression: 'trigger.payload.no' })]
  await engine.createWorkflow(workflow(failing, { tenantId: '*', key: 'dunning' }))
  for (const tenantId of ['acme', 'globex'])
    await engine.createWorkflow(workflow(failing, { tenantId, key: tenantId }))
  expect(await counts()).toEqual([' 0', '{workflow="dunning"} 0'])
  const [first] = await engine.emitMany(['acme', 'globex', 'initech'].map((tenantId) => signal({ tenantId })))
  await engine.replay(first.id, { dryRun: true })
  expect(await counts()).toEqual([' 2', '{workflow="dunning"} 3'])
  await upkeep()
  await engine.retryRuns({ tenantId: 'initech' })
  time.now += 40 * 24 * 60 * MINUTE
  await engine.prune({ olderThanMs: 0 })
  await upkeep()
  expect(await counts()).toEqual([' 2', '{workflow="dunning"} 4'])
})

test.skipIf(lacks('promtool'))(
  'the alert rules pass promtool, read what /metrics gives, and are in the runbook',
  async () => {
    const text = await (await rig()).metrics()
    for (const args of [
      'check rules docs/alerts.yml',
      'test rules test/telemetry/alerts.test.yml',
      'check metrics',
    ]) {
      const { status, stdout, stderr } = spawnSync('promtool', args.split(' '), {
        cwd: projectRoot,
        input: text,
        encoding: 'utf8',
      })
      expect(status, stdout + stderr).toBe(0)
    }
    const rules = read('docs/alerts.yml')
    for (const name of rules.match(/millrace_\w+/g)) expect(text).toContain(`# TYPE ${name} `)
    for (const name of rules.match(/(?<=alert: )\w+/g))
      expect(read('docs/running/on-call.md')).toContain(`### ${name}`)
  },
)
