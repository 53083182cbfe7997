// Opens an incident for a service that stays silent after a missed heartbeat.
//   npm run example examples/missed-heartbeat.ts
import { createEngine } from 'millrace'
import { scratchSpace } from './support/servers.js'

const { options, close } = await scratchSpace()
const recovered = new Set<string | undefined>()
const engine = createEngine(options)

engine.registerCondition('still-silent', (ctx) => !recovered.has(ctx.trigger.resourceId))
engine.registerAction(
  'open-incident',
  (ctx) => {
    console.log(`Incident opened for ${ctx.trigger.resourceId}, severity ${ctx.config.severity}`)
    return { success: true, data: { incidentId: 'INC-204' } }
  },
  { replaySafe: false },
)

await engine.migrate()
await engine.upsertWorkflow({
  tenantId: 'acme',
  key: 'missed-heartbeat',
  name: 'Escalate a missed heartbeat',
  triggerType: 'heartbeat.missed',
  environmentFilter: 'production',
  config: { severity: 'high' },
  steps: [
    { type: 'delay', name: 'grace', delayMs: '1s' }, // '5m' in real life
    { type: 'condition', name: 'still-silent' },
    { type: 'action', name: 'open-incident', retryPolicy: { maxAttempts: 5, backoffMs: '2s' } },
  ],
})

const missed = { tenantId: 'acme', source: 'monitor', type: 'heartbeat.missed', environment: 'production' }
const signals = await engine.emitMany([
  { ...missed, resourceId: 'checkout' },
  { ...missed, resourceId: 'search' },
])
recovered.add('search')
await engine.start()

for (const signal of signals)
  for (const { id } of await engine.getRunsByTrigger(signal.id)) {
    const { context } = await engine.waitForRun(id)
    console.log(`${signal.resourceId}: ${context['open-incident'] ? 'escalated' : 'recovered in time'}`)
  }

await engine.stop()
await close()
