// What must compile, and what must not, of a job.
import { defineJob, defineWorkflow, type Engine, type JobContext } from 'millrace'
import type { PoolClient } from 'pg'
import { z } from 'zod'
import { typeOf } from './type-of.js'

declare const engine: Engine
const tenantId = 'acme'
interface Invoice {
  invoiceId: string
}
interface Tree {
  name: string
  at: Date
  children: Tree[]
}
interface Orm {
  save(): void
}
declare const tree: Tree
declare const inOrm: (work: (tx: Orm) => Promise<void>) => Promise<void>

export const remind = defineJob(
  'remind',
  async (payload: Invoice, ctx) => ({ ...payload, at: new Date(), n: ctx.attempt }),
  {
    retryPolicy: { maxAttempts: 5, backoffMs: '2s' },
    compensate: (ctx) => typeOf(ctx.input.at).is<string>(),
    workflow: { concurrency: { limit: 1 }, expiresAfterMs: '1h', triggerType: 'invoice.due' },
  },
)
export const checked = defineJob('checked', (payload) => payload.due, {
  payloadSchema: z.object({ due: z.date().optional() }),
  shouldRetry: (error) => error.message !== '',
})
export const quiet = defineJob('quiet', () => {})
export const optional = defineJob('optional', () => 1, { when: 'false' })
export const grown = defineJob('grown', () => tree)
export const parsed = defineJob('parsed', () => JSON.parse('1'))
defineJob('unknown', (payload) => payload.anything)
defineJob('served', (_, ctx: JobContext<{ db: 1 }>) => typeOf(ctx.services.db).is<1>())
defineJob('lent', (_, ctx) => typeOf(ctx.tx).is<PoolClient>(), { transactional: true })
defineJob('own', (_, ctx) => typeOf(ctx.tx).is<Orm>(), { transaction: inOrm })
defineWorkflow('parent').workflow('child', remind)

const input = { tenantId, payload: { invoiceId: 'in_7' } }
const run = await engine.startRun(remind, input, {
  uniqueKey: 'in_7',
  onDuplicate: 'replace',
  expiresAt: new Date(),
})
typeOf(await engine.getResult(run)).is<{ invoiceId: string; at: string; n: number }>()
typeOf(await engine.getResult(await engine.startRun(checked, { tenantId, payload: { due: new Date() } }))).is<
  string | undefined
>()
typeOf(await engine.getResult(await engine.startRun(quiet, { tenantId }))).is<undefined>()
typeOf(await engine.getResult(await engine.startRun(optional, { tenantId }))).is<number | undefined>()
await engine.cancelRuns({ tenantId, workflow: remind, uniqueKey: 'in_7' })

// @ts-expect-error the id is text
await engine.startRun(remind, { tenantId, payload: { invoiceId: 7 } })
// @ts-expect-error there is no such policy
await engine.startRun(remind, input, { uniqueKey: 'a', onDuplicate: 'skip' })
// @ts-expect-error only a start has a unique key
await engine.emit({ tenantId, source: 's', type: 't' }, { uniqueKey: 'a' })
// @ts-expect-error JSON holds no bigint
defineJob('a', () => 1n)
// @ts-expect-error JSON holds no Map
defineJob('a', async (_: Invoice, ctx) => ({ rows: [new Map([[1, ctx.attempt]])] }))
// @ts-expect-error JSON holds no function
defineJob('a', () => ({ call: () => 1 }))
// @ts-expect-error JSON holds no binary data
defineJob('a', () => Buffer.from(''), { payloadSchema: z.object({}) })
// @ts-expect-error the handler disagrees with the schema
defineJob('a', (_: Invoice) => 1, { payloadSchema: z.object({ id: z.string() }) })
// @ts-expect-error a workflow's field goes under workflow
defineJob('a', () => 1, { priority: 1 })
// @ts-expect-error a job's output is its result
defineJob('a', () => 1, { workflow: { output: 1 } })
