import axe from 'axe-core'
import { type Browser, type BrowserContextOptions, chromium, type Locator, type Page } from 'playwright-core'
import { expect, onTestFinished } from 'vitest'
import { findProgram } from '../support/programs.js'

/** The headless shell is Chromium without the browser's own windows, and is much cheaper to run. */
export const CHROMIUM = findProgram('chromium-headless-shell') ? 'chromium-headless-shell' : 'chromium'

export function launch() {
  return chromium.launch({
    executablePath: findProgram(CHROMIUM),
    args: ['--disable-gpu', '--disable-quic'],
  })
}

/** A page whose test fails on a script error, an alert, a breach of the policy, or a request outside `root`. */
export async function watchedPage(browser: Browser, root: string, options: BrowserContextOptions = {}) {
  const context = await browser.newContext({
    viewport: { width: 1280, height: 900 },
    reducedMotion: 'reduce',
    ...options,
  })
  context.setDefaultTimeout(20_000)
  const page = await context.newPage()
  const faults: string[] = []
  page.on('pageerror', (error) => faults.push(error.message))
  page.on('dialog', (dialog) => faults.push(`alert: ${dialog.message()}`) && dialog.dismiss())
  page.on('request', (request) => request.url().startsWith(root) || faults.push(`request: ${request.url()}`))
  page.on(
    'console',
    (message) => /Content.Security.Policy/i.test(message.text()) && faults.push(message.text()),
  )
  onTestFinished(async () => {
    await context.close()
    expect(faults).toEqual([])
  })
  return page
}

/** Waits until `part` shows all of the texts. */
export async function shows(part: Locator, ...texts: (string | RegExp)[]) {
  for (const text of texts) await expect.poll(() => part.innerText(), { timeout: 20_000 }).toMatch(text)
}

/** What axe finds, by all of its rules or by those named. */
export async function seriousFaults(page: Page, runOnly?: string[]) {
  await page.evaluate(`if (!window.axe) { ${axe.source} }`)
  const { violations } = await page.evaluate((options) => window.axe.run(options), {
    resultTypes: ['violations'],
    ...(runOnly && { runOnly }),
  })
  return violations
    .filter(({ impact }) => impact === 'serious' || impact === 'critical')
    .flatMap(({ id, nodes }) => nodes.map(({ html, failureSummary }) => `${id}: ${html} ${failureSummary}`))
}
