import { defineFunction } from 'millrace'
import { expect, test } from 'vitest'
import { copyRuns } from '../../bench/seed.js'
import { apiOf } from '../http/rig.js'
import {
  action,
  condition,
  ended,
  finish,
  ok,
  parallel,
  runsOf,
  sandbox,
  signal,
  until,
  workflow,
} from '../support/index.js'
import { customScansOf, rowsRead, scansOf } from '../support/plans.js'
import { HOT_KINDS, kindOf, recordingPool } from '../support/recording-pool.js'

const STORED_RUNS = 5000
const WAITING_RUNS = 3000
/** Far below the size of any of the large tables, and far above what a few runs need. */
const MOST_ROWS = 300

const STEPS = [
  action('first', { handler: 'work' }),
  parallel('both', [action('left', { handler: 'work' })], [action('right', { handler: 'work' })]),
]

test('beside many stored runs and a long backlog, every hot statement goes by index and reads few rows', async () => {
  const box = await sandbox()
  const { pool, statements } = recordingPool()
  const [engine, web] = [await box.engine({ db: pool }), await box.engine()]
  engine.registerAction('work', () => ok({}))
  const { id } = await finish(engine, STEPS)
  const dayAgo = new Date(Date.now() - 86_400_000)
  await copyRuns(box.pool, {
    count: STORED_RUNS,
    runIds: [id],
    tenants: ['acme'],
    from: dayAgo,
    to: new Date(),
  })

  // The statistics now say that the tables of unfinished work are empty, as they often do.
  await web.createWorkflow(workflow(STEPS, { tenantId: '*' }))
  await web.pauseTenant('held')
  await web.emitMany(Array.from({ length: WAITING_RUNS }, () => signal({ tenantId: 'held' })))
  await until(
    async () => (await box.pool.query('select from millrace_unrouted_signals limit 1')).rowCount === 0,
  )
  statements.length = 0
  await engine.emit(signal())
  await until(() => HOT_KINDS.every((kind) => statements.some(({ text }) => kindOf(text) === kind)))
  await until(
    async () => (await web.listRuns({ tenantId: 'acme', limit: 1 })).items[0].status === 'completed',
  )
  await engine.stop()

  const hot = new Map(
    statements.filter(({ text }) => kindOf(text)).map((statement) => [statement.text, statement]),
  )
  for (const statistics of ['stale', 'fresh']) {
    if (statistics === 'fresh') await box.pool.query('analyze millrace_tasks, millrace_workflow_runs')
    for (const statement of hot.values()) {
      for (const scan of await scansOf(box.pool, statement)) {
        const where = `${kindOf(statement.text)} on ${scan['Relation Name']}, with ${statistics} statistics`
        expect(scan['Node Type'], where).toMatch(/^(Index|Index Only|Tid) Scan$/)
        expect(rowsRead(scan), where).toBeLessThan(MOST_ROWS)
      }
    }
  }
}, 60_000)

