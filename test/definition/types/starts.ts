// What must compile, and what must not, when a run is started and its result is read.
import {
  type BuiltWorkflow,
  defineTrigger,
  defineWorkflow,
  type Engine,
  type MillraceError,
  type Startable,
  type WorkflowRun,
} from 'millrace'
import { z } from 'zod'
import { typeOf } from './type-of.js'

declare const engine: Engine
const tenantId = 'acme'

const sent = defineTrigger('invoice.sent', {
  source: 'billing',
  payloadSchema: z.object({ id: z.string(), due: z.date().optional() }),
})
export const chase = defineWorkflow('chase', sent).action('load', () => ({ at: new Date() }))
export const shaped = defineWorkflow('shaped', sent, { output: '{{ 1 }}' }).action('load', () => 1)
export const plain = defineWorkflow('plain')
  .condition('needed', 'true')
  .action('load', () => 1)
  .finally((steps) => steps.delay('rest', '1s'))

const run = await engine.startRun(chase, { tenantId, payload: { id: 'in_7', due: new Date() } })
typeOf(await engine.getResult(run, { timeoutMs: '5s' })).is<{ load: { at: string } }>()
typeOf(await engine.getResult(run.id)).is<unknown>()
typeOf(await engine.getResult(await engine.startRun(shaped, { tenantId, payload: { id: '' } }))).is<unknown>()
typeOf((await engine.getResult(await engine.startRun(plain, { tenantId }))).load).is<number | undefined>()
typeOf(await engine.startRun('chase', { tenantId, payload: { any: 1 } })).is<WorkflowRun>()
await engine.forTenant(tenantId).startRun(chase.withServices<{ db: 1 }>(), { payload: { id: 'in_7' } })
for (const listed of (await engine.listRuns()).items) await engine.getResult(listed)

export const untyped: [WorkflowRun, BuiltWorkflow, Startable] = [run, chase, plain]
export const runOf = (error: MillraceError): WorkflowRun | undefined => error.run

// @ts-expect-error the id is text
await engine.startRun(chase, { tenantId, payload: { id: 7 } })
// @ts-expect-error the payload is required
await engine.startRun(chase, { tenantId })
// @ts-expect-error the payload has no such field
await engine.startRun(chase, { tenantId, payload: { id: 'in_7', total: 1 } })
// @ts-expect-error only forTenant fills in the tenant
await engine.startRun(chase, { payload: { id: 'in_7' } })
// @ts-expect-error a trigger is no workflow
await engine.startRun(sent, { tenantId })
// @ts-expect-error the result has no such step
;(await engine.getResult(run)).other
