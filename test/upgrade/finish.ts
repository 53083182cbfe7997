// The second half of each case in cases.ts: what an engine must make of the runs that `parkCases` left.
import { expect } from 'vitest'
import { RUN_STATUSES } from '../../src/types/records.js'
import { ended, until } from '../support/index.js'
import { CASES, DUE, RATE_LIMIT } from './cases.js'

const STEP_TYPES = 'action condition delay parallel switch foreach loop graph machine wait workflow'.split(
  ' ',
)
const payload = { ok: true }

const go = (resourceId: string) => ({ tenantId: 'acme', source: 'test', type: 'go', resourceId, payload })

/** Runs in the engine's process. */
function register(engine, rateLimit) {
  engine.calls = []
  const noting = (result) => async (ctx) => {
    engine.calls.push({ run: ctx.run.id, step: ctx.step.name })
    return { success: true, data: await result(ctx) }
  }
  const echo = noting((ctx) => ctx.input)
  for (const name of ['echo', 'broken', 'token', 'dynamic']) engine.registerAction(name, echo)
  engine.registerAction('limited', echo, rateLimit)
  engine.registerAction(
    'stuck',
    noting(async (ctx) => {
      const memo = await ctx.memo('memo', () => 'made again')
      await ctx.emit({ tenantId: 'acme', source: 'test', type: 'reached', resourceId: ctx.idempotencyKey })
      return { memo, artifact: [...(await ctx.artifacts.get('artifact'))] }
    }),
  )
  engine.registerCondition('yes', () => true)
}

const callsOf = (engine, runId: string) =>
  engine.calls.filter(({ run }) => run === runId).map(({ step }) => step)

/** The runs by the key of their case, each checked to be as the fixture left it. */
async function parkedRuns(engine) {
  const runs = {}
  const unfinishedTypes = new Set()
  for (const [key, { parked }] of Object.entries(CASES)) {
    const { items } = await engine.listRuns({ resourceId: key })
    const run = await engine.getRun(items.find(({ parentRunId }) => !parentRunId).id)
    const steps = await engine.getRunSteps(run.id)
    const [status, name, stepStatus] = parked
    expect(run.status, key).toBe(status)
    if (name) expect(steps, key).toContainEqual(expect.objectContaining({ name, status: stepStatus }))
    for (const step of steps) if (!step.completedAt) unfinishedTypes.add(step.stepType)
    runs[key] = { ...run, timeline: await engine.getRunTimeline(run.id) }
  }
  expect(new Set(Object.values(runs).map(({ status }) => status))).toEqual(new Set(RUN_STATUSES))
  expect([...unfinishedTypes]).toEqual(expect.arrayContaining(STEP_TYPES))
  return runs
}

/** Starts a worker, and expects each run to end as its case says. Every timer must be due. `send` emits signals. */
export async function finishCases(engine, send = (signals) => engine.emitMany(signals)) {
  await engine.evaluate(register, RATE_LIMIT)
  const runs = await parkedRuns(engine)
  expect(await engine.getTenantLimits('acme')).toEqual({ weight: 3 })
  expect(await engine.getRunLogs(runs.delay.id)).toMatchObject([
    { message: 'Called', data: { step: 'before' } },
  ])
  const again = await engine.startRun('completed', { tenantId: 'acme', idempotencyKey: 'completed' })
  expect(again.id).toBe(runs.completed.id)

  await engine.start()
  await engine.retryRun(runs.failed.id)
  await engine.resumeRun(runs.paused.id)
  await engine.resolveWait(runs.answer.id, 'ask', payload)
  await engine.resolveToken(runs.token.context.link, payload)
  await send([...Object.keys(CASES), 'ahead'].map(go))

  for (const [key, { calls = ['after'], ends = { status: 'completed' } }] of Object.entries(CASES)) {
    const { id, timeline } = runs[key]
    const run = await ended(engine, id)
    expect(run, key).toMatchObject(ends)
    if (run.status === 'completed') expect(run.context, key).toMatchObject({ before: 1, after: 2 })
    expect((await engine.evaluate(callsOf, id)).sort(), key).toEqual(calls.toSorted())
    expect(await engine.getRunTimeline(id), key).toEqual(expect.arrayContaining(timeline))
  }
  // The two handlers that hung have run again, and a repeated `ctx.emit` stores nothing new.
  expect((await engine.listTriggers({ type: 'reached' })).items).toHaveLength(2)
  for (const { triggerType } of Object.values(DUE))
    await until(async () => (await engine.listRuns({ triggerType, status: 'completed' })).items.length > 0)
  const live = ['pending', 'running', 'waiting', 'paused']
  await until(async () => (await engine.listRuns({ tenantId: 'acme', status: live })).items.length === 0)
}