test('the filters for a cause, an ending, a version and ids go by index, and read about a page', async () => {
  const box = await sandbox()
  const { pool, statements } = recordingPool()
  const engine = await box.engine({ db: pool })
  const check = condition('check', { expression: 'trigger.payload.total > 0' })
  const { id: definitionId } = await engine.createWorkflow(workflow([check]))
  const runOf = async (payload) => (await runsOf(engine, (await engine.emit(signal({ payload }))).id))[0]
  const [completed, failed] = [await runOf({ total: 1 }), await runOf({})]
  const daysAgo = (days: number) => new Date(Date.now() - days * 86_400_000)
  const runIds = [...Array(9).fill(completed.id), failed.id]
  await copyRuns(box.pool, {
    count: STORED_RUNS,
    runIds,
    tenants: ['acme'],
    from: daysAgo(50),
    to: daysAgo(0),
    bare: true,
  })
  await engine.updateWorkflow(definitionId, { name: 'Second' })
  const { fingerprint } = failed.error
  const day = { endedFrom: daysAgo(21), endedTo: daysAgo(20) }

  const expectFewRows = async (what: string, read: () => Promise<unknown>) => {
    statements.length = 0
    await read()
    const indexes = new Set()
    for (const { text, values } of statements.filter(({ text }) =>
      /^\s*select.*(workflow_runs|triggers)/s.test(text),
    )) {
      for (const scan of await customScansOf(box.pool, { text, values })) {
        indexes.add(scan['Index Name'])
        if (!/workflow_runs|triggers/.test(scan['Relation Name'] ?? '')) continue
        expect(scan['Node Type'], what).not.toBe('Seq Scan')
        expect(rowsRead(scan), what).toBeLessThan(MOST_ROWS)
      }
    }
    return [...indexes].join()
  }
  for (const [filter, index] of [
    [{ fingerprint }, 'runs_cause'],
    [{ fingerprint: 'none' }, 'runs_cause'],
    [{ fingerprint, ...day }, 'runs_cause'],
    [{ errorMessage: 'nothing', definitionId, from: day.endedFrom, to: day.endedTo }, '_status'],
    [{ errorMessage: 'nothing', definitionId, ...day }, '_status'],
    [day, 'runs_slow'],
    [{ endedFrom: daysAgo(25) }, 'runs_slow'],
    [{ endedFrom: daysAgo(-1) }, 'runs_'],
    [{ definitionId, definitionVersion: 2 }, 'runs_late'],
    [{ ids: [completed.id, failed.id] }, 'runs_pk'],
  ]) {
    const what = JSON.stringify(filter)
    expect(await expectFewRows(what, () => engine.listRuns(filter)), what).toContain(index)
  }
  expect(await expectFewRows('started', () => engine.listTriggers({ started: false }))).toContain(
    'triggers_runless',
  )
  expect(await expectFewRows('explain', () => engine.explainTrigger(failed.triggerId))).toContain(
    'runs_trigger',
  )
  expect(await expectFewRows('overview', () => apiOf(engine).json('/api/overview'))).toContain(
    'runs_cause_ended',
  )

  // A run that completed promptly, and its signal, are in none of the indexes that serve these.
  const { rows } =
    await box.pool.query(`select indrelid::regclass as "table", pg_get_expr(indpred, indrelid) as predicate
    from pg_index where indexrelid = any('{millrace_runs_cause,millrace_runs_cause_ended,millrace_runs_slow,millrace_triggers_runless}'::regclass[])`)
  expect(rows).toHaveLength(4)
  for (const { table, predicate } of rows) {
    const own = await box.pool.query(`select from ${table} where id = any($1) and ${predicate}`, [
      [completed.id, completed.triggerId],
    ])
    expect(own.rowCount, predicate).toBe(0)
  }
}, 60_000)

test("finding a tenant's workflows reads no other's, with plans that were made before those were saved", async () => {
  const box = await sandbox()
  const { pool, statements } = recordingPool()
  const engine = await box.engine({ db: pool })
  engine.registerAction('work', () => {})
  await engine.upsertWorkflow({ ...workflow(), key: 'order' })
  await engine.start()
  await ended(engine, (await engine.startRun('order', { tenantId: 'acme' })).id)
  await ended(engine, (await runsOf(engine, (await engine.emit(signal())).id))[0].id)
  await engine.stop()
  const lookups = new Map(
    statements
      .filter(({ text }) => /"anyoneWaits"|heard as|\) named/.test(text))
      .map((statement) => [statement.text, statement]),
  )
  expect(lookups.size).toBeGreaterThanOrEqual(3)

  const crowd = `insert into millrace_workflow_definitions (id, tenant_id, key, version, trigger_type, is_enabled, created_at, updated_at)
    select gen_random_uuid(), tenant_id, key, 1, type, true, now(), now() from generate_series(1, 1000) n, lateral (values
      ('tenant ' || n, 'order', '${signal().type}'), ('tenant ' || n, 'after', 'millrace.run.completed'),
      ('acme', 'own ' || n, 'own ' || n), ('*', 'shared ' || n, 'shared ' || n)) v(tenant_id, key, type)`
  for (const statement of lookups.values()) {
    const scans = await scansOf(box.pool, statement, crowd)
    for (const scan of scans.filter((each) => each['Relation Name'].endsWith('definitions')))
      expect(rowsRead(scan), `${scan['Index Name']} in ${statement.text}`).toBeLessThan(10)
  }
})

