// The caller's transaction and the handler's, in each library that Millrace can share one with.
import { defineFunction, defineJob, defineTrigger, defineWorkflow } from 'millrace'
import pg from 'pg'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { runAsText } from '../../src/db/as-text.js'
import { TYPES } from '../../src/db/connection.js'
import {
  action,
  attempts,
  begin,
  databaseUrl,
  ended,
  fail,
  finish,
  gate,
  ok,
  parallel,
  pathsOf,
  record,
  refused,
  runsOf,
  sandbox,
  signal,
  until,
  untilStep,
  workflow,
} from '../support/index.js'
import { LIBRARIES, openLibraries } from '../support/orms/libraries.js'

let opened: ReturnType<typeof openLibraries>
beforeAll(() => {
  opened = openLibraries(databaseUrl)
}, 120_000)
afterAll(() => opened.close())

const eachLibrary = (check) => Promise.all(LIBRARIES.map((name) => check(name, opened.libraries[name])))

async function setUp(options = {}) {
  const box = await sandbox({ concurrency: 20, ...options })
  const engine = await box.engine()
  await box.pool.query('create table ledger (entry text)')
  const insert = (entry: string) => `insert into ${box.schema}.ledger values ('${entry}')`
  const ledger = async () =>
    (await box.pool.query('select entry from ledger')).rows.map(({ entry }) => entry).sort()
  return { box, engine, insert, ledger }
}

