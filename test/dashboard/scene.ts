// An engine with two tenants' runs, and its handler on a port of its own.
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { ALL_TENANTS, createEngine, NonRetryableError } from 'millrace'
import { createHandler, toNodeHandler } from 'millrace/http'
import {
  capturedLog,
  databaseUrl,
  gate,
  queryOnce,
  redisUrl,
  removeRedisKeys,
  uniqueName,
} from '../support/index.js'

export const BASE_PATH = '/ops/jobs'
export const MARKUP = '<img src=x onerror=alert(1)><b>bold</b>'

const CALLERS = {
  admin: { role: 'operator', tenantId: ALL_TENANTS },
  viewer: { role: 'viewer', tenantId: ALL_TENANTS },
  globex: { role: 'operator', tenantId: 'globex' },
  acme: { role: 'operator', tenantId: 'acme' },
}

const action = (name: string, more = {}) => ({ type: 'action', name, ...more })

const WORKFLOWS = [
  {
    key: 'order',
    name: 'Fulfil an order',
    triggerType: 'order.placed',
    steps: [
      action('reserve', { compensate: 'pass' }),
      action('charge', {
        input: { order: '{{ trigger.payload.order }}' },
        retryPolicy: { maxAttempts: 2, backoffMs: 1 },
      }),
      action('ship', { handler: 'pass' }),
    ],
  },
  { key: 'return', name: 'Take a return', steps: [{ type: 'workflow', name: 'repay', workflow: 'refund' }] },
  { key: 'refund', name: 'Approve a refund', steps: [{ type: 'wait', name: 'approval' }, action('pass')] },
  {
    key: 'nightly',
    name: 'Nightly report',
    tenantId: 'acme',
    triggerType: 'report.due',
    cronExpression: '0 3 1 1 *',
    steps: [action('pass')],
  },
  {
    key: 'import',
    name: 'Import rows',
    steps: [
      {
        type: 'foreach',
        name: 'rows',
        items: 'trigger.payload.rows',
        steps: [{ type: 'condition', name: 'check', expression: 'item > 0' }],
      },
    ],
  },
  {
    key: 'markup',
    name: MARKUP,
    description: MARKUP,
    triggerType: MARKUP,
    steps: [action(MARKUP, { handler: 'shout', input: { text: MARKUP } })],
  },
]

export async function startScene() {
  const schema = uniqueName('test')
  const { logger } = capturedLog()
  const engine = createEngine({ db: databaseUrl, redis: redisUrl, schema, queuePrefix: schema, logger })
  /** By order id: a gate that holds `reserve`, and the message with which `charge` fails. */
  const gates = new Map()
  const faults = new Map()
  engine.registerAction('pass', () => {})
  engine.registerAction('reserve', (ctx) => gates.get(ctx.trigger.payload.order.id)?.opened)
  engine.registerAction('charge', (ctx) => {
    ctx.log('Charging the card', { attempt: ctx.attempt })
    const fault = faults.get(ctx.input.order.id)
    if (fault) throw new Error(fault)
    return { success: true, data: { chargeId: `ch_${ctx.input.order.id}` } }
  })
  engine.registerAction('shout', (ctx) => {
    ctx.log(MARKUP, { [MARKUP]: MARKUP })
    throw new NonRetryableError(MARKUP)
  })
  await engine.migrate()
  for (const workflow of WORKFLOWS) await engine.upsertWorkflow({ tenantId: ALL_TENANTS, ...workflow })
  await engine.start()

  const authenticate = ({ headers }) =>
    CALLERS[
      headers.get('authorization')?.replace('Bearer ', '') ?? headers.get('cookie')?.replace('user=', '')
    ]
  const [atRoot, atBasePath] = ['/', BASE_PATH].map((basePath) =>
    toNodeHandler(createHandler(engine, { authenticate, basePath })),
  )
  const server = createServer((request, response) =>
    (request.url.startsWith(BASE_PATH) ? atBasePath : atRoot)(request, response),
  )
  await once(server.listen(0, '127.0.0.1'), 'listening')

  return {
    engine,
    origin: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    /** Starts an order's run. `open` lets a held one go on, and `mend` stops its charge from failing. */
    async order(tenantId: string, id: number, { fault = '', isHeld = false } = {}) {
      faults.set(id, fault)
      if (isHeld) gates.set(id, gate())
      const signal = {
        tenantId,
        source: 'shop',
        type: 'order.placed',
        resourceId: `order_${id}`,
        payload: { order: { id } },
      }
      const [run] = await engine.getRunsByTrigger((await engine.emit(signal)).id)
      if (!isHeld) await engine.waitForRun(run.id)
      return { ...run, open: () => gates.get(id).open(), mend: () => faults.delete(id) }
    },
    async stop() {
      server.close().closeAllConnections()
      await engine.stop({ timeoutMs: 0 })
      await queryOnce(databaseUrl, `drop schema ${schema} cascade`)
      await removeRedisKeys(schema)
    },
  }
}
