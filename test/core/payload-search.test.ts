import { readFile } from 'node:fs/promises'
import { createTestEngine } from 'millrace/testing'
import { expect, onTestFinished, test } from 'vitest'
import { databaseUrl, sandbox, signal, workflow } from '../support/index.js'

const ids = ({ items }) => items.map(({ id }) => id)

async function allPages(list, query) {
  const found = []
  for (let cursor: string | undefined; ; ) {
    const page = await list({ limit: 200, ...query, ...(cursor && { cursor }) })
    found.push(...page.items)
    cursor = page.nextCursor
    if (!cursor) return found
  }
}

test('finds rare and common values alike, in payloads that are small, large and empty', async () => {
  const box = await sandbox()
  const engine = await box.engine()
  await engine.createWorkflow(workflow(undefined, { tenantId: '*' }))
  const payloadOf = (n) => ({ n, plan: 'pro', owner: {}, ...(n % 10 === 0 && { note: 'x'.repeat(3000) }) })
  const sent = await engine.emitMany([
    ...Array.from({ length: 600 }, (_, n) => signal({ payload: payloadOf(n) })),
    signal({ tenantId: 'globex', payload: payloadOf(10) }),
    signal(),
  ])
  await box.pool.query('analyze millrace_triggers')
  const span = { tenantId: 'acme', from: new Date(0), to: new Date('9999-12-31T23:59:59Z') }
  for (const [query, expected] of [
    [{ payload: { n: 7 } }, [sent[7]]],
    [{ payload: { n: 10 } }, [sent[10], sent[600]]],
    [{ payload: { n: 10 }, ...span }, [sent[10]]],
    [{ payload: { n: -1 }, ...span }, []],
    [{ payload: { plan: 'pro' }, ...span }, sent.slice(0, 600)],
    [{ payload: { owner: {} } }, sent.slice(0, 601)],
    [{ payload: {} }, sent],
  ]) {
    const wanted = ids({ items: expected }).sort()
    const [signals, runs] = [
      await allPages(engine.listTriggers, query),
      await allPages(engine.listRuns, query),
    ]
    expect(ids({ items: signals }).sort(), JSON.stringify(query)).toEqual(wanted)
    expect(runs.map(({ triggerId }) => triggerId).sort(), JSON.stringify(query)).toEqual(wanted)
  }
})

test("a span of time is the run's, however long after its signal it was made", async () => {
  const { engine, clock, close } = await createTestEngine({ db: databaseUrl })
  onTestFinished(close)
  engine.registerAction('work', () => {})
  await engine.createWorkflow(workflow())
  await engine.createWorkflow(workflow(undefined, { debounce: { windowMs: '1h' } }))
  const payload = { order: 7 }
  const { id, createdAt } = await engine.emit(signal({ payload }))
  await engine.emit(signal({ payload: { order: 8 }, type: 'other' }))
  for (const pause of ['30s', '31s', '2h']) {
    await clock.advance(pause)
    await engine.replay(id)
  }
  const runs = (await engine.listRuns()).items
  expect(runs).toHaveLength(8)
  for (const seconds of [0, 20, 45, 61, 3000, 4000]) {
    const edge = new Date(createdAt.getTime() + seconds * 1000)
    for (const [span, isWithin] of [
      [{ from: edge }, (run) => run.createdAt >= edge],
      [{ to: edge }, (run) => run.createdAt < edge],
    ]) {
      const found = await engine.listRuns({ tenantId: 'acme', payload, ...span })
      expect(ids(found), JSON.stringify(span)).toEqual(ids({ items: runs.filter(isWithin) }))
      expect(ids(await engine.listRuns({ payload: { order: 8 }, ...span }))).toEqual([])
    }
  }
})

test('pages of a span miss no run, whether its signals are sparse, in a burst, replayed or without a run', async () => {
  const { engine, clock, close } = await createTestEngine({ db: databaseUrl })
  onTestFinished(close)
  engine.registerAction('work', () => {})
  await engine.createWorkflow(workflow())
  const payload = { plan: 'pro' }
  const from = clock.now()
  const sent = []
  for (const [count, pause, type] of [
    [25, '20s', signal().type],
    [1, '1s', signal().type],
    [18, '3s', 'unheard'],
    [20, '1s', signal().type],
    [25, '9s', signal().type],
  ]) {
    for (let n = 0; n < count; n++) {
      sent.push(await engine.emit(signal({ payload, type })))
      // Some of these replays are late, and others are newer than the runs of many later signals.
      if (sent.length % 3 === 0) await engine.replay(sent.at(-18)?.id ?? sent[0].id)
      await clock.advance(pause)
    }
  }
  const runs = await allPages(engine.listRuns, {})
  expect(runs.length).toBeGreaterThan(90)
  for (const limit of [1, 4, 30]) {
    for (const to of [undefined, sent[70].createdAt]) {
      const found = await allPages(engine.listRuns, {
        tenantId: 'acme',
        payload,
        from,
        limit,
        ...(to && { to }),
      })
      expect(ids({ items: found })).toEqual(ids({ items: runs.filter((run) => !to || run.createdAt < to) }))
    }
  }
})

test('the migration that added the search finds the runs that were made long after their signals', async () => {
  const box = await sandbox()
  const engine = await box.engine()
  await engine.createWorkflow(workflow())
  const payload = { order: 7 }
  const { createdAt } = await engine.emit(signal({ payload }))
  await box.pool.query(`alter table millrace_workflow_runs drop column is_late;
    alter table millrace_triggers drop column is_large;
    update millrace_triggers set created_at = created_at - interval '2 hours'`)
  await box.pool.query(
    await readFile(new URL('../../migrations/0002_payload_search.sql', import.meta.url), 'utf8'),
  )
  expect((await engine.listRuns({ tenantId: 'acme', payload, from: createdAt })).items).toHaveLength(1)
})
