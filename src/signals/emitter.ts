// Stores the signals that `emit` and `emitMany` are given. Calls that arrive at the same moment are gathered into a
// batch, which costs one query to find the matching workflows and one statement to store everything (`store.ts`).
// `emitMany`, and an emit in the caller's transaction, are not batched with other calls, since they must commit or
// fail as a whole.
//
// Two things can make a tenant's signals slow to store: costly workflows, and idempotency keys that another open
// transaction holds. Such signals leave the shared batches for batches of one tenant each, which take turns.
import { setTimeout as sleep } from 'node:timers/promises'
import { Batcher, type BatchPlan, fulfilled, rejected } from '../base/batcher.js'
import { inBackground } from '../base/detached.js'
import { MillraceError } from '../base/errors.js'
import { wakeWorkers } from '../commit/publish.js'
import type { Runtime } from '../commit/runtime.js'
import { type BatchKind, POSTPONED, type Postponed } from '../commit/turn.js'
import { afterTransaction, type CallersClient } from '../db/callers-client.js'
import type { Db } from '../db/db.js'
import { affectsWholeBatch, isContention, reconnecting } from '../db/errors.js'
import { warnOfMismatch } from '../dispatch/mismatch.js'
import type { Signal } from '../interpreter/model.js'
import { MOST_ROUNDS, type Settled, settleOnce } from '../limits/run-limits.js'
import { GROUPS_PER_ROUND, type RunLimitGroup } from '../limits/run-limits-sql.js'
import type { Draft } from './drafts.js'
import {
  afterStoring,
  announceStored,
  type Stored,
  type StoreOptions,
  storeDrafts,
  warnOfUnsettled,
} from './store.js'

/** A statement carries at most this many signals. Each `BYTES_PER_WEIGHT` of payload counts as one more. */
const MAX_WEIGHT = 500
const BYTES_PER_WEIGHT = 16_384
/**
 * The size of a batch of `#suspects`. When another transaction holds one of its idempotency keys, the batch is halved
 * until that signal is found. Each half with such a key waits for a lock timeout, so these batches are small.
 */
const MOST_SUSPECTS = 16
const KEY_RETRY_MS = 50
/** How many calls of `withTransaction` may have a transaction open at once, in all and for one tenant. */
const TRANSACTIONS = { all: 4, ofTenant: 2 }

function weigh({ signal }: Draft): number {
  return 1 + signal.payload.text.length / BYTES_PER_WEIGHT
}

/** How many of the drafts from `from` on fit into one statement. */
function chunkLength(drafts: Draft[], from: number): number {
  let end = from + 1
  for (let room = MAX_WEIGHT - weigh(drafts[from] as Draft); end < drafts.length; end++) {
    room -= weigh(drafts[end] as Draft)
    if (room < 0) break
  }
  return end - from
}

/** Another open transaction holds an idempotency key or a unique key. Unlike the database's error, this is not retried in place. */
class KeyHeld extends Error {}

function pauseForKey(): Promise<void> {
  return sleep(KEY_RETRY_MS * (1 + Math.random()))
}

type Emitted = { signal: Signal; runLimitGroups: RunLimitGroup[] } | Postponed

interface StoredAll {
  signals: Signal[]
  chunks: Stored[]
}

interface Job {
  key: string
  run(): Promise<unknown>
}

/** Runs jobs a few at a time. Their keys take turns, and a key has one job running at most. */
function jobsInTurns(maxInFlight: number): Batcher<Job, unknown> {
  return new Batcher({
    maxInFlight,
    maxWeight: 1,
    keyOf: ({ key }) => key,
    oneKeyPerBatch: true,
    isShared: () => true,
    run: (jobs) => Promise.allSettled(jobs.map((job) => job.run())),
  })
}

