import { defineFunction } from 'millrace'
import { describe, expect, test } from 'vitest'
import { freePort } from '../../src/embedded/port.js'
import {
  action,
  attempts,
  begin,
  condition,
  delay,
  ended,
  fail,
  finish,
  gate,
  hasRedisServer,
  parallel,
  record,
  runsOf,
  signal,
  startRedisServer,
  until,
  untilRun,
  workflow,
} from '../support/index.js'
import { CONTROL, connected, HOSTILE } from './command.js'

/** Makes the command take its pipes for a terminal. */
const AS_TERMINAL = {
  TERM: 'xterm',
  NODE_OPTIONS: '--import=data:text/javascript,process.stdout.isTTY=process.stderr.isTTY=true',
}

describe('runs', { timeout: 180_000 }, () => {
  test("show draws a function's calls, the fault that paused it and its restarts, and resume takes only such runs", async () => {
    const { cli, engine } = await connected()
    const release = (isBroken: boolean) =>
      engine.deploy(
        defineFunction('tally', undefined, async ({ trigger, step }) => {
          if (trigger.payload.isLast) return
          if (isBroken) throw new Error(`No such plan ${HOSTILE}`)
          for (let n = 0; n < 25; n++) await step.run(`add${n}`, () => n)
          await step.wait('go')
          return step.restart({ isLast: true })
        }),
      )
    await release(false)
    await engine.start()
    const start = async () =>
      untilRun(engine, (await engine.startRun('tally', { tenantId: 'acme' })).id, 'waiting')
    const [{ id }, byHand] = [await start(), await start()]
    await engine.pauseRun(byHand.id)
    await release(true)
    await engine.resolveWait(id, 'go')
    await untilRun(engine, id, 'paused')
    const paused = await cli.ok('runs show', id)
    expect(paused).toMatch(/^Paused by +HANDLER_FAILED: No such plan/m)
    expect(paused).toMatch(/^├─ ✓ add9 +run +completed.*\n├─ … 6 others: add --all\n├─ ✓ add16 /m)
    expect(paused).toMatch(/^└─ ✓ go +wait +completed/m)
    expect(paused).not.toMatch(CONTROL)

    await release(false)
    expect(await cli.ok('runs resume --paused-by-fault true --yes')).toContain('Resumed 1 run')
    await engine.getResult(id)
    const { restartedAs } = await engine.getRun(id)
    expect(await cli.ok('runs show --all', id)).toMatch(RegExp(`^Restarted as +${restartedAs}$.*add12`, 'ms'))
    expect(await engine.getRun(restartedAs)).toMatchObject({ restartedFrom: id, firstRunId: id })
    expect((await engine.listRuns({ status: 'paused', pausedByFault: false })).items).toMatchObject([
      { id: byHand.id },
    ])
  })

  test('show prints the chain of causes with their stacks, as text that a terminal does not obey', async () => {
    const { cli, engine } = await connected()
    engine.registerAction('sync', function syncLedger() {
      throw new Error('sync failed', { cause: Object.assign(new TypeError(HOSTILE), { code: 'ECONNRESET' }) })
    })
    const shown = await cli.ok('runs show', (await finish(engine, [action('sync')])).id)
    expect(shown).toMatch(/^Error: sync failed\n +at .*syncLedger/m)
    expect(shown).toMatch(/^Caused by TypeError \(ECONNRESET\): a.*\n +at .*syncLedger/m)
    expect(shown).not.toMatch(CONTROL)
  })

  test('show prints under each step how its streams begin, also while the run goes on', async () => {
    const { cli, engine } = await connected()
    engine.registerAction('answer', async (ctx) => {
      for (const token of ['Hello, ', HOSTILE, 'x'.repeat(500)]) await ctx.stream().write(token)
      await ctx.stream('usage').write({ tokens: 3 })
    })
    const id = await begin(engine, [action('answer'), delay('rest', '1d')])
    await untilRun(engine, id, 'waiting')
    const shown = await cli.ok('runs show', id)
    expect(shown).toMatch(
      /✓ answer .*\n│ +stream default, 3 values: Hello, a.*x…\n│ +stream usage, 1 value: {"tokens":3}\n└─ ◷ rest/,
    )
    expect(shown).not.toMatch(CONTROL)
  })

  test('show draws the tree with times and errors, and leaves out only unremarkable items', async () => {
    const { cli, engine } = await connected()
    record(engine, 'left', 'right')
    engine.registerAction('send', ({ item }) => (item === 12 ? fail('mailbox full') : undefined))
    const each = {
      type: 'foreach',
      name: 'each',
      items: 'trigger.payload.items',
      maxConcurrency: 1,
      steps: [action('send', attempts(2))],
    }
    const items = Array.from({ length: 13 }, (_, n) => n)
    const { id } = await finish(engine, [parallel('both', [action('left')], [action('right')]), each], {
      payload: { items },
    })
    const shown = await cli.ok('runs show', id)
    expect(shown).toMatch(new RegExp(`^${id}  failed\n`))
    expect(shown).toMatch(
      /├─ ✓ both +parallel +completed +\+\S+ +\S+s\n│ {2}├─ branch 0\n│ {2}│ {2}└─ ✓ left /,
    )
    expect(shown).toMatch(
      /item 9\n.*\n.*item 12\n.*✗ send .*attempt 2\n.*HANDLER_FAILED: mailbox full\n.*2 others: add --all/,
    )
    expect(await cli.ok('runs show --all', id)).toContain('item 11')
    const { steps, status } = await cli.json('runs show', id)
    expect([status, steps.length]).toEqual(['failed', 17])
    expect(await cli.fails(1, 'runs show run_none')).toContain('There is no run "run_none"')
  })

  test("users' text reaches no terminal as control characters or with a password, and JSON keeps it", async () => {
    const { cli, engine } = await connected()
    engine.registerAction(HOSTILE, (ctx) => {
      ctx.log(HOSTILE, { [HOSTILE]: HOSTILE })
      fail(`${HOSTILE} postgres://me:pass/word-that-is-longer-than-a-c@ll@db/app`)
    })
    const { id } = await finish(
      engine,
      [action(HOSTILE, { queue: HOSTILE })],
      { tenantId: HOSTILE, resourceId: HOSTILE },
      { tenantId: HOSTILE },
    )
    const results = await Promise.all(
      ['list', `show ${id}`, `watch ${id}`, `show ${id} --json`].map((words) => cli.run(`runs ${words}`)),
    )
    for (const { stdout, stderr } of results) {
      expect(stdout).toContain('a\\u001b[2J\\u009b31m')
      expect(stdout + stderr).not.toMatch(CONTROL)
      expect(stdout).not.toContain('pass/word')
    }
    expect(JSON.parse(results[3].stdout).tenantId).toBe(HOSTILE)
  })

  test('list filters and pages', async () => {
    const { cli, engine } = await connected()
    await engine.createWorkflow(workflow(undefined, { tenantId: '*', key: 'orders' }))
    await engine.emitMany(['acme', '日本', 'acme'].map((tenantId, n) => signal({ tenantId, payload: { n } })))
    const { stdout, stderr } = await cli.run('runs list --limit 2 --from 1h')
    expect(stdout).toMatch(
      /^RUN +STATUS +WORKFLOW +TENANT +AGE\nrun_\w+ +\w+ +orders +acme {4}\d.*\nrun_.* 日本 {4}\d.*\n$/,
    )
    expect((await cli.json('runs list', ...stderr.match(/--cursor \S+/)[0].split(' '))).items).toHaveLength(1)
    const narrow =
      'runs list --tenant acme --workflow orders --type order.placed --payload {"n":2} --status pending,running'
    expect((await cli.json(narrow)).items).toMatchObject([{ id: stdout.match(/run_\w+/)[0] }])
  })

  test('pause, resume, cancel and retry steer a run', async () => {
    const { cli, engine } = await connected()
    let calls = 0
    engine.registerAction('flaky', () => (++calls === 1 ? fail() : undefined))
    const id = await begin(engine, [action('flaky'), delay('long', '1d')])
    await ended(engine, id)
    expect(await cli.ok('runs retry', id)).toBe(`${id} is running.\n`)
    await untilRun(engine, id, 'waiting')
    expect(await cli.json('runs pause', id)).toMatchObject({ id, status: 'paused' })
    expect(await cli.ok('runs resume', id)).toBe(`${id} is waiting.\n`)
    await cli.ok('runs cancel', id, '--reason', 'Not needed')
    expect(await engine.getRun(id)).toMatchObject({ status: 'canceled', cancelReason: 'Not needed' })
    expect(await cli.fails(1, 'runs cancel', id)).toContain('canceled')
  })

  test('watch prints entries as they happen, and ends with the run', async () => {
    const { cli, engine } = await connected()
    const { opened, open } = gate()
    engine.registerAction('work', (ctx) => {
      ctx.log('halfway')
      return opened
    })
    const child = cli.start('runs watch --json', await begin(engine, [action('work')]))
    await until(() => child.stdout().includes('halfway'), 60_000)
    open()
    const { code, stdout } = await child.exited
    expect(code).toBe(0)
    expect(
      stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).type)
        .slice(-3),
    ).toEqual(['log', 'step_completed', 'run_completed'])
  })
})

