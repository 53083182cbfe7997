import { createHandler, toNodeHandler } from 'millrace/http'
import { createTestEngine } from 'millrace/testing'
import { expect, onTestFinished, test } from 'vitest'
import { listen } from '../http/rig.js'
import { databaseUrl, delay, lacks, workflow } from '../support/index.js'
import { CHROMIUM, hasRows, launch, seriousFaults, shows, watchedPage } from './browser.js'

test.skipIf(lacks(CHROMIUM))(
  'the page of schedules has those on workflows too, and the ticks that each has lost',
  { timeout: 120_000 },
  async () => {
    const { engine, clock, close } = await createTestEngine({ db: databaseUrl })
    onTestFinished(close)
    const save = (name: string, fields) =>
      engine.createWorkflow(workflow([delay('rest', '1d')], { name, ...fields }))
    await save('Nightly clean-up', { cronExpression: '30 2 * * *', cronTimezone: 'Europe/Berlin' })
    await save('Sync contacts', {
      tenantId: '*',
      key: 'sync',
      triggerType: 'sync',
      concurrency: { limit: 1, onLimit: 'skip' },
    })
    await engine.upsertSchedule({ tenantId: 'acme', key: 'sync:<b>crm</b>', workflow: 'sync', everyMs: '1s' })
    await engine.upsertSchedule({
      tenantId: 'globex',
      key: 'sync',
      workflow: 'sync',
      everyMs: '1h',
      jitterMs: '5m',
      isEnabled: false,
    })
    await clock.advance('4s')
    const authenticate = () => ({ role: 'viewer', tenantId: '*' })
    const { url } = await listen(toNodeHandler(createHandler(engine, { authenticate })))
    const browser = await launch()
    onTestFinished(() => browser.close())
    const page = await watchedPage(browser, url)
    await page.goto(`${url}/#/schedules`)

    const row = (hasText: string) => page.getByRole('row').filter({ hasText })
    await shows(row('sync:<b>crm</b>'), 'Sync contacts', 'every 1s', /\b3\n.*at a limit/)
    await shows(row('Nightly clean-up'), 'On the workflow', '30 2 * * *', 'Europe/Berlin')
    await shows(row('globex'), 'Disabled', 'up to 5m later')
    expect(await seriousFaults(page)).toEqual([])
    await page.goto(`${url}/#/schedules?key=sync`)
    await hasRows(page, 1)
    await page.goto(`${url}/#/schedules?tenantId=nobody`)
    await shows(page.getByRole('main'), 'No schedule matches')
  },
)
