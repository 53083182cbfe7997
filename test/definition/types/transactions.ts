// The transactions of the real libraries, as a caller's `client` and as a handler's `ctx.tx`.
import type { NodePgDatabase } from 'drizzle-orm/node-postgres'
import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { Knex } from 'knex'
import type { Kysely, Transaction } from 'kysely'
import {
  defineTrigger,
  defineWorkflow,
  type Engine,
  type TransactionClient,
  type TransactionContext,
  type TransactionRunner,
} from 'millrace'
import type { Pool, PoolClient } from 'pg'
import type { Sql } from 'postgres'
import type { Prisma, PrismaClient } from './prisma/index.js'

type Tables = { orders: { id: string } }
declare const engine: Engine
declare const pool: Pool
declare const drizzle: NodePgDatabase
declare const drizzleOnPostgresJs: PostgresJsDatabase
declare const prisma: PrismaClient
declare const kysely: Kysely<Tables>
declare const knex: Knex
declare const sql: Sql

const emit = (client: TransactionClient) =>
  engine.emit({ tenantId: 'acme', source: 'shop', type: 'paid' }, { client })
pool.connect().then((client) => emit(client))
drizzle.transaction((tx) => emit(tx))
drizzleOnPostgresJs.transaction((tx) => emit(tx))
prisma.$transaction((tx) => emit(tx))
prisma.$extends({}).$transaction((tx) => emit(tx))
kysely.transaction().execute((tx) => emit(tx))
knex.transaction((tx) => emit(tx))
sql.begin((tx) => emit(tx))
emit({ execute: async (text, params) => (await pool.query(text, params)).rows })
emit({ execute: async (text: string, params: unknown[]) => (await pool.query(text, params)).rows })

// @ts-expect-error
emit(pool)
// @ts-expect-error
emit(drizzle)
// @ts-expect-error
emit(drizzleOnPostgresJs)
// @ts-expect-error
emit(prisma)
// @ts-expect-error
emit(kysely)
// @ts-expect-error
emit(knex)
// @ts-expect-error
emit(sql)
// @ts-expect-error
emit({ execute: async () => ({ rows: [] }) })

const inPrisma: TransactionRunner<Prisma.TransactionClient> = (work) => prisma.$transaction(work)
engine.registerAction(
  'by the type of the option',
  async (ctx) => {
    await ctx.tx.session.create({ data: { id: 'a' } })
    // @ts-expect-error
    await ctx.tx.order
  },
  { transaction: inPrisma, shouldRetry: (error) => error.name === 'Busy', replace: true },
)
engine.registerAction(
  'by the type of work',
  // @ts-expect-error
  (ctx) => void ctx.tx.selectFrom('unknown'),
  { transaction: <T>(work: (tx: Transaction<Tables>) => Promise<T>) => kysely.transaction().execute(work) },
)
engine.registerAction(
  'by the type of ctx',
  (ctx: TransactionContext<Knex.Transaction>) => void ctx.tx('orders'),
  {
    transaction: (work) => knex.transaction(work),
  },
)
engine.registerAction('unannotated', (ctx) => void ctx.tx.session, {
  transaction: (work) => prisma.$transaction(work),
})
engine.registerAction('in Drizzle', () => {}, { transaction: (work) => drizzle.transaction(work) })
engine.registerAction('in postgres.js', () => {}, { transaction: (work) => sql.begin(work) })
engine.registerAction('lent', (ctx) => void (ctx.tx satisfies PoolClient | undefined), {
  transactional: true,
})
// @ts-expect-error
engine.registerAction('none', (ctx) => void ctx.tx.query, { replace: true })

export const built = defineWorkflow('built', defineTrigger('paid', { source: 'shop' }))
  .action('typed', (ctx) => ctx.tx.session.count(), {
    transaction: inPrisma,
    // @ts-expect-error
    compensate: (ctx) => ctx.tx.order,
  })
  .action('unannotated', (ctx) => void ctx.tx.session.count({ take: ctx.context.typed satisfies number }), {
    transaction: (work) => prisma.$transaction(work),
  })
  // @ts-expect-error
  .action('none', (ctx) => void ctx.tx.query, { timeoutMs: '1s' })
  // @ts-expect-error
  .action('misspelt', () => {}, { transactoin: inPrisma })
