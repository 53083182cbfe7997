// Workers that connect as a role which owns nothing, with the grants that docs/running/database.md lists.
import { expect, test } from 'vitest'
import { terminal } from '../cli/command.js'
import { allComplete, emitSome, quietSandbox, workerOf } from '../faults/rig.js'
import { action, delay, eachBackend, freshDatabase, parallel, queryOnce, workflow } from '../support/index.js'
import { loginRole } from '../support/sessions.js'

eachBackend('a role that may only read and write rows', (variant) => {
  test('runs workflows, and the log and doctor say that its VACUUM is skipped', {
    timeout: 90_000,
  }, async () => {
    const role = await loginRole()
    const db = await freshDatabase()
    const box = await quietSandbox(variant)
    const owner = await box.engine({ db })
    await queryOnce(
      db,
      `grant usage on schema ${box.schema} to ${role.name};
      grant select, insert, update, delete on all tables in schema ${box.schema} to ${role.name}`,
    )

    const { engine } = await workerOf(box, [action('note')], { db: role.urlOf(db) })
    engine.registerAction('limited', (ctx) => ctx.memo('once', () => {}), {
      transactional: true,
      rateLimit: { limit: 1000, windowMs: 1000 },
    })
    await engine.createWorkflow(
      workflow([parallel('both', [action('limited')], [delay('pause', 1)])], { concurrency: { limit: 1 } }),
    )
    await engine.start()
    await emitSome(engine, 3)
    await allComplete(engine, 6)
    expect(await engine.prune({ olderThanMs: 0 })).toMatchObject({ runs: 6 })
    expect(box.complaints()).toEqual([
      expect.stringMatching(`VACUUM is skipped.*${role.name}.*millrace_tasks`),
    ])

    // The doctor connects as the owner, and judges the workers' role.
    const cli = terminal({ flags: ['--db', db, '--schema', box.schema] })
    const { checks } = await cli.json('doctor')
    expect(checks.find(({ name }) => name === 'Vacuum')).toMatchObject({
      status: 'warning',
      message: expect.stringContaining(role.name),
    })
    await owner.start()
    expect(box.complaints()).toHaveLength(1)
  })
})

test('autovacuum cleans the busiest tables and their indexes, however large they are', async () => {
  const box = await quietSandbox()
  await box.engine()
  for (const table of ['tasks', 'run_messages', 'unrouted_signals']) {
    const { rows } = await box.pool.query('select reloptions from pg_class where oid = $1::regclass', [
      `millrace_${table}`,
    ])
    expect(rows[0].reloptions).toEqual(
      expect.arrayContaining([
        'autovacuum_vacuum_scale_factor=0',
        'autovacuum_vacuum_cost_delay=0',
        'vacuum_index_cleanup=on',
      ]),
    )
  }
})
