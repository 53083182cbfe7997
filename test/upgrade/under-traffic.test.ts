// The upgrade from 0.1.0, while that version goes on working on the same tables.
import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { allComplete, emitSome, PATIENT, quietSandbox, workerOf } from '../faults/rig.js'
import {
  action,
  databaseUrl,
  delay,
  finish,
  parallel,
  refused,
  signal,
  until,
  workflow,
} from '../support/index.js'
import { lacksRelease, releasedEngine } from '../support/released.js'
import { loginRole, sessionAfter } from '../support/sessions.js'

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'))

async function tablesOf(box): Promise<string[]> {
  const { rows } = await box.pool.query('select tablename from pg_tables where schemaname = $1', [box.schema])
  return rows.map(({ tablename }) => `${box.schema}.${tablename}`)
}

async function releasedWorker(box) {
  const old = await releasedEngine(box, { logger: undefined })
  await old.migrate()
  await old.evaluate((engine) => engine.registerAction('work', () => {}))
  await old.start()
  return old
}

describe.skipIf(lacksRelease())('an upgrade from 0.1.0', PATIENT, () => {
  test('waits for a backup and says so, while emits and steps go on', async () => {
    const box = await quietSandbox()
    const old = await releasedWorker(box)
    const backup = await sessionAfter(
      databaseUrl,
      `begin isolation level repeatable read; lock ${await tablesOf(box)} in access share mode`,
    )
    const engines = [1, 2, 3].map(() => box.unmigrated())
    const migrated = Promise.all(engines.map((engine) => engine.migrate()))
    await until(() => box.lines.some((line) => line.includes(`"pids":[${backup.processID}]`)))
    expect((await finish(old, [action('work'), delay('pause', 1)])).status).toBe('completed')
    await old.migrate()

    await backup.query('commit')
    await migrated
    expect((await finish(old, [action('work')])).status).toBe('completed')
    await engines[0].start()
    const { workers } = await engines[0].getStats()
    expect(workers.map((worker) => worker.version).sort()).toEqual(['0.1.0', version].sort())
    const { rows } = await box.pool.query('select version, protocol from millrace_workers order by 1')
    expect(rows).toEqual([
      { version, protocol: expect.any(Number) },
      { version: null, protocol: null },
    ])
  })

  test('opens its new tables to the roles that had the old ones', async () => {
    const role = await loginRole()
    const box = await quietSandbox()
    await (await releasedEngine(box, { logger: undefined })).migrate()
    await box.pool.query(
      `grant select, insert, update, delete on all tables in schema ${box.schema} to ${role.name}`,
    )
    await box.unmigrated().migrate()
    const { rows } = await box.pool.query(
      "select name from unnest($1::text[]) name where not has_table_privilege($2, name, 'delete')",
      [await tablesOf(box), role.name],
    )
    expect(rows).toEqual([])
  })

  test('that is killed midway leaves tables that 0.1.0 uses, and resumes', async () => {
    const box = await quietSandbox()
    const old = await releasedWorker(box)
    const reader = await sessionAfter(databaseUrl, `begin; select from ${box.schema}.millrace_starts`)
    const victim = box.spawn(new URL('../faults/programs/migrate.js', import.meta.url), { logger: undefined })
    await until(async () => (await box.pool.query('select from millrace_migrations')).rowCount > 3, 60_000)
    expect((await victim.kill()).stdout).not.toContain('migrated')
    await reader.query('commit')

    expect((await finish(old, [action('work')])).status).toBe('completed')
    const engine = box.unmigrated()
    await refused('NOT_MIGRATED', engine.emit(signal()))
    // The migrations change only this table's storage settings, so a transaction that writes to it does not hold them up.
    await reader.query(`begin; lock ${box.schema}.millrace_unrouted_signals in row exclusive mode`)
    await engine.migrate()
    await engine.emit(signal())
  })
})

test("a worker's prepared statements survive a new column in every table", PATIENT, async () => {
  const box = await quietSandbox()
  const wait = {
    type: 'wait',
    name: 'reply',
    signal: 'reply',
    timeoutMs: 20,
    onTimeout: 'continue',
  }
  const steps = [parallel('both', [action('limited')], [delay('pause', 1)]), action('note')]
  const { engine } = await workerOf(box, [action('note')])
  engine.registerAction('limited', () => {}, {
    concurrency: { limit: 1 },
    rateLimit: { limit: 1000, windowMs: 1000 },
  })
  await engine.createWorkflow(
    workflow([...steps, wait], { concurrency: { limit: 2 }, throttle: { limit: 1000, windowMs: 1000 } }),
  )
  await engine.start()
  await emitSome(engine, 5)
  await allComplete(engine, 10)
  for (const table of await tablesOf(box)) await box.pool.query(`alter table ${table} add added_later text`)
  await emitSome(engine, 5)
  await allComplete(engine, 20)
  expect(box.complaints()).toEqual([])
})
