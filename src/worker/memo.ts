// `ctx.memo` stores a value with the run, so that later attempts of the step skip the work that made it.
//
// A memo must last exactly as long as that work's effects. So one whose function may have written through `ctx.tx`
// is stored in the transaction, and rolls back with it. Any other is committed at once, and outlives a failed
// attempt. A memo also notes the signals that its function emitted: they are told apart by their positions, and
// a later signal would otherwise take the position of one that was skipped, and pass for its repeat.
import { AsyncLocalStorage } from 'node:async_hooks'
import { parseArgument, text } from '../base/arguments.js'
import { digest } from '../base/ids.js'
import { Json } from '../base/json.js'
import { Db } from '../db/db.js'
import { type AttemptContext, idempotencyKeyOf, storeFenced } from './attempt-context.js'
import { putValue, putValueIn, readValue } from './handler-context-sql.js'
import { resultJson } from './results.js'
import { retryDuringOutage } from './worker-context.js'

/**
 * A memo as it is stored: a list of one value or none, or an object when there are signals. Every version reads both by
 * the index 0.
 */
interface StoredMemo {
  0?: unknown
  /** For each kind of signal that the function emitted, the position after the last. */
  emits?: Record<string, number>
}

/** The keys whose functions the current code is inside. It is switched off between them, since it slows every promise. */
const enclosingKeys = new AsyncLocalStorage<string[]>()
let computing = 0

async function computeUnder(key: string, compute: () => unknown): Promise<unknown> {
  computing++
  try {
    return await enclosingKeys.run([...(enclosingKeys.getStore() ?? []), key], async () => compute())
  } finally {
    if (--computing === 0) enclosingKeys.disable()
  }
}

function ignore(): void {}

/** The memos of one attempt. */
export class Memos {
  readonly #attemptContext: AttemptContext
  readonly #emitPositions: Map<string, number>
  readonly #lastCalls = new Map<string, Promise<unknown>>()
  readonly #inTransaction = new Set<string>()

  constructor(attemptContext: AttemptContext, emitPositions: Map<string, number>) {
    this.#attemptContext = attemptContext
    this.#emitPositions = emitPositions
  }

  /** Calls with one key take turns, so that only the first computes. One inside its own function cannot wait for that. */
  async get(name: string, compute: () => unknown): Promise<unknown> {
    const key = `memo:${digest(idempotencyKeyOf(this.#attemptContext.claim), parseArgument(text, name, ['key']))}`
    const call = async (): Promise<unknown> => {
      const memo = ((await this.#read(key)) ?? (await this.#compute(key, name, compute))).copy() as StoredMemo
      for (const [kind, position] of Object.entries(memo.emits ?? {}))
        this.#emitPositions.set(kind, Math.max(this.#emitPositions.get(kind) ?? 0, position))
      return memo[0]
    }
    if (enclosingKeys.getStore()?.includes(key)) return call()
    const calling = Promise.resolve(this.#lastCalls.get(key)).then(call)
    this.#lastCalls.set(key, calling.then(ignore, ignore))
    return calling
  }

  #transaction(): Db | undefined {
    const { workerContext, session } = this.#attemptContext
    return session && Db.onClient(workerContext.db.installation, session.client)
  }

  /** The transaction is asked again each time, since the handler may have rolled back to a savepoint. */
  #read(key: string): Promise<Json | undefined> {
    const { workerContext, claim, signal } = this.#attemptContext
    const tx = this.#inTransaction.has(key) && this.#transaction()
    return tx
      ? readValue(tx, claim.runState.run.id, key)
      : retryDuringOutage(signal, () => readValue(workerContext.db, claim.runState.run.id, key))
  }

  async #compute(key: string, name: string, compute: () => unknown): Promise<Json> {
    const { workerContext, claim, session } = this.#attemptContext
    const mayHaveWritten = session && (await session.watchWrites())
    const positionsBefore = new Map(this.#emitPositions)
    const value = await computeUnder(key, compute)
    const json =
      value === undefined ? '' : resultJson(value, ['memo', name], workerContext.runtime.limits).text
    const emits = [...this.#emitPositions].filter(
      ([kind, position]) => position !== positionsBefore.get(kind),
    )
    const memo = new Json(
      emits.length === 0
        ? `[${json}]`
        : `{${json && `"0":${json},`}"emits":${JSON.stringify(Object.fromEntries(emits))}}`,
    )
    const tx = (await mayHaveWritten?.()) && this.#transaction()
    if (tx) {
      await putValueIn(tx, claim.runState.run.id, key, memo)
      this.#inTransaction.add(key)
    } else await storeFenced(this.#attemptContext, () => putValue(workerContext.db, claim, key, memo))
    return memo
  }
}