describe("the caller's transaction", () => {
  const AWKWARD = {
    text: 'a "b" \\ \'c\' ? $1 :d (e,f)\n\0 Łódź 🙂',
    empty: '',
    digits: '123',
    none: null,
    list: [1.5],
  }

  test('stores signals with its commit and never after a rollback, also of a savepoint', async () => {
    const { box, engine } = await setUp()
    record(engine, 'work')
    await engine.createWorkflow(workflow(undefined, { key: 'flow', tenantId: '*' }))
    await engine.start()
    await eachLibrary(async (name, { transaction, savepoint }) => {
      // An engine that has made no call yet must find its tables through the transaction.
      const web = box.unmigrated()
      const tenantId = name
      const emit = (client, idempotencyKey) =>
        web.emit(
          signal({ tenantId, idempotencyKey, resourceId: '2020-01-01T00:00:00.000Z', payload: AWKWARD }),
          { client },
        )
      const undoing = (client) => emit(client, 'once').then(() => fail('undo'))
      await expect(transaction(undoing), name).rejects.toThrow('undo')
      const { one, many, run } = await transaction(async (client) => {
        await expect(savepoint(client, undoing), name).rejects.toThrow('undo')
        expect((await web.listTriggers({ tenantId })).items, name).toEqual([])
        const one = await savepoint(client, (inner) => emit(inner, 'once'))
        expect(await emit(client, 'once'), name).toEqual(one)
        const many = await web.emitMany([signal({ tenantId }), signal({ tenantId })], { client, priority: 9 })
        await refused('NOT_FOUND', web.startRun('unknown', { tenantId }, { client }))
        const run = await web.startRun('flow', { tenantId, payload: AWKWARD }, { client })
        expect(await engine.getTrigger(one.id), name).toBeNull()
        return { one, many, run }
      })
      expect(one.payload, name).toEqual(AWKWARD)
      expect(await engine.getTrigger(one.id), name).toEqual(one)
      expect(run, name).toMatchObject({
        status: 'pending',
        createdAt: (await engine.getRun(run.id)).createdAt,
      })
      for (const id of [one.id, many[0].id, many[1].id, run.triggerId])
        expect(await runsOf(engine, id), name).toMatchObject([{ status: 'completed' }])
      expect((await engine.listTriggers({ tenantId })).items, name).toHaveLength(4)
    })
  })

  test("answers waits, and is held to a workflow's limits", async () => {
    const { engine } = await setUp()
    record(engine, 'work')
    const throttle = { limit: 1, windowMs: '1h' }
    await engine.createWorkflow(workflow(undefined, { tenantId: '*', triggerType: 'paid', throttle }))
    await eachLibrary(async (tenantId, { transaction }) => {
      const steps = [{ type: 'wait', name: 'paid', signal: 'paid' }]
      const runId = await begin(engine, steps, { tenantId }, { tenantId })
      await untilStep(engine, runId, 'paid', 'scheduled')
      const paid = signal({ tenantId, type: 'paid' })
      const [first, second] = await transaction((client) => engine.emitMany([paid, paid], { client }))
      expect((await ended(engine, runId)).status).toBe('completed')
      const statuses = async () =>
        (await Promise.all([first, second].map(({ id }) => engine.getRunsByTrigger(id))))
          .flat()
          .map(({ status }) => status)
          .sort()
          .join()
      await until(async () => (await statuses()) === 'completed,pending')
    })
  })

  test('keeps or replaces the run that has a unique key', async () => {
    const { engine } = await setUp()
    await engine.createWorkflow(workflow(undefined, { key: 'flow', tenantId: '*' }))
    await eachLibrary(async (tenantId, { transaction }) => {
      const start = (onDuplicate) =>
        transaction((client) =>
          engine.startRun('flow', { tenantId }, { client, uniqueKey: 'k', onDuplicate }),
        )
      const first = await start('keep')
      expect((await start('keep')).id, tenantId).toBe(first.id)
      expect((await start('replace')).id, tenantId).not.toBe(first.id)
      expect((await engine.getRun(first.id)).status, tenantId).toBe('canceled')
    })
  })

  test('is named when it is aborted, read-only or over', async () => {
    const { engine } = await setUp()
    await eachLibrary(async (name, { transaction, run }) => {
      for (const [spoil, cause] of [
        ['select 1 / 0', 'aborted'],
        ['set transaction read only', 'read-only'],
      ]) {
        let message = ''
        const spoiling = transaction(async (client) => {
          await Promise.resolve(run(client, spoil)).catch(() => {})
          message = (await refused('INVALID_STATE', engine.emit(signal(), { client }))).message
          fail()
        })
        await expect(spoiling).rejects.toThrow()
        expect(message, name).toContain(cause)
      }
    })
    for (const name of ['Prisma', 'Kysely', 'Knex', 'postgres.js']) {
      const { client } = await opened.libraries[name].transaction(async (client) => ({ client }))
      await refused('INVALID_STATE', engine.emit(signal(), { client }))
    }
  })

  test('is refused if it is a pool, a root client or anything else', async () => {
    const { engine } = await setUp()
    const others = [
      ...LIBRARIES.map((name) => opened.libraries[name].root),
      ...[null, 'client', {}, () => {}, Promise.resolve(), new pg.Client(databaseUrl)],
      ...[
        { query() {} },
        { query: async () => {} },
        { execute() {} },
        { execute: async () => ({ rows: [] }) },
      ],
      opened.libraries.Kysely.root.transaction(),
    ]
    const errors = await Promise.all(
      others.map((client) => refused('INVALID_OPTIONS', engine.emit(signal(), { client }))),
    )
    expect(errors.map(pathsOf)).toEqual(others.map(() => ['client']))
    expect((await engine.listTriggers({})).items).toEqual([])
  })

  test('gives the engine, as text, the rows that pg gives it', async () => {
    const { pool } = await sandbox()
    await pool.query('create table notes (n int)')
    const execute = async (text, params) => (await pool.query(text, params)).rows
    const statements = [
      {
        text: `select $1::text, '' as empty, null::text as none, $2::int8 as big, $3::bool as "is $1", '"123"'::jsonb as digits,
          'null'::jsonb as nothing, '[1]'::json as list, 'epoch'::timestamptz as at, array['a b', null] as texts -- it's $2`,
        values: ['a "b" \\ (c,d) ""', 2 ** 40, false],
      },
      { text: 'select n, n from generate_series(3, 1, -1) n', rowMode: 'array' as const },
      { text: 'select null::int as only' },
      { text: 'select from generate_series(1, 2)' },
      { text: 'select 1 where false' },
      { text: 'insert into notes values ($1)', values: [1] },
      {
        text: 'with added as (insert into notes values (2) returning n) insert into notes select n + $1 from added returning n',
        values: [1],
      },
    ]
    for (const statement of statements)
      expect((await runAsText(execute, statement)).rows).toEqual(
        (await pool.query({ ...statement, types: TYPES })).rows,
      )
    expect((await pool.query('select from notes')).rowCount).toBe(6)
  })
})

