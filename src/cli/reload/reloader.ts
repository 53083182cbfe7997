// Keeps an app running in a child process (`child.ts`), and starts another whenever a file that it imports changes.
// The old one has ended before the new one begins, so there is never a second worker, and the app may listen on a port.
import { type ChildProcess, fork } from 'node:child_process'
import { dirname, relative, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { deferred, endsWithin } from '../../base/timing.js'
import { Failure, UsageError } from '../failures.js'
import { styled, tell, tellError } from '../terminal/output.js'
import type { AppSettings, Envelope, Order, Report } from './messages.js'
import { Watcher } from './watcher.js'

/** Saving several files at once makes one reload. */
const SETTLE_MS = 100
/** Without `--drain-timeout`, how long a reload and a stop wait for running handlers. */
const DRAIN_MS = { reload: 3000, stop: 30_000 }
/** A process that has not ended this long after its drain is stuck, as in an endless loop. */
const STUCK_MS = 5000

interface Child {
  process: ChildProcess
  exited: Promise<void>
  /** Its end needs no message: it was told to stop, or has said why it failed. */
  isEnding: boolean
}

export class Reloader {
  /** The port of the app's API while its worker is up. */
  port: number | undefined
  readonly #firstStart = deferred<Error | undefined>()
  readonly #files = new Watcher((path) => this.#onChange(path))
  /** While the app is broken, what it lacks may be a file that does not exist yet. */
  readonly #folders = new Watcher((path) => this.#onChange(path))
  #settings: AppSettings | undefined
  #child: Child | undefined
  #hasStarted = false
  #reloading: Promise<void> | undefined
  #isStopped = false

  /** Resolves once the app's worker is up, however many edits that takes. It rejects if the fault is not the app's. */
  async start(settings: AppSettings): Promise<void> {
    this.#settings = settings
    // Under `--inspect` it is the app that one wants to debug, so its process gets the port.
    if (process.features.inspector) (await import('node:inspector')).close()
    this.#spawn(settings)
    const error = await this.#firstStart.promise
    if (error) throw error
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    await this.#reloading
    await this.#end(DRAIN_MS.stop)
    this.#files.clear()
    this.#folders.clear()
  }

  #onChange(path: string): void {
    if (this.#isStopped || this.#reloading) return
    tell(styled('dim', `${relative('', path) || '.'} changed. Reloading…`))
    this.#reloading = this.#reload()
  }

  async #reload(): Promise<void> {
    await Promise.all([this.#end(DRAIN_MS.reload), sleep(SETTLE_MS)])
    this.#reloading = undefined
    if (!this.#isStopped && this.#settings) this.#spawn(this.#settings)
  }

  async #end(drainMs: number): Promise<void> {
    const child = this.#child
    if (!child) return
    const timeoutMs = this.#settings?.flags.drainTimeout ?? drainMs
    const graceMs = this.port === undefined ? STUCK_MS : timeoutMs + STUCK_MS
    child.isEnding = true
    this.port = undefined
    order(child, { type: 'stop', timeoutMs })
    if (!(await endsWithin(child.exited, graceMs))) child.process.kill('SIGKILL')
    await child.exited
  }

  #spawn(settings: AppSettings): void {
    const spawnedAt = Date.now()
    this.#files.clear()
    this.#folders.clear()
    this.#files.add(resolve(settings.file))
    const forked = fork(new URL('child.js', import.meta.url), process.argv.slice(2))
    const exited = new Promise<void>((resolveExit) => {
      forked.once('close', (code, signal) => {
        this.#onExit(child, `${settings.file} ended ${signal ? `by ${signal}` : `with the code ${code}`}.`)
        resolveExit()
      })
    })
    const child: Child = { process: forked, exited, isEnding: false }
    this.#child = child
    forked.on('error', (error) => tellError(error.message))
    forked.on('message', (message: Envelope<Report> | null) => {
      if (message?.millrace) this.#onReport(child, message.millrace, spawnedAt)
    })
    order(child, { type: 'start', ...settings })
  }

  #onReport(child: Child, report: Report, spawnedAt: number): void {
    if (child.isEnding) return
    switch (report.type) {
      case 'imported':
        this.#files.add(report.path, spawnedAt)
        break
      case 'ready':
        this.port = report.port
        if (this.#hasStarted) tell(styled('green', 'Reloaded.'))
        this.#hasStarted = true
        this.#firstStart.resolve(undefined)
        break
      case 'failed':
        child.isEnding = true
        if (report.isOfApp || this.#hasStarted) tellError(report.message)
        else {
          this.#isStopped = true
          this.#firstStart.resolve(new (report.exitCode === 2 ? UsageError : Failure)(report.message))
        }
    }
  }

  #onExit(child: Child, how: string): void {
    this.#child = undefined
    this.port = undefined
    if (this.#isStopped || this.#reloading) return
    if (!child.isEnding) tellError(how)
    for (const path of this.#files.paths) this.#folders.add(dirname(path))
    tell('No worker is running. The app is tried again at the next change.')
  }
}

/** A process that has just ended needs no more orders, so a failure to send is ignored. */
function order(child: Child, millrace: Order): void {
  child.process.send({ millrace }, () => {})
}
