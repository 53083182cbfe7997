// What must compile, and what must not, of a function and of a mock.
import { defineFunction, defineJob, defineTrigger, defineWorkflow, type Engine, StepError } from 'millrace'
import type { TestEngine } from 'millrace/testing'
import type { PoolClient } from 'pg'
import { z } from 'zod'
import { typeOf } from './type-of.js'

declare const engine: Engine
declare const kit: TestEngine
interface Orm {
  save(): void
}
declare const inOrm: (work: (tx: Orm) => Promise<void>) => Promise<void>
const tenantId = 'acme'
const sent = defineTrigger<{ invoiceId: string; due: Date }>('invoice.sent', { source: 'billing' })
const paid = defineTrigger<{ cents: number }>('invoice.paid', { source: 'billing' })
const total = defineJob('total', (payload: { cents: number[] }) => ({ sum: payload.cents.length }))

export const dunning = defineFunction(
  'dunning',
  sent,
  async ({ trigger, step, config, isReplay }) => {
    typeOf(trigger.payload).is<{ invoiceId: string; due: string }>()
    typeOf(config.most).is<number>()
    typeOf(isReplay).is<boolean>()
    const invoice = await step.run('load', async (ctx) => ({
      id: ctx.trigger.payload.invoiceId,
      at: new Date(),
    }))
    typeOf(invoice).is<{ id: string; at: string }>()
    typeOf(await step.run('nothing', () => {})).is<undefined>()
    typeOf(await step.run('unsafe', () => 1 as number, { replaySafe: false })).is<number | undefined>()
    await step.run('charge', () => ({ at: new Date() }), {
      retryPolicy: { maxAttempts: 3, backoffMs: '1s' },
      compensate: (result, ctx) => [typeOf(result).is<{ at: string }>(), ctx.idempotencyKey],
    })
    await step.run('lent', (ctx) => typeOf(ctx.tx).is<PoolClient>(), { transactional: true })
    await step.run('own', (ctx) => typeOf(ctx.tx).is<Orm>(), { transaction: inOrm })

    typeOf(await step.action('plain', { handler: 'email' })).is<unknown>()
    typeOf(await step.action<{ id: string }>('typed', { handler: 'email', input: invoice })).is<{
      id: string
    }>()
    await step.sleep('nap', '1h')
    await step.sleep('nap', new Date(invoice.at))

    typeOf((await step.wait('paid', { signal: paid, timeoutMs: '1d' })).payload).is<{ cents: number }>()
    const maybe = await step.wait('paid', { signal: paid, timeoutMs: '1d', onTimeout: 'continue' })
    typeOf(maybe.payload).is<{ cents: number } | undefined>()
    if (!maybe.timedOut) typeOf(maybe.payload).is<{ cents: number }>()
    const answer = await step.wait('approve', { schema: z.object({ ok: z.boolean() }) })
    typeOf(answer.payload).is<{ ok: boolean }>()

    typeOf(await step.call('sum', total, { cents: [1] })).is<{ sum: number }>()
    typeOf(await step.call('sum', total, { cents: [1] }, { detach: true })).is<{ runId: string }>()
    typeOf(await step.call('any', 'by-key')).is<unknown>()
    typeOf(await step.emit('tell', { source: 'billing', type: 'told' })).is<{ id: string }>()
    typeOf(await step.race([step.run('a', () => 1 as number), step.run('b', () => '' as string)])).is<
      number | string
    >()
    typeOf(await step.patched('fee')).is<boolean>()
    try {
      await step.run('may fail', () => {})
    } catch (error) {
      if (error instanceof StepError) typeOf(error.stepName).is<string>()
    }
    if (answer.payload.ok) return step.restart({ invoiceId: invoice.id, due: new Date(0) })
    return { reminders: config.most, at: new Date(0) }
  },
  { config: { most: 3 }, stepDefaults: { timeoutMs: '1m' }, concurrency: { limit: 1 } },
)
export const quiet = defineFunction('quiet', undefined, async () => {})
defineWorkflow('parent').workflow('child', quiet)

const run = await engine.startRun(dunning, { tenantId, payload: { invoiceId: 'in_7', due: new Date() } })
typeOf(await engine.getResult(run)).is<{ reminders: number; at: string }>()
typeOf(await engine.getResult(await engine.startRun(quiet, { tenantId }))).is<undefined>()

const built = defineWorkflow('built').action('load', () => ({ n: 1 }))
await kit.mock(built, 'load', () => ({ n: 2 }))
await kit.mock(total, 'total', async () => ({ sum: 2 }))
await kit.mock(dunning, 'load', (ctx) => ({ id: ctx.run.id }))
await kit.mock('by-key', 'load', () => 1)

// @ts-expect-error the step gives a number there
await kit.mock(built, 'load', () => ({ n: 'two' }))
// @ts-expect-error the job gives a sum
await kit.mock(total, 'total', () => ({}))
// @ts-expect-error the payload lacks its date
await engine.startRun(dunning, { tenantId, payload: { invoiceId: 'in_7' } })
// @ts-expect-error JSON holds no bigint
defineFunction('a', undefined, async () => ({ cents: 1n }))
// @ts-expect-error the output is what the body returns
defineFunction('a', undefined, async () => 1, { output: 1 })
defineFunction('a', sent, async ({ step, trigger }) => {
  // @ts-expect-error the payload has no such field
  trigger.payload.customer
  // @ts-expect-error JSON holds no bigint
  await step.run('a', () => 1n)
  // @ts-expect-error JSON holds no Map
  await step.run('a', async () => ({ rows: new Map([[1, 2]]) }))
  // @ts-expect-error JSON holds no function
  await step.run('a', (ctx) => ({ call: () => ctx.attempt }))
  // @ts-expect-error a step takes its code, and not a promise
  await step.run('a', Promise.resolve(1))
  // @ts-expect-error only a transactional step has a transaction
  await step.run('a', (ctx) => void ctx.tx.query('select 1'))
  // @ts-expect-error there is no such option
  await step.run('a', () => 1, { retries: 3 })
  // @ts-expect-error a sleep needs its end
  await step.sleep('a')
  // @ts-expect-error an action needs its handler
  await step.action('a', {})
  // @ts-expect-error a wait that may time out may have no payload
  ;(await step.wait('a', { signal: paid, timeoutMs: 1, onTimeout: 'continue' })).payload.cents
  // @ts-expect-error the child needs its payload
  await step.call('a', total)
  // @ts-expect-error the child's payload is a list
  await step.call('a', total, { cents: 1 })
  // @ts-expect-error the next run needs this function's payload
  return step.restart({ invoiceId: 7 })
})
