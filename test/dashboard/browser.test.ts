import type { Browser } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { lacks } from '../support/index.js'
import {
  button,
  CHROMIUM,
  hasRows,
  heading,
  launch,
  region,
  rows,
  seriousFaults,
  shows,
  watchedPage,
} from './browser.js'
import { BASE_PATH, MARKUP, startScene } from './scene.js'

describe.skipIf(lacks(CHROMIUM))('the dashboard in a browser', { timeout: 120_000 }, () => {
  let browser: Browser
  let scene: Awaited<ReturnType<typeof startScene>>
  let root: string

  beforeAll(async () => {
    scene = await startScene()
    browser = await launch()
    root = `${scene.origin}${BASE_PATH}/`
  }, 120_000)
  afterAll(() => Promise.all([browser?.close(), scene?.stop()]))

  /** Signed in by the application's own cookie. */
  async function open(address: string, user = 'admin') {
    const page = await watchedPage(browser, root)
    await page.context().addCookies([{ name: 'user', value: user, url: root }])
    await page.goto(`${root}#${address}`)
    return page
  }
  const statusOf = async (id: string) => (await scene.engine.getRun(id)).status

  test('signs in, finds a run by its payload, watches it fail, reads why, and retries it', async () => {
    await scene.order('acme', 122)
    const run = await scene.order('acme', 123, { isHeld: true, fault: 'The card was declined' })
    const page = await watchedPage(browser, scene.origin)
    await page.goto(scene.origin)
    await page.getByLabel('Token').fill('wrong €')
    await page.keyboard.press('Enter')
    await shows(page.getByRole('alert'), 'did not accept')
    await page.getByLabel('Token').fill('admin')
    await page.keyboard.press('Enter')

    await page.getByRole('link', { name: 'Runs', exact: true }).click()
    await hasRows(page, 2)
    await page.getByLabel('Payload').fill('order.id=123')
    await page.keyboard.press('Enter')
    await hasRows(page, 1)
    await page.reload()
    await hasRows(page, 1)
    expect(await page.getByLabel('Payload').inputValue()).toBe('order.id=123')
    await rows(page).getByRole('link').click()

    const node = (name: string) => region(page, 'Graph').getByRole('button', { name })
    await node('Running reserve').waitFor()
    run.open()
    await node('Completed reserve').waitFor()
    await node('Failed charge').waitFor()
    await shows(heading(page), 'Failed')
    await shows(region(page, 'Step'), 'The card was declined', 'Attempt 2', '"id": 123', 'Charging the card')
    await shows(node('reserve'), 'undone')

    run.mend()
    await button(page, 'Retry').click()
    await button(page, 'Retry run').click()
    await shows(heading(page), 'Completed')
    expect(await node('reserve').innerText()).not.toContain('undone')
    await node('Completed charge').click()
    await shows(region(page, 'Step'), 'ch_123')
    expect(await statusOf(run.id)).toBe('completed')

    await button(page, 'Sign out').click()
    await page.getByLabel('Token').waitFor()
  })

  test('takes the token out of a link, under a base path, and answers a wait by keyboard', async () => {
    const { id } = await scene.engine.startRun('refund', { tenantId: 'acme' })
    const page = await watchedPage(browser, scene.origin + BASE_PATH)
    await page.goto(`${scene.origin}${BASE_PATH}#token=admin`)
    await shows(heading(page), 'Overview')
    expect(page.url()).toBe(`${root}#/`)
    await page.keyboard.press('/')
    await page.keyboard.insertText(id)
    await page.keyboard.press('Enter')
    await shows(page.getByRole('main'), 'approval waits for an answer')

    await button(page, 'Answer').first().press('Enter')
    await page.keyboard.insertText('{"approved": tru')
    await button(page, 'Send answer').press('Enter')
    await shows(page.getByRole('dialog'), 'This is not JSON')
    await page.getByRole('dialog').getByRole('textbox').fill('{"approved": true}')
    await button(page, 'Send answer').press('Enter')
    await shows(heading(page), 'Completed')
    expect((await scene.engine.getRun(id)).context.approval).toEqual({ payload: { approved: true } })

    await shows(region(page, 'Step').getByRole('heading', { level: 2 }), 'pass')
    await page.getByRole('tree').press('ArrowUp')
    await shows(region(page, 'Step'), '"approved": true')
  })

  test('pauses, resumes, cancels, retries from a step and replays', async () => {
    const { id, triggerId } = await scene.engine.startRun('refund', { tenantId: 'acme' })
    const page = await open(`/runs/${id}`)
    await button(page, 'Pause').click()
    await shows(heading(page), 'Paused')
    await button(page, 'Resume').click()
    await shows(heading(page), 'Waiting')
    await button(page, 'Cancel').click()
    await page.getByLabel('Reason').fill('Asked twice')
    await button(page, 'Cancel run').click()
    await shows(heading(page), 'Canceled')
    expect((await scene.engine.getRun(id)).cancelReason).toBe('Asked twice')

    await button(page, 'Retry from here').click()
    await button(page, 'Retry from this step').click()
    await shows(heading(page), 'Waiting')

    await page.goto(`${root}#/signals/${triggerId}`)
    await hasRows(page, 1)
    await button(page, 'Replay').click()
    await button(page, 'Start replay').click()
    await hasRows(page, 2)
    await shows(rows(page).first(), 'replay')
  })

  test('leads from a run to its child and back, and says what holds a step', async () => {
    await scene.engine.pauseTenant('stark')
    const parent = await scene.engine.startRun('return', { tenantId: 'stark' })
    const page = await open(`/runs/${parent.id}`)
    await region(page, 'Child runs').getByRole('link').click()
    await shows(heading(page), 'Approve a refund')
    await button(page, 'Answer').first().click()
    await page.getByRole('dialog').getByRole('textbox').fill('{}')
    await button(page, 'Send answer').click()
    await shows(page.getByRole('main'), 'pass is held by the pause of its tenant')
    await page.getByRole('link', { name: 'Parent run' }).click()
    await shows(page.getByRole('main'), 'repay waits for its child run')
    await scene.engine.resumeTenant('stark')
    await shows(heading(page), 'Completed')
  })

  test('goes from a cause of failure to its runs, and retries those that it counted', async () => {
    const fault = 'The bank timed out'
    const runs = await Promise.all([201, 202, 203].map((id) => scene.order('initech', id, { fault })))
    const bystander = await scene.order('acme', 204, { fault })
    const page = await open('/?tenantId=initech')
    await page.getByRole('link', { name: fault }).click()
    await hasRows(page, 3)
    expect(await page.getByLabel('Failed step').inputValue()).toBe('charge')

    await button(page, 'Retry failed…').click()
    await shows(page.getByRole('dialog'), 'Retry 3 runs?', 'initech')
    const latecomer = await scene.order('initech', 205, { fault })
    for (const run of [...runs, bystander, latecomer]) run.mend()
    await button(page, 'Retry 3 runs').click()
    await shows(page.getByRole('status'), 'Retried 3 runs')
    for (const { id } of runs) expect((await scene.engine.waitForRun(id)).status).toBe('completed')
    expect([await statusOf(bystander.id), await statusOf(latecomer.id)]).toEqual(['failed', 'failed'])
  })

  test('pages through runs, and cancels those of every page', async () => {
    await Promise.all(
      Array.from({ length: 53 }, () => scene.engine.startRun('refund', { tenantId: 'umbrella' })),
    )
    const page = await open('/runs?tenantId=umbrella')
    await hasRows(page, 50)
    await button(page, 'Older').click()
    await hasRows(page, 3)
    await button(page, 'Cancel unfinished…').click()
    await button(page, 'Cancel 53 runs').click()
    await shows(page.getByRole('status'), 'Canceled 53 runs')
    await button(page, 'Newer').click()
    await hasRows(page, 50)
    await shows(rows(page).first(), 'Canceled')
  })

  test('disables a workflow, and shows its ticks and versions', async () => {
    const { id } = (await scene.engine.listWorkflows({ tenantId: 'acme' })).items.find(
      ({ key }) => key === 'nightly',
    )
    await scene.engine.updateWorkflow(id, { description: 'Totals for finance' })
    const page = await open(`/workflows/${id}`)
    await expect
      .poll(() => region(page, 'Next ticks').getByRole('listitem').count(), { timeout: 20_000 })
      .toBe(5)
    await shows(region(page, 'Versions'), /Version 2\s+description/)
    await page.getByRole('link', { name: 'Version 1' }).click()
    await shows(page.getByRole('main'), 'This is an earlier version')

    await page.getByRole('navigation').getByRole('link', { name: 'Workflows' }).click()
    await hasRows(page, 6)
    await page.getByRole('switch', { name: 'Nightly report' }).click()
    await page.getByRole('switch', { name: 'Nightly report', checked: false }).waitFor()
    expect((await scene.engine.getWorkflow(id)).isEnabled).toBe(false)
  })

  test('keeps markup as text, in names, payloads, logs and errors', async () => {
    const fields = {
      tenantId: MARKUP,
      source: MARKUP,
      type: MARKUP,
      resourceId: MARKUP,
      payload: { [MARKUP]: MARKUP },
    }
    const signal = await scene.engine.emit(fields)
    const [{ id, definitionId }] = await scene.engine.getRunsByTrigger(signal.id)
    await scene.engine.waitForRun(id)
    const page = await open(`/runs/${id}`)
    await shows(region(page, 'Logs'), MARKUP)
    await shows(region(page, 'Step').locator('pre').first(), MARKUP)
    const filter = `?tenantId=${encodeURIComponent(MARKUP)}`
    const pages = {
      [`/runs/${id}`]: 'Signal payload',
      [`/runs${filter}`]: '1 run',
      [`/signals${filter}`]: 'Received',
      [`/signals/${signal.id}`]: 'Signal or error',
      '/workflows': 'Starts on',
      [`/workflows/${definitionId}`]: 'Versions',
      '/': 'Failures by cause',
    }
    for (const [address, landmark] of Object.entries(pages)) {
      await page.goto(`${root}#${address}`)
      await shows(page.getByRole('main'), landmark, MARKUP)
      expect(await page.locator('main :is(img, b)').count()).toBe(0)
    }
  })

  test('shows a confined user its own tenant alone', async () => {
    const [, other] = await Promise.all([scene.order('globex', 301), scene.order('acme', 302)])
    const page = await open('/', 'globex')
    await shows(region(page, 'Busiest tenants'), 'globex')
    expect(await page.getByRole('main').innerText()).not.toMatch(/acme|Workers/)
    for (const section of ['Runs', 'Signals']) {
      await page.getByRole('navigation').getByRole('link', { name: section }).click()
      await shows(page.getByRole('table', { name: section }), 'order_301')
      await hasRows(page, 1)
      expect(await page.getByLabel('Tenant').count()).toBe(0)
    }
    await page.goto(`${root}#/runs/${other.id}`)
    await shows(page.getByRole('alert'), 'Nothing has this id')
  })

  test('offers a confined operator no switch on a shared workflow, or on its override of one', async () => {
    const own = { tenantId: 'globex', steps: [{ type: 'action', name: 'pass' }] }
    const saved = [
      await scene.engine.upsertWorkflow({ ...own, key: 'import', name: 'Import for Globex' }),
      await scene.engine.upsertWorkflow({ ...own, key: 'audit', name: 'Audit' }),
    ]
    onTestFinished(async () => {
      for (const { id } of saved) await scene.engine.deleteWorkflow(id)
    })
    const page = await open('/workflows', 'globex')
    await page.getByRole('switch', { name: 'Audit is enabled' }).waitFor()
    await shows(page.getByRole('main'), 'Import for Globex', 'Import rows')
    expect(await page.getByRole('switch').count()).toBe(1)
  })

  test('offers an answer to no signal wait that a handler returned', async () => {
    scene.engine.registerAction('plan', () => ({
      success: true,
      steps: [
        { type: 'wait', name: 'consent' },
        { type: 'wait', name: 'payment', signal: 'invoice.paid' },
      ],
    }))
    const steps = [{ type: 'action', name: 'plan' }]
    const saved = await scene.engine.upsertWorkflow({ tenantId: 'acme', key: 'plan', name: 'Plan', steps })
    onTestFinished(() => scene.engine.deleteWorkflow(saved.id))
    const { id } = await scene.engine.startRun('plan', { tenantId: 'acme' })
    const page = await open(`/runs/${id}`)
    await button(page, 'Answer').first().waitFor()
    await scene.engine.resolveWait(id, 'consent')
    await shows(page.getByRole('main'), 'payment waits for the signal invoice.paid')
    expect(await button(page, 'Answer').count()).toBe(0)
  })

  test('offers a viewer no control', async () => {
    const failed = await scene.order('acme', 401, { fault: 'No funds' })
    const waiting = await scene.engine.startRun('refund', { tenantId: 'acme' })
    const page = await open('/', 'viewer')
    const pages = {
      [`/runs/${failed.id}`]: 'No funds',
      [`/runs/${waiting.id}`]: 'waits for an answer',
      '/runs': 'order_401',
      '/workflows': 'Nightly report',
      [`/signals/${failed.triggerId}`]: 'Runs that it started',
    }
    for (const [address, landmark] of Object.entries(pages)) {
      await page.goto(`${root}#${address}`)
      await shows(page.getByRole('main'), landmark)
      const controls = page.getByRole('button', { name: /^(Retry|Replay|Pause|Answer|Cancel)\b/ })
      expect(await controls.or(page.getByRole('switch')).count()).toBe(0)
    }
  })

  test('keeps only the steps in sight in the page, and finds any other', async () => {
    const payload = { rows: Array.from({ length: 1000 }, (_, n) => n) }
    const { id } = await scene.engine.startRun('import', { tenantId: 'acme', payload })
    const page = await open(`/runs/${id}`)
    await shows(region(page, 'Graph'), '×1,000')
    await page.getByRole('tree').press('ArrowRight')
    await page.getByRole('tree').press('End')
    await shows(page.getByRole('treeitem', { selected: true }), 'item 999')
    expect(await page.getByRole('treeitem').count()).toBeLessThan(80)
    await page.getByLabel('Find a step').fill('item 777')
    await page.getByRole('treeitem', { name: 'item 777' }).click()
    await shows(region(page, 'Step'), 'rows, item 777')
  })

  test('opens a run of 10,000 steps by paging, and shows the one that failed', async () => {
    const rows = { type: 'foreach', name: 'rows', items: 'trigger.payload.rows' }
    const check = { type: 'condition', name: 'check', expression: '100 / item > 0' }
    const saved = await scene.engine.upsertWorkflow({
      tenantId: 'acme',
      key: 'long',
      name: 'Long',
      steps: [
        { type: 'wait', name: 'go' },
        { ...rows, steps: [check] },
      ],
    })
    onTestFinished(() => scene.engine.deleteWorkflow(saved.id))
    const payload = { rows: Array.from({ length: 10_000 }, (_, n) => (n < 9999 ? 1 : 0)) }
    const { id } = await scene.engine.startRun('long', { tenantId: 'acme', payload })
    const live = await open(`/runs/${id}`)
    await shows(live.getByRole('main'), 'waits for an answer')
    await scene.engine.resolveWait(id, 'go')
    await scene.engine.waitForRun(id)
    await shows(live.getByRole('main'), 'check (item 9999) failed', 'All 10,002', 'Run failed')

    const page = await open('/workflows')
    const sizes: Promise<number>[] = []
    const pages: string[] = []
    page.on('response', (response) => {
      if (response.url().includes('cursor=')) pages.push(response.url())
      if (response.url().includes(`/api/runs/${id}`))
        sizes.push(
          response.body().then(
            ({ length }) => length,
            () => 0,
          ),
        )
    })
    await page.goto(`${root}#/runs/${id}`)
    await shows(page.getByRole('main'), 'check (item 9999) failed', 'All 10,002', 'Run failed')
    await shows(region(page, 'Step'), 'rows, item 9999')
    await page.getByLabel('Find a step').fill('item 7777')
    await page.getByRole('treeitem', { name: 'item 7777' }).waitFor()
    expect(Math.max(...(await Promise.all(sizes)))).toBeLessThan(1024 * 1024)
    // The last pages of steps are read again whenever the stream changes its state, so only distinct ones are counted.
    expect(new Set(pages.filter((url) => url.includes('/steps?'))).size).toBeLessThan(25)
    const timeline = pages.filter((url) => url.includes('/timeline?'))
    expect(new Set(timeline).size).toBe(timeline.length)
  })

  test('says what is wrong with a search, an address or the connection, and recovers', async () => {
    const page = await open('/runs?payload=%7Bnope')
    await shows(page.getByRole('alert'), 'This is not JSON')
    await page.goto(`${root}#/runs?status=lost`)
    await shows(page.getByRole('alert'), 'lost')
    await page.goto(`${root}#/runs?resourceId=none`)
    await shows(page.getByRole('main'), 'No run matches')
    await page.goto(`${root}#/%E0%A4%A`)
    await shows(page.getByRole('main'), 'no such page')

    await page.context().setOffline(true)
    await page.getByRole('link', { name: 'Workflows' }).click()
    await shows(page.getByRole('alert'), 'The server did not answer')
    await page.context().setOffline(false)
    await hasRows(page, 6)
  })

  test('has no serious fault of accessibility in either theme, and fits a phone', async () => {
    const run = await scene.order('hooli', 501, { fault: 'No funds' })
    const page = await open('/')
    const pages = {
      '/?tenantId=hooli': 'No funds',
      '/runs?tenantId=hooli&status=failed': 'order_501',
      '/workflows': 'Nightly report',
      [`/workflows/${run.definitionId}`]: 'Versions',
      '/signals?tenantId=hooli': 'order_501',
      [`/runs/${run.id}`]: 'Signal payload',
    }
    async function checkBothThemes() {
      expect(await seriousFaults(page)).toEqual([])
      await page.emulateMedia({ colorScheme: 'dark' })
      await page.locator('html[data-theme=dark]').waitFor()
      expect(await seriousFaults(page, ['color-contrast', 'link-in-text-block'])).toEqual([])
      await page.emulateMedia({ colorScheme: 'light' })
    }
    for (const [address, landmark] of Object.entries(pages)) {
      await page.goto(`${root}#${address}`)
      await shows(page.getByRole('main'), landmark)
      await checkBothThemes()
      await page.setViewportSize({ width: 360, height: 700 })
      await expect.poll(() => page.evaluate('document.documentElement.scrollWidth')).toBe(360)
      await page.setViewportSize({ width: 1280, height: 900 })
    }
    await button(page, 'Retry').click()
    await checkBothThemes()
  })
})
