// Runs a handler in the application's own transaction, as its `transaction` option asks, so that its writes happen
// exactly once. The application commits, so the step's outcome cannot be part of that commit, as it is for a
// `transactional` action. The handler's result takes its place:
//
//   1. Before the handler is called, look for a result that an earlier attempt committed. If there is one, use it.
//   2. Call the handler inside the transaction, and store its result there, under the claim's fence.
//   3. Once the transaction has ended, the step has succeeded if and only if that result can be read.
import { EventEmitter } from 'node:events'
import type { PoolClient } from 'pg'
import { describeType, quote, StepFailure } from '../base/errors.js'
import { readableText } from '../base/readable.js'
import type { Claim } from '../commit/tasks.js'
import { type CallersClient, whileOpen } from '../db/callers-client.js'
import { Db } from '../db/db.js'
import { classify, isContention, timeoutSetting } from '../db/errors.js'
import { clientOf, isConnectionFault, KNOWN_TRANSACTIONS, serverErrorOf } from '../db/libraries.js'
import { fromCommitted, type Success } from '../interpreter/committed-result.js'
import type { Outcome } from '../interpreter/model.js'
import type { TransactionRunner } from '../types/transactions.js'
import {
  abortTransaction,
  awaitTask,
  type Found,
  findResult,
  markTransaction,
  ping,
  readActivity,
  storeResult,
} from './app-transaction-sql.js'
import type { HandlersTransaction } from './attempt-context.js'
import { failure } from './results.js'
import { retryDuringOutage, type WorkerContext } from './worker-context.js'

/** Faults in how the option was written or used. None is retried, since the next attempt would do the same. */
const MISUSE = {
  notOpen:
    'The transaction option called work outside a transaction. Begin one first, and pass the client that it is on.',
  notAwaited:
    'The transaction option resolved without having awaited work. Return the promise of the whole transaction.',
  ended:
    'The handler committed or rolled back ctx.tx itself, so its result cannot commit with its writes. Leave that to the transaction option, and use a savepoint to undo a part.',
  unclaimed:
    "The step's claim was not found through ctx.tx, so the handler's writes were rolled back. Open the transaction on the engine's own database.",
}

function misuse(message: string): StepFailure {
  return new StepFailure('HANDLER_FAILED', message)
}

function ignore(): void {}

/** Whether the same work may well succeed on another try. A timeout would only come again. */
function isTransient(error: unknown): boolean {
  const cause = serverErrorOf(error) ?? error
  if (timeoutSetting(cause)) return false
  return ['outage', 'contention'].includes(classify(cause)) || isConnectionFault(error)
}

/** One call of `work`. An option that retries its transaction makes several. */
interface Call {
  client: CallersClient
  tx: Db
  /** Rejects `work`, so that the application rolls back. */
  giveUp(error: Error): void
}

export class AppTransaction {
  readonly #workerContext: WorkerContext
  readonly #claim: Claim
  readonly #runner: TransactionRunner<unknown>
  readonly #interrupted: (error: unknown) => Promise<Outcome>
  #found: Found | undefined
  /** Set until `work` has settled, after which the client may be someone else's. */
  #call: Call | undefined
  /** Why `work` last rejected, as it was before the application's library could wrap or swallow that. */
  #thrown: { error: unknown; outcome?: Outcome } | undefined
  /** Set once `work` has resolved, after which the application may commit at any moment. */
  #mayCommit = false
  #keepAlive: NodeJS.Timeout | undefined
  #isOver = false

  constructor(
    workerContext: WorkerContext,
    claim: Claim,
    runner: TransactionRunner<unknown>,
    interrupted: (error: unknown) => Promise<Outcome>,
  ) {
    this.#workerContext = workerContext
    this.#claim = claim
    this.#runner = runner
    this.#interrupted = interrupted
  }

  /** The step's success, if an attempt has committed it. Call it before `run`. */
  async recall(): Promise<Success | undefined> {
    const { db, gone } = this.#workerContext
    this.#found = await retryDuringOutage(gone, () => findResult(db, this.#claim))
    return this.#found.result ? fromCommitted(this.#found.result) : undefined
  }

