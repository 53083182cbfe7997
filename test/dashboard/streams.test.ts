import { toNodeHandler } from 'millrace/http'
import { expect, onTestFinished, test } from 'vitest'
import { listen, rig } from '../http/rig.js'
import { action, attempts, begin, ended, fail, gate, lacks, stepsOf, untilStep } from '../support/index.js'
import { CHROMIUM, launch, seriousFaults, shows, watchedPage } from './browser.js'
import { MARKUP } from './scene.js'

test.skipIf(lacks(CHROMIUM))(
  "a step's stream is shown live and as text, without what was retracted or what other steps wrote",
  { timeout: 120_000 },
  async () => {
    const { engine, handler } = await rig({ authenticate: () => ({ role: 'viewer', tenantId: 'acme' }) })
    const { url } = await listen(toNodeHandler(handler))
    const browser = await launch()
    onTestFinished(() => browser.close())
    const [more, last] = [gate(), gate()]
    let calls = 0
    engine.registerAction('greet', (ctx) => ctx.stream().write('Another step. '))
    engine.registerAction('answer', async (ctx) => {
      await ctx.stream().write(`Call ${++calls} `)
      await more.opened
      await ctx.stream().write(MARKUP)
      await last.opened
      if (calls === 1) fail()
      await ctx.stream('usage').write({ calls })
    })
    const id = await begin(engine, [action('greet'), action('answer', attempts(2))])
    await untilStep(engine, id, 'answer', 'running')

    const page = await watchedPage(browser, url)
    await page.goto(`${url}/#/runs/${id}?step=${(await stepsOf(engine, id)).answer.id}`)
    const text = page.getByRole('region', { name: 'Stream', exact: true }).locator('pre')
    await shows(text, /^Call 1 $/)
    more.open()
    await shows(text, `Call 1 ${MARKUP}`)
    last.open()
    await shows(text, /^Call 2 <img[^C]*$/)
    await ended(engine, id)
    await page.getByRole('button', { name: 'usage' }).click()
    await shows(text, /^{"calls":2}\s*$/)
    expect(await seriousFaults(page)).toEqual([])
    await engine.retryRun(id, { fromStep: 'answer' })
    await shows(text, /^{"calls":3}\s*$/)
  },
)
