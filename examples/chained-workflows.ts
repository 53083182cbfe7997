// One workflow starts another by emitting a signal from a handler.
//   npm run example examples/chained-workflows.ts
import { createEngine } from 'millrace'
import { scratchSpace } from './support/servers.js'

const { options, close } = await scratchSpace()
const engine = createEngine(options)

engine.registerAction('create-workspace', async (ctx) => {
  const workspace = `${ctx.trigger.resourceId}-workspace`
  console.log(`Created ${workspace}`)
  // If this step is retried, the same call emits nothing new.
  await ctx.emit({
    tenantId: ctx.tenantId,
    source: 'provisioning',
    type: 'workspace.ready',
    resourceId: workspace,
  })
})
engine.registerAction('send-welcome', (ctx) => console.log(`Sent the welcome for ${ctx.trigger.resourceId}`))

await engine.migrate()
const acme = engine.forTenant('acme')
await acme.upsertWorkflow({
  key: 'provision',
  name: 'Provision a team',
  steps: [{ type: 'action', name: 'create-workspace', retryPolicy: { maxAttempts: 3, backoffMs: '1s' } }],
})
const onboarding = await acme.upsertWorkflow({
  key: 'onboard',
  name: 'Onboard a team',
  triggerType: 'workspace.ready',
  steps: [{ type: 'action', name: 'send-welcome' }],
})
await engine.start()

const provisioning = await acme.startRun('provision', { resourceId: 'design' })
console.log(`Provisioning ${(await acme.waitForRun(provisioning.id)).status}`)
for (const run of (await acme.listRuns({ definitionId: onboarding.id })).items)
  console.log(`Onboarding ${(await acme.waitForRun(run.id)).status}`)

await engine.stop()
await close()
