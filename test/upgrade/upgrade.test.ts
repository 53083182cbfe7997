// Every later version must finish the runs that each released one left. If this fails after a change to the
// tables or to what they hold, the change needs a migration. Before a release, `npm run fixture` renews its file.
import { readdirSync, readFileSync } from 'node:fs'
import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { capturedLog, databaseUrl, eachBackend, sandbox } from '../support/index.js'
import { deployAdditions, FINISHED_ADDITIONS, finishAdditions } from './additions.js'
import { finishCases } from './finish.js'
import { local } from './park.js'

const FOLDER = new URL('fixtures/', import.meta.url)

/** In a transaction, because waits remember transaction ids, and those in the fixture are another server's. */
async function send(engine, signals) {
  const client = new pg.Client(databaseUrl)
  await client.connect()
  onTestFinished(() => client.end())
  await client.query('begin')
  await engine.emitMany(signals, { client })
  await client.query('commit')
}

eachBackend('an installation of an earlier version', (variant) => {
  test.for(readdirSync(FOLDER))(
    'is restored from %s, migrated, and finishes its runs',
    { timeout: 90_000 },
    async (file) => {
      const box = await sandbox({ ...variant, leaseMs: 1000, logger: capturedLog().logger })
      await box.pool.query(readFileSync(new URL(file, FOLDER), 'utf8'))
      const engine = await box.engine()
      const additions = file === '0.1.0.sql' ? undefined : await deployAdditions(engine, true)
      await finishCases(local(engine), (signals) => send(engine, signals))
      if (!additions) return
      expect(await finishAdditions(engine)).toEqual(FINISHED_ADDITIONS)
      expect(additions.calls.sort()).toEqual(['hangs', 'undoes'])
    },
  )
})
