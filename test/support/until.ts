import { setTimeout as sleep } from 'node:timers/promises'

/** Polls until `condition` gives something truthy, and returns that. */
export async function until<T>(condition: () => T | Promise<T>, timeoutMs = 20_000) {
  const late = new Error(`Still not true after ${timeoutMs} ms: ${condition}`)
  const deadline = performance.now() + timeoutMs
  for (let pause = 5; ; pause = Math.min(pause * 1.5, 100)) {
    const value = await condition()
    if (value) return value
    if (performance.now() > deadline) throw late
    await sleep(pause)
  }
}

/** Holds a handler at `await gate.opened` until the test calls `gate.open()`. */
export function gate() {
  let open = () => {}
  const opened = new Promise<void>((resolve) => {
    open = resolve
  })
  return { opened, open }
}

/** Resolves once the signal has fired. */
export function aborted(signal: AbortSignal) {
  return new Promise<void>((resolve) => {
    if (signal.aborted) resolve()
    else signal.addEventListener('abort', () => resolve(), { once: true })
  })
}
