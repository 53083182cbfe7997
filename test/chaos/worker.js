// One worker of a chaos run.
import module from 'node:module'
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { registerHandlers } from './handlers.js'

const { entry, options, queues, migrates } = JSON.parse(process.env.CHAOS_WORKER)
const millrace = await import(entry)
const engine = millrace.createEngine(options)
const pool = new pg.Pool({ connectionString: options.db, max: 1 }).on('error', () => {})

let isDoomed = false
process.once('message', () => {
  isDoomed = true
})
const onCall = () => isDoomed && process.kill(process.pid, 'SIGKILL')
registerHandlers(millrace, engine, { pool, queues, onCall })

process.on('disconnect', () => process.exit(1))
if (!process.connected) process.exit(1)
for (;;) {
  try {
    if (migrates) await engine.migrate()
    await engine.start({ queues })
    break
  } catch (error) {
    if (error.code !== 'UNAVAILABLE') throw error
    await sleep(100)
  }
}
// A process that is killed would never write its cache.
module.flushCompileCache?.()
process.send('started')
