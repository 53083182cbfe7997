// Spreads marked text through the engine, erases its owner, and looks for it in all that is stored.
import { Redis } from 'ioredis'
import { defineFunction } from 'millrace'
import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import {
  aborted,
  action,
  capturedLog,
  databaseUrl,
  ended,
  fail,
  finish,
  gate,
  ok,
  redisKeys,
  redisUrl,
  refused,
  sandbox,
  until,
  untilStep,
  workflow,
} from '../support/index.js'
import { lacksRelease, releasedEngine } from '../support/released.js'
import {
  about,
  type DumpedRow,
  dump,
  fold,
  furnishTenant,
  install,
  person,
  placesOf,
  spread,
  untilIdle,
  writesOf,
} from './marked-text.js'
import { columnsOf } from './user-data.js'

const ann = person('ann', 'acme')
const bob = person('bob', 'acme')
const cyd = person('cyd', 'globex')
const PEOPLE = [ann, bob, cyd]
const ACME = { tenantId: 'acme', all: true }

test("every table and column says whether it holds users' data", async () => {
  const box = await sandbox()
  await box.engine()
  const { rows } =
    await box.pool.query(`select substr(table_name, length('millrace_') + 1) || '.' || column_name as name
    from information_schema.columns where table_schema = current_schema()`)
  expect(rows.map(({ name }) => name).sort(), 'List it in user-data.ts').toEqual(
    columnsOf('data', 'names', 'digests', 'engine'),
  )
})

/** Fills the sandbox for everyone, and gives an engine that is not started. */
async function filled(box) {
  const worker = box.unmigrated({ logger: capturedLog().logger })
  await worker.migrate()
  await install(worker)
  await worker.start()
  for (const tenantId of ['acme', 'globex']) await furnishTenant(worker, tenantId)
  await Promise.all(PEOPLE.map((who) => spread(worker, box.pool, who)))
  await untilIdle(box.pool)
  const engine = box.unmigrated()
  await fold(box)
  // Failures must also be found before they are folded. The worker's own upkeep may fold them first, hence the loop.
  await until(async () => {
    await Promise.all(
      PEOPLE.map(async (who) => ended(worker, (await worker.startRun('bounce', about(who))).id)),
    )
    await untilIdle(box.pool)
    await worker.stop()
    if (placesOf(ann.resourceId, await dump(box.pool)).includes('run_tallies.failure')) return true
    await worker.start()
  })
  return engine
}

/** The rows that name one of these people, their signals or their runs, or a tenant of `tenants`. */
function rowsOf(rows: DumpedRow[], people, tenants: string[]) {
  const marks = [...people.map(({ resourceId }) => resourceId), ...tenants]
  const idsOf = (table, isOwn) =>
    rows.flatMap((each) => (each.table === table && isOwn(each) ? each.row.id : []))
  const names = ({ text }) => marks.some((mark) => text.includes(mark))
  for (const table of ['triggers', 'workflow_runs', 'workflow_definitions'])
    marks.push(...idsOf(table, names))
  // The overview of all tenants is nobody's, and a cached result of 0.1.0 has no known owner.
  const isNobodys = ({ table, row }) =>
    row.scope === '*' || (table === 'step_cache' && row.tenant_id === null)
  return rows.filter((each) => names(each) && !isNobodys(each)).map(({ text }) => text)
}

/** Erases Ann and then her tenant, and checks each time what is gone and what is not. */
async function eraseAndCheck(box, erase) {
  const before = await dump(box.pool)
  const count = (rows, table) => rows.filter((each) => each.table === table).length
  const check = async (from, target, mark, people) => {
    const result = await erase(target)
    const after = await dump(box.pool)
    expect(placesOf(mark, after)).toEqual([])
    const left = new Set(after.map(({ text }) => text))
    expect(rowsOf(from, people, ['globex']).filter((text) => !left.has(text))).toEqual([])
    // Nothing is left of a run, a signal or a workflow that has gone, even without marked text in it.
    const ids = new Set(after.map(({ row }) => row.id))
    const isOrphan = ({ row }) =>
      ['run_id', 'trigger_id', 'definition_id', 'schedule_id'].some(
        (owner) => row[owner] && !ids.has(row[owner]),
      )
    expect(after.filter(isOrphan)).toEqual([])
    const [runs, signals] = ['workflow_runs', 'triggers'].map(
      (table) => count(from, table) - count(after, table),
    )
    return { after, result, gone: { runs, signals, holders: [] } }
  }
  const first = await check(before, ann, ann.resourceId, [bob, cyd])
  return [first, await check(first.after, ACME, 'acme', [cyd])]
}

