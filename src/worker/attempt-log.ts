import { inBackground } from '../base/detached.js'
import { isErrorLike } from '../base/error-details.js'
import { newId } from '../base/ids.js'
import { logData } from '../base/log-data.js'
import { readableText } from '../base/readable.js'
import type { LogEntry } from '../interpreter/model.js'
import type { Report } from '../interpreter/outcomes.js'
import type { StepLog } from '../types/handlers.js'
import type { LogLevel, StepProgress } from '../types/records.js'

const FLUSH_MS = 250
const MAX_LOG_MESSAGE_LENGTH = 16_000

export type Notes = Pick<Report, 'logs' | 'progress'>

/** An object that is given as the message is kept as data, where masks can see into it. */
function messageAndData(message: unknown, data: unknown): [message: unknown, data: unknown] {
  if (typeof message !== 'object' || message === null) return [message, data]
  if (data === undefined) return [message, message]
  // This is the order of pino's arguments.
  if (typeof data === 'string') return [data, message]
  return [message, isErrorLike(message) ? data : { message, data }]
}

export function stepLog(write: (level: LogLevel, message: unknown, data: unknown) => void): StepLog {
  const at =
    (level: LogLevel) =>
    (message: string, data?: unknown): void =>
      write(level, message, data)
  return Object.assign(at('info'), { warn: at('warn'), error: at('error') })
}

export function logEntry(level: LogLevel, first: unknown, second: unknown, at: number): LogEntry {
  const [message, data] = messageAndData(first, second)
  return {
    id: newId('log'),
    at,
    level,
    message: readableText(message, MAX_LOG_MESSAGE_LENGTH),
    data: data === undefined ? undefined : logData(data),
  }
}

/** Takes the place of the first entry past the limit. */
export function overflowEntry(limit: number, at: number): LogEntry {
  const warning = `This attempt logged more than ${limit} entries, and the later ones were dropped. See limits.logsPerAttempt.`
  return logEntry('warn', warning, undefined, at)
}

/** What a running handler has logged and reported. It is flushed while the handler runs, and the rest goes with its outcome. */
export class AttemptLog {
  readonly #limit: number
  readonly #flush: (notes: Notes) => Promise<unknown>
  readonly #now: () => number
  #logs: LogEntry[] = []
  #progress: StepProgress | undefined
  #count = 0
  #timer: NodeJS.Timeout | undefined
  #flushing: Promise<unknown> | undefined
  #closed = false

  constructor(limit: number, now: () => number, flush: (notes: Notes) => Promise<unknown>) {
    this.#limit = limit
    this.#now = now
    this.#flush = flush
  }

  logger(): StepLog {
    return stepLog((level, message, data) => this.log(level, message, data))
  }

  log(level: LogLevel, first: unknown, second?: unknown): void {
    if (this.#closed || this.#count > this.#limit) return
    const at = this.#now()
    this.#logs.push(
      ++this.#count > this.#limit ? overflowEntry(this.#limit, at) : logEntry(level, first, second, at),
    )
    this.#schedule()
  }

  progress(fraction: unknown, message?: unknown): void {
    if (this.#closed) return
    this.#progress = { fraction: typeof fraction === 'number' ? Math.min(Math.max(fraction || 0, 0), 1) : 0 }
    if (message !== undefined) this.#progress.message = readableText(message)
    this.#schedule()
  }

  /** Whether a flush has changed the run since it was claimed. */
  get hasFlushed(): boolean {
    return this.#flushing !== undefined
  }

  /** Takes no more, and returns what has not been flushed, once all that was has been committed. */
  async close(): Promise<Notes> {
    this.#closed = true
    clearTimeout(this.#timer)
    await this.#flushing
    return this.#take()
  }

  #take(): Notes {
    const notes = { logs: this.#logs, progress: this.#progress }
    this.#logs = []
    this.#progress = undefined
    return notes
  }

  #schedule(): void {
    this.#timer ??= setTimeout(() => {
      this.#flushing = inBackground(() => this.#flush(this.#take())).finally(() => {
        this.#timer = undefined
        if (!this.#closed && (this.#logs.length > 0 || this.#progress)) this.#schedule()
      })
    }, FLUSH_MS)
  }
}
