// Each statement after an "error:" comment must fail once, with a message that holds that text.
import { defineTrigger, defineWorkflow } from 'millrace'
import { z } from 'zod'

const signedUp = defineTrigger('user.signed_up', {
  source: 'app',
  payloadSchema: z.object({ email: z.string() }),
})
const one = () => ({ n: 1 })
const base = defineWorkflow('base', signedUp).action('account', () => ({
  id: 'a',
  at: new Date(),
  rows: [1],
}))

// error: Type 'number' is not assignable to type 'string'
signedUp.signal({ tenantId: 'acme', payload: { email: 1 } })
// error: Property 'payload' is missing
signedUp.signal({ tenantId: 'acme' })
// error: Property 'name' does not exist on type '{ email: string; }'
base.action('next', (ctx) => ctx.trigger.payload.name)
// error: Property 'later' does not exist on type '{ account:
base.action('next', (ctx) => ctx.context.later).action('later', one)
// error: Property 'uuid' does not exist on type '{ id: string; at: string; rows: number[]; }'
base.action('next', (ctx) => ctx.context.account.uuid)
// error: Property 'getTime' does not exist on type 'string'
base.action('next', (ctx) => ctx.context.account.at.getTime())
// error: 'ctx.context.a' is possibly 'undefined'
base.action('a', one, { when: 'false' }).action('b', (ctx) => ctx.context.a.n)
// error: There is already a step named account
base.delay('account', '1s')
// error: There is already a step named account
base.foreach('each', '[1]', (each) => each.action('account', one))
// error: There is already a step named a
base.foreach('each', '[1]', (each) => each.action('a', one)).action('a', one)
// error: There is already a step named each
base.foreach('each', '[1]', (each) => each.action('each', one))
// error: There is already a step named a
base.switch('s', (s) => s.case('true', (b) => b.action('a', one)).default((b) => b.action('a', one)))
// error: There is already a step named a
base.graph('g', (graph) => graph.action('a', one).action('a', one))
// error: There is already a step named account
base.finally((steps) => steps.action('account', one))
// error: Two branches have a step named a
base.parallel('p', [(b) => b.action('a', one), (b) => b.action('a', one)])
// error: Property 'a' does not exist
base.parallel('p', [(b) => b.action('a', one), (b) => b.action('b', (ctx) => ctx.context.a)])
// error: Property 'a' does not exist
base.foreach('each', '[1]', (each) => each.action('a', one)).action('b', (ctx) => ctx.context.a)
// error: There is no list at context.account.row
base.foreach('each', 'context.account.row', (each) => each.action('a', one))
// error: Property 'a' does not exist
base.graph('g', (graph) => graph.action('a', one).action('b', (ctx) => ctx.context.a))
// error: Argument of type '"z"' is not assignable to parameter of type '"a"'
base.graph('g', (graph) => graph.action('a', one).after('z').action('b', one))
// error: There is no state named dnoe
base.machine('m', (machine) => machine.state('open', { next: [{ to: 'dnoe' }] }).state('done'))
// error: 'replaySfae' does not exist
base.action('a', one, { replaySfae: false })
// error: Type 'string' is not assignable to type
base.condition('c', (ctx) => ctx.context.account.id)
// error: A loop needs while or until
base.loop('l', (pass) => pass.action('a', one), {})
// error: Property 'action' does not exist on type 'BuiltWorkflow<
base.finally((steps) => steps.action('a', one)).action('b', one)
