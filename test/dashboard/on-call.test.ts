// What an engineer on call relies on. All of it goes through a TLS proxy, under a base path. The tests share one
// scene, and each keeps to tenants of its own.
import { NonRetryableError } from 'millrace'
import type { Browser, Page } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { action, attempts, condition, ended, lacks, until, untilRun } from '../support/index.js'
import {
  BROWSER,
  browsers,
  button,
  hasRows,
  heading,
  launch,
  region,
  rows,
  seriousFaults,
  shows,
  watchedPage,
} from './browser.js'
import { BASE_PATH, startScene } from './scene.js'
import { startTlsProxy } from './tls-proxy.js'

const APPROVAL = { type: 'wait', name: 'approval' }
const main = (page: Page) => page.getByRole('main')
const dialog = (page: Page) => page.getByRole('dialog')
const link = (page: Page, name: string) => page.getByRole('link', { name, exact: true })
const range = (length: number) => Array.from({ length }, (_, n) => n)

const suite = describe.skipIf(lacks(BROWSER) || lacks('openssl'))

suite.each(browsers())('the dashboard, on call, in %s', { timeout: 120_000 }, (browserName) => {
  /** A test that is not repeated in the second browser. */
  const once = (name: string, run: () => Promise<void>) => browserName === BROWSER && test(name, run)
  let browser: Browser
  let scene: Awaited<ReturnType<typeof startScene>>
  let proxy: Awaited<ReturnType<typeof startTlsProxy>>
  let engine: typeof scene.engine
  let root: string
  /** The tenants whose `sync` no longer fails. */
  const mended = new Set<string>()

  const save = (tenantId: string, key: string, steps: object[], fields = {}) =>
    engine.upsertWorkflow({ tenantId, key, name: key, steps, ...fields })
  const start = (key: string, tenantId: string, payload = {}) => engine.startRun(key, { tenantId, payload })
  /** Runs `sync` once for each message, which it fails with unless that is empty. */
  const sync = (tenantId: string, faults: string[]) =>
    Promise.all(faults.map(async (fault) => ended(engine, (await start('sync', tenantId, { fault })).id)))
  const countOf = async (filter: object) => (await engine.listRuns({ ...filter, limit: 1000 })).items.length

  beforeAll(async () => {
    scene = await startScene()
    engine = scene.engine
    engine.registerAction('sync', ({ tenantId, trigger: { payload } }) => {
      if (payload.fault && !mended.has(tenantId)) throw new NonRetryableError(payload.fault)
    })
    await save('*', 'sync', [action('sync')], { triggerType: 'sync.due' })
    proxy = await startTlsProxy(scene.origin)
    root = `${proxy.url}${BASE_PATH}/`
    browser = await launch(browserName)
  }, 120_000)
  afterAll(() => Promise.all([browser?.close(), proxy?.stop(), scene?.stop()]))

  const signInAs = (page: Page, user: string) =>
    page.context().addCookies([{ name: 'user', value: user, url: root }])
  async function open(address: string, user: string | null = 'admin') {
    const page = await watchedPage(browser, root, { ignoreHTTPSErrors: true })
    if (user) await signInAs(page, user)
    await page.goto(`${root}#${address}`)
    return page
  }
  async function search(page: Page, text: string) {
    await page.getByRole('searchbox', { name: 'Search' }).fill(text)
    await page.keyboard.press('Enter')
  }

  test('a cause opens exactly its runs, and a retry of them leaves another cause at the same step', async () => {
    await sync(
      'ledger',
      range(6).map((n) => `Ledger timed out on invoice inv_${n}00`),
    )
    await sync('ledger', ['Account is closed', 'Account is closed'])
    const page = await open('/?tenantId=ledger')
    const cause = rows(page).filter({ hasText: 'Ledger timed out' })
    await shows(cause, /\t6\t/)
    await cause.getByRole('link').first().click()
    await shows(main(page), 'Only runs that are failed with this cause', '6 runs')
    await hasRows(page, 6)

    mended.add('ledger')
    await button(page, 'Retry failed…').click()
    await shows(dialog(page), '1 cause', /6×\s+Ledger timed out/)
    await button(page, 'Retry 6 runs').click()
    await shows(page.getByRole('status'), 'Retried 6 runs')
    expect(await countOf({ tenantId: 'ledger', status: 'failed' })).toBe(2)
    await page.goBack()
    await shows(cause, /0\s+of 6 failures/)
  })

  once("the search takes an error's text, and a command takes only the selected rows", async () => {
    const [first] = await sync('picky', [
      'Quota is used up',
      'Quota is used up',
      'Quota is used up',
      'ECONNRESET',
    ])
    const page = await open('/runs?tenantId=picky')
    await search(page, 'ECONNRESET')
    await hasRows(page, 1)
    await search(page, 'is used up')
    await hasRows(page, 3)
    expect(await page.getByLabel('Error contains').inputValue()).toBe('is used up')

    await page.getByLabel('Select all on this page').check()
    await page.getByLabel(`Select ${first.id}`).uncheck()
    await shows(main(page), '2 selected')
    mended.add('picky')
    await button(page, 'Retry selected…').click()
    await button(page, 'Retry 2 runs').click()
    await hasRows(page, 1)
    expect((await engine.getRun(first.id)).status).toBe('failed')
    expect(await countOf({ tenantId: 'picky', status: 'failed' })).toBe(2)
  })

  test.each(
    [
      ['few', 2, '2'],
      ['many', 1001, '1,001'],
    ].slice(0, browserName === BROWSER ? 2 : 1),
  )(
    'a bulk retry of %s runs leaves older ones that fail after the count',
    async (tenantId, count, numeral) => {
      const steps = [
        { ...APPROVAL, when: 'trigger.payload.waits' },
        condition('check', { expression: '1 / 0 > 0' }),
      ]
      await save(tenantId, 'late', steps, { triggerType: 'late' })
      const older = await Promise.all(range(3).map(() => start('late', tenantId, { waits: true })))
      await engine.emitMany(
        range(count).map(() => ({ tenantId, source: 'test', type: 'late', payload: { waits: false } })),
      )
      await until(async () => (await engine.getStats({ tenantId })).runs.failed === count)
      const page = await open(`/runs?tenantId=${tenantId}`)
      await button(page, 'Retry failed…').click()
      await shows(dialog(page), `Retry ${numeral} runs?`)
      for (const { id } of older) await engine.resolveWait(id, 'approval').then(() => ended(engine, id))
      await button(page, `Retry ${numeral} runs`).click()
      await shows(page.getByRole('status'), `Retried ${numeral} runs`)
      for (const { id } of older)
        expect((await engine.getRunTimeline(id)).map(({ type }) => type)).not.toContain('run_retried')
    },
  )

  once('a bulk cancel of many runs asks again when more have come to match', async () => {
    await save('crowd', 'crowd', [APPROVAL], { triggerType: 'crowd' })
    const { id } = await engine.pauseRun((await start('crowd', 'crowd')).id)
    await engine.emitMany(range(1001).map(() => ({ tenantId: 'crowd', source: 'test', type: 'crowd' })))
    await until(async () => (await engine.getStats({ tenantId: 'crowd' })).runs.waiting === 1001)
    const page = await open('/runs?tenantId=crowd&status=waiting')
    await button(page, 'Cancel unfinished…').click()
    await shows(dialog(page), 'Cancel 1,001 runs?')
    await engine.resumeRun(id)
    await untilRun(engine, id, 'waiting')
    await button(page, 'Cancel 1,001 runs').click()
    await shows(dialog(page), 'Confirm again', 'Cancel 1,002 runs?')
    expect(await countOf({ tenantId: 'crowd', status: 'canceled' })).toBe(0)
  })

  once('two statuses are two causes, each with its tenants, and a tenant opens its share', async () => {
    await sync('north', Array(3).fill('The bank answered 401'))
    await sync('south', Array(2).fill('The bank answered 401'))
    await sync('east', ['The bank answered 503'])
    const page = await open('/')
    await shows(rows(page).filter({ hasText: 'answered 401' }), 'north 3', 'south 2', /\s5\s/)
    await shows(rows(page).filter({ hasText: 'answered 503' }), 'east 1')
    expect(await seriousFaults(page)).toEqual([])
    await link(page, 'south 2').click()
    await hasRows(page, 2)
  })

  once('the overview names a small tenant that fails, among busy ones, and sorts by failures', async () => {
    await Promise.all([
      ...range(11).map((n) => sync(`busy-${n}`, ['', '', ''])),
      sync('tiny', ['No such mailbox']),
    ])
    const page = await open('/')
    const tenants = page.getByRole('table', { name: 'Tenants' })
    await shows(tenants, /tiny\t0\t1\t100%.*busy-0/s)
    await tenants.getByRole('button', { name: 'Completed' }).click()
    await shows(tenants, /busy-0.*tiny/s)
    await link(page, 'tiny').click()
    await shows(region(page, 'Failures'), /1\s*run failed/)
  })

  once('any two versions are compared by step, with old and new values', async () => {
    const version = (maxAttempts: number, more = []) =>
      save('versions', 'billing', [action('pass'), action('sync', attempts(maxAttempts)), ...more])
    await version(3)
    await version(5)
    const { id } = await version(8, [APPROVAL])
    const page = await open(`/workflows/${id}`)
    await shows(region(page, 'Versions'), 'sync: retryPolicy.maxAttempts 3 → 5')
    await shows(region(page, 'Changes'), /sync retryPolicy.maxAttempts\t5\t8/, /approval\s+no such step/)
    await page.getByLabel('Compare with').selectOption('1')
    await shows(region(page, 'Changes'), /Version 1\tVersion 3/, /maxAttempts\t3\t8/)
    expect(await seriousFaults(page)).toEqual([])
  })

  test('a signal says why each workflow started no run, the list marks it, and a replay of a held one is asked about', async () => {
    const listener = (key: string, fields: object) =>
      save('quiet', key, [action('pass')], { triggerType: 'edited', ...fields })
    await listener('reindex', { debounce: { windowMs: '1h' } })
    await listener('audit', { environmentFilter: 'production' })
    await listener('notify', { filter: 'trigger.payload.isUrgent' })
    const emit = (isUrgent: boolean) =>
      engine.emit({
        tenantId: 'quiet',
        source: 'test',
        type: 'edited',
        environment: 'staging',
        payload: { isUrgent },
      })
    await emit(true)
    const [replaced, held] = [await emit(false), await emit(false)]
    await until(async () =>
      (await engine.explainTrigger(replaced.id)).some(({ outcome }) => outcome === 'debounced'),
    )
    const page = await open('/signals?tenantId=quiet')
    await hasRows(page, 3)
    expect(await rows(page).filter({ hasText: 'no run' }).count()).toBe(2)
    await page.getByLabel('Started a run').selectOption('No')
    await hasRows(page, 2)
    await rows(page).last().getByRole('link').click()
    const outcomes = region(page, 'What each workflow did')
    await shows(
      outcomes,
      /audit\s+Other environment.*"production".*"staging"/s,
      /notify\s+Filtered out/,
      /reindex\s+Debounced/,
    )
    await link(page, 'Open that signal').click()
    await shows(outcomes, /reindex\s+Still held/)
    expect(await seriousFaults(page)).toEqual([])

    await button(page, 'Replay').click()
    await button(page, 'Start replay').click()
    await shows(dialog(page), 'reindex still holds this signal', 'twice', 'Start replay anyway')
    expect(await engine.getRunsByTrigger(held.id)).toEqual([])
  })

  once('a dry run is labelled, says why it skipped each step, and is not counted when it fails', async () => {
    const steps = [
      action('pass'),
      APPROVAL,
      action('sync', { when: 'false' }),
      condition('check', { expression: '1 / 0 > 0' }),
    ]
    await save('rehearsal', 'rehearse', steps)
    const page = await open(`/runs/${(await start('rehearse', 'rehearsal')).id}`)
    await button(page, 'Replay').click()
    await page.getByLabel('Dry run').check()
    await button(page, 'Start replay').click()
    await shows(heading(page), /Failed\s+dry run/)
    await shows(main(page), 'This is a dry run')
    const reasons = {
      pass: 'a dry run skips every action',
      approval: 'told to skip delays or waits',
      sync: '“when” was false',
    }
    for (const [name, reason] of Object.entries(reasons)) {
      await page.getByRole('treeitem', { name: `Skipped ${name}` }).click()
      await shows(region(page, 'Step'), reason)
    }
    await link(page, 'rehearsal').click()
    await shows(rows(page).first(), 'dry run')
    await link(page, 'Overview').click()
    await shows(main(page), 'No run failed in this time', /0\s*runs failed/)
  })

  test("a version's runs are counted, tried with a rename, and upgraded only as far as the dialog showed", async () => {
    const version = (wait: string, handler: string) =>
      save('mending', 'mail', [
        { type: 'wait', name: wait, when: '!trigger.payload.fails' },
        action('send', { handler }),
      ])
    await version('approval', 'sync')
    const waiting = await Promise.all(range(2).map(() => start('mail', 'mending', { fails: false })))
    const failed = await ended(engine, (await start('mail', 'mending', { fails: true, fault: 'Typo' })).id)
    const { id } = await version('review', 'pass')
    const page = await open(`/workflows/${id}`)
    await rows(page).filter({ hasText: 'Version 1' }).getByRole('link', { name: '2', exact: true }).click()
    await shows(main(page), '2 runs')
    await page.goBack()
    await button(page, 'Upgrade the runs of version 1').click()
    await shows(dialog(page), '1 run would move', /2 runs would be left as they are.*approval/)
    expect(await seriousFaults(page)).toEqual([])
    await page.getByLabel('The step approval').selectOption('review')
    await shows(dialog(page), '3 runs would move')
    expect(await countOf({ definitionId: id, definitionVersion: 1 })).toBe(3)

    await version('review', 'sync')
    await engine.cancelRun(waiting[0].id)
    await button(page, 'Upgrade 3 runs').click()
    await shows(page.getByRole('status'), 'Upgraded 2 runs to version 2, of the 3')
    expect(await engine.getRun(failed.id)).toMatchObject({ status: 'failed', definitionVersion: 2 })
    await page.goto(`${root}#/runs/${waiting[1].id}`)
    await shows(main(page), 'review waits for an answer', 'upgraded from version 1 to 2')
  })

  once('one failed run, or many, can be retried on the latest version', async () => {
    await save('typo', 'bill', [action('send', { handler: 'sync' })])
    const runs = await Promise.all(
      range(3).map(async () => ended(engine, (await start('bill', 'typo', { fault: 'Typo' })).id)),
    )
    await save('typo', 'bill', [action('send', { handler: 'pass' })])
    const page = await open(`/runs/${runs[0].id}`)
    await button(page, 'Retry').click()
    await page.getByLabel('from version 1 to the latest, which is 2').check()
    await button(page, 'Retry run').click()
    await shows(heading(page), 'Completed')
    await page.goto(`${root}#/runs/${runs[1].id}`)
    await link(page, 'All runs with this cause').click()
    await button(page, 'Retry failed…').click()
    await page.getByLabel('Upgrade each').check()
    await button(page, 'Retry 2 runs').click()
    await until(
      async () => (await countOf({ tenantId: 'typo', status: 'completed', definitionVersion: 2 })) === 3,
    )
  })

  once(
    'a job is found by its unique key, and says when it expires and whose limit it waits under',
    async () => {
      await save('*', 'code', [APPROVAL], { concurrency: { limit: 1, scope: 'global' } })
      await start('code', 'first')
      const { id } = await engine.startRun(
        'code',
        { tenantId: 'second' },
        { uniqueKey: 'otp:u_7', expiresAt: new Date(Date.now() + 7_200_000) },
      )
      const stale = await engine.startRun(
        'code',
        { tenantId: 'second' },
        { expiresAt: new Date(Date.now() + 50) },
      )
      const page = await open(`/runs/${stale.id}`)
      await shows(main(page), 'It expired at')
      await search(page, 'otp:u_7')
      await hasRows(page, 1)
      await rows(page).filter({ hasText: 'otp:u_7' }).getByRole('link').click()
      await shows(main(page), id, 'counts the runs of all tenants. It expires in 2h.')
      await link(page, 'Version 1').click()
      await shows(main(page), /Concurrency\s+1, over all tenants/)
    },
  )

  test("nothing of a tenant's is shown once the cookie is another's, on Back or on the open page", async () => {
    const { id, triggerId } = await start('refund', 'acme', { secret: 'only-for-acme' })
    const page = await open(`/signals/${triggerId}`, 'acme')
    await shows(main(page), 'only-for-acme')
    await link(page, 'Workflows').first().click()
    await shows(main(page), 'Starts on')
    await signInAs(page, 'globex')
    await page.evaluate(() => {
      const look = () =>
        Object.assign(window, document.body.textContent.includes('only-for-acme') && { leaked: true })
      new MutationObserver(look).observe(document.body, { childList: true, subtree: true })
    })
    await page.goBack()
    await shows(page.locator('body'), 'globex', 'Nothing has this id')
    expect(await page.evaluate('window.leaked')).toBeUndefined()

    await signInAs(page, 'acme')
    await page.goto(`${root}#/runs/${id}`)
    await shows(main(page), 'only-for-acme')
    await signInAs(page, 'globex')
    await shows(main(page), 'Nothing has this id')
  })

  once("a step deep inside a foreach shows its item's number and value, and is found by them", async () => {
    const check = condition('save', { expression: '100 / item.size > 0' })
    const route = {
      type: 'switch',
      name: 'route',
      cases: [{ when: 'item.size >= 0', steps: [APPROVAL, check] }],
    }
    await save('items', 'files', [
      { type: 'foreach', name: 'files', items: 'trigger.payload.files', steps: [route] },
    ])
    const files = [
      { file: 'a.csv', size: 1 },
      { file: 'b.csv', size: 0 },
      { file: 'c.csv', size: 1 },
    ]
    const page = await open(`/runs/${(await start('files', 'items', { files })).id}`)
    await page.getByLabel('Find a step').fill('b.csv')
    await expect.poll(() => page.getByRole('treeitem').count()).toBe(2)
    await page.getByRole('treeitem', { name: /approval item 1 · .*b\.csv/ }).click()
    await region(page, 'Step').getByRole('button', { name: 'Answer' }).click()
    await shows(dialog(page), 'Answer approval (item 1)', '"file": "b.csv"')
    await dialog(page).getByRole('textbox').fill('{}')
    await button(page, 'Send answer').click()
    await shows(main(page), 'save (item 1) failed')
    await page.getByRole('treeitem', { name: 'save item 1' }).click()
    await shows(region(page, 'Step'), /^save/, 'files, item 1', '"file": "b.csv"')
  })

  test('an answer that is being typed outlasts other waits, a reload and a colleague, who is quoted', async () => {
    const others = range(4).map((n) => ({ type: 'wait', name: `other${n}` }))
    const later = [
      { type: 'wait', name: 'gate', signal: 'go' },
      { type: 'parallel', name: 'more', branches: others.map((each) => [each]) },
    ]
    await save('typing', 'review', [{ type: 'parallel', name: 'all', branches: [later, [APPROVAL]] }])
    const { id } = await start('review', 'typing')
    const page = await open(`/runs/${id}`)
    const answer = dialog(page).getByRole('textbox')
    await button(page, 'Answer').first().click()
    await answer.pressSequentially('{"note": "half a thou')
    await page.reload()
    await button(page, 'Answer').first().click()
    await engine.emit({ tenantId: 'typing', source: 'test', type: 'go' })
    await shows(main(page), '4 other steps wait too')
    await engine.resolveWait(id, 'approval', { by: 'a colleague' })
    await shows(dialog(page), 'Answer approval', 'This wait was answered', '{"by":"a colleague"}')
    expect(await answer.inputValue()).toBe('{"note": "half a thou')
    expect(await button(page, 'Send answer').isDisabled()).toBe(true)
    await shows(region(page, 'History and logs'), /approval was answered\s+{"by":"a colleague"}/)
  })

  once('an empty answer is asked about, and a paused run shows the answer that it holds', async () => {
    const { id } = await engine.pauseRun((await start('refund', 'paused')).id)
    const page = await open(`/runs/${id}`)
    await button(page, 'Answer').first().click()
    await button(page, 'Send answer').dblclick()
    await shows(dialog(page), 'The answer is empty', 'Send answer anyway')
    await dialog(page).getByRole('textbox').fill('{"ok": 1}')
    await button(page, 'Send answer').click()
    await shows(main(page), 'approval holds an answer, which it takes when the run is resumed: {"ok":1}')
    expect(await button(page, 'Answer').count()).toBe(0)
  })

  once('a search says what it searched, and an unquoted value matches a number or text', async () => {
    for (const id of ['55502', 55502, 55503]) await start('refund', 'finder', { order: { id } })
    const page = await open('/runs?tenantId=finder')
    await search(page, '55502')
    await shows(
      main(page),
      'Resource ids were searched for “55502”',
      'Payloads were not searched',
      'order.id=55502',
    )
    await search(page, 'order.id=55502')
    await hasRows(page, 2)
    await search(page, 'order.id="55502"')
    await hasRows(page, 1)
  })

  once(
    'workflows are found by name and key, and a page says which version it shows, or that it was deleted',
    async () => {
      const fields = {
        name: 'Yearly audit',
        triggerType: 'audit',
        environmentFilter: 'production',
        resourceTypeFilter: 'firm',
      }
      await save('finance', 'books-check', [action('pass')], { ...fields, cronExpression: '0 3 1 6 *' })
      const { id } = await save('finance', 'books-check', [action('pass')], {
        ...fields,
        cronExpression: '0 3 1 7 *',
      })
      const page = await open('/workflows?search=yearly')
      await hasRows(page, 1)
      await shows(rows(page), 'only production, firm')
      await page.getByLabel('Name or key').fill('nothing-like-it')
      await page.keyboard.press('Enter')
      await shows(main(page), 'No workflow matches')
      await page.goto(`${root}#/workflows?search=books-ch`)
      await link(page, 'Yearly audit').click()
      await shows(main(page), /Only in environment\s+production/, /Only for resource type\s+firm/)
      await shows(region(page, 'Next ticks'), `${new Date().getFullYear() + 2}`)

      await link(page, 'Version 1').click()
      await shows(main(page), 'This is an earlier version')
      expect(await region(page, 'Next ticks').count()).toBe(0)
      await page.goto(`${root}#/workflows/${id}?version=99`)
      await shows(main(page), 'There is no version 99. This is the newest, version 2', 'Next ticks')
      await engine.deleteWorkflow(id)
      await shows(main(page), 'This workflow was deleted')
      expect(await region(page, 'Next ticks').or(page.getByRole('switch')).count()).toBe(0)
    },
  )

  once(
    'a wait of two days says so, and a child that was retried shows its new status at its calling step',
    async () => {
      const call = { type: 'workflow', name: 'call', workflow: 'sync', input: { fault: 'Down' } }
      await save('family', 'parent', [{ ...APPROVAL, timeoutMs: '2d' }, call], { finally: [action('pass')] })
      const { id } = await start('parent', 'family')
      const page = await open(`/runs/${id}`)
      await shows(main(page), 'It times out in 2d.')
      await engine.resolveWait(id, 'approval')
      await shows(region(page, 'Child runs'), 'Failed')
      await region(page, 'Child runs').getByRole('link').click()
      await link(page, 'Parent run').waitFor()
      mended.add('family')
      await button(page, 'Retry').click()
      await button(page, 'Retry run').click()
      await shows(heading(page), 'Completed')
      await link(page, 'Parent run').click()
      await shows(region(page, 'Child runs'), 'Completed')
      await shows(main(page), 'has been retried since, and is now completed')

      await engine.retryRun(id)
      await shows(heading(page), 'Completed')
      await shows(region(page, 'Step'), /^call/)
    },
  )

  test("a cut network is told in an operator's words, and a double click starts one replay", async () => {
    const [{ triggerId }] = await sync('twice', [''])
    const page = await open(`/signals/${triggerId}`)
    await button(page, 'Replay').click()
    proxy.faults.cuts = ({ method }) => method === 'POST'
    onTestFinished(() => void Object.assign(proxy.faults, { cuts: () => false }))
    await button(page, 'Start replay').click()
    await shows(dialog(page), 'The server did not answer. Check your connection', 'may still have been made')

    let replays = 0
    proxy.faults.cuts = ({ method }) => method === 'POST' && ++replays < 0
    await button(page, 'Start replay').evaluate((each: HTMLElement) => [each.click(), each.click()])
    await shows(page.getByRole('status'), 'Started 1 new run')
    await button(page, 'Replay').click()
    await button(page, 'Start replay').dblclick()
    await hasRows(page, 3)
    expect(replays).toBe(2)
  })

  once(
    'an expired cookie asks to sign in to the application, and the page comes back after that',
    async () => {
      const page = await open('/workflows')
      await shows(main(page), 'Starts on')
      await signInAs(page, 'expired')
      await link(page, 'Signals').click()
      await shows(main(page), 'Your session has ended', 'Sign in to the application again')
      expect(await page.getByLabel('Token').count()).toBe(0)
      await signInAs(page, 'admin')
      await button(page, 'Try again').click()
      await shows(heading(page), 'Signals')
    },
  )

  test('a new tab is signed in with the token of an open one, and signing out ends both', async () => {
    const page = await open('token=admin', null)
    await shows(heading(page), 'Overview')
    const opening = page.context().waitForEvent('page')
    await link(page, 'Workflows').click({ modifiers: ['ControlOrMeta'] })
    const tab = await opening
    await tab.bringToFront()
    await shows(heading(tab), 'Workflows')
    await button(tab, 'Sign out').click()
    await tab.getByLabel('Token').waitFor()
    await page.getByLabel('Token').waitFor()
  })

  test('a list keeps its page through a reload and its scroll through Back, and a run its step search', async () => {
    await Promise.all(
      range(160).map((n) =>
        engine.startRun('import', { tenantId: 'long', resourceId: `r${n}`, payload: { rows: [1, 2] } }),
      ),
    )
    const page = await open('/runs?tenantId=long')
    const firstRows: string[] = []
    const firstRow = () => rows(page).first().locator('code').innerText()
    for (const _ of range(3)) {
      firstRows.push(await firstRow())
      await button(page, 'Older').click()
      await expect.poll(firstRow).not.toBe(firstRows.at(-1))
    }
    await page.reload()
    await hasRows(page, 10)
    await button(page, 'Newer').click()
    await expect.poll(firstRow).toBe(firstRows[2])

    const scrolled = () => page.evaluate('Math.round(scrollY)')
    await rows(page)
      .nth(30)
      .evaluate((row) => row.scrollIntoView({ block: 'center' }))
    const left = await page.evaluate('new Promise(requestAnimationFrame).then(() => Math.round(scrollY))')
    expect(left).toBeGreaterThan(500)
    await rows(page).nth(30).getByRole('link').click()
    await page.getByLabel('Find a step').pressSequentially('item 1')
    await page.goBack()
    await hasRows(page, 50)
    await expect.poll(scrolled).toBe(left)
    await page.goForward()
    expect(await page.getByLabel('Find a step').inputValue()).toBe('item 1')
    await expect.poll(() => page.getByRole('treeitem').count()).toBe(1)
  })

  once('the count of a payload search follows its rows when a run is retried elsewhere', async () => {
    const [{ id }] = await sync('counted', ['Gone'])
    const page = await open('/runs?tenantId=counted&status=failed&payload=fault%3DGone')
    await shows(main(page), '1 run')
    mended.add('counted')
    await engine.retryRun(id)
    await page.evaluate("document.dispatchEvent(new Event('visibilitychange', { bubbles: true }))")
    await shows(main(page), 'No run matches')
    expect(await main(page).innerText()).toContain('0 runs')
  })
})
