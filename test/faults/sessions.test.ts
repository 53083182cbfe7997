// The engine assumes nothing about a connection's role, settings, isolation level, password or number.
import pg from 'pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import {
  action,
  databaseUrl,
  eachBackend,
  finish,
  gate,
  lacks,
  ok,
  queryOnce,
  redisUrl,
  refused,
  signal,
  startPgBouncer,
  startProxy,
  uniqueName,
  until,
  workflow,
} from '../support/index.js'
import { allComplete, emitSome, own, PATIENT, quietSandbox, workerOf } from './rig.js'

function poolOf(settings = {}) {
  const pool = new pg.Pool({ connectionString: databaseUrl, ...settings })
  pool.on('error', () => {})
  onTestFinished(() => pool.end())
  return pool
}

/** Make it before the sandbox, so that it is dropped after the engines have stopped. */
async function newRole(attributes = '') {
  const role = uniqueName('role')
  await queryOnce(databaseUrl, `create role ${role} ${attributes}`)
  onTestFinished(async () => void (await queryOnce(databaseUrl, `drop owned by ${role}; drop role ${role}`)))
  return role
}

const firstRow = async (client, text: string) => (await client.query(text)).rows[0]

describe('a transactional handler that takes another role', PATIENT, () => {
  test.for(['set local role', 'set role', 'set local session authorization'])(
    'by %s can emit, and its own queries stay under that role',
    async (command) => {
      const role = await newRole()
      const engine = await (await quietSandbox()).engine()
      const work = async (ctx) => {
        await ctx.tx.query(`${command} ${role}; set local datestyle = 'SQL, DMY'`)
        let isEmitting = true
        const emitting = ctx
          .emit(signal({ type: 'booked' }))
          .then(() => engine.emit(signal({ type: 'booked' }), { client: ctx.tx }))
          .finally(() => {
            isEmitting = false
          })
        const users = new Set()
        while (isEmitting) users.add((await firstRow(ctx.tx, 'select current_user')).current_user)
        const { createdAt } = await emitting
        users.add((await firstRow(ctx.tx, 'select current_user')).current_user)
        return ok({ users: [...users], createdAt })
      }
      engine.registerAction('work', work, { transactional: true })
      const run = await finish(engine, [action('work')])
      const { items } = await engine.listTriggers({ type: 'booked' })
      expect(items).toHaveLength(2)
      expect(run.context.work).toEqual({ users: [role], createdAt: items[0].createdAt.toISOString() })
    },
  )

  test("is told what to do when it is a caller's own transaction", async () => {
    const role = await newRole()
    const box = await quietSandbox()
    const engine = await box.engine()
    await engine.emit(signal())
    const client = await box.pool.connect()
    onTestFinished(() => client.release(true))
    await client.query(`begin; set local role ${role}`)
    expect((await refused('INVALID_STATE', engine.emit(signal(), { client }))).message).toContain('SET ROLE')
  })
})

describe("a handler's session state", PATIENT, () => {
  const STATE = `select current_user, current_setting('search_path') as path, current_setting('TimeZone') as zone,
    current_setting('statement_timeout') as timeout, current_setting('enable_seqscan') as scans,
    coalesce(current_setting('app.tenant', true), '') as tenant, coalesce(current_setting('app.region', true), '') as region,
    to_regclass('pg_temp.scratch')::text as scratch, pg_backend_pid() as pid,
    (select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()) as locks`

  async function statesAround(db, role: string, isPooled: boolean) {
    const engine = await (await quietSandbox({ db, concurrency: 1 })).engine()
    const mess = `create temporary table scratch (); set role ${role}; set search_path = nowhere; set time zone 'Asia/Tokyo';
      set statement_timeout = '9s'; set enable_seqscan = off;
      select set_config('app.tenant', 'acme', false), set_config('app.region', 'moon', false); ${isPooled ? '' : 'select pg_advisory_lock(1, 2)'}`
    const register = (name, handler) => engine.registerAction(name, handler, { transactional: true })
    register('look', async (ctx) => ok(await firstRow(ctx.tx, STATE)))
    register('succeeds', async (ctx) => void (await ctx.tx.query(mess)))
    register('commits', (ctx) => ctx.tx.query(mess).then(() => ctx.tx.query('commit')))
    const look = (name) => action(name, { handler: 'look' })
    const steps = [
      look('first'),
      action('succeeds'),
      look('second'),
      action('commits', { onError: 'continue' }),
      look('third'),
    ]
    const { status, context } = await finish(engine, steps)
    expect(status).toBe('completed')
    expect([context.second, context.third]).toEqual([context.first, context.first])
    return context.first
  }

  test('does not garble its result or its signals when it is another client_encoding', async () => {
    const engine = await (await quietSandbox()).engine()
    const work = async (ctx) => {
      await ctx.tx.query("set client_encoding = 'LATIN1'")
      await ctx.emit(signal({ type: 'moved', payload: { city: 'Łódź' } }))
      return ok('Łódź')
    }
    engine.registerAction('work', work, { transactional: true })
    const { context } = await finish(engine, [action('work')])
    const { items } = await engine.listTriggers({ type: 'moved' })
    expect([context.work, items[0].payload.city]).toEqual(['Łódź', 'Łódź'])
  })

  test("reaches no later handler, and what the pool's connect listener set stays", async () => {
    const role = await newRole()
    const db = poolOf()
    db.on('connect', (client) => void client.query("set time zone 'Europe/Paris'; set app.region = 'eu'"))
    expect(await statesAround(db, role, false)).toMatchObject({
      zone: 'Europe/Paris',
      region: 'eu',
    })
  })

  test.skipIf(lacks('pgbouncer') || !redisUrl)('reaches no later handler behind PgBouncer', async () => {
    const role = await newRole()
    const bouncer = await own(startPgBouncer(databaseUrl, { poolSize: 1 }))
    await statesAround(bouncer.url, role, true)
  })
})

