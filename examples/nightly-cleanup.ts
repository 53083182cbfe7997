// Deletes expired logins on a schedule. However many workers are up, a tick makes one run.
//   npm run example examples/nightly-cleanup.ts
import { EventEmitter, once } from 'node:events'
import { createEngine, nextOccurrences } from 'millrace'
import { scratchSpace } from './support/servers.js'

const { options, pool, close } = await scratchSpace()
const logins = `${options.schema}.logins`
await pool.query(`create table ${logins} as select now() + days * interval '1 day' as expires_at
  from unnest(array[-30, -2, -1, 7]) days`)

const events = new EventEmitter()
const engine = createEngine({ ...options, onRunComplete: () => void events.emit('ended') })

engine.registerAction('delete-expired', async (ctx) => {
  const tick = ctx.trigger.payload?.scheduledFor
  const { rowCount } = await pool.query(`delete from ${logins} where expires_at < $1`, [tick])
  console.log(`Deleted ${rowCount} expired logins for the tick at ${tick}`)
})

await engine.migrate()
const workflow = await engine.upsertWorkflow({
  tenantId: 'acme',
  key: 'cleanup',
  name: 'Nightly clean-up',
  triggerType: 'cleanup.due',
  cronExpression: '30 3 * * *',
  cronTimezone: 'Europe/Berlin',
  cronCatchUp: 'latest',
  steps: [{ type: 'action', name: 'delete-expired' }],
})
for (const time of nextOccurrences('30 3 * * *', { timezone: 'Europe/Berlin', count: 3 }))
  console.log(`Due at ${time.toLocaleString('sv', { timeZone: 'Europe/Berlin' })} in Berlin`)

// To spare you the wait until night, the schedule changes to every second.
const firstRun = once(events, 'ended')
await engine.start()
await engine.updateWorkflow(workflow.id, { cronExpression: '* * * * * *' })
await firstRun

await engine.stop()
await close()
