// Run as many of these as you need.
import { setTimeout as sleep } from 'node:timers/promises'
import { engine } from './engine.js'

engine.registerAction('build-report', async (ctx) => {
  await sleep(200, undefined, { signal: ctx.abortSignal })
  return { success: true, data: { file: `${ctx.run.id}.csv`, builtBy: process.pid } }
})

// Millrace installs no signal handler. Once stop() has drained, the process exits by itself.
process.once('SIGTERM', () => engine.stop())

await engine.start()
process.send?.('ready')