async function fillByRelease(box) {
  const old = await releasedEngine(box)
  await old.migrate()
  await old.evaluate((engine) => {
    const key = (ctx) => ctx.trigger.payload.email
    const keep = async (ctx) => {
      ctx.log(key(ctx))
      await ctx.artifacts.put('mail', key(ctx))
      return { success: true, data: await ctx.memo('mail', () => key(ctx)) }
    }
    engine.registerAction('keep', keep, { rateLimit: { limit: 9, windowMs: '1h', key } })
    engine.registerAction('refuse', (ctx) => Promise.reject(new Error(`Refused ${key(ctx)}`)))
  })
  const key = '{{ trigger.payload.email }}'
  const steps = [action('keep', { cache: { key, ttlMs: '1h' } }), action('refuse')]
  const shared = { tenantId: '*', triggerType: 'old' }
  await old.upsertWorkflow(
    workflow(steps, { ...shared, key: 'old', throttle: { limit: 9, windowMs: '1h', key } }),
  )
  const child = {
    type: 'workflow',
    name: 'child',
    workflow: 'old',
    input: { email: key },
    onError: 'continue',
  }
  await old.createWorkflow(workflow([child, { type: 'wait', name: 'answer' }], shared))
  await old.start()
  for (const who of PEOPLE) await old.emit({ ...about(who), source: 'app', type: 'old' })
  await untilIdle(box.pool)
  await old.stop()
  await old.start()
  await until(
    async () => (await box.pool.query('select from millrace_run_tallies where not folded')).rowCount === 0,
  )
  await old.stop()
  expect(placesOf(ann.resourceId, await dump(box.pool))).toEqual(
    expect.arrayContaining(['step_cache.result', 'rollup_totals.last_failure']),
  )
}

test("erasure leaves none of the marked text, that of 0.1.0 included, and all of the others' rows", {
  timeout: 120_000,
}, async () => {
  const box = await sandbox()
  if (!lacksRelease()) await fillByRelease(box)
  const engine = await filled(box)
  const before = await dump(box.pool)
  expect(placesOf(ann.resourceId, before)).toEqual(columnsOf('data'))
  const named = columnsOf('data', 'names')
  expect(placesOf('acme', before).filter((place) => !named.includes(place))).toEqual([])

  const forecasts = []
  const erasures = await eraseAndCheck(box, async (target) => {
    const untouched = await dump(box.pool)
    forecasts.push(await engine.erase({ ...target, dryRun: true }))
    expect(await dump(box.pool)).toEqual(untouched)
    return engine.erase(target)
  })
  for (const [n, { result, gone }] of erasures.entries()) expect([result, forecasts[n]]).toEqual([gone, gone])
  expect(await engine.erase(ACME)).toEqual({ runs: 0, signals: 0, holders: [] })
})

/** A pool on which each transaction that changes something commits, and then seems to have failed. */
function interruptingPool() {
  class Client extends pg.Client {
    query(config, ...rest) {
      if (config.text !== 'commit') return super.query(config, ...rest)
      return super
        .query('select pg_current_xact_id_if_assigned() as id; commit')
        .then(([{ rows }, committed]) => (rows[0].id === null ? committed : fail('Interrupted')))
    }
  }
  const pool = new pg.Pool({ connectionString: databaseUrl, max: 2, Client })
  onTestFinished(() => pool.end())
  return pool
}

async function eraseWithInterruptions(engine, target) {
  for (let interruptions = 0; ; interruptions++) {
    try {
      return { ...(await engine.erase(target)), interruptions }
    } catch (error) {
      if (!error.message.includes('Interrupted') || interruptions === 100) throw error
    }
  }
}

test('an erasure that is interrupted after each of its commits ends the same way', {
  timeout: 120_000,
}, async () => {
  const box = await sandbox({ redis: undefined })
  const engine = await filled(box)
  // These make several batches, and put Ann's runs in the last.
  await engine.emitMany(Array.from({ length: 450 }, () => ({ ...about(ann), source: 'app', type: 'noted' })))
  const interrupted = box.unmigrated({ db: interruptingPool() })
  for (const { result } of await eraseAndCheck(box, (target) => eraseWithInterruptions(interrupted, target)))
    expect(result.interruptions).toBeGreaterThan(5)
})

