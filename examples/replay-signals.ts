// Applies a new workflow to signals from before it existed: first as a dry run, then for real.
//   npm run example examples/replay-signals.ts
import { createEngine } from 'millrace'
import { scratchSpace } from './support/servers.js'

const { options, close } = await scratchSpace()
const engine = createEngine(options)

engine.registerCondition('large-order', (ctx) => Number(ctx.trigger.payload?.total) >= 100)
engine.registerAction('award-points', (ctx) => console.log(`Awarded points for ${ctx.trigger.resourceId}`))
engine.registerAction('congratulate', (ctx) => console.log(`Emailed about ${ctx.trigger.resourceId}`), {
  replaySafe: false,
})

await engine.migrate()
await engine.start()

// No workflow matches yet. The signals are stored all the same.
for (const [resourceId, total] of Object.entries({ order_1: 250, order_2: 40, order_3: 120 }))
  await engine.emit({ tenantId: 'acme', source: 'shop', type: 'order.paid', resourceId, payload: { total } })

const loyalty = await engine.upsertWorkflow({
  tenantId: 'acme',
  key: 'loyalty',
  name: 'Reward large orders',
  triggerType: 'order.paid',
  steps: [
    { type: 'condition', name: 'large-order' },
    { type: 'delay', name: 'refund-window', delayMs: '14d' },
    { type: 'action', name: 'award-points' },
    { type: 'action', name: 'congratulate' },
  ],
})

async function replayAll(dryRun: boolean): Promise<void> {
  let cursor: string | undefined
  do {
    const page = await engine.listTriggers({ tenantId: 'acme', type: 'order.paid', cursor })
    for (const signal of page.items)
      for (const run of await engine.replay(signal.id, {
        definitionId: loyalty.id,
        skipDelays: true,
        dryRun,
      })) {
        await engine.waitForRun(run.id)
        const reached = (await engine.getRunSteps(run.id)).some((step) => step.name === 'award-points')
        if (dryRun) console.log(`Dry run: ${signal.resourceId} ${reached ? 'qualifies' : 'does not qualify'}`)
      }
    cursor = page.nextCursor
  } while (cursor)
}

await replayAll(true)
await replayAll(false)

await engine.stop()
await close()
