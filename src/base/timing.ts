/** The longest delay that `setTimeout` accepts. Given a longer one, it fires at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1

/** Calls back after `ms`, however long that is and never earlier. Returns a function that cancels. */
export function after(ms: number, callback: () => void, { ref = true } = {}): () => void {
  const end = performance.now() + ms
  let timer: NodeJS.Timeout
  const arm = (): void => {
    const left = end - performance.now()
    timer = setTimeout(
      () => (performance.now() < end ? arm() : callback()),
      Math.min(Math.max(left, 0), LONGEST_TIMER_MS),
    )
    if (!ref) timer.unref()
  }
  arm()
  return () => clearTimeout(timer)
}

/** Waits for `work` for at most `ms`, and tells whether it ended. Its later rejection is ignored. */
export function endsWithin(work: Promise<unknown>, ms: number, options?: { ref: boolean }): Promise<boolean> {
  return new Promise((resolve, reject) => {
    // Time out in `setImmediate`, so that replies which arrived while the event loop was blocked are read first.
    const cancel = after(ms, () => setImmediate(resolve, false), options)
    work.then(() => resolve(true), reject).finally(cancel)
  })
}

export function deferred<Value = void>(): { promise: Promise<Value>; resolve(value: Value): void } {
  let resolve!: (value: Value) => void
  const promise = new Promise<Value>((settle) => {
    resolve = settle
  })
  return { promise, resolve }
}

/** A sleep that another part of the process can cut short. A wake while nobody sleeps cuts the next one short. */
export class Wakeup {
  #isWoken = false
  #endSleep: (() => void) | undefined

  wake(): void {
    this.#isWoken = true
    this.#endSleep?.()
  }

  /** Forgets the wake-ups so far, for a caller that is about to look at all they could mean. */
  reset(): void {
    this.#isWoken = false
  }

  async sleep(ms?: number): Promise<void> {
    if (!this.#isWoken) {
      let cancel: (() => void) | undefined
      await new Promise<void>((resolve) => {
        this.#endSleep = resolve
        if (ms !== undefined) cancel = after(ms, resolve)
      })
      cancel?.()
    }
    this.#endSleep = undefined
    this.#isWoken = false
  }
}

/** Runs one piece of work on request, never twice at once. A request during a run makes one more follow. */
export class SingleFlight {
  readonly #work: () => Promise<unknown>
  readonly #onError: (error: unknown) => void
  #running: Promise<void> | undefined
  #wanted = false
  #stopped = false
  #alarm: { at: number; cancel(): void } | undefined

  constructor(work: () => Promise<unknown>, onError: (error: unknown) => void) {
    this.#work = work
    this.#onError = onError
  }

  request(): void {
    if (this.#stopped) return
    this.#wanted = true
    this.#running ??= this.#run()
  }

  /** Requests a run after `ms`. Only the earliest such request is kept, so the work must renew any later ones. */
  requestIn(ms: number): void {
    const at = performance.now() + ms
    if (ms <= 0) this.request()
    if (ms <= 0 || this.#stopped || (this.#alarm && this.#alarm.at <= at)) return
    this.#alarm?.cancel()
    const cancel = after(ms, () => {
      this.#alarm = undefined
      this.request()
    })
    this.#alarm = { at, cancel }
  }

  /** Resolves once it is not running. */
  async done(): Promise<void> {
    await this.#running
  }

  async stop(): Promise<void> {
    this.#stopped = true
    this.#alarm?.cancel()
    await this.#running
  }

  async #run(): Promise<void> {
    // Requests made in the same turn of the event loop share a run.
    await new Promise(setImmediate)
    while (this.#wanted && !this.#stopped) {
      this.#wanted = false
      await this.#work().catch(this.#onError)
    }
    this.#running = undefined
  }
}