test("a run limit's holders and a function's changed calls are found by the whole of their index", async () => {
  const box = await sandbox()
  const { pool, statements } = recordingPool()
  const engine = await box.engine({ db: pool })
  const body = ({ step }) =>
    Promise.all([step.sleep('nap', 1), step.run('poll', () => until(() => statements.some(readsChanged)))])
  const readsChanged = ({ text }) => text.includes('as seqs')
  const limited = defineFunction('limited', undefined, body, { concurrency: { limit: 1 } })
  await engine.deploy(limited)
  await engine.start()
  await ended(engine, (await engine.startRun(limited, { tenantId: 'acme' })).id)
  await engine.stop()

  for (const [statement, index, column] of [
    [statements.find(readsChanged), 'millrace_steps_order', 'seq ='],
    [
      statements.find(({ text }) => /v\.key and stage (= w|in)/.test(text)),
      'millrace_tickets_concurrency',
      'stage =',
    ],
  ]) {
    const scan = (await scansOf(box.pool, statement)).find((each) => each['Index Name'] === index)
    expect(scan['Index Cond']).toContain(column)
  }
})

test("a key's holder, a run limit's due entries, a lookback and a retraction read few of many rows", async () => {
  const box = await sandbox()
  const { pool, statements } = recordingPool()
  const engine = await box.engine({ db: pool })
  const body = async ({ step }) => {
    await step.run('say', (ctx) => ctx.stream().write('kept'))
    const isStored = async () => (await box.pool.query('select from millrace_stream_chunks')).rowCount === 2
    const fails = async (ctx) => {
      await ctx.stream().write('retracted')
      await until(isStored)
      throw new Error('As planned')
    }
    await step.run('retract', fails).catch(() => {})
    await step.wait('paid', { signal: 'paid', lookbackMs: '5m', timeoutMs: 1, onTimeout: 'continue' })
  }
  const limited = defineFunction('limited', undefined, body, { concurrency: { limit: 1 } })
  await engine.deploy(limited)
  await engine.start()
  await ended(engine, (await engine.startRun(limited, { tenantId: 'acme' }, { uniqueKey: 'one' })).id)
  await engine.stop()
  const recorded = [...statements]
  await engine.startRun(limited, { tenantId: 'acme' }, { startAt: new Date(Date.now() + 3_600_000) })

  const copies = (table: string, changes: string) =>
    `insert into millrace_${table} overriding system value select copy.* from (select r from millrace_${table} r limit 1) first,
      generate_series(1, 2000) n, jsonb_populate_record(r, jsonb_build_object(${changes})) copy`
  const ago = "now() - interval '1 day' + n * interval '1 ms'"
  // The statistics of signals know only another tenant.
  await box.pool.query(
    `${copies('triggers', `'id', n, 'seq', -n, 'tenant_id', 'busy', 'created_at', ${ago}`)};
    update millrace_triggers set tenant_id = 'busy'; analyze millrace_triggers;
    update millrace_triggers set tenant_id = 'acme' where seq > 0`,
  )
  for (const [marker, table, changes] of [
    ['"holderId"', 'workflow_runs', "'id', n, 'unique_key', 'one', 'status', 'completed', 'ended_at', now()"],
    ['order by definition_id, due_at', 'tickets', `'seq', -n, 'due_at', ${ago}`],
    ['as since from', 'triggers', undefined],
    ['retractions as', 'stream_chunks', "'position', 10 + n, 'writer', 'other'"],
  ]) {
    const statement = recorded.findLast(({ text }) => text.includes(marker))
    const voided = `; update millrace_stream_writers set is_void = true, confirmed_in = -1`
    const scans = await scansOf(box.pool, statement, changes && copies(table, changes) + voided)
    const own = scans.filter((scan) => scan['Relation Name'] === `millrace_${table}`)
    expect(own.length, marker).toBeGreaterThan(0)
    for (const scan of own) expect.soft(rowsRead(scan), marker).toBeLessThan(MOST_ROWS)
  }
})
