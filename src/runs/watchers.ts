// Serves everyone who follows a run in this process, on three database connections at most. One poll learns which
// of the followed timelines and streams have changed, and only their followers are woken. At most two reads run at
// once, and followers that ask for the same page share one read.
import { inBackground } from '../base/detached.js'
import { Wakeup } from '../base/timing.js'
import type { Endings } from '../commit/endings.js'
import type { Database } from '../db/database.js'
import type { Db } from '../db/db.js'
import { isOutage } from '../db/errors.js'
import { readStreamMarks } from './streams-sql.js'
import { readMarks } from './timeline-sql.js'

const ROUND_MS = 100
const READS_AT_ONCE = 2

/** What can be followed of a run, with the query that tells of a change and the rounds from one such query to the next. */
const SUBJECTS = {
  timeline: { marksOf: readMarks, rounds: 2 },
  streams: { marksOf: readStreamMarks, rounds: 1 },
}

export type Subject = keyof typeof SUBJECTS

interface Watched {
  callbacks: Set<() => void>
  /** What its subject's query last returned for the run. */
  mark?: string
}

export class Watchers {
  readonly #database: Database
  readonly #endings: Endings
  readonly #watched: Record<Subject, Map<string, Watched>> = { timeline: new Map(), streams: new Map() }
  readonly #wakeup = new Wakeup()
  /** Reads that have not begun, which other followers may share. One that has begun could miss the latest change. */
  readonly #queued = new Map<string, Promise<unknown>>()
  readonly #turns: (() => void)[] = []
  #reading = 0
  #isPolling = false

  constructor(database: Database, endings: Endings) {
    this.#database = database
    this.#endings = endings
  }

  /** Calls back when the run may have changed, in any process. Returns a function that stops that. */
  onChange(subject: Subject, runId: string, callback: () => void): () => void {
    const stop = this.#endings.onChange(runId, callback)
    const runs = this.#watched[subject]
    const watched = runs.get(runId) ?? { callbacks: new Set() }
    watched.callbacks.add(callback)
    runs.set(runId, watched)
    if (!this.#isPolling) void inBackground(() => this.#poll())
    return () => {
      stop()
      watched.callbacks.delete(callback)
      if (watched.callbacks.size === 0) runs.delete(runId)
      if (this.#isIdle) this.#wakeup.wake()
    }
  }

  get #isIdle(): boolean {
    return Object.values(this.#watched).every((runs) => runs.size === 0)
  }

  /** Runs `read` in its turn. Calls with the same `key` must want the same result, and must not change it. */
  read<Result>(key: string, read: (db: Db) => Promise<Result>): Promise<Result> {
    const result =
      (this.#queued.get(key) as Promise<Result> | undefined) ??
      this.#turn().then(async () => {
        this.#queued.delete(key)
        try {
          return await inBackground(async () => read(await this.#database.open()))
        } finally {
          const next = this.#turns.shift()
          if (next) next()
          else this.#reading--
        }
      })
    this.#queued.set(key, result)
    return result
  }

  async #turn(): Promise<void> {
    // Wait one turn of the event loop, so that all the followers that one change woke can join the same read.
    await new Promise(setImmediate)
    if (this.#reading < READS_AT_ONCE) this.#reading++
    else await new Promise<void>((resolve) => this.#turns.push(resolve))
  }

  async #poll(): Promise<void> {
    this.#isPolling = true
    for (let round = 1; !this.#isIdle; round++) {
      await this.#wakeup.sleep(ROUND_MS)
      for (const subject of Object.keys(SUBJECTS) as Subject[])
        if (round % SUBJECTS[subject].rounds === 0) await this.#wakeChanged(subject)
    }
    this.#isPolling = false
  }

  async #wakeChanged(subject: Subject): Promise<void> {
    const watched = new Map(this.#watched[subject])
    if (watched.size === 0) return
    // During an outage, skip this round. After any other error, an empty map wakes every follower, so that each
    // makes its own read and gets the error from that.
    const marks = await this.#database
      .open()
      .then((db) => SUBJECTS[subject].marksOf(db, [...watched.keys()]))
      .catch((error) => (isOutage(error) ? undefined : new Map<string, string>()))
    for (const [id, run] of marks ? watched : []) {
      const mark = marks?.get(id)
      if (mark === undefined || mark !== run.mark) for (const callback of run.callbacks) callback()
      run.mark = mark
    }
  }
}
