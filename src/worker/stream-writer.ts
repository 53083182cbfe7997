// What one attempt writes with `ctx.stream`. Values wait in memory, and go to the database one batch at a time. The
// first batch leaves at once and later ones after a short pause, unless the writer is far ahead or has finished.
import { setTimeout as sleep } from 'node:timers/promises'
import { name, parseArgument } from '../base/arguments.js'
import { inBackground } from '../base/detached.js'
import { MillraceError, StepFailure } from '../base/errors.js'
import { newId, stepRunId } from '../base/ids.js'
import { type Json, JsonFault, toJson } from '../base/json.js'
import { deferred, Wakeup } from '../base/timing.js'
import type { Claim } from '../commit/tasks.js'
import { classify, reasonOf } from '../db/errors.js'
import type { Outcome } from '../interpreter/model.js'
import { reviewWriters } from '../runs/retractions.js'
import type { RunStream } from '../types/handlers.js'
import { idsOf } from './observe.js'
import { failure } from './results.js'
import { type Appended, addWriter, type NewChunk } from './stream-writer-sql.js'
import { retryDuringOutage, type WorkerContext } from './worker-context.js'

const PAUSE_MS = 50
const BUSY_PAUSE_MS = 10

// A value weighs its bytes and this much more, so that a batch of tiny values is bounded too.
const VALUE_WEIGHT = 32
const BATCH_WEIGHT = 64 * 1024
/** A write's promise is held back while more than this has yet to be stored. */
const AHEAD_WEIGHT = 256 * 1024

/** A rejected promise that is never reported as unhandled, and knows whether anyone has waited for it. */
class Refusal extends Promise<never> {
  isSeen = false

  /** A promise that is chained to it is an ordinary one. */
  static override get [Symbol.species](): PromiseConstructor {
    return Promise
  }

  static of(error: unknown): Refusal {
    const refusal = new Refusal((_, reject) => reject(error))
    refusal.catch(() => {})
    refusal.isSeen = false
    return refusal
  }

  // biome-ignore lint/suspicious/noThenProperty: it is a promise
  override then<Value, Otherwise>(
    onValue?: ((value: never) => Value | PromiseLike<Value>) | null,
    onError?: ((error: unknown) => Otherwise | PromiseLike<Otherwise>) | null,
  ): Promise<Value | Otherwise> {
    this.isSeen = true
    return super.then(onValue, onError)
  }
}

interface Batch {
  chunks: Map<string, NewChunk>
  weight: number
}

function hasEnded(): MillraceError {
  return new MillraceError(
    'INVALID_STATE',
    'This attempt has ended, or lost its step to another worker, so it can stream nothing more.',
  )
}

export class StreamWriter {
  readonly #workerContext: WorkerContext
  readonly #claim: Claim
  readonly #cutShort: (outcome: Outcome, reason: string) => void
  readonly #id: string
  readonly #wakeup = new Wakeup()
  /** The batches that have not been sent, oldest first. */
  #waiting: Batch[] = []
  #batchesSent = 0
  #unstoredWeight = 0
  #bytes = 0
  #sending: Promise<void> | undefined
  /** What the writes that are held back wait for. */
  #room: { promise: Promise<void>; resolve(error?: Error): void } | undefined
  /** Set once it takes no more values. It is the error of later writes. */
  #closedBy: Error | undefined
  /** Takes the place of the handler's outcome, since values could not be stored. */
  #fault: Outcome | undefined
  /** The first value that was not JSON, unless the handler has seen that refusal. */
  #refused: { refusal: Refusal; error: StepFailure } | undefined

  /** `cutShort` ends the attempt with an outcome, without waiting for its handler. */
  constructor(
    workerContext: WorkerContext,
    claim: Claim,
    cutShort: (outcome: Outcome, reason: string) => void,
  ) {
    this.#workerContext = workerContext
    this.#claim = claim
    this.#cutShort = cutShort
    this.#id = `${stepRunId(claim.runState.run.id, claim.step.seq)}.${newId('wtr')}`
  }

