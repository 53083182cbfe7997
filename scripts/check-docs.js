// Checks the links and code samples of the manual, or of the pages that are named. It needs a build in dist/.
import { readdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { brokenLinks } from './docs/links.js'
import { omissions } from './docs/omissions.js'
import { readPage } from './docs/pages.js'
import { faultySamples } from './docs/samples.js'

function manual() {
  process.chdir(fileURLToPath(new URL('..', import.meta.url)))
  // The API report is generated, and its one block is a list of declarations.
  const files = readdirSync('docs', { recursive: true })
  const docs = files.filter((name) => name.endsWith('.md') && !name.endsWith('.api.md'))
  return ['README.md', 'CONTRIBUTING.md', ...docs.map((name) => `docs/${name}`)]
}

const named = process.argv.slice(2)
const pages = (named.length > 0 ? named : manual()).map(readPage)
const faults = [
  ...pages.flatMap(brokenLinks),
  ...faultySamples(pages),
  ...(named.length > 0 ? [] : omissions(pages)),
]

const links = pages.flatMap((page) => page.links)
console.log(faults.join('\n') || `No fault in ${pages.length} pages, with ${links.length} links.`)
process.exitCode = faults.length > 0 ? 1 : 0
