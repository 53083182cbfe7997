import { describeAddress } from '../../dispatch/address.js'
import type { Engine } from '../../engine/api.js'
import { loadApp } from '../app.js'
import { withEngine } from '../connect.js'
import type { GlobalFlags } from '../flags.js'
import { fired, interruption } from '../interrupt.js'
import { tell } from '../terminal/output.js'
import { ignoreFailedOutput } from '../terminal/streams.js'

export interface WorkerFlags extends GlobalFlags {
  concurrency?: number
  queues?: string[]
  drainTimeout?: number
}

export const DRAINING = 'Draining: running handlers may finish. Signal again to stop at once.'

export async function drain(engine: Engine, { drainTimeout }: WorkerFlags): Promise<void> {
  tell(DRAINING)
  await engine.stop({ timeoutMs: drainTimeout })
}

export async function worker(flags: WorkerFlags, file: string): Promise<void> {
  ignoreFailedOutput()
  const app = await loadApp(file)
  await withEngine(flags, async ({ engine, runtime }) => {
    await app(engine)
    // Catch SIGINT and SIGTERM only from here on. Before the worker starts there is nothing to drain.
    const stop = interruption()
    await engine.start({ queues: flags.queues })
    const queues = flags.queues ? `the queues ${flags.queues.join(', ')}` : 'all queues'
    tell(`Worker ready: ${file} takes ${queues}, through ${describeAddress(runtime.address)}.`)
    await fired(stop)
    await drain(engine, flags)
  })
  tell('Stopped.')
}
