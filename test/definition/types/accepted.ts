import { defineTrigger, defineWorkflow, type TriggerInput, type WorkflowContext } from 'millrace'
import type { PoolClient } from 'pg'
import { expectTypeOf } from 'vitest'
import { z } from 'zod'

const ordered = defineTrigger('order.placed', {
  source: 'shop',
  payloadSchema: z.object({
    email: z.string(),
    at: z.date(),
    note: z.string().default(''),
    lines: z.array(z.object({ sku: z.string() })),
  }),
})
const paid = defineTrigger<{ amount: number }>('order.paid', { source: 'billing' })
const pinged = defineTrigger('ping', { source: 'app' })

expectTypeOf(paid.signal({ tenantId: 'acme', payload: { amount: 1 } })).toEqualTypeOf<TriggerInput>()
pinged.signal({ tenantId: 'acme' })

class Account {
  id = 'a'
  opened = new Date()
  close() {}
}
type Tree = { label: string; made: Date; children: Tree[] }
type Json = string | number | boolean | null | Json[] | { [key: string]: Json }

export const storage = defineWorkflow('storage', ordered, { config: { region: 'eu' } })
  .withServices<{ mailer: { send(to: string): Promise<void> } }>()
  .action('account', async () => new Account())
  .action('tree', () => ({}) as Tree)
  .action('json', () => ({}) as { value: Json })
  .action('loose', () => JSON.parse('{}'))
  .action('mail', (ctx) => ctx.services.mailer.send(ctx.trigger.payload.email))
  .action('perhaps', () => (Math.random() > 0.5 ? { n: 1 } : undefined))
  .action('elsewhere', { handler: 'crm.sync' })
  .delay('settle', '1d')
  .action('check', (ctx) => {
    expectTypeOf(ctx.context.account).toEqualTypeOf<{ id: string; opened: string }>()
    expectTypeOf(ctx.context.tree.children[0]?.made).toEqualTypeOf<string | undefined>()
    expectTypeOf(ctx.context.json.value).toEqualTypeOf<Json>()
    expectTypeOf(ctx.context.loose).toBeAny()
    expectTypeOf(ctx.context.perhaps).toEqualTypeOf<{ n: number } | undefined>()
    expectTypeOf(ctx.context.elsewhere).toBeUnknown()
    expectTypeOf<keyof typeof ctx.context>().toEqualTypeOf<
      'account' | 'tree' | 'json' | 'loose' | 'perhaps' | 'elsewhere'
    >()
    expectTypeOf(ctx.trigger.payload.at).toEqualTypeOf<string>()
    expectTypeOf(ctx.trigger.payload.note).toEqualTypeOf<string | undefined>()
    expectTypeOf(ctx.config.region).toEqualTypeOf<string>()
  })

const one = () => ({ n: 1 })
type One = { n: number }
type Failure = { error: { code: string; message: string } }

export const skipping = defineWorkflow('skipping', 'some.type')
  .action('guarded', one, { when: 'true' })
  .action('unsafe', one, { replaySafe: false })
  .action('tolerated', one, { onError: 'continue' })
  .action('strict', one, { onError: 'fail', replaySafe: true, retryPolicy: { maxAttempts: 2, backoffMs: 1 } })
  .action('rescued', one, {
    fallback: (steps) => steps.action('plan b', (ctx) => ({ why: ctx.context.rescued.error.code })),
  })
  .condition('two', (ctx) => ctx.context.strict.n > 0, { onFalse: 2 })
  .action('first', one)
  .action('second', one)
  .action('third', one)
  .condition('next', 'true', { onFalse: 'skip' })
  .action('fourth', one)
  .condition('gate', { handler: 'is.open' })
  .action('fifth', one)
  .action('check', ({ context }) => {
    expectTypeOf(context.guarded).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.unsafe).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.tolerated).toEqualTypeOf<One | Failure>()
    expectTypeOf(context.rescued).toEqualTypeOf<One | { why: string }>()
    expectTypeOf(context['plan b']).toEqualTypeOf<{ why: string } | undefined>()
    expectTypeOf(context.first).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.second).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.third).toEqualTypeOf<One>()
    expectTypeOf(context.fourth).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.fifth).toEqualTypeOf<One>()
  })
  .finally((steps) =>
    steps.action('tidy', (ctx) => {
      expectTypeOf(ctx.context.strict).toEqualTypeOf<One | undefined>()
    }),
  )