describe("a caller's client that is a wrapper", () => {
  async function emitThrough(wrap) {
    const box = await quietSandbox()
    const engine = await box.engine()
    await engine.emit(signal({ type: 'earlier' }))
    const client = await box.pool.connect()
    onTestFinished(() => client.release(true))
    return { engine, emit: () => engine.emit(signal(), { client: { query: wrap(client) } }) }
  }

  test.for([
    ['takes no callback', (client) => (config) => client.query(config)],
    ['is async, and hands its arguments on', (client) => async (text, values) => client.query(text, values)],
    [
      'only calls back',
      (client) => (config, done) => void client.query(config).then((result) => done(null, result), done),
    ],
  ])('works if it %s', async ([, wrap]) => {
    const { engine, emit } = await emitThrough(wrap)
    const trigger = await emit()
    expect(await engine.getTrigger(trigger.id)).toEqual(trigger)
  })

  test.for([
    ['gives only rows', (client) => async (config) => (await client.query(config)).rows],
    ['gives nothing', (client) => async (config) => void (await client.query(config))],
    ['drops the type parsers', (client) => (config) => client.query(config.text, config.values)],
    ['takes only text', (client) => async (text) => client.query(text.trim())],
  ])('is refused, with nothing stored, if it %s', async ([, wrap]) => {
    const { engine, emit } = await emitThrough(wrap)
    expect((await refused('INVALID_OPTIONS', emit)).issues).toMatchObject([{ path: 'client' }])
    expect((await engine.listTriggers({})).items).toHaveLength(1)
  })
})

test(
  'commands and emits that race all succeed when transactions are serializable by default',
  PATIENT,
  async () => {
    const engine = await (
      await quietSandbox({ db: poolOf({ options: '-c default_transaction_isolation=serializable' }) })
    ).engine()
    for (let round = 1; round <= 15; round++) {
      const calls = [1, 2, 3].flatMap((weight) => [
        engine.setTenantLimits('acme', { weight }),
        engine.pauseQueue('mail'),
        engine.emit(signal({ idempotencyKey: `key-${round}` })),
      ])
      await Promise.all(calls)
    }
    expect((await engine.listTriggers({})).items).toHaveLength(15)
  },
)

eachBackend("a change to the pool's settings", (variant) => {
  test("is followed by the worker's own connections", PATIENT, async () => {
    const [before, after] = [await own(startProxy(databaseUrl)), await own(startProxy(databaseUrl))]
    const db = poolOf({ connectionString: before.url })
    const { engine } = await workerOf(await quietSandbox({ db, ...variant }), [action('book')])
    engine.registerAction('book', () => {}, { transactional: true })
    await engine.start()
    await emitSome(engine, 1)
    await allComplete(engine, 1)
    db.options.connectionString = after.url
    before.down()
    await until(() => db.idleCount === 0)
    await emitSome(engine, 2)
    await allComplete(engine, 3)
  })
})

describe('transactional handlers that need a second connection', PATIENT, () => {
  const remembering = async (ctx) => void (await ctx.memo('rate', () => 1))

  test("go on when the role's connections are too few, also if the worker has lost its own", async () => {
    const role = await newRole("login password 'secret' connection limit 5")
    const box = await quietSandbox({ concurrency: 12 })
    const web = await box.engine()
    await box.pool.query(
      `grant usage on schema ${box.schema} to ${role}; grant all on all tables in schema ${box.schema} to ${role}`,
    )
    const login = Object.assign(new URL(databaseUrl), { username: role, password: 'secret' })
    const db = poolOf({ connectionString: login.href, max: 12, idleTimeoutMillis: 100 })
    const engine = box.unmigrated({ db })
    const full = gate()
    let begun = 0
    const book = async (ctx) => {
      begun++
      await full.opened
      await remembering(ctx)
    }
    engine.registerAction('book', book, { transactional: true })
    await web.createWorkflow(workflow([action('book')]))
    await emitSome(web, 24)
    await engine.start()
    await until(() => begun > 0)
    // With the limit lowered to the handlers' connections, the worker's own cannot come back unless one yields.
    const others = `select pg_terminate_backend(pid) from pg_stat_activity where usename = '${role}' and state <> 'idle in transaction'`
    const held = await until(async () => {
      const { n } = await firstRow(
        box.pool,
        `select count(*)::int as n from pg_stat_activity where usename = '${role}' and state = 'idle in transaction'`,
      )
      return n >= 3 && n
    })
    await box.pool.query(`alter role ${role} connection limit ${held}`)
    await box.pool.query(others)
    full.open()
    await allComplete(web, 24, 70_000)
    expect(box.lines.join()).toContain('too few connections')
  })

  test.skipIf(lacks('pgbouncer') || !redisUrl)("go on when they hold all of PgBouncer's", async () => {
    const bouncer = await own(startPgBouncer(databaseUrl, { poolSize: 3 }))
    const box = await quietSandbox({ concurrency: 6, leaseMs: 6000 })
    const web = await box.engine()
    const engine = box.unmigrated({ db: bouncer.url })
    const full = gate()
    let begun = 0
    const book = async (ctx) => {
      if (++begun === 3) full.open()
      await full.opened
      await remembering(ctx)
    }
    engine.registerAction('book', book, { transactional: true })
    await web.createWorkflow(workflow([action('book')]))
    await emitSome(web, 12)
    await engine.start()
    await allComplete(web, 12, 70_000)
  })
})