describe('replay and prune', { timeout: 180_000 }, () => {
  test('one signal is replayed without a question', async () => {
    const { cli, engine } = await connected()
    await engine.createWorkflow(workflow(undefined, { key: 'orders' }))
    const { id } = await engine.emit(signal())
    expect(await cli.json('replay --workflow orders', id)).toMatchObject([{ isReplay: true, triggerId: id }])
    expect(await cli.fails(1, 'replay trg_none')).toContain('There is no signal "trg_none"')
  })

  test('a range shows its count and goes ahead only on a yes, with the signals that it counted', async () => {
    const { cli, engine } = await connected()
    const calls = record(engine, 'work')
    await engine.createWorkflow(workflow())
    const [first] = await engine.emitMany([signal(), signal(), signal({ type: 'other' })])
    const range = 'replay --type order.placed --from 2020-01-01 --to 2999-01-01'
    expect(await cli.fails(2, range)).toMatch(/2 signals match. Their actions will run again.*--yes/s)
    expect((await cli.pipe('n\n', range)).code).toBe(1)
    expect((await engine.listRuns()).items).toHaveLength(2)

    const asking = cli.start(range)
    await asking.told('[y/N]')
    await engine.emit(signal())
    asking.process.stdin.write('y\n')
    expect(await asking.exited).toMatchObject({ code: 0, stdout: 'Replayed 2 signals, with 2 runs.\n' })

    expect(await cli.json(`${range} --dry-run --yes`)).toEqual({ signals: 3, runs: 3 })
    await engine.start()
    expect(await runsOf(engine, first.id)).toHaveLength(3)
    for (const { id } of (await engine.listRuns()).items) await ended(engine, id)
    expect(calls).toHaveLength(5)
  })

  test('prune deletes only what is old enough', async () => {
    const { cli, engine } = await connected()
    record(engine, 'work')
    const { id } = await finish(engine, [action('work')])
    expect(await cli.json('prune --older-than 30d')).toEqual({ runs: 0, signals: 0 })
    expect(await cli.ok('prune --older-than 0s --tenant acme')).toBe('Deleted 1 run and 1 signal.\n')
    expect(await engine.getRun(id)).toBeNull()
  })
})