  stream(given: unknown): RunStream {
    const streamName = parseArgument(name, given, ['name'])
    return { write: (value) => this.#write(streamName, value) }
  }

  refuseMore(): void {
    this.#closedBy ??= hasEnded()
  }

  /**
   * Takes no more values, and returns the outcome to commit. A success waits until all of them are stored, and names
   * this writer. Any other outcome retracts them, so those that have not left are dropped.
   */
  async close(outcome: Outcome): Promise<Outcome> {
    const succeeded = outcome.kind === 'succeeded' || outcome.kind === 'answered'
    this.refuseMore()
    if (succeeded && this.#refused?.refusal.isSeen === false) this.#fail(this.#refused.error)
    if (!succeeded) this.#drop()
    this.#wakeup.wake()
    await this.#sending
    if (!succeeded) return outcome
    return this.#fault ?? (this.#batchesSent > 0 ? { ...outcome, writer: this.#id } : outcome)
  }

  /** Call it once the outcome has been committed. If it fails, a reader or a later writer does the same. */
  async settle(): Promise<void> {
    if (this.#batchesSent === 0) return
    const { db, logFault } = this.#workerContext
    await this.#persist(() => reviewWriters(db, this.#claim.runState.run.id, { ended: this.#id })).catch(
      (error) => logFault(error, idsOf(this.#claim)),
    )
  }

  #write(streamName: string, value: unknown): Promise<void> {
    if (this.#closedBy) return Refusal.of(this.#closedBy)
    const { streamBytes, valueDepth } = this.#workerContext.runtime.limits
    let json: Json
    try {
      json = toJson(value, ['value'], { bytes: streamBytes, bytesLimit: 'streamBytes', depth: valueDepth })
    } catch (error) {
      if (!(error instanceof JsonFault)) throw error
      return this.#refuse(error)
    }
    const { bytes } = json
    this.#bytes += bytes
    if (this.#bytes > streamBytes) return Refusal.of(this.#fail(this.#tooLarge()))
    this.#add(streamName, json.text, bytes)
    this.#sending ??= inBackground(() => this.#sendAll())
    if (this.#waiting.length > 1) this.#wakeup.wake()
    if (this.#unstoredWeight <= AHEAD_WEIGHT) return Promise.resolve()
    if (!this.#room) {
      const { promise, resolve } = deferred<Error | undefined>()
      this.#room = { promise: promise.then((error) => error && Promise.reject(error)), resolve }
      this.#room.promise.catch(() => {})
    }
    return this.#room.promise
  }

  /** A handler may catch the refusal of a value and go on. If it never looks, the attempt fails, so that no value is lost unnoticed. */
  #refuse({ overLimit, message }: JsonFault): Refusal {
    const text = `A write to a stream was refused: ${message}`
    if (overLimit) return Refusal.of(this.#fail(new MillraceError('LIMIT_EXCEEDED', text)))
    const error = new StepFailure('INVALID_RESULT', text)
    const refusal = Refusal.of(error)
    if (this.#refused?.refusal.isSeen !== false) this.#refused = { refusal, error }
    return refusal
  }

  #add(streamName: string, text: string, bytes: number): void {
    let batch = this.#waiting.at(-1)
    if (!batch || batch.weight >= BATCH_WEIGHT) {
      batch = { chunks: new Map(), weight: 0 }
      this.#waiting.push(batch)
    }
    const chunk = batch.chunks.get(streamName) ?? { name: streamName, values: [], bytes: 0 }
    batch.chunks.set(streamName, chunk)
    chunk.values.push(text)
    chunk.bytes += bytes
    batch.weight += bytes + VALUE_WEIGHT
    this.#unstoredWeight += bytes + VALUE_WEIGHT
  }

  async #sendAll(): Promise<void> {
    // What the handler writes in one turn of the event loop goes together.
    await new Promise(setImmediate)
    for (let batch = this.#waiting.shift(); batch; batch = this.#waiting.shift()) {
      const result = await this.#send(batch).catch((error: unknown) => ({ error }))
      if (result === 'full') this.#fail(this.#tooLarge())
      else if (result === 'lost') this.#giveUp()
      else if (result !== 'stored') this.#noteFault(result.error)
      this.#unstoredWeight -= batch.weight
      if (this.#unstoredWeight <= AHEAD_WEIGHT) this.#release()
      if (!this.#closedBy && this.#waiting.length <= 1) await this.#wakeup.sleep(PAUSE_MS)
    }
    this.#sending = undefined
  }

  async #send({ chunks }: Batch): Promise<Exclude<Appended, 'busy'>> {
    const { db, streamAppender, gone } = this.#workerContext
    const { id: runId, tenantId } = this.#claim.runState.run
    const batch = {
      tenantId,
      runId,
      writer: this.#id,
      number: ++this.#batchesSent,
      chunks: [...chunks.values()],
    }
    if (batch.number === 1) {
      await this.#persist(() => addWriter(db, this.#claim, this.#id))
      await this.#persist(() => reviewWriters(db, runId, { begun: this.#id }))
    }
    for (;;) {
      const result = await this.#persist(() => streamAppender.submit(batch))
      if (result !== 'busy') return result
      await sleep(BUSY_PAUSE_MS * Math.random(), undefined, { signal: gone })
    }
  }

  #persist<Result>(work: () => Promise<Result>): Promise<Result> {
    return retryDuringOutage(this.#workerContext.gone, work)
  }

  #tooLarge(): MillraceError {
    return new MillraceError(
      'LIMIT_EXCEEDED',
      `The run's streams would hold more than ${this.#workerContext.runtime.limits.streamBytes} bytes. Stream less, keep large data in ctx.artifacts, or raise limits.streamBytes.`,
    )
  }

  #noteFault(error: unknown): void {
    const { logFault, gone } = this.#workerContext
    logFault(error, idsOf(this.#claim))
    if (gone.aborted || classify(error) === 'outage') this.#giveUp()
    else this.#fail(new StepFailure('HANDLER_FAILED', `A stream could not be stored: ${reasonOf(error)}`))
  }

  /** Fails the attempt at once, whether or not its handler waits for its writes. */
  #fail(error: MillraceError | StepFailure): Error {
    const code = error instanceof StepFailure ? error.code : 'LIMIT_EXCEEDED'
    const outcome = failure(code, error.message, code === 'HANDLER_FAILED')
    this.#fault ??= outcome
    this.#closedBy = error
    this.#drop()
    this.#cutShort(outcome, error.message)
    return error
  }

  /** The claim is lost, or the worker has stopped. The step is not to blame for either. */
  #giveUp(): void {
    this.#fault ??= { kind: 'released' }
    this.refuseMore()
    this.#drop()
  }

  #drop(): void {
    this.#waiting = []
    this.#release(this.#closedBy)
  }

  #release(error?: Error): void {
    this.#room?.resolve(error)
    this.#room = undefined
  }
}