  /** Calls `invoke` in the transaction, and throws what that throws. Pass the attempt's outcome to `settle`. */
  async run(invoke: (transaction: HandlersTransaction) => Promise<Outcome>): Promise<Outcome> {
    const runner = this.#runner
    try {
      await runner((given) => {
        const working = this.#work(given, invoke)
        // An option that fails to await this must not end the process.
        working.catch(ignore)
        return working
      })
    } catch (error) {
      if (!this.#thrown) return this.#outcomeOfFault(error)
    }
    if (this.#thrown) return this.#thrown.outcome ?? Promise.reject(this.#thrown.error)
    if (!this.#mayCommit) throw misuse(MISUSE.notAwaited)
    return failure(
      'HANDLER_FAILED',
      "The step's transaction was rolled back after its handler had returned.",
      true,
    )
  }

  /** Gives the committed success if there is one, and otherwise `outcome`. After this, nothing more can commit. */
  async settle(outcome: Outcome): Promise<Outcome> {
    this.#isOver = true
    clearInterval(this.#keepAlive)
    if (this.#call) this.#cutOff(this.#call)
    if (!this.#mayCommit) return outcome
    const committed = await this.recall()
    if (committed) return committed
    // After a timeout or a lost reply, the commit may still be on its way.
    await this.#awaitCommit()
    return (await this.recall()) ?? outcome
  }

  async #awaitCommit(): Promise<void> {
    const { db, gone } = this.#workerContext
    try {
      await retryDuringOutage(gone, () => awaitTask(db, this.#claim))
    } catch (error) {
      if (!isContention(error)) throw error
      await this.#awaitCommit()
    }
  }

  async #work(given: unknown, invoke: (transaction: HandlersTransaction) => Promise<Outcome>): Promise<void> {
    if (this.#isOver) throw new Error('The attempt ended before its transaction began.')
    this.#thrown = undefined
    clearInterval(this.#keepAlive)
    const client = clientOf(given)
    if (!client)
      this.#blame(
        misuse(`The transaction option called work with ${describeType(given)}. Pass ${KNOWN_TRANSACTIONS}.`),
      )
    // The server may end the session, and a borrowed `pg` client with no listener would then end the process.
    if (client instanceof EventEmitter && !client.listeners('error').includes(ignore))
      client.on('error', ignore)
    const { installation } = this.#workerContext.db
    const tx = Db.onClient(installation, client)
    try {
      await new Promise<void>((resolve, giveUp) => {
        const call = { client, tx, giveUp }
        this.#call = call
        const lent = whileOpen(client, () => this.#call === call && !this.#isOver)
        const transaction = {
          tx: given,
          client: lent,
          watchWrites: () => watchWrites(Db.onClient(installation, lent)),
        }
        this.#callAndStore(tx, () => invoke(transaction)).then(resolve, giveUp)
      })
      if (this.#isOver) throw new Error('The attempt ended before its transaction could commit.')
    } finally {
      this.#call = undefined
    }
    this.#mayCommit = true
    this.#keepAlive = setInterval(() => ping(tx).catch(ignore), installation.idleTransactionMs / 4)
  }

  async #callAndStore(tx: Db, invoke: () => Promise<Outcome>): Promise<void> {
    const { role, database } = this.#found as Found
    const opened = await markTransaction(tx)
    if (!opened.isOpen) this.#blame(misuse(MISUSE.notOpen))
    if (opened.database !== database) {
      const where = `The transaction option opened the database ${quote(opened.database)}`
      this.#blame(misuse(`${where}. Open it on the engine's, which is ${quote(database)}.`))
    }
    if (this.#isOver) return
    const outcome = await invoke().catch(async (error) => {
      // A handler is not blamed for failing on a connection that had broken.
      if (!this.#isOver)
        await ping(tx).catch((fault) => (isTransient(fault) ? Promise.reject(fault) : undefined))
      this.#blame(error)
    })
    if (this.#isOver) return
    if (outcome.kind !== 'succeeded') this.#blame(new Error('The attempt did not succeed.'), outcome)
    const stored = await storeResult(tx, this.#claim, role, outcome)
    if (stored !== 'stored') this.#blame(misuse(MISUSE[stored]))
  }

  #blame(error: unknown, outcome?: Outcome): never {
    this.#thrown = { error, outcome }
    throw error
  }

  /** For a transaction that could not begin, store the result or commit. */
  #outcomeOfFault(error: unknown): Outcome | Promise<Outcome> {
    if (isTransient(error)) return this.#interrupted(serverErrorOf(error) ?? error)
    const reason = readableText(serverErrorOf(error)?.message ?? error)
    return failure('HANDLER_FAILED', `The step's transaction failed: ${reason}`, true, error)
  }

  /**
   * Ends the transaction of a handler that is still running. A plain rollback is safe only where the library refuses
   * that handler's later queries. Elsewhere they would commit by themselves, or join another's transaction. So a
   * pool's `pg` client is closed, and any other transaction stays aborted until the handler returns.
   */
  #cutOff({ client, tx, giveUp }: Call): void {
    const isPooled = typeof (client as Partial<PoolClient>).release === 'function'
    if (isPooled) (client as PoolClient & { end(): Promise<void> }).end().catch(ignore)
    if (isPooled || ('refusesLateUse' in client && client.refusesLateUse))
      giveUp(new Error('The attempt ended while its handler was still running.'))
    else abortTransaction(tx).catch(ignore)
  }
}

/** The engine cannot see the application's queries, so it asks the server whether any table was used meanwhile. */
async function watchWrites(tx: Db): Promise<() => Promise<boolean>> {
  const before = await readActivity(tx)
  return async () => {
    const { hasWritten, uses } = await readActivity(tx)
    return hasWritten && (uses === null || uses !== before.uses)
  }
}
