import axe from 'axe-core'
import {
  type Browser,
  type BrowserContextOptions,
  chromium,
  firefox,
  type Locator,
  type Page,
} from 'playwright-core'
import { expect, onTestFinished } from 'vitest'
import { findProgram } from '../support/programs.js'

/** The headless shell is Chromium without the browser's own windows, and is much cheaper to run. */
export const CHROMIUM = findProgram('chromium-headless-shell') ? 'chromium-headless-shell' : 'chromium'

const FIREFOX = 'firefox-esr'

/** The browser of every test that names none. */
export const BROWSER = process.env.TEST_BROWSER === 'firefox' ? FIREFOX : CHROMIUM

/** That browser, and then Firefox for the main tests. CI goes on without Firefox, which not every system packages. */
export function browsers() {
  if (BROWSER === FIREFOX || findProgram(FIREFOX)) return [...new Set([BROWSER, FIREFOX])]
  console.warn(
    `${FIREFOX} was not found, so the dashboard is not tested in it. Install it to run those tests.`,
  )
  return [BROWSER]
}

/** Neither browser may reach out by itself. The tests give addresses as numbers, so Firefox needs no DNS. */
export function launch(name = BROWSER) {
  const executablePath = findProgram(name)
  if (name !== FIREFOX) {
    const args = [
      '--disable-gpu',
      '--disable-quic',
      '--disable-background-networking',
      '--disable-component-update',
    ]
    return chromium.launch({ executablePath, args })
  }
  const firefoxUserPrefs = {
    'ui.prefersReducedMotion': 1,
    'network.dns.disabled': true,
    'network.captive-portal-service.enabled': false,
    'network.connectivity-service.enabled': false,
  }
  // This channel drives an ordinary Firefox, by WebDriver BiDi.
  return firefox.launch({ executablePath, channel: 'moz-firefox', firefoxUserPrefs })
}

export const button = (page: Page, name: string) => page.getByRole('button', { name, exact: true })
export const region = (page: Page, name: string) => page.getByRole('region', { name, exact: true })
export const heading = (page: Page) => page.locator('.heading')
/** A signal's outcomes are left out, so that its page counts only its runs. */
export const rows = (page: Page) => page.locator('table:not([aria-label=Outcomes]) tbody tr')
export const hasRows = (page: Page, count: number) =>
  expect.poll(() => rows(page).count(), { timeout: 20_000 }).toBe(count)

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
