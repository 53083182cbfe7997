import { createHandler, toNodeHandler } from 'millrace/http'
import { expect, onTestFinished, test } from 'vitest'
import { assemble } from '../../src/engine/engine.js'
import { listen } from '../http/rig.js'
import { action, delay, lacks, sandbox, signal, workflow } from '../support/index.js'
import { CHROMIUM, launch, shows, watchedPage } from './browser.js'

test.skipIf(lacks(CHROMIUM))(
  'the overview says how late work is while no worker is up',
  { timeout: 120_000 },
  async () => {
    const box = await sandbox()
    await box.engine()
    let now = Date.now()
    const { engine } = assemble(box.options, { now: () => now })
    onTestFinished(() => engine.stop())
    await engine.createWorkflow(workflow([action('work')]))
    await engine.createWorkflow(workflow([delay('nap', '2m')]))
    await engine.emit(signal())
    const authenticate = () => ({ role: 'viewer', tenantId: '*' })
    const { url } = await listen(toNodeHandler(createHandler(engine, { authenticate })))
    const browser = await launch()
    onTestFinished(() => browser.close())
    const page = await watchedPage(browser, url)
    await page.goto(url)
    const main = page.getByRole('main')
    await shows(main, 'No worker is running')
    expect(await main.innerText()).not.toContain('Work is late')
    now += 5 * 60_000
    await shows(main, 'Work is late', 'has waited for 5m', 'overdue by 3m')
  },
)