describe("a handler's transaction option", () => {
  test('commits the writes, signals and memos of the attempt that succeeds, and of no other', async () => {
    const { engine, insert, ledger } = await setUp()
    await eachLibrary(async (name, { transaction, run }) => {
      const [retried, late] = [gate(), gate()]
      const calls = { outside: 0, inside: 0 }
      const book = async (ctx) => {
        await run(ctx.tx, insert(`${name} ${ctx.attempt}`))
        await ctx.memo('outside', () => calls.outside++)
        await ctx.memo('inside', () => run(ctx.tx, insert(`${name} memo`)).then(() => calls.inside++))
        await ctx.emit(signal({ type: name, resourceId: `${ctx.attempt}` }))
        if (ctx.attempt === 1) fail()
        if (ctx.attempt === 2) return { success: false }
        if (ctx.attempt === 3) {
          await retried.opened
          // The attempt has timed out, and what it still sends must not be written.
          await Promise.resolve(run(ctx.tx, insert('late'))).finally(late.open)
        }
        retried.open()
        return ok({ name })
      }
      engine.registerAction(name, book, { transaction })
      const { context } = await finish(engine, [action(name, { ...attempts(4), timeoutMs: 3000 })])
      await late.opened
      expect(context).toEqual({ [name]: { name } })
      expect(calls, name).toEqual({ outside: 1, inside: 4 })
      expect((await engine.listTriggers({ type: name })).items).toMatchObject([{ resourceId: '4' }])
    })
    expect(await ledger()).toEqual(LIBRARIES.flatMap((name) => [`${name} 4`, `${name} memo`]).sort())
  })

  test('writes once when its worker is killed before or after the commit', { timeout: 90_000 }, async () => {
    const { box, engine, insert, ledger } = await setUp({ leaseMs: 2000 })
    const names = LIBRARIES.flatMap((library) => [`${library} before`, `${library} after`])
    await engine.createWorkflow(
      workflow([parallel('all', ...names.map((name) => [action(name)]))], { key: 'all' }),
    )
    const undoable = action('canceled', { handler: 'Prisma after', compensate: 'undo' })
    await engine.createWorkflow(workflow([undoable], { key: 'undoable' }))
    const [all, canceled] = await Promise.all(
      ['all', 'undoable'].map((key) => engine.startRun(key, { tenantId: 'acme' })),
    )
    const doomed = box.spawn(new URL('../support/orms/doomed-worker.js', import.meta.url))
    for (const name of names) await doomed.printed(`${name}.`)
    await until(async () => (await ledger()).includes('canceled by doomed'))
    await doomed.kill()
    await engine.cancelRun(canceled.id)

    const calls: string[] = []
    for (const name of names) {
      const { transaction, run } = opened.libraries[name.replace(/ \w+$/, '')]
      const book = async (ctx) => {
        calls.push(name)
        await run(ctx.tx, insert(`${name} by heir`))
        return ok('heir')
      }
      engine.registerAction(name, book, { transaction })
    }
    const undone: unknown[] = []
    engine.registerAction('undo', (ctx) => void undone.push(ctx.input))
    await engine.start()
    const writer = (name) => (name.endsWith('after') ? 'doomed' : 'heir')
    expect((await ended(engine, all.id)).context).toEqual(
      Object.fromEntries(names.map((name) => [name, writer(name)])),
    )
    expect(calls.sort()).toEqual(names.filter((name) => writer(name) === 'heir').sort())
    expect(await ledger()).toEqual(
      [...names.map((name) => `${name} by ${writer(name)}`), 'canceled by doomed'].sort(),
    )
    expect(await until(() => undone[0])).toBe('doomed')
    for (const [name, values] of [
      ['Knex before', []],
      ['Knex after', ['doomed']],
    ]) {
      const streamed: unknown[] = []
      for await (const { value } of engine.readStream(all.id, { name })) streamed.push(value)
      expect(streamed).toEqual(values)
    }
  })

  test('does so in step.run too, whose committed write is undone if its run expires', {
    timeout: 90_000,
  }, async () => {
    const { box, engine, insert, ledger } = await setUp({ leaseMs: 2000 })
    const names = LIBRARIES.flatMap((library) => [`${library} before`, `${library} after`])
    const undone: unknown[] = []
    const book = (step, name) => {
      const { transaction, run } = opened.libraries[name.replace(/ \w+$/, '')]
      const compensate = async (result, { tx }) =>
        undone.push(result, await run(tx, insert('undone')).then(() => name))
      const write = (ctx) => run(ctx.tx, insert(`${name} by heir`)).then(() => 'heir')
      return step.run(name, write, { transaction, compensate })
    }
    const books = defineFunction('books', undefined, ({ trigger, step }) =>
      Promise.all(trigger.payload.names.map((name) => book(step, name))),
    )
    await engine.deploy(books)
    const all = await engine.startRun(books, { tenantId: 'acme', payload: { names } })
    const doomed = box.spawn(
      new URL('../support/orms/doomed-worker.js', import.meta.url),
      {},
      { KIND: 'function' },
    )
    for (const name of names) await doomed.printed(`${name}.`)
    const expiresAt = new Date(Date.now() + 2000)
    const stale = await engine.startRun(
      books,
      { tenantId: 'acme', payload: { names: ['Prisma after'] } },
      { expiresAt },
    )
    await until(async () => (await ledger()).length === LIBRARIES.length + 1 && Date.now() > +expiresAt)
    await doomed.kill()

    await engine.start()
    const writer = (name) => (name.endsWith('after') ? 'doomed' : 'heir')
    expect((await ended(engine, all.id)).output).toEqual(names.map(writer))
    expect((await ended(engine, stale.id)).cancelReason).toBe('expired')
    await until(async () => (await ledger()).includes('undone'))
    expect(undone).toEqual(['doomed', 'Prisma after'])
    expect(await ledger()).toEqual(
      [...names.map((name) => `${name} by ${writer(name)}`), 'Prisma after by doomed', 'undone'].sort(),
    )
  })

  test('runs again with no attempt spent when its connection is lost', async () => {
    const { engine, insert, ledger } = await setUp()
    await eachLibrary(async (name, { transaction, run }) => {
      let calls = 0
      const book = async (ctx) => {
        await run(ctx.tx, insert(name))
        if (calls++ === 0)
          await run(
            ctx.tx,
            'do $$ begin perform pg_terminate_backend(pg_backend_pid()); perform pg_sleep(5); end $$',
          )
      }
      engine.registerAction(name, book, { transaction })
      expect(await finish(engine, [action(name)]), name).not.toHaveProperty('error.message')
    })
    expect(await ledger()).toEqual(LIBRARIES.toSorted())
  })

  test('goes by what was committed, whatever the option reports, and writes nothing once its claim is gone', async () => {
    const { box, engine, insert, ledger } = await setUp()
    const { transaction, run } = opened.libraries.Kysely
    const book = async (ctx) => void (await run(ctx.tx, insert(ctx.step.name)))
    const outcomeOf = async (name, option, handler = book, fields = {}) => {
      engine.registerAction(name, handler, { transaction: option })
      const { status, error } = await finish(engine, [action(name, fields)])
      return error?.message ?? status
    }
    const rollingBack = (work) => transaction((tx) => work(tx).then(() => fail('changed its mind')))
    const never = () => new Promise(() => {})
    const outcomes = await Promise.all([
      outcomeOf('lost reply', (work) => transaction(work).then(() => fail())),
      outcomeOf('slow reply', (work) => transaction(work).then(never), book, { timeoutMs: 2000 }),
      outcomeOf('second try', (work) => rollingBack(work).catch(() => transaction(work))),
      outcomeOf('rolled back', rollingBack),
      outcomeOf('hushed', (work) => rollingBack(work).catch(() => {})),
      outcomeOf(
        'swallowed',
        (work) => transaction(work).catch(() => {}),
        (ctx) => book(ctx).then(() => fail()),
      ),
      outcomeOf('unawaited', (work) => void transaction(work).catch(() => {})),
      outcomeOf('root', (work) => work(opened.libraries.Kysely.root)),
      outcomeOf('no begin', (work) =>
        work({ execute: async (...query) => (await box.pool.query(...query)).rows }),
      ),
      outcomeOf('ends it', transaction, (ctx) =>
        book(ctx)
          .then(() => run(ctx.tx, 'rollback'))
          .then(() => {}),
      ),
    ])
    expect(outcomes).toEqual([
      ...['completed', 'completed', 'completed'],
      ...[
        'changed its mind',
        'rolled back',
        'boom',
        'awaited',
        'Pass a connected',
        'outside a transaction',
        'itself',
      ].map((text) => expect.stringContaining(text)),
    ])

    const TAKE_CLAIM =
      "update millrace_tasks set worker_id = 'wrk_gone'; update millrace_workflow_runs set revision = revision + 1"
    let calls = 0
    const overtaken = async (ctx) => {
      await run(ctx.tx, insert(`claim ${++calls}`))
      if (calls === 1) await box.pool.query(TAKE_CLAIM)
    }
    expect(await outcomeOf('overtaken', transaction, overtaken)).toBe('completed')
    expect(await ledger()).toEqual(['claim 2', 'lost reply', 'second try', 'slow reply'])
  })

  test('is refused on another database, before the handler is called', async () => {
    const { engine } = await setUp()
    const client = new pg.Client(Object.assign(new URL(databaseUrl), { pathname: 'postgres' }).href)
    await client.connect()
    const transaction = (work) =>
      client
        .query('begin')
        .then(() => work(client))
        .finally(() => client.end())
    engine.registerAction('elsewhere', () => fail('called'), { transaction })
    expect((await finish(engine, [action('elsewhere')])).error.message).toContain(
      'opened the database "postgres"',
    )
  })

  test('serves a job at any isolation level, whose ctx.emit is refused once the transaction is over', async () => {
    const { engine, insert, ledger } = await setUp()
    const { root, run } = opened.libraries.Drizzle
    let emit = (_signal) => Promise.resolve()
    const book = async (_payload, ctx) => {
      emit = ctx.emit
      await run(ctx.tx, insert('job'))
      return 'booked'
    }
    const job = defineJob('book', book, {
      transaction: (work) => root.transaction(work, { isolationLevel: 'serializable' }),
    })
    await engine.deploy(job)
    await engine.start()
    expect(await engine.getResult(await engine.startRun(job, { tenantId: 'acme' }))).toBe('booked')
    expect(await ledger()).toEqual(['job'])
    await refused('INVALID_STATE', emit(signal()))
  })

  test('may take a role that cannot use the tables', async () => {
    const { engine } = await setUp()
    const { transaction, run } = opened.libraries.Prisma
    engine.registerAction('look', (ctx) => run(ctx.tx, 'set local role pg_monitor').then(() => ok(1)), {
      transaction,
    })
    expect((await finish(engine, [action('look')])).context).toEqual({ look: 1 })
  })

  test("serves a builder's action and its compensation, runs afresh after a rollback, and is pruned", async () => {
    const { box, engine, insert, ledger } = await setUp()
    const { transaction, run } = opened.libraries.Knex
    let calls = 0
    const built = defineWorkflow('built', defineTrigger('go', { source: 'test' }))
      .action('book', (ctx) => run(ctx.tx, insert(`book ${++calls}`)).then(() => calls), {
        transaction,
        compensate: (ctx) => run(ctx.tx, insert(`undo ${ctx.input}`)),
      })
      .action('check', (ctx) => ctx.context.book === 2 || fail())
    await engine.deploy(built)
    await engine.start()
    const { id } = await engine.startRun('built', { tenantId: 'acme' })
    expect((await ended(engine, id)).status).toBe('failed')
    await engine.retryRun(id)
    expect((await ended(engine, id)).status).toBe('completed')
    expect(await ledger()).toEqual(['book 1', 'book 2', 'undo 1'])
    await until(async () => (await engine.prune({ olderThanMs: 0 })).runs === 1)
    expect((await box.pool.query('select from millrace_run_values')).rowCount).toBe(0)
  })

  test('is refused if it is no function, or goes with transactional', async () => {
    const engine = (await sandbox()).unmigrated()
    for (const options of [{ transaction: true }, { transaction: () => {}, transactional: true }])
      expect(
        pathsOf(await refused('INVALID_OPTIONS', () => engine.registerAction('a', () => {}, options))),
      ).toEqual(['transaction'])
  })
})

test("a job is kept and replaced by key in each library's transaction, and runs in one", async () => {
  const { engine } = await setUp()
  await engine.start()
  await eachLibrary(async (tenantId, { transaction }) => {
    const job = defineJob('job', (_, ctx) => ctx.tx !== undefined, { transaction })
    await engine.deploy(job, { tenantId })
    const start = (options) =>
      transaction((client) => engine.startRun(job, { tenantId }, { uniqueKey: 'k', client, ...options }))
    const first = await start({ startAt: new Date(Date.now() + 3_600_000) })
    expect((await start({})).id, tenantId).toBe(first.id)
    const second = await start({ onDuplicate: 'replace', expiresAt: new Date(Date.now() + 3_600_000) })
    expect(await engine.getResult(second), tenantId).toBe(true)
    await refused('RUN_CANCELED', engine.getResult(first))
  })
})
