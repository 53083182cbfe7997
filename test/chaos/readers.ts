import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'

/** A reader hangs up after this many entries, and resumes from the last one's id. */
const ENTRIES_PER_CONNECTION = 3

/** Follows the streams of runs through the faults and retries, and keeps what it was given for the checker. */
export class Readers {
  /** By run: what a reader got who was there from the start, and one who came when all was over. */
  readonly transcripts = new Map<string, { live: object[]; late: object[] }>()
  readonly #reading = new Map<string, Promise<void>>()
  readonly #engine
  readonly #surprises: string[]

  constructor(engine, surprises: string[]) {
    this.#engine = engine
    this.#surprises = surprises
  }

  /** Reads on in the background until the run ends. Call it again after a retry. */
  follow(runId: string, abortSignal: AbortSignal) {
    const transcript = this.transcripts.get(runId) ?? { live: [], late: [] }
    this.transcripts.set(runId, transcript)
    const before = this.#reading.get(runId) ?? Promise.resolve()
    this.#reading.set(
      runId,
      before.then(() => this.#read(runId, transcript.live, ENTRIES_PER_CONNECTION, abortSignal)),
    )
  }

  /** Once every run has ended, has each live reader catch up, and reads each stream afresh. */
  async finish(withinMs: number) {
    const abortSignal = AbortSignal.timeout(withinMs)
    setMaxListeners(0, abortSignal)
    await Promise.all(
      Array.from(this.transcripts, async ([runId, { late }]) => {
        this.follow(runId, abortSignal)
        await this.#reading.get(runId)
        await this.#read(runId, late, Number.POSITIVE_INFINITY, abortSignal)
      }),
    )
    if (abortSignal.aborted) this.#surprises.push('A stream did not end with its run.')
  }

  async #read(runId: string, entries, perConnection: number, abortSignal: AbortSignal) {
    while (!abortSignal.aborted) {
      const most = entries.length + perConnection
      try {
        for await (const entry of this.#engine.readStream(runId, { after: entries.at(-1)?.id, abortSignal }))
          if (entries.push(entry) === most) break
        if (entries.length < most) return
      } catch (error) {
        if (error.code !== 'UNAVAILABLE') return void this.#surprises.push(`Reading ${runId}: ${error.stack}`)
        await sleep(200)
      }
    }
  }
}
