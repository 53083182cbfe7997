import { spawnSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { afterAll, beforeAll, expect, it } from 'vitest'
import { prismaClientFolder } from '../support/orms/prisma.js'

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url))
let root = ''

function tsc(cwd, ...flags) {
  const program = [
    path('../../node_modules/typescript/bin/tsc'),
    '--pretty',
    'false',
    '--emitDeclarationOnly',
  ]
  const { stdout, stderr } = spawnSync(process.execPath, [...program, ...flags], { cwd, encoding: 'utf8' })
  expect(stderr).toBe('')
  return stdout.split(/^(?=\S)/m).filter(Boolean)
}

/** Compiles fixtures as an application would: against the package's declarations, emitting its own. */
function compile(...files) {
  return tsc(
    join(root, 'app'),
    '--declaration',
    '--strict',
    '--noUncheckedIndexedAccess',
    '--skipLibCheck',
    '--module',
    'nodenext',
    '--types',
    'node',
    ...files,
  )
}

beforeAll(() => {
  root = mkdtempSync(join(tmpdir(), 'millrace-types-'))
  const installed = join(root, 'app/node_modules/millrace')
  symlinkSync(path('../../node_modules'), join(root, 'node_modules'), 'junction')
  cpSync(path('types'), join(root, 'app'), { recursive: true })
  symlinkSync(prismaClientFolder(), join(root, 'app/prisma'), 'junction')
  writeFileSync(join(root, 'app/package.json'), '{ "type": "module" }')
  cpSync(path('../../package.json'), join(installed, 'package.json'))
  expect(tsc(path('../..'), '--outDir', join(installed, 'dist'))).toEqual([])
}, 120_000)

afterAll(() => rmSync(root, { recursive: true }))

it('compiles what is right, with the types that storage gives', () => {
  expect(
    compile('accepted.ts', 'long.ts', 'transactions.ts', 'starts.ts', 'jobs.ts', 'functions.ts'),
  ).toEqual([])
})

it('refuses what is wrong, on its line and with a message that names the fault', () => {
  const lines = readFileSync(path('types/refused.ts'), 'utf8').split('\n')
  const marks = lines.flatMap((line, at) =>
    line.startsWith('// error: ') ? [{ at, text: line.slice(10) }] : [],
  )
  const found = compile('refused.ts').map((error) => ({
    error,
    mark: marks.findLast(({ at }) => at < Number(/\((\d+),/.exec(error)[1])),
  }))
  expect(found.map(({ mark }) => mark)).toEqual(marks)
  for (const { error, mark } of found) expect(error).toContain(mark.text)
})
