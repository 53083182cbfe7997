import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { CHROMIUM, launch, shows, watchedPage } from './dashboard/browser.js'
import {
  databaseUrl,
  freshDatabase,
  lacks,
  projectRoot,
  queryOnce,
  redisUrl,
  spawnNode,
} from './support/index.js'
import { hasRedisServer, startRedisServer } from './support/redis-server.js'

async function run(example: string, env = { DATABASE_URL: databaseUrl, REDIS_URL: redisUrl }) {
  const { code, stdout, stderr } = await spawnNode(join(projectRoot, 'examples', example), { env }).exited
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' })
  return stdout.trimEnd().split('\n')
}

describe('the demo', { timeout: 60_000 }, () => {
  function expectStory(lines: string[]) {
    const [, first, replay] = lines.join('\n').split(/^\d\. .*$/m)
    expect(first).toMatch(/step_retrying +charge-card +attempt 1 failed: payment provider answered 503/)
    expect(first).toMatch(/step_completed +send-receipt\n.*run_completed/)
    expect(replay).toMatch(/step_skipped +charge-card/)
    expect(replay).toMatch(/step_completed +print-label.*run_completed/s)
  }

  test('runs on embedded PostgreSQL when no server is given', async () => {
    const lines = await run('demo.ts', { DATABASE_URL: '', REDIS_URL: '' })
    expect(lines[0]).toContain('embedded PostgreSQL')
    expectStory(lines)
  })

  test.runIf(hasRedisServer)('runs twice on the servers that it is given', async ({ onTestFinished }) => {
    const redis = await startRedisServer()
    onTestFinished(redis.stop)
    const env = { DATABASE_URL: await freshDatabase(), REDIS_URL: redis.url }
    expectStory(await run('demo.ts', env))
    expectStory(await run('demo.ts', env))
    expect(await queryOnce(env.DATABASE_URL, 'select id from millrace_example_workflow_runs')).toHaveLength(4)
  })
})

