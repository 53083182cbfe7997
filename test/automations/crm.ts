// An application that exposes some of what it registers.
import { z } from 'zod'
import { ok, sandbox } from '../support/index.js'

const deal = z.object({
  amount: z.number(),
  owner: z.object({ email: z.string() }).nullable().optional(),
  lines: z.array(z.object({ sku: z.string() })).optional(),
  custom: z.looseObject({}).optional(),
})

/** Returns the names of the handlers that have been called. */
export function register(engine) {
  const calls: string[] = []
  const noting = (name, result) => (ctx) => calls.push(name) && result(ctx)
  const exposed = (label, fields = {}) => ({ expose: { label }, ...fields })
  engine.registerTrigger('deal.won', exposed('A deal is won', { source: 'crm', payloadSchema: deal }))
  engine.registerTrigger(
    'deal.paid',
    exposed('A deal is paid', { source: 'crm', payloadSchema: z.object({ cents: z.number() }) }),
  )
  engine.registerTrigger('password.reset', { source: 'auth', payloadSchema: z.object({ token: z.string() }) })
  engine.registerAction(
    'slack.post',
    noting('slack.post', () => ok({ ts: '1' })),
    {
      inputSchema: z.strictObject({ channel: z.string().startsWith('#'), count: z.number().optional() }),
      outputSchema: z.object({ ts: z.string() }),
      expose: { label: 'Post to Slack', description: 'Sends a message.' },
    },
  )
  engine.registerAction(
    'echo',
    noting('echo', (ctx) => ok(ctx.input)),
    exposed('Echo'),
  )
  engine.registerAction('plan', (ctx) => ({ success: true, steps: ctx.input }), exposed('Plan'))
  engine.registerAction(
    'refund',
    noting('refund', () => ok('refunded')),
  )
  engine.registerCondition(
    'is.large',
    noting('is.large', (ctx) => ctx.trigger.payload.amount > 100),
    exposed('Is large'),
  )
  engine.registerCondition(
    'is.staff',
    noting('is.staff', () => true),
  )
  return calls
}

export async function crm(config = {}) {
  const box = await sandbox({ redis: undefined, ...config })
  const engine = await box.engine()
  return { box, engine, calls: register(engine), automations: engine.automations('acme') }
}

export const echo = (name: string, fields = {}) => ({ type: 'action', name, handler: 'echo', ...fields })
export const call = (name: string, workflow: string) => ({ type: 'workflow', name, workflow })

export const automation = (steps: object[] = [echo('first')], fields = {}) => ({
  key: 'welcome',
  name: 'Welcome',
  triggerType: 'deal.won',
  steps,
  ...fields,
})

export const won = (payload = { amount: 500 }, tenantId = 'acme') => ({
  tenantId,
  source: 'crm',
  type: 'deal.won',
  payload,
})
