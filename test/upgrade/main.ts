// Writes fixtures/<version>.sql: a backup of a live installation that has a run for each of the cases.
import { readFile, writeFile } from 'node:fs/promises'
import pg from 'pg'
import { createEngine } from '../../src/index.js'
import { createDatabase, queryOnce } from '../support/database.js'
import { findPostgres } from '../support/find-servers.js'
import { parkAdditions } from './additions.js'
import { dump } from './dump.js'
import { local, parkCases } from './park.js'

const { version } = JSON.parse(await readFile(new URL('../../package.json', import.meta.url), 'utf8'))
const THEN = '2020-06-01T00:00:00Z'
const LATER = new Date('2021-01-01')

/** The engine asks the database for the time. This one says 2020, so every timer is due wherever it is restored. */
async function turnClockBack({ url, name }: { url: string; name: string }) {
  await queryOnce(
    url,
    `create schema past;
    create function past.statement_timestamp() returns timestamptz language sql stable
      as $$ select pg_catalog.statement_timestamp() - interval '${Date.now() - Date.parse(THEN)} milliseconds' $$;
    alter database ${name} set search_path = public, past, pg_catalog`,
  )
}

const postgres = await findPostgres()
const database = await createDatabase(postgres.url)
const engine = createEngine({ db: database.url, leaseMs: 5000 })
const client = new pg.Client(database.url)
try {
  await turnClockBack(database)
  await client.connect()
  await engine.migrate()
  await parkCases(local(engine), LATER)
  await parkAdditions(engine, LATER)
  const head = `-- Millrace ${version}, with a run for each case of test/upgrade/cases.ts and additions.ts. Written by \`npm run fixture\`.`
  await writeFile(new URL(`fixtures/${version}.sql`, import.meta.url), `${head}\n${await dump(client)}\n`)
  console.log(`Wrote test/upgrade/fixtures/${version}.sql.`)
} finally {
  await client.end()
  await engine.stop({ timeoutMs: 0 })
  await database.drop()
  await postgres.stop?.()
}