describe('the examples', { timeout: 60_000 }, () => {
  test('only a service that stays silent gets an incident', async () => {
    expect(await run('missed-heartbeat.ts')).toEqual([
      'Incident opened for checkout, severity high',
      'checkout: escalated',
      'search: recovered in time',
    ])
  })

  test('only an unpaid trial is reminded and downgraded', async () => {
    expect(await run('trial-expiry.ts')).toEqual([
      'Reminded acme',
      'acme is on the free plan',
      'globex is on the pro plan',
    ])
  })

  test('an invoice is chased until it is paid, voided or written off', async () => {
    const lines = await run('dunning.ts')
    const about = (tenantId: string) => lines.filter((line) => line.includes(tenantId))
    const chased = (tenantId: string) => [
      ...[1, 2, 3].map((n) => `Day ${4 * n}: sent ${tenantId} reminder ${n}`),
      `Day 16: suspended ${tenantId}`,
    ]
    expect(about('acme')).toEqual(['Day 4: sent acme reminder 1', 'The invoice of acme was paid'])
    expect(about('globex')).toEqual([
      ...chased('globex'),
      'Day 20: restored globex',
      'The invoice of globex was paid late',
    ])
    expect(about('initech')).toEqual([
      ...chased('initech'),
      'Day 21: restored initech',
      'The invoice of initech was canceled',
    ])
    expect(about('umbrella')).toEqual([...chased('umbrella'), 'The invoice of umbrella was written off'])
  })

  test.skipIf(lacks(CHROMIUM))(
    "an agent's page shows each token once, and refunds only on approval",
    async ({ onTestFinished }) => {
      const env = { DATABASE_URL: databaseUrl, REDIS_URL: redisUrl }
      const server = spawnNode(join(projectRoot, 'examples/support-agent/main.ts'), { env })
      const [browser] = await Promise.all([launch(), server.printed('Ctrl-C')])
      onTestFinished(() => browser.close())
      const [root] = server.stdout().match(/http:\S+/)
      const page = await watchedPage(browser, root)
      const replies = () => page.locator('[role=log] p').allTextContents()
      const click = (name: string) => page.getByRole('button', { name }).click()
      const untilApproval = [
        'Let me look up order 42.',
        'Order 42 is a lamp for $49, and it arrived broken. I will ask for approval to refund it.',
      ]
      async function ask(question: string) {
        await page.getByLabel('Question').fill(question)
        await Promise.all([page.waitForEvent('load'), click('Ask')])
      }
      async function lastReply() {
        await shows(page.getByRole('status'), 'The run is completed.')
        return (await replies()).at(-1)
      }

      await page.goto(root)
      await ask('Order 42 arrived broken.')
      await page.getByRole('group', { name: 'Refund order 42?' }).waitFor()
      expect(await replies()).toEqual(untilApproval)
      await page.reload()
      await page.getByRole('group', { name: 'Refund order 42?' }).waitFor()
      expect(await replies()).toEqual(untilApproval)
      expect(server.stdout()).not.toContain('Refunded')
      await click('Approve')
      expect(await lastReply()).toBe('The refund is on its way. Is there anything else?')

      await ask('And order 42 once more?')
      await click('Decline')
      expect(await lastReply()).toBe('The refund was not approved. Is there anything else?')

      await ask('Where is order 7?')
      expect(await lastReply()).toBe('I could not do that. Failed: There is no order 7.')

      const { code, stdout, stderr } = await server.kill('SIGTERM')
      expect(code).toBe(0)
      expect(stdout.match(/Refunded.*/g)).toEqual(['Refunded order 42'])
      expect(JSON.parse(stderr)).toMatchObject({ stepName: 'findOrder', code: 'HANDLER_FAILED' })
    },
  )

  test('one workflow starts another', async () => {
    expect((await run('chained-workflows.ts')).sort()).toEqual([
      'Created design-workspace',
      'Onboarding completed',
      'Provisioning completed',
      'Sent the welcome for design-workspace',
    ])
  })

  test('an alert goes out once on each channel', async () => {
    const lines = await run('multi-channel-alert.ts')
    expect(lines.pop()).toBe('Delivered by chat, email, sms')
    expect(lines.sort()).toEqual([
      'chat: Disk 95% full (attempt 1)',
      'email: Disk 95% full (attempt 1)',
      'sms: Disk 95% full (attempt 2)',
    ])
  })

  test('the clean-up is due each night and deletes what has expired', async () => {
    const lines = await run('nightly-cleanup.ts')
    expect(lines.filter((line) => line.endsWith('03:30:00 in Berlin'))).toHaveLength(3)
    expect(lines[3]).toMatch(/^Deleted 3 expired logins for the tick at \d{4}-/)
  })

  test('a timeline tells why a run failed', async () => {
    expect((await run('print-timeline.ts')).join('\n')).toMatch(
      /run_created.*rendered {"pages":2}.*attempt 1 failed: mail server timed out.*mailbox does not exist.*run_failed/s,
    )
  })

  test('failed runs are retried without a second charge', async () => {
    expect((await run('retry-failed-runs.ts')).sort()).toEqual([
      'Booked in_1',
      'Booked in_2',
      'Charged in_1',
      'Charged in_2',
      'Failed runs left: 0',
      'in_1 failed at book: the ledger is down',
      'in_2 failed at book: the ledger is down',
    ])
  })

  test('old signals are replayed against a new workflow, and nobody is emailed', async () => {
    expect(await run('replay-signals.ts')).toEqual([
      'Dry run: order_3 qualifies',
      'Dry run: order_2 does not qualify',
      'Dry run: order_1 qualifies',
      'Awarded points for order_3',
      'Awarded points for order_1',
    ])
  })

  test('an order that cannot ship is undone, and its retry makes a new charge', async () => {
    expect(await run('order-rollback.ts')).toEqual([
      'Reserved lamp',
      'Charged 4900 cents as ch_1',
      'Refunded ch_1',
      'Released lamp',
      'Unlocked the basket',
      'The order failed: the carrier is down',
      'Reserved lamp',
      'Charged 4900 cents as ch_2',
      'Shipped lamp',
      'Unlocked the basket',
      'The order completed',
    ])
  })

  test('an emailed link approves once, and not after the timeout', async () => {
    expect(await run('emailed-approval.ts')).toEqual([
      'Paid for the train ticket',
      'Two clicks: Thank you. This link has expired',
      'Escalated the grand piano',
      'A late click: This link has expired',
    ])
  })

  test('an import saves every batch but the bad one', async () => {
    expect(await run('fan-out-import.ts')).toEqual([
      'Batch 7 failed: "nobody" is not an address',
      'Imported 900 contacts',
    ])
  })

  test('a pipeline publishes once its outside job is done', async () => {
    expect(await run('polling-pipeline.ts')).toEqual(['Published job-intro with intro.jpg after 3 polls'])
  })

  test('a draft goes round until it is approved', async () => {
    expect(await run('review-loop.ts')).toEqual([
      'Wrote revision 1: first draft',
      'Wrote revision 2: shorter',
      'Wrote revision 3: fewer puns',
      'Published revision 3',
      "Ended in { state: 'published' }",
    ])
  })

  test('each tenant keeps to its API quota, and a small one does not wait for a large one', async () => {
    expect(await run('tenant-quotas.ts')).toEqual([
      expect.stringMatching(/^acme: 15 calls, at most [1-5] in any second$/),
      expect.stringMatching(/^globex: 2 calls/),
      'globex finished first',
    ])
  })

  test('a webhook starts a run, which a client follows and approves', async () => {
    expect(await run('http-api.ts')).toEqual([
      'The webhook was answered with 202',
      "Waiting: Refund in_7 { amount: 120, card: '[redacted]' }",
      'Refunded in_7',
      'The run is completed',
    ])
  })

  test('workers serve a web process, and all exit cleanly', async () => {
    const lines = await run('web-and-workers/main.ts')
    expect(lines.filter((line) => /^Export completed: .*\.csv/.test(line))).toHaveLength(3)
    expect(lines.filter((line) => line.endsWith('exited with code 0'))).toHaveLength(3)
  })
})
