import { expect, test } from 'vitest'
import { Database } from '../../src/db/database.js'
import { ScanPosition, SLACK_MS } from '../../src/db/scan-position.js'
import { admit } from '../../src/dispatch/admission-sql.js'
import { action, sandbox, signal, workflow } from '../support/index.js'
import { scansOf } from '../support/plans.js'
import { recordingPool } from '../support/recording-pool.js'

const SLOW_MS = 60_000

function afterFullScans(...times: number[]) {
  const position = new ScanPosition()
  for (const tookMs of times) position.end(0, 10_000, tookMs)
  return position
}

test('every scan is a full one, until two in a row have been slow', () => {
  expect([afterFullScans(1, 1), afterFullScans(1, SLOW_MS)].map((position) => position.begin())).toEqual([
    0, 0,
  ])
  expect(afterFullScans(SLOW_MS, SLOW_MS).begin()).toBe(10_000 - SLACK_MS)
})

test('a scan from a position includes an older row that was reported', () => {
  const position = afterFullScans(SLOW_MS, SLOW_MS)
  position.include(2000)
  expect(position.begin()).toBe(2000)
})

test('admission from a position chooses by priority, and reads none of the rows that a held snapshot keeps', async () => {
  const box = await sandbox()
  const engine = await box.engine()
  await engine.createWorkflow(workflow([action('work')]))
  await engine.emit(signal())
  const holder = await box.pool.connect()
  try {
    await holder.query('begin isolation level repeatable read; select 1')
    await box.pool.query(`insert into millrace_tasks (id, run_id, seq, tenant_id, queue, handler, lane, priority, run_created_at, ready_at, alone, aborted, admitted_at)
      select id || n, run_id, n, tenant_id, queue, handler, lane, priority, now() - interval '1 h', now(), alone, aborted, case when n % 2 = 0 then now() - interval '1 h' end
      from millrace_tasks, generate_series(1, 40000) n`)
    await box.pool.query("delete from millrace_tasks where run_created_at < now() - interval '30 min'")
    const { id: urgent } = (
      await engine.getRunsByTrigger((await engine.emit(signal(), { priority: 9 })).id)
    )[0]

    const { pool, statements } = recordingPool()
    const db = await new Database({
      db: pool,
      schema: box.schema,
      prefix: 'millrace_',
      idleTransactionMs: 10_000,
    }).open()
    const from = Date.now() - 600_000
    const request = {
      partitions: [{ partition: 'q:default', queue: 'default', cursor: '', room: 1 }],
      limit: 1,
      turn: 0,
      spareTenants: 8,
    }
    const pagesRead = async () => {
      const scans = await scansOf(box.pool, statements.at(-1))
      // A scan's pages include those of the subplans that it runs, so a sum would count some twice.
      return Math.max(...scans.map((scan) => scan['Shared Hit Blocks'] + scan['Shared Read Blocks']))
    }
    const { admitted } = await admit(db, { ...request, from, inFlight: { from, older: [] } })
    expect(admitted.map(({ id }) => id)).toEqual([`${urgent}/.0`])
    expect(await pagesRead()).toBeLessThan(120)
    await admit(db, { ...request, from: 0 })
    expect(await pagesRead()).toBeGreaterThan(1000)
  } finally {
    holder.release(true)
  }
})
