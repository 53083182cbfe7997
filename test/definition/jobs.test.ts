import { defineJob, defineWorkflow } from 'millrace'
import { expect, test } from 'vitest'
import { z } from 'zod'
import { attempts, ended, fail, pathsOf, refused, sandbox, signal, until } from '../support/index.js'

const tenantId = 'acme'

test("a job's output is what its handler returns, whatever JSON that is", async () => {
  const engine = await (await sandbox()).engine()
  const large = Array.from({ length: 100_000 }, () => [])
  const values = [undefined, null, 0, '', false, '{{ 1 }}', [1], { success: false }, { steps: [] }, large]
  const echo = defineJob('e"ch\\o.é', ({ n }) => values[n])
  const parent = defineWorkflow('parent').workflow('child', echo, { input: '{{ trigger.payload }}' })
  await engine.deploy(echo)
  await engine.deploy(parent)
  await engine.start()
  const resultOf = async (workflow, n) =>
    engine.getResult(await engine.startRun(workflow, { tenantId, payload: { n } }))
  expect(await Promise.all(values.map((_, n) => resultOf(echo, n)))).toEqual(values)
  expect((await resultOf(parent, 0)).child).toEqual({ runId: expect.any(String) })
  expect((await resultOf(parent, 6)).child.output).toEqual([1])
})

test("a job takes an action's options and a workflow's fields, and starts by signals only with a triggerType", async () => {
  const engine = await (await sandbox()).engine()
  const flaky = defineJob(
    'flaky',
    (_, ctx) => (ctx.attempt < 2 ? fail() : [ctx.attempt, ctx.config.tone, !!ctx.tx]),
    {
      ...attempts(2),
      transactional: true,
      workflow: { triggerType: 'order.placed', priority: 9, config: { tone: 'kind' } },
    },
  )
  const rescued = defineJob('rescued', () => fail(), {
    fallback: (steps) => steps.action('instead', () => 'second'),
  })
  expect(await engine.deploy(flaky)).toMatchObject({ key: 'flaky', priority: 9 })
  expect(await engine.deploy(rescued, { tenantId })).not.toHaveProperty('triggerType')
  await engine.start()
  const runs = await engine.getRunsByTrigger((await engine.emit(signal())).id)
  expect(await Promise.all(runs.map((run) => engine.getResult(run)))).toEqual([[2, 'kind', true]])
  expect(await engine.getResult(await engine.startRun(rescued, { tenantId }))).toBe('second')
})

test("a job's schema refuses a start in any process, and keeps any other bad payload from its handler", async () => {
  const box = await sandbox()
  const [engine, web] = [await box.engine(), await box.engine()]
  const due = defineJob('due', (payload) => payload.at, {
    payloadSchema: z.object({ at: z.date() }),
    ...attempts(3),
  })
  await engine.deploy(due)
  await engine.start()
  const bad = { tenantId, payload: { at: 7 } }
  expect(pathsOf(await refused('INVALID_SIGNAL', web.startRun(due, bad)))).toEqual(['payload.at'])
  await refused('INVALID_SIGNAL', engine.startRun('due', bad))
  const unchecked = await ended(engine, (await web.startRun('due', bad)).id)
  expect(unchecked.error).toMatchObject({
    code: 'INVALID_INPUT',
    message: expect.stringContaining('payload.at'),
  })
  const at = new Date()
  expect(await web.getResult(await web.startRun(due, { tenantId, payload: { at } }))).toBe(at.toJSON())
})

test('a schedule starts a job whose schema forbids the scheduledFor that a tick adds', async () => {
  const engine = await (await sandbox()).engine()
  const digest = defineJob('digest', ({ userId }) => userId, {
    payloadSchema: z.strictObject({ userId: z.string() }),
  })
  await engine.deploy(digest)
  await engine.start()
  await engine.upsertSchedule({
    tenantId,
    key: 'u_1',
    workflow: digest,
    everyMs: 1000,
    payload: { userId: 'u_1' },
  })
  const run = await until(async () => (await engine.listRuns()).items[0])
  expect(await engine.getResult(run)).toBe('u_1')
})

test('a mistake in a job is refused with its path, also one that would be only a warning', async () => {
  const faults = async (...given) =>
    pathsOf(await refused('INVALID_DEFINITION', () => defineJob(...given).compile()))
  const work = () => {}
  expect(await faults('', {}, work)).toEqual(['handler', 'key', 'options'])
  expect(await faults('a', work, { name: 'b', payloadSchema: {}, workflow: { output: 1 } })).toEqual([
    'name',
    'payloadSchema',
    'workflow.output',
  ])
  expect(await faults('a', work, { priority: 1, workflow: { priority: 11 } })).toEqual([
    'priority',
    'steps[0].priority',
  ])
  const engine = (await sandbox()).unmigrated()
  const unbraced = defineJob('a', work, {
    workflow: { concurrency: { limit: 1, key: 'trigger.resourceId' } },
  })
  expect(pathsOf(await refused('INVALID_DEFINITION', engine.deploy(unbraced)))).toEqual(['concurrency.key'])
})
