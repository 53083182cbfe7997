import { setTimeout as sleep } from 'node:timers/promises'
import { NonRetryableError } from '../base/errors.js'
import { ALL_TENANTS } from '../base/limits.js'
import type { Engine } from '../engine/api.js'
import type { App } from './app.js'
import { warn } from './terminal/output.js'

export const DEMO_TABLE_PREFIX = 'millrace_demo_'

const TENANTS = ['acme', 'acme', 'globex', 'initech']
const CARD_LIMIT = 900

function between(least: number, most: number): number {
  return least + Math.floor(Math.random() * (most - least + 1))
}

/** A shop whose payment provider has bad moments and declines large orders, so there are retries and rollbacks to look at. */
export const demoApp: App = async (engine) => {
  for (const name of ['reserve-stock', 'release-stock', 'review-order', 'print-label', 'send-receipt'])
    engine.registerAction(name, () => sleep(between(20, 200)), { replaySafe: name !== 'send-receipt' })
  engine.registerAction(
    'charge-card',
    async ({ trigger, attempt, log }) => {
      const { total = 0 } = trigger.payload
      await sleep(between(50, 300))
      if (attempt === 1 && Math.random() < 0.25) throw new Error('The payment provider answered 503')
      if (Number(total) > CARD_LIMIT) throw new NonRetryableError('The card was declined')
      log('Card charged', { total })
      return { success: true, data: { chargeId: `ch_${between(1000, 9999)}` } }
    },
    { replaySafe: false },
  )
  await engine.upsertWorkflow({
    tenantId: ALL_TENANTS,
    key: 'fulfil-order',
    name: 'Fulfil an order',
    triggerType: 'order.placed',
    steps: [
      { type: 'action', name: 'reserve-stock', compensate: 'release-stock' },
      { type: 'delay', name: 'cancel-window', delayMs: '1s' },
      {
        type: 'action',
        name: 'review-order',
        when: 'has(trigger.payload.total) && trigger.payload.total > 500',
      },
      { type: 'action', name: 'charge-card', retryPolicy: { maxAttempts: 3, backoffMs: 500 } },
      {
        type: 'parallel',
        name: 'ship',
        branches: [[{ type: 'action', name: 'print-label' }], [{ type: 'action', name: 'send-receipt' }]],
      },
    ],
  })
}

/** Places orders until the function that it returns is called. */
export function demoTraffic(engine: Engine): () => Promise<void> {
  const stop = new AbortController()
  const placing = (async () => {
    while (!stop.signal.aborted) {
      await engine
        .emit({
          tenantId: TENANTS[between(0, TENANTS.length - 1)] as string,
          source: 'demo',
          type: 'order.placed',
          resourceType: 'order',
          resourceId: `order_${between(10_000, 99_999)}`,
          payload: { total: between(10, 1000) },
        })
        .catch((error: Error) => warn(error.message))
      await sleep(between(400, 1600), undefined, { signal: stop.signal }).catch(() => {})
    }
  })()
  return () => {
    stop.abort()
    return placing
  }
}
