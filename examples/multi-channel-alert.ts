// Sends an alert on three channels at once. One handler serves them all, told apart by `config`.
//   npm run example examples/multi-channel-alert.ts
import { createEngine, type WorkflowStep } from 'millrace'
import { scratchSpace } from './support/servers.js'

const { options, close } = await scratchSpace()
const engine = createEngine(options)

engine.registerAction('notify', (ctx) => {
  // A channel that fails is retried alone. The others are not sent twice.
  if (ctx.config.channel === 'sms' && ctx.attempt === 1) return { success: false, error: 'gateway busy' }
  console.log(`${ctx.config.channel}: ${ctx.trigger.payload?.text} (attempt ${ctx.attempt})`)
  return { success: true, data: { channel: ctx.config.channel } }
})
engine.registerAction('record-delivery', (ctx) => {
  console.log(`Delivered by ${Object.keys(ctx.context).sort().join(', ')}`)
})

const notify = (channel: string): WorkflowStep[] => [
  {
    type: 'action',
    name: channel,
    handler: 'notify',
    config: { channel },
    timeoutMs: '10s',
    retryPolicy: { maxAttempts: 4, backoffMs: 200 },
  },
]

await engine.migrate()
await engine.upsertWorkflow({
  tenantId: 'acme',
  key: 'alert',
  name: 'Alert the person on call',
  steps: [
    { type: 'parallel', name: 'all-channels', branches: ['email', 'chat', 'sms'].map(notify) },
    { type: 'action', name: 'record-delivery' },
  ],
})
await engine.start()

const run = await engine.startRun('alert', { tenantId: 'acme', payload: { text: 'Disk 95% full' } })
await engine.waitForRun(run.id)

await engine.stop()
await close()