export class Emitter {
  readonly #runtime: Runtime
  readonly #open: () => Promise<Db> | Db
  /** Signals without an idempotency key. They never wait for another transaction, so they get batches of their own. */
  readonly #plain: Batcher<Draft, Emitted>
  readonly #keyed: Batcher<Draft, Emitted>
  /** Signals that were in a batch where some key was held. */
  readonly #suspects: Batcher<Draft, Emitted>
  /** Signals that a shared batch has postponed. */
  readonly #heavy: Batcher<Draft, Emitted>
  /** Calls whose key is known to be held. They are retried one at a time, so that however many wait, they use one connection. */
  readonly #contested = jobsInTurns(1)
  readonly #transactions = jobsInTurns(TRANSACTIONS.all)
  readonly #settling: Batcher<RunLimitGroup, Settled>
  #transactionsBegun = 0

  constructor(runtime: Runtime, open: () => Promise<Db> | Db) {
    this.#runtime = runtime
    this.#open = open
    const batcher = (kind: BatchKind, plan?: Partial<BatchPlan<Draft, Emitted>>): Batcher<Draft, Emitted> =>
      new Batcher({
        maxInFlight: 2,
        maxWeight: MAX_WEIGHT,
        weigh,
        keyOf: ({ signal }) => signal.tenantId,
        isShared: affectsWholeBatch,
        run: (drafts) => this.#storeBatch(drafts, kind),
        ...plan,
      })
    this.#plain = batcher('shared')
    this.#keyed = batcher('shared', { isShared: (error) => affectsWholeBatch(error) || isContention(error) })
    this.#suspects = batcher('heavy', { oneKeyPerBatch: true, maxWeight: MOST_SUSPECTS })
    this.#heavy = batcher('heavy', { oneKeyPerBatch: true })
    this.#settling = new Batcher({
      maxInFlight: 2,
      maxWeight: GROUPS_PER_ROUND,
      keyOf: ({ tenantId }) => tenantId,
      isShared: () => true,
      run: async (groups) => settleOnce(runtime, await open(), groups),
    })
  }

  async one(draft: Draft, client?: CallersClient): Promise<Signal> {
    if (client) return (await this.many([draft], client))[0] as Signal
    const { signal, runLimitGroups } = await this.#store(draft)
    if (runLimitGroups.length > 0) await Promise.all(runLimitGroups.map((group) => this.#settle(group)))
    return signal
  }

  /** Stores all of the drafts or none, in the caller's transaction if `client` is given. */
  async many(drafts: Draft[], client?: CallersClient): Promise<Signal[]> {
    if (client) {
      const store = (tx: Db): Promise<StoredAll> => this.#storeAll(tx, drafts, { inCallersTransaction: true })
      return (await this.withClient(client, store)).signals
    }
    const db = await this.#runtime.database.open()
    const hasShortLockTimeout = drafts.some(({ dedupeKey }) => dedupeKey !== undefined)
    const { signals, chunks } = await this.withTransaction(
      drafts[0]?.signal.tenantId ?? '',
      hasShortLockTimeout,
      (tx) => this.#storeAll(tx, drafts, { hasShortLockTimeout }),
    )
    for (const stored of chunks) await afterStoring(this.#runtime, db, stored)
    return signals
  }

  /** Runs `work` in the caller's transaction, and wakes the workers once that has ended. */
  async withClient<Result>(client: CallersClient, work: (tx: Db) => Promise<Result>): Promise<Result> {
    const tx = await this.#runtime.database.openOn(client)
    if (!this.#runtime.worker) await warnOfMismatch(this.#runtime, tx)
    return afterTransaction(client, () => work(tx), this.#wakeWorkers)
  }

  /**
   * Runs `work` in a transaction, in its tenant's turn. With `hasShortLockTimeout` it gives up on a key that another
   * transaction holds, and is run again until that one has ended.
   */
  async withTransaction<Result>(
    tenantId: string,
    hasShortLockTimeout: boolean,
    work: (tx: Db) => Promise<Result>,
  ): Promise<Result> {
    // Use the application's pool, since a long transaction must not occupy one of the worker's few connections.
    const db = await this.#runtime.database.open()
    const attempt = (tx: Db): Promise<Result> =>
      work(tx).catch((error) => {
        throw hasShortLockTimeout && isContention(error) ? new KeyHeld() : error
      })
    const run = (): Promise<Result> => reconnecting(() => db.transaction(attempt))
    const key = `${this.#transactionsBegun++ % TRANSACTIONS.ofTenant} ${tenantId}`
    return (this.#transactions.submit({ key, run }) as Promise<Result>).catch((error) => {
      if (error instanceof KeyHeld) return this.#retryContested(tenantId, run)
      throw error
    })
  }

  readonly #wakeWorkers = (): void => {
    const waking = async (): Promise<void> => wakeWorkers(this.#runtime, await this.#open())
    inBackground(waking).catch(() => {})
  }

  /** Moves a draft from one kind of batch to the next until it is stored. */
  async #store(draft: Draft): Promise<Exclude<Emitted, Postponed>> {
    const { tenantId } = draft.signal
    const shared = draft.dedupeKey === undefined ? this.#plain : this.#keyed
    for (let batcher = this.#runtime.reader.heavyTenants.has(tenantId) ? this.#heavy : shared; ; ) {
      try {
        const emitted = await batcher.submit(draft)
        if (emitted !== POSTPONED) return emitted
        batcher = this.#heavy
      } catch (error) {
        if (!isContention(error) || draft.dedupeKey === undefined) throw error
        if (batcher !== this.#keyed) break
        batcher = this.#suspects
      }
    }
    const [result] = await this.#retryContested(tenantId, () => this.#storeBatch([draft], 'whole'))
    if (result?.status !== 'fulfilled') throw result?.reason
    return result.value as Exclude<Emitted, Postponed>
  }

  async #retryContested<Result>(tenantId: string, run: () => Promise<Result>): Promise<Result> {
    for (;;) {
      await pauseForKey()
      try {
        return (await this.#contested.submit({ key: tenantId, run })) as Result
      } catch (error) {
        if (!(error instanceof KeyHeld || isContention(error))) throw error
      }
    }
  }

  async #storeBatch(drafts: Draft[], kind: BatchKind): Promise<PromiseSettledResult<Emitted>[]> {
    const hasShortLockTimeout = drafts.some(({ dedupeKey }) => dedupeKey !== undefined)
    const { db, stored } = await reconnecting(async () => {
      const db = await this.#open()
      const store = (session: Db): Promise<Stored> =>
        storeDrafts(this.#runtime, session, drafts, { kind, hasShortLockTimeout })
      return { db, stored: await db.onOneConnection(store) }
    })
    announceStored(this.#runtime, db, stored)
    return stored.signals.map((signal) => {
      if (signal === POSTPONED) return fulfilled(signal)
      if (signal instanceof MillraceError) return rejected(signal)
      const runLimitGroups = stored.runLimitGroups.filter(({ triggerId }) => triggerId === signal.id)
      return fulfilled({ signal, runLimitGroups })
    })
  }

  /** Stores a chunk of the drafts at a time. What a chunk postpones goes first in the next. */
  async #storeAll(tx: Db, drafts: Draft[], options: StoreOptions): Promise<StoredAll> {
    const waiting = [...drafts]
    const chunks: Stored[] = []
    const signals = new Map<Draft, Signal>()
    for (let from = 0; from < waiting.length; ) {
      const chunk = waiting.slice(from, from + chunkLength(waiting, from))
      const stored = await storeDrafts(this.#runtime, tx, chunk, { ...options, kind: 'heavy' })
      const postponed = chunk.filter((_, n) => stored.signals[n] === POSTPONED)
      for (const [n, signal] of stored.signals.entries()) {
        if (signal instanceof MillraceError) throw signal
        if (signal !== POSTPONED) signals.set(chunk[n] as Draft, signal)
      }
      chunks.push(stored)
      from += chunk.length - postponed.length
      waiting.splice(from, postponed.length, ...postponed)
    }
    return { chunks, signals: drafts.map((draft) => signals.get(draft) as Signal) }
  }

  /** Applies a workflow's limits to a new signal. Each round shares a transaction with those of other emits. */
  async #settle(group: RunLimitGroup): Promise<void> {
    try {
      for (let round = 1; (await this.#settling.submit(group)) === 'more' && round < MOST_ROUNDS; ) round++
    } catch (error) {
      warnOfUnsettled(this.#runtime, error)
    }
  }
}
