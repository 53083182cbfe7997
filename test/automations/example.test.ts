import { expect, onTestFinished, test } from 'vitest'
import { register, routes } from '../../examples/customer-automations/app.js'
import { CHROMIUM, launch, seriousFaults, shows, watchedPage } from '../dashboard/browser.js'
import { listen } from '../http/rig.js'
import { lacks, sandbox, until } from '../support/index.js'

test.skipIf(lacks(CHROMIUM))(
  'a customer builds an automation from the catalog, tests it and publishes it',
  { timeout: 120_000 },
  async () => {
    const engine = await (await sandbox({ redis: undefined })).engine()
    const delivered: string[] = []
    register(engine, (line) => void delivered.push(line))
    await engine.start()
    const { url } = await listen(routes(engine, 'acme'))
    const browser = await launch()
    onTestFinished(() => browser.close())
    const page = await watchedPage(browser, url)
    const field = (label: string) => page.getByLabel(label, { exact: true })
    const press = (name: string) => page.getByRole('button', { name }).click()
    await page.goto(`${url}/`)

    await field('channel').fill('sales')
    expect(await page.locator('#action option').allInnerTexts()).toEqual(['Post to chat', 'Create a task'])
    await field('text').fill('Won {{ trigger.payload.custmer }}')
    await press('Publish')
    await shows(page.locator('#inputs'), 'must start with "#"', 'Did you mean "customer"?')

    await field('channel').fill('#sales')
    await field('text').fill('Won {{ trigger.payload.customer }}')
    await field('Only if').fill('trigger.payload.amount > 1000')
    await field('customer').fill('<b>Globex</b>')
    await field('amount').fill('10')
    await press('Test')
    await shows(page.locator('output'), 'chat.post would not run')
    await field('amount').fill('5000')
    await press('Test')
    await shows(page.locator('output'), '"text":"Won <b>Globex</b>"')
    expect(delivered).toEqual([])

    await press('Publish')
    await shows(page.locator('#published'), 'Celebrate, version 1')
    await press('Win the sample deal')
    await until(() => delivered.length > 0)
    expect(delivered).toEqual(['#sales: Won <b>Globex</b>'])
    expect(await seriousFaults(page)).toEqual([])
  },
)