test('a run of another resource keeps the signal that it took, and is listed even after an interruption', async () => {
  const box = await sandbox({ redis: undefined })
  const engine = await box.engine()
  await install(engine)
  await engine.deploy(
    defineFunction('listener', undefined, async ({ step }) => {
      await step.wait('invited', { signal: 'invited' })
      await step.wait('answer')
    }),
  )
  await engine.start()
  const start = async (key, who) => (await engine.startRun(key, about(who))).id
  const runs = [await start('holder', bob), await start('listener', bob), await start('holder', ann)]
  await engine.emit({ ...about(ann), source: 'app', type: 'invited' })
  for (const id of runs) await untilStep(engine, id, 'invited', 'completed')
  await untilIdle(box.pool)
  const holders = runs.slice(0, 2).sort()
  expect(await engine.erase({ ...ann, dryRun: true })).toEqual({ runs: 1, signals: 2, holders })

  const interrupted = box.unmigrated({ db: interruptingPool() })
  await expect(interrupted.erase(ann)).rejects.toThrow('Interrupted')
  expect(await engine.erase({ ...ann, dryRun: true })).toEqual({ runs: 0, signals: 0, holders })
  expect((await eraseWithInterruptions(interrupted, ann)).holders).toEqual(holders)
  const marked = (await dump(box.pool)).filter(({ text }) => text.includes(ann.resourceId))
  expect([...new Set(marked.map(({ row }) => row.run_id))].sort()).toEqual(holders)
  await engine.resolveWait(runs[1], 'answer', {})
  expect((await ended(engine, runs[1])).status).toBe('completed')
})

/** All that Redis holds in the sandbox's hashes, lists and streams, which is where BullMQ keeps jobs. */
async function redisText(box) {
  const redis = new Redis(redisUrl)
  onTestFinished(() => redis.disconnect())
  const reads = {
    hash: (key) => redis.hgetall(key),
    list: (key) => redis.lrange(key, 0, -1),
    stream: (key) => redis.xrange(key, '-', '+'),
  }
  const keys = await redisKeys(box.schema)
  return JSON.stringify([
    keys,
    await Promise.all(keys.map(async (key) => reads[await redis.type(key)]?.(key))),
  ])
}

test.each([
  ['a resource', ann, ann.resourceId],
  ['a tenant', ACME, 'acme'],
])(
  'the running handlers of %s are aborted, store nothing more, and are not cleaned up after',
  async (_, target, mark) => {
    const { lines, logger } = capturedLog()
    const box = await sandbox({ concurrency: 10 })
    const engine = await box.engine({ logger })
    await box.pool.query('create table mail (email text)')
    const [erased, began, refusals, cleanUps] = [gate(), [], [], []]
    const linger = async (ctx) => {
      const writes = writesOf(ctx)
      await ctx.tx?.query(`insert into ${box.schema}.mail values ($1)`, [ann.resourceId])
      await writes.emit()
      await writes.stream()
      began.push(ctx.step.name)
      await erased.opened
      for (const [name, write] of Object.entries(writes))
        await (async () => write())().catch(({ code }) => refusals.push(`${ctx.step.name} ${name} ${code}`))
      await aborted(ctx.abortSignal)
      return ann.resourceId
    }
    const transaction = async (work) => {
      const client = await box.pool.connect()
      try {
        await client.query('begin')
        await work(client)
        await client.query('commit')
      } finally {
        client.release(true)
      }
    }
    const cleanUp = () => void cleanUps.push(1)
    engine.registerAction('cleanUp', cleanUp)
    engine.registerAction('work', () => {})
    engine.registerAction('returns', async (ctx) => ok(await linger(ctx)))
    engine.registerAction('throws', async (ctx) => fail(await linger(ctx)))
    engine.registerAction('lent', async (ctx) => ok(await linger(ctx)), { transactional: true })
    engine.registerAction('own', async (ctx) => ok(await linger(ctx)), { transaction })
    const handlers = ['returns', 'throws', 'lent', 'own']
    for (const key of handlers) {
      const steps = [action('work', { compensate: 'cleanUp' }), action(key, { cache: { key, ttlMs: '1h' } })]
      await engine.createWorkflow(workflow(steps, { key, finally: [action('cleanUp')] }))
    }
    const body = async ({ step, log }) => {
      await step.run('work', () => {}, { compensate: cleanUp })
      log(await step.run(ann.resourceId, linger))
      return step.restart(about(ann).payload)
    }
    await engine.deploy(defineFunction('body', undefined, body))
    await engine.start()
    const runs = await Promise.all([...handlers, 'body'].map((key) => engine.startRun(key, about(ann))))
    await until(() => began.length === runs.length)
    const waiting = refused('NOT_FOUND', engine.getResult(runs[0]))

    expect(await engine.erase(target)).toEqual({ runs: 5, signals: 8, holders: [] })
    erased.open()
    await waiting
    expect((await finish(engine, [action('work')], cyd, { tenantId: 'globex' })).status).toBe('completed')
    if (redisUrl) expect(await redisText(box)).not.toContain(mark)
    await engine.stop()
    expect(placesOf(mark, await dump(box.pool))).toEqual([])
    for (const step of ['returns', ann.resourceId])
      expect(refusals).toEqual(
        expect.arrayContaining([`${step} emit INVALID_STATE`, `${step} artifact INVALID_STATE`]),
      )
    expect([cleanUps, began.length]).toEqual([[], runs.length])
    expect(lines.filter((line) => JSON.parse(line).level >= 50)).toEqual([])
  },
)
