import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { endsWithin } from '../../src/base/timing.js'

const PROGRAM = new URL('./worker.js', import.meta.url)
const AIM_FOR_MS = 3000
/** Workers are started again and again, so they share compiled code, and skip the certificates that they never use. */
const QUICK_START = {
  NODE_COMPILE_CACHE: join(tmpdir(), 'node-compile-cache'),
  NODE_EXTRA_CA_CERTS: undefined,
}
export const FEWER_COLLECTIONS = '--min-semi-space-size=32'

/** The worker processes. One that ends without having been killed is a violation. */
export class Fleet {
  /** Workers that have started, and that no fault is busy with. */
  readonly ready = new Set<ChildProcess>()
  readonly crashes: string[] = []
  /** How often the workers logged each message. */
  readonly logged = new Map<string, number>()
  /** Each with its settings, which `worker.js` reads. */
  readonly #alive = new Map<ChildProcess, object>()

  async add(settings: object) {
    const env = { ...process.env, ...QUICK_START, CHAOS_WORKER: JSON.stringify(settings) }
    const worker = fork(PROGRAM, {
      env,
      execArgv: [FEWER_COLLECTIONS],
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    })
    let output = ''
    this.#alive.set(worker, settings)
    createInterface(worker.stderr).on('line', (line) => {
      output = `${output}\n${line}`.slice(-2000)
      const message = summaryOf(line)
      this.logged.set(message, (this.logged.get(message) ?? 0) + 1)
    })
    worker.once('message', () => this.ready.add(worker))
    worker.once('close', (code, signal) => {
      this.ready.delete(worker)
      if (this.#alive.delete(worker))
        this.crashes.push(`A worker ended, unasked, with ${signal ?? code}:${output}`)
    })
    await Promise.race([once(worker, 'message'), once(worker, 'close')])
  }

  /** Kills a worker, and starts another like it. */
  async replace(worker: ChildProcess, how: { inStep: boolean }) {
    const settings = this.#alive.get(worker)
    await this.#kill(worker, how)
    if (settings) await this.add(settings)
  }

  /** With `inStep` it dies in the next handler that it calls, if that comes soon, so it is sure to hold a claim. */
  async #kill(worker: ChildProcess, { inStep = false } = {}) {
    if (!this.#alive.delete(worker)) return
    const closed = once(worker, 'close')
    if (inStep) {
      worker.send('die in a step', () => {})
      await endsWithin(closed, AIM_FOR_MS)
    }
    worker.kill('SIGKILL')
    await closed
  }

  async stop() {
    await Promise.all([...this.#alive.keys()].map((worker) => this.#kill(worker)))
  }
}

function summaryOf(line: string) {
  try {
    const { msg, err } = JSON.parse(line)
    return `${msg} ${err?.message ?? ''}`.replace(/run_\w+|\.0\/\S+/g, '…').slice(0, 300)
  } catch {
    return line.slice(0, 300)
  }
}
