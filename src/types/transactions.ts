// The transactions of other libraries, each described by a few members that tell it from that library's pool or root
// client. The package imports none of these libraries.
import type { ClientBase } from 'pg'

/** A Drizzle transaction, on `pg` or postgres.js. */
export interface DrizzleTransaction {
  rollback(): never
}

/** What Prisma's `$transaction` gives its callback. */
export interface PrismaTransaction {
  $queryRawUnsafe(text: string, ...params: unknown[]): PromiseLike<unknown>
  $connect?: never
}

export interface KyselyTransaction {
  readonly isTransaction: true
  executeQuery(query: never): PromiseLike<unknown>
}

export interface KnexTransaction {
  executionPromise: PromiseLike<unknown>
  isCompleted(): boolean
}

/** What postgres.js's `begin` and `savepoint` give their callbacks. */
export interface PostgresJsTransaction {
  unsafe(text: string, params: (string | null)[]): PromiseLike<unknown>
  savepoint: unknown
}

/** Any other library's transaction, as a function that runs one statement in it. */
export interface SqlExecutor {
  /** `text` has the placeholders `$1`, `$2` and so on. It resolves with the rows. */
  execute(text: string, params: (string | null)[]): PromiseLike<readonly unknown[]>
  /** Keeps out Drizzle's root client, which has an `execute` too. */
  $with?: never
}

/** An open transaction of the application's, on the engine's database. */
export type TransactionClient =
  | ClientBase
  | DrizzleTransaction
  | PrismaTransaction
  | KyselyTransaction
  | KnexTransaction
  | PostgresJsTransaction
  | SqlExecutor

/**
 * A handler's `transaction` option. It calls `work` inside a transaction, commits if that resolves, rolls back if it
 * rejects, and settles after that.
 */
export interface TransactionRunner<Tx> {
  (work: (tx: Tx) => Promise<void>): PromiseLike<unknown>
  /** For the compiler only. With no member here, it would read a generic function too late to infer `Tx` from it. */
  readonly '~tx'?: never
}

/**
 * The type of `ctx.tx` when neither `work` nor `ctx` is annotated. TypeScript settles a handler's parameter before it
 * reads the options that follow, so it cannot infer more from `(work) => prisma.$transaction(work)`.
 */
// biome-ignore lint/suspicious/noExplicitAny: with `unknown`, that handler could not use its transaction
export type UnannotatedTransaction = any
