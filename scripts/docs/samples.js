// Type-checks code samples against the build in dist/. Each is a module of its own, which may use the names
// in given.d.ts. One whose fence names a file, as in ```ts app.ts, can be imported by the others of its page.
import { spawnSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseAllDocuments } from 'yaml'
import { tsc } from '../tsc.js'

const root = fileURLToPath(new URL('../..', import.meta.url))
const EXTENSIONS = { ts: 'ts', typescript: 'ts', tsx: 'tsx', js: 'js', javascript: 'js', jsx: 'jsx' }
const compilerOptions = {
  target: 'es2023',
  lib: ['es2024', 'dom'],
  module: 'nodenext',
  moduleDetection: 'force',
  jsx: 'react-jsx',
  types: ['node'],
  strict: true,
  checkJs: true,
  skipLibCheck: true,
  noEmit: true,
}

export function faultySamples(pages) {
  const samples = pages.flatMap((page, n) =>
    page.samples.map((sample) => ({ ...sample, page: page.path, folder: String(n) })),
  )
  return [
    ...typeErrors(samples.filter(({ language }) => language in EXTENSIONS)),
    ...samples.flatMap(dataErrors),
  ]
}

/** JSON is read as YAML, of which it is a subset, and a line at a time if it is JSON Lines. */
function dataErrors({ language, code, page, line }) {
  if (language !== 'yaml' && language !== 'json') return []
  const texts = language === 'json' && /^\{.*\}\n\{/.test(code) ? code.split('\n') : [code]
  return texts
    .flatMap((text) => parseAllDocuments(text, { prettyErrors: false }))
    .flatMap(({ errors }) => errors.map(({ message }) => `${page}:${line}: ${message}`))
}

function typeErrors(samples) {
  // Inside the checkout, a sample's import of 'millrace' finds this package through its exports.
  mkdirSync(join(root, '.cache'), { recursive: true })
  const folder = mkdtempSync(join(root, '.cache', 'samples-'))
  try {
    const byFile = new Map()
    for (const sample of samples) {
      const unnamed = `${sample.folder}/line-${sample.line}.${EXTENSIONS[sample.language]}`
      const named = sample.file && `${sample.folder}/${sample.file}`
      const file = named && !byFile.has(named) ? named : unnamed
      byFile.set(file, sample)
      mkdirSync(dirname(join(folder, file)), { recursive: true })
      writeFileSync(join(folder, file), sample.code)
    }
    const files = [...byFile.keys(), fileURLToPath(new URL('given.d.ts', import.meta.url))]
    // As in a new Next.js project, `@/` stands for the root of the page's files.
    const paths = { '@/*': [...new Set(samples.map((sample) => `./${sample.folder}/*.ts`))] }
    writeFileSync(
      join(folder, 'tsconfig.json'),
      JSON.stringify({ compilerOptions: { ...compilerOptions, paths }, files }),
    )
    const { status, stdout, stderr } = spawnSync(process.execPath, [tsc, '--pretty', 'false'], {
      cwd: folder,
      encoding: 'utf8',
    })
    if (status === 0) return []
    const placed = stdout.replace(/^(.+?)\((\d+),\d+\)/gm, (whole, file, line) => {
      const sample = byFile.get(file)
      return sample ? `${sample.page}:${sample.line + Number(line) - 1}` : whole
    })
    return [(placed + stderr).trim() || 'tsc failed.']
  } finally {
    rmSync(folder, { recursive: true, force: true })
  }
}
