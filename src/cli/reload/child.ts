// The process in which `millrace dev` runs an app and its worker. Each reload is a new one, so that no module, timer
// or connection of the old code is left.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { endsWithin } from '../../base/timing.js'
import type { Engine } from '../../engine/api.js'
import { loadApp } from '../app.js'
import { withEngine } from '../connect.js'
import { explain } from '../failures.js'
import { startServer } from '../server.js'
import { ignoreFailedOutput } from '../terminal/streams.js'
import { noteEnding } from '../views/ending.js'
import { trackImports } from './imports.js'
import type { AppSettings, Envelope, Order, Report } from './messages.js'

const ORPHANED_MS = 1000

/** Set once the app has registered its handlers. */
let engine: Engine | undefined

function send(millrace: Report): Promise<unknown> {
  return new Promise((resolve) => process.send?.({ millrace }, undefined, undefined, resolve))
}

async function exit(): Promise<never> {
  for (const stream of [process.stdout, process.stderr]) await new Promise((done) => stream.write('', done))
  process.exit()
}

async function stop(timeoutMs?: number): Promise<void> {
  await engine?.stop({ timeoutMs })
  await exit()
}

async function start({ file, flags, token }: AppSettings): Promise<void> {
  try {
    const app = await loadApp(
      file,
      trackImports((path) => void send({ type: 'imported', path })),
    )
    await withEngine({ ...flags, onRunComplete: noteEnding }, async (connection) => {
      await app(connection.engine)
      engine = connection.engine
      await engine.start({ queues: flags.queues })
      const { url } = await startServer(engine, { port: 0 }, { token })
      await send({ type: 'ready', port: Number(new URL(url).port) })
      // From here on, only `stop` ends the process.
      await new Promise(() => {})
    })
  } catch (error) {
    // Node's `import` tells of its files from another thread.
    await nextTurn()
    await send({ type: 'failed', isOfApp: !engine, ...explain(error) })
    await exit()
  }
}

process.stderr.on('error', () => {})
ignoreFailedOutput()
// Ctrl-C reaches this process too. It is the parent that decides when to stop.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {})
process.on('disconnect', () => void endsWithin(stop(0), ORPHANED_MS).finally(() => process.exit()))
process.on('message', ({ millrace: order }: Envelope<Order>) => {
  if (order?.type === 'start') void start(order)
  else if (order) void stop(order.timeoutMs)
})