export const options = defineWorkflow('options').action(
  'charge',
  (ctx) => {
    expectTypeOf(ctx.input).toEqualTypeOf<{ cents: number }>()
    expectTypeOf(ctx.tx).toEqualTypeOf<PoolClient>()
    return { at: new Date() }
  },
  {
    input: { cents: '{{ trigger.payload.cents }}' },
    inputSchema: z.object({ cents: z.number() }),
    transactional: true,
    rateLimit: { limit: 1, windowMs: '1s', key: (ctx) => ctx.tenantId },
    compensate: (ctx) => expectTypeOf(ctx.input).toEqualTypeOf<{ at: string }>(),
  },
)

export const nesting = defineWorkflow('nesting', ordered, { cancelOn: [{ signal: pinged }] })
  .action('load', () => ({ rows: [{ id: 1 }] }))
  .parallel('both', [
    (branch) => branch.action('left', (ctx) => ({ n: ctx.context.load.rows.length })),
    (branch) =>
      branch
        .condition('early', () => true)
        .action('right', one)
        .action('further', (ctx) => ctx.context.right.n),
  ])
  .parallel('fastest', [(branch) => branch.action('hare', one), (branch) => branch.delay('tortoise', 5)], {
    join: 'race',
  })
  .switch('route', (cases) =>
    cases.case('true', (steps) => steps.action('big', one)).default((steps) => steps.action('small', one)),
  )
  .foreach('rows', 'context.load.rows', (each) =>
    each.action('row', (ctx) => ({ id: ctx.item.id + ctx.index })).action('note', () => {}),
  )
  .foreach('lines', 'trigger.payload.lines', (each) =>
    each.action('line', (ctx) => ctx.item.sku, { when: 'index > 0' }),
  )
  .foreach('computed', '[1, 2].map(n, n * 2)', (each) =>
    each.action('anything', (ctx) => {
      expectTypeOf(ctx.item).toBeUnknown()
    }),
  )
  .loop('poll', (pass) => pass.action('status', (ctx) => ({ n: ctx.index })), { until: 'true' })
  .loop('drain', (pass) => pass.action('batch', one), { while: 'false', intervalMs: '1s' })
  .graph('pipeline', (graph) =>
    graph
      .action('extract', one)
      .action('aside', one)
      .after('extract')
      .action('transform', (ctx) => ctx.context.extract)
      .after('transform', 'aside')
      .action('publish', (ctx) => ({
        n: ctx.context.extract.n + ctx.context.transform.n + ctx.context.aside.n,
      })),
  )
  .machine('review', (machine) =>
    machine
      .state('draft', {
        steps: (steps) => steps.action('write', one),
        next: [{ to: 'done', when: 'true' }, { to: 'draft' }],
      })
      .state('done'),
  )
  .wait('payment', { signal: paid })
  .wait('approval', { timeoutMs: '1d', onTimeout: 'continue' })
  .workflow('child', options)
  .action('check', ({ context }) => {
    expectTypeOf(context.left).toEqualTypeOf<One>()
    expectTypeOf(context.right).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.hare).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.fastest).toEqualTypeOf<{ winner: number }>()
    expectTypeOf(context.big).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.rows).toEqualTypeOf<{ results: { id: number }[] }>()
    expectTypeOf(context.lines).toEqualTypeOf<{ results: (string | null)[] }>()
    expectTypeOf(context.poll).toEqualTypeOf<{ iterations: number }>()
    expectTypeOf(context.status).toEqualTypeOf<One>()
    expectTypeOf(context.batch).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.publish).toEqualTypeOf<One>()
    expectTypeOf(context.review).toEqualTypeOf<{ state: 'draft' | 'done' }>()
    expectTypeOf(context.write).toEqualTypeOf<One | undefined>()
    expectTypeOf(context.payment.payload).toEqualTypeOf<{ amount: number }>()
    if (!context.approval.timedOut)
      expectTypeOf(context.approval.payload).toEqualTypeOf<Record<string, unknown>>()
    expectTypeOf(context.child.runId).toEqualTypeOf<string>()
  })

export const generated = defineWorkflow('generated', pinged)
  .parallel(
    'channels',
    ['mail', 'sms'].map((channel) => (branch) => branch.action(channel, one)),
  )
  .action(`step ${Math.random()}`, one)
  .action('last', (ctx) => ctx.trigger.payload.anything)
  .foreach('untyped', 'trigger.payload.rows', (each) => each.action('row', one))

interface Invoice {
  id: string
}
const written = (ctx: WorkflowContext) => ctx.tenantId

export const apart = defineWorkflow('apart', defineTrigger<Invoice>('invoice.sent', { source: 'billing' }))
  .action('plain', written)
  .action('narrow', (ctx: { context: { plain: string } }) => ctx.context.plain)
  .action('shared', written)
