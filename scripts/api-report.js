// Writes docs/millrace.api.md, every declaration that an entry point exposes, from the build in dist/.
// With --check it writes nothing, and fails if the file differs.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor'
import { entryPoints } from './entry-points.js'

const root = fileURLToPath(new URL('..', import.meta.url))
const REPORT = 'docs/millrace.api.md'
const HEAD = `# Report of the public API

Written by \`npm run api\`, so that any change to the API shows in a diff. Each namespace lists the exports
of one entry point. A declaration that no namespace lists cannot be imported by name, though its shape is
public. The reference for users is [API](reference/api.md).

`

/** API Extractor reads one module, so this one has a namespace for each entry point. */
function allEntryPoints(folder) {
  return entryPoints
    .map(({ specifier, module }) => {
      const name = specifier.replace('/', '_')
      const path = relative(folder, join(root, module)).replaceAll('\\', '/')
      return `import * as ${name} from '${path}'\nexport { ${name} }\n`
    })
    .join('')
}

function extract(folder) {
  const main = join(folder, 'all.d.ts')
  writeFileSync(main, allEntryPoints(folder))
  const compilerOptions = { module: 'nodenext', lib: ['es2024'], types: ['node'], skipLibCheck: true }
  const quiet = { default: { logLevel: 'none' } }
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: main,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions, files: [main] } },
      apiReport: {
        enabled: true,
        includeForgottenExports: true,
        reportFileName: 'millrace',
        reportFolder: folder,
        reportTempFolder: join(folder, 'new'),
      },
      messages: { extractorMessageReporting: quiet, tsdocMessageReporting: quiet },
    },
  })
  Extractor.invoke(config, {
    localBuild: true,
    messageCallback(message) {
      if (message.logLevel === 'error') throw new Error(message.text)
      message.handled = true
    },
  })
  const report = readFileSync(join(folder, 'millrace.api.md'), 'utf8')
  return report
    .slice(report.indexOf('```ts'))
    .replace(/^ *\/\/ (@public.*|\(undocumented\)|\(No @.*)\n/gm, '')
}

// Not below node_modules, where API Extractor would take dist/ for another package.
mkdirSync(join(root, '.cache'), { recursive: true })
const folder = mkdtempSync(join(root, '.cache', 'api-'))
try {
  const report = HEAD + extract(folder)
  if (!process.argv.includes('--check')) writeFileSync(join(root, REPORT), report)
  else if (readFileSync(join(root, REPORT), 'utf8') === report) console.log(`${REPORT} is current.`)
  else {
    console.error(`The public API differs from ${REPORT}. Run \`npm run api\`, and review the diff.`)
    process.exitCode = 1
  }
} finally {
  rmSync(folder, { recursive: true, force: true })
}
