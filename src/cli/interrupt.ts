import { once } from 'node:events'
import { tell } from './terminal/output.js'

/** Ctrl-C reaches the process twice under npm, which passes on what the terminal has already sent. */
const ECHO_MS = 1000

/** Fires on the first SIGINT or SIGTERM, so that work can end in order. A later one ends the process. */
export function interruption(): AbortSignal {
  const controller = new AbortController()
  let firstAt: number | undefined
  const onSignal = (): void => {
    firstAt ??= performance.now()
    controller.abort()
    if (performance.now() - firstAt < ECHO_MS) return
    tell('Stopped without waiting.')
    process.exit(1)
  }
  process.on('SIGINT', onSignal).on('SIGTERM', onSignal)
  return controller.signal
}

export async function fired(signal: AbortSignal): Promise<void> {
  if (!signal.aborted) await once(signal, 'abort')
}