describe('stats and doctor', { timeout: 180_000 }, () => {
  test('stats counts runs, steps and workers', async () => {
    const { cli, engine } = await connected()
    await untilRun(engine, await begin(engine, [delay('long', '1d')]), 'waiting')
    expect(await cli.ok('stats')).toMatch(/waiting +1\n.*default +0 +0 +1\n.*wrk_\w+ +0\/5 +all/s)
    expect((await cli.json('stats --tenant other')).runs.waiting).toBe(0)
  })

  test('a terminal gets colour, unless NO_COLOR is set', async () => {
    expect(await (await connected(AS_TERMINAL)).cli.ok('stats')).toContain('\u001b[31mfailed\u001b[39m')
    expect(await (await connected({ ...AS_TERMINAL, NO_COLOR: '1' })).cli.ok('stats')).not.toMatch(CONTROL)
  })

  test('doctor finds absent workers and handlers, and passes once they are there', async () => {
    const { cli, engine, box } = await connected()
    await engine.createWorkflow(
      workflow(
        [
          action('work', { compensate: 'undo' }),
          condition('work-done'),
          action('encode', { queue: 'video' }),
        ],
        { key: 'orders' },
      ),
    )
    await engine.emit(signal())
    const idle = await cli.run('doctor')
    expect(idle).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/✗ Workers +None is up, and steps are waiting/),
    })

    record(engine, 'work', 'work-done', 'encode')
    await engine.start({ queues: ['default'] })
    const { code, stdout } = await cli.run('doctor --json')
    expect(code).toBe(1)
    expect(JSON.parse(stdout).checks.at(-1).details).toEqual([
      'action "undo", for the workflow "orders"',
      'condition "work-done", for the workflow "orders"',
      'action "encode" on the queue "video", for the workflow "orders"',
    ])

    const second = await box.engine()
    record(second, 'undo', 'encode')
    second.registerCondition('work-done', () => true)
    await second.start()
    expect(await cli.ok('doctor')).toMatch(/✓ PostgreSQL +\d+.*✓ Migrations.*✓ Workers +2 up\n✓ Handlers/s)
  })

  test.runIf(hasRedisServer)(
    'doctor finds a Redis that evicts, refuses the password or is down',
    async ({ onTestFinished }) => {
      const { cli } = await connected()
      const redis = await startRedisServer({
        args: ['--maxmemory-policy', 'allkeys-lru', '--requirepass', 'right-Secret'],
      })
      onTestFinished(redis.stop)
      for (const [url, finding] of [
        [`redis://:right-Secret@127.0.0.1:${redis.port}`, /✗ Eviction +allkeys-lru.*noeviction/],
        [`redis://:wrong-Secret@127.0.0.1:${redis.port}`, /✗ Redis .*WRONGPASS/],
        [`redis://:right-Secret@127.0.0.1:${await freePort()}`, /✗ Redis .*ECONNREFUSED/],
      ]) {
        const { code, stdout, stderr } = await cli.run('doctor --redis', url)
        expect({ code, stdout }).toEqual({ code: 1, stdout: expect.stringMatching(finding) })
        expect(stdout + stderr).not.toContain('Secret')
      }
    },
  )
})
