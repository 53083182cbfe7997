// Keeps each tenant within its quota at a CRM's API, without making one wait for another.
//   npm run example examples/tenant-quotas.ts
import { ALL_TENANTS, createEngine } from 'millrace'
import { scratchSpace } from './support/servers.js'

const QUOTA = { limit: 5, windowMs: 1000 }
const { options, close } = await scratchSpace()
const engine = createEngine(options)
const calls: Record<string, number[]> = { acme: [], globex: [] }

engine.registerAction(
  'sync-contact',
  // A real handler calls the API here, and answers a 429 with `throw new RetryAfterError(ms)`.
  (ctx) => void calls[ctx.tenantId]?.push(Number(ctx.step.startedAt)),
  {
    rateLimit: QUOTA, // for each tenant
    concurrency: { limit: 4, scope: 'global' }, // for all of them together
    breaker: { failures: 5, resetMs: '30s' },
  },
)

await engine.migrate()
await engine.upsertWorkflow({
  tenantId: ALL_TENANTS,
  key: 'sync-contact',
  name: 'Send a contact to the CRM',
  triggerType: 'contact.changed',
  steps: [{ type: 'action', name: 'sync-contact', retryPolicy: { maxAttempts: 5, backoffMs: '2s' } }],
})

const changes = (tenantId: string, length: number) =>
  Array.from({ length }, (_, n) => ({
    tenantId,
    source: 'app',
    type: 'contact.changed',
    resourceId: `c_${n}`,
  }))
const signals = await engine.emitMany([...changes('acme', 15), ...changes('globex', 2)])
await engine.start()
for (const signal of signals)
  for (const { id } of await engine.getRunsByTrigger(signal.id)) await engine.waitForRun(id)

for (const [tenantId, times] of Object.entries(calls)) {
  const inWindow = (from: number) => times.filter((at) => at >= from && at < from + QUOTA.windowMs).length
  console.log(`${tenantId}: ${times.length} calls, at most ${Math.max(...times.map(inWindow))} in any second`)
}
const [first] = Object.entries(calls).sort(([, a], [, b]) => Math.max(...a) - Math.max(...b))
console.log(`${first?.[0]} finished first`)

await engine.stop()
await close()
