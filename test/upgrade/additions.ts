// What the fixtures hold from 0.2.0 on, beside the cases of cases.ts. It belongs to a tenant of its own.
import { z } from 'zod'
import { defineFunction, defineJob } from '../../src/index.js'
import { until } from '../support/until.js'

const tenantId = 'globex'
const MONTH = '30d'

/** Deploys the code, and gives the list that its handlers note their calls in. `isLater` after the upgrade. */
export async function deployAdditions(engine, isLater: boolean) {
  const calls: string[] = []
  const noting = (name: string, result?: unknown) => () => {
    calls.push(name)
    return result
  }
  const bodies = {
    async sleeps({ step }) {
      await step.run('say', (ctx) => ctx.stream().write('before'))
      const first = await step.run('count', noting('sleeps', isLater ? 'made again' : 1))
      await step.sleep('nap', MONTH)
      await step.run('say', (ctx) => ctx.stream().write('after'))
      return first
    },
    async races({ step }) {
      const [, answer] = await Promise.all([
        step.run('beside', noting('races')),
        step.race([step.wait('ask'), step.wait('never', { signal: 'never' })]),
      ])
      return answer.payload
    },
    async undoes({ step }) {
      await step.run('book', () => 'seat', { compensate: noting('undoes') })
      await step.sleep('nap', MONTH)
      throw new Error('Sold out')
    },
    async restarts({ step, trigger: { payload } }) {
      if (!payload.again) return step.restart({ again: true })
      await step.sleep('nap', MONTH)
      return 'restarted'
    },
    hangs: ({ step }) =>
      step.run('work', async (ctx) => {
        await ctx.stream().write(isLater ? 'after' : 'before')
        const memo = await ctx.memo('memo', () => (isLater ? 'made again' : 'from before'))
        calls.push('hangs')
        return isLater ? memo : new Promise(() => {})
      }),
  }
  for (const [key, body] of Object.entries(bodies))
    await engine.deploy(defineFunction(key, undefined, body), { tenantId })
  await engine.deploy(
    defineJob('job', (payload) => payload, { input: z.object({ n: z.number() }) }),
    { tenantId },
  )
  engine.registerTrigger('deal.won', { source: 'crm', expose: { label: 'A deal is won' } })
  engine.registerAction('post', () => ({ success: true, data: 'posted' }), { expose: { label: 'Post' } })
  return { calls, functions: Object.keys(bodies) }
}

const nap = { type: 'delay', name: 'nap', delayMs: MONTH }
const runsOf = async (engine, filter) => (await engine.listRuns({ tenantId, ...filter })).items

/** Needs a started engine. `later` is a time that the database's clock has not reached. */
export async function parkAdditions(engine, later: Date) {
  const { calls, functions } = await deployAdditions(engine, false)
  const start = (key, options = {}, payload = {}) =>
    engine.startRun(key, { tenantId, resourceId: key, payload }, options)
  for (const key of functions) await start(key)
  await start('job', { uniqueKey: 'held', startAt: later }, { n: 1 })
  await engine.upsertSchedule({
    tenantId,
    key: 'monthly',
    workflow: 'job',
    everyMs: MONTH,
    payload: { n: 2 },
  })
  await engine.setTenantLimits(tenantId, { quotas: { mail: 5 } })

  const stored = (key, steps) => engine.upsertWorkflow({ tenantId, key, name: key, steps })
  await stored('expires', [{ type: 'action', name: 'work', handler: 'echo', queue: 'unserved' }])
  await start('expires', { expiresAt: later })
  await stored('upgraded', [nap])
  await start('upgraded')
  await engine.automations(tenantId).publish({
    key: 'welcome',
    name: 'Welcome',
    triggerType: 'deal.won',
    steps: [nap, { type: 'action', name: 'post' }],
  })
  await engine.emit({ tenantId, source: 'crm', type: 'deal.won', resourceId: 'welcome' })

  await until(
    async () => calls.includes('hangs') && (await runsOf(engine, { status: 'waiting' })).length === 6,
  )
  await stored('upgraded', [
    { ...nap, name: 'rest' },
    { type: 'action', name: 'post' },
  ])
  await engine.upgradeRuns({ tenantId, workflow: 'upgraded' }, { rename: { nap: 'rest' } })
}

/** What has become of each, once an engine with `deployAdditions` has been started. */
export async function finishAdditions(engine) {
  const first = async (resourceId) => (await runsOf(engine, { resourceId })).at(-1)
  const result = async (resourceId) => engine.getResult(await first(resourceId), { timeoutMs: 30_000 })
  const end = async (resourceId) => engine.waitForRun((await first(resourceId)).id, { timeoutMs: 30_000 })
  const streamed = async (resourceId) => {
    const values = []
    for await (const entry of engine.readStream((await first(resourceId)).id))
      if ('value' in entry) values.push(entry.value)
    return values
  }
  await engine.resolveWait((await first('races')).id, 'ask', { ok: true })
  const results = {}
  for (const key of ['sleeps', 'races', 'restarts', 'hangs', 'job']) results[key] = await result(key)
  const tick = await until(async () => (await runsOf(engine, { payload: { n: 2 }, status: 'completed' }))[0])
  return {
    results,
    streams: [await streamed('sleeps'), await streamed('hangs')],
    undone: (await end('undoes')).error?.message,
    expired: (await end('expires')).status,
    upgraded: (await end('upgraded')).context.post,
    automated: (await end('welcome')).context.post,
    ticked: (await engine.getResult(tick)).n,
    limits: await engine.getTenantLimits(tenantId),
  }
}

export const FINISHED_ADDITIONS = {
  results: { sleeps: 1, races: { ok: true }, restarts: 'restarted', hangs: 'from before', job: { n: 1 } },
  streams: [['before', 'after'], ['after']],
  undone: 'Sold out',
  expired: 'canceled',
  upgraded: 'posted',
  automated: 'posted',
  ticked: 2,
  limits: { weight: 1, quotas: { mail: 5 } },
}
