import { defineFunction, NonRetryableError } from 'millrace'
import type { Browser, Page } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { z } from 'zod'
import { ended, gate, lacks, until, untilRun } from '../support/index.js'
import {
  BROWSER,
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
import { MARKUP, startScene } from './scene.js'

const main = (page: Page) => page.getByRole('main')
const link = (page: Page, name: string) => page.getByRole('link', { name, exact: true })
const node = (page: Page, name: string) => region(page, 'Graph').getByRole('button', { name })

describe.skipIf(lacks(BROWSER))('functions in the dashboard', { timeout: 120_000 }, () => {
  let browser: Browser
  let scene: Awaited<ReturnType<typeof startScene>>
  let engine: typeof scene.engine

  beforeAll(async () => {
    scene = await startScene()
    engine = scene.engine
    browser = await launch()
  }, 120_000)
  afterAll(() => Promise.all([browser?.close(), scene?.stop()]))

  const deploy = (key: string, body) => engine.deploy(defineFunction(key, undefined, body))
  const start = (key: string, payload = {}) => engine.startRun(key, { tenantId: 'acme', payload })
  async function open(address: string) {
    const page = await watchedPage(browser, scene.origin)
    await page.context().addCookies([{ name: 'user', value: 'admin', url: scene.origin }])
    await page.goto(`${scene.origin}/#${address}`)
    return page
  }

  test('the graph grows with the calls, tells those of one name apart, and is shown on the page of the function', async () => {
    const loaded = gate()
    await deploy('dunning', async ({ step, log }) => {
      await step.run('load', () => loaded.opened)
      log('Loaded the invoice')
      for (let n = 0; n < 2; n++) await step.run('remind', () => n)
      await step.wait('paid', { signal: 'invoice.paid' })
      await step.run('remind', () => Promise.reject(new NonRetryableError(MARKUP)))
    })
    const { id } = await start('dunning')
    const page = await open(`/runs/${id}`)
    await node(page, 'Running load').waitFor()
    await shows(main(page), 'load is running')
    loaded.open()
    await shows(node(page, 'Completed remind'), '×2')
    await shows(main(page), 'paid waits for the signal invoice.paid', 'Loaded the invoice')
    expect(await page.locator('.notice').count()).toBe(1)
    expect(await button(page, 'Answer').count()).toBe(0)

    await engine.emit({ tenantId: 'acme', source: 'test', type: 'invoice.paid' })
    await shows(main(page), 'remind (call 3) failed', MARKUP)
    await shows(region(page, 'Step'), /Type\s+step.run/, 'number 3 of this name')
    expect(await button(page, 'Retry from here').count()).toBe(0)
    expect(await seriousFaults(page)).toEqual([])
    await page.getByRole('treeitem', { name: 'remind call 1' }).click()
    await button(page, 'Retry from here').click()
    await button(page, 'Retry from this step').click()
    await shows(region(page, 'History and logs'), 'Run retried from remind')

    await link(page, 'Version 1').click()
    await shows(heading(page), 'function')
    await node(page, 'load').click()
    await shows(region(page, 'Step'), /^load/)
  })

  test("an answer that the wait's schema refuses is told, and its text is kept", async () => {
    await deploy('approve', ({ step }) => step.wait('approval', { schema: z.object({ ok: z.boolean() }) }))
    const page = await open(`/runs/${(await start('approve')).id}`)
    const answer = page.getByRole('dialog').getByRole('textbox')
    await button(page, 'Answer').first().click()
    await answer.fill('{"ok": "yes"}')
    await button(page, 'Send answer').click()
    await shows(page.locator('.notice').first(), 'refused an answer', 'payload.ok')
    await button(page, 'Answer').first().click()
    expect(await answer.inputValue()).toBe('{"ok": "yes"}')
    await answer.fill('{"ok": true}')
    await button(page, 'Send answer').click()
    await shows(heading(page), 'Completed')
  })

  test('the overview counts the runs that a fault has paused, opens them, and resumes no other', async () => {
    const release = (isBroken: boolean) =>
      deploy('renew', async function renew({ step }) {
        if (isBroken) throw new Error('No such plan')
        await step.wait('go')
      })
    await release(false)
    const [byHand, ...runs] = await Promise.all(
      [1, 2, 3].map(async () => untilRun(engine, (await start('renew')).id, 'waiting')),
    )
    await engine.pauseRun(byHand.id)
    await release(true)
    for (const { id } of runs) await engine.resolveWait(id, 'go')
    await until(async () => (await engine.getStats()).pausedByFault === 2)
    const page = await open('/')
    await link(page, '2 runs').click()
    await hasRows(page, 2)
    await rows(page).filter({ hasText: 'No such plan' }).first().getByRole('link').click()
    await shows(main(page), /Paused by a fault.*HANDLER_FAILED\s+No such plan/)
    await shows(region(page, 'Error details'), /at .*renew/)

    await release(false)
    await link(page, 'Overview').click()
    await button(page, 'Resume…').click()
    await shows(page.getByRole('dialog'), /2×\s+No such plan/)
    expect(await seriousFaults(page)).toEqual([])
    await button(page, 'Resume 2 runs').click()
    for (const { id } of runs) expect((await ended(engine, id)).status).toBe('completed')
    expect((await engine.getRun(byHand.id)).status).toBe('paused')
  })

  test('a chain of restarts is followed both ways, and its parent shows the status of its last run', async () => {
    await deploy('poll', async ({ trigger: { payload }, step }) =>
      payload.left > 0 ? step.restart({ left: payload.left - 1 }) : step.wait('last'),
    )
    await deploy('watch', ({ step }) => step.call('child', 'poll', { left: 3 }))
    const parent = await start('watch')
    await until(
      async () => (await engine.listRuns({ workflow: 'poll', status: 'waiting' })).items.length === 1,
    )
    const ids = (await engine.listRuns({ workflow: 'poll' })).items.map(({ id }) => id).toReversed()
    const page = await open(`/runs/${parent.id}`)
    await shows(region(page, 'Child runs'), 'Waiting')
    await region(page, 'Child runs').getByRole('link').click()
    await shows(main(page), 'Its latest run is waiting')
    for (const [name, place] of [
      ['next run', 1],
      ['latest run', 3],
      ['Previous run', 2],
      ['First run', 0],
      ['latest run', 3],
    ] as const) {
      await link(page, name).click()
      await shows(heading(page), ids[place])
    }
    await link(page, 'Parent run').click()
    await shows(region(page, 'Step'), /^child/)
  })
})
