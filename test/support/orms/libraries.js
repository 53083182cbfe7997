// Each library that Millrace can share a transaction with, behind one shape:
//   root                   its pool or root client, which is no transaction
//   transaction(work)      as a handler's option
//   savepoint(tx, work)    a nested transaction
//   run(tx, text)          one statement
import { createRequire } from 'node:module'
import { PrismaPg } from '@prisma/adapter-pg'
import { sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/node-postgres'
import { drizzle as drizzleOnPostgresJs } from 'drizzle-orm/postgres-js'
import makeKnex from 'knex'
import { CamelCasePlugin, Kysely, sql as kyselySql, PostgresDialect } from 'kysely'
import pg from 'pg'
import postgres from 'postgres'
import { prismaClientFolder } from './prisma.js'

export const LIBRARIES = [
  'pg',
  'Drizzle',
  'Drizzle on postgres.js',
  'Prisma',
  'Kysely',
  'Knex',
  'postgres.js',
  'execute',
]

async function between(run, [begin, commit, rollback], work) {
  await run(begin)
  try {
    const result = await work()
    await run(commit)
    return result
  } catch (error) {
    await run(rollback)
    throw error
  }
}

/** For a library with no `savepoint` of its own. */
function bySql(library) {
  const commands = ['savepoint part', 'release part', 'rollback to part']
  return {
    ...library,
    savepoint: (tx, work) =>
      between(
        (text) => library.run(tx, text),
        commands,
        () => work(tx),
      ),
  }
}

function byDrizzle(db, close) {
  return {
    root: db,
    transaction: (work) => db.transaction(work),
    savepoint: (tx, work) => tx.transaction(work),
    run: (tx, text) => tx.execute(sql.raw(text)),
    close,
  }
}

/** They connect on first use. */
export function openLibraries(url) {
  const newPool = () =>
    new pg.Pool({ connectionString: url, max: 3 })
      .on('error', () => {})
      .on('connect', (client) => client.on('error', () => {}))
  const [pool, drizzlesPool] = [newPool(), new pg.Pool({ connectionString: url, max: 3 })]
  const inPg = async (work) => {
    const client = await pool.connect()
    return between(
      (text) => client.query(text),
      ['begin', 'commit', 'rollback'],
      () => work(client),
    ).finally(() => client.release())
  }
  const { PrismaClient } = createRequire(import.meta.url)(prismaClientFolder())
  const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: url, max: 3 }) })
  const kysely = new Kysely({
    dialect: new PostgresDialect({ pool: newPool() }),
    plugins: [new CamelCasePlugin()],
  })
  const knex = makeKnex({ client: 'pg', connection: url, pool: { min: 0, max: 3 } })
  const postgresJs = postgres(url, { max: 3, transform: postgres.camel })
  const drizzlesPostgresJs = postgres(url, { max: 3 })
  const libraries = {
    pg: bySql({ root: pool, transaction: inPg, run: (tx, text) => tx.query(text), close: () => pool.end() }),
    Drizzle: byDrizzle(drizzle(drizzlesPool), () => drizzlesPool.end()),
    'Drizzle on postgres.js': byDrizzle(drizzleOnPostgresJs(drizzlesPostgresJs), () =>
      drizzlesPostgresJs.end(),
    ),
    Prisma: bySql({
      root: prisma,
      transaction: (work) => prisma.$transaction(work, { maxWait: 30_000, timeout: 60_000 }),
      run: (tx, text) => tx.$executeRawUnsafe(text),
      close: () => prisma.$disconnect(),
    }),
    Kysely: bySql({
      root: kysely,
      transaction: (work) => kysely.transaction().execute(work),
      run: (tx, text) => kyselySql.raw(text).execute(tx),
      close: () => kysely.destroy(),
    }),
    Knex: {
      root: knex,
      transaction: (work) => knex.transaction(work),
      savepoint: (tx, work) => tx.transaction(work),
      run: (tx, text) => tx.raw(text),
      close: () => knex.destroy(),
    },
    'postgres.js': {
      root: postgresJs,
      transaction: (work) => postgresJs.begin(work),
      savepoint: (tx, work) => tx.savepoint(work),
      run: (tx, text) => tx.unsafe(text),
      close: () => postgresJs.end(),
    },
    execute: bySql({
      root: { execute: 'no function' },
      transaction: (work) =>
        inPg((client) => work({ execute: async (text, params) => (await client.query(text, params)).rows })),
      run: (tx, text) => tx.execute(text, []),
    }),
  }
  return { libraries, close: () => Promise.all(Object.values(libraries).map(({ close }) => close?.())) }
}
