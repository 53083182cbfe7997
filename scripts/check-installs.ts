// Installs the last commit as users do, in folders outside the checkout, and runs the README's example in each.
// It needs the npm registry, which is why it is not part of `npm test`. It writes nothing in the checkout,
// so it can run beside the tests.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { createDatabase } from '../test/support/database.js'
import { findPostgres } from '../test/support/find-servers.js'
import { asCommonJs, README_EXAMPLE, README_OUTPUT, withoutTopLevelAwait } from '../test/support/readme.js'

const root = fileURLToPath(new URL('..', import.meta.url))
const { devDependencies, version } = JSON.parse(await readFile(join(root, 'package.json'), 'utf8'))
const tool = (name: string): string => join(root, 'node_modules/.bin', name)
const QUICK = ['--prefer-offline', '--no-audit', '--no-fund']
const TYPES = `@types/node@${devDependencies['@types/node']}`

const postgres = await findPostgres()
const database = await createDatabase(postgres.url)
const scratch = await mkdtemp(join(tmpdir(), 'millrace-installs-'))
const clone = join(scratch, 'clone')

async function run(cwd: string, command: string, ...args: string[]): Promise<string> {
  const env = { ...process.env, DATABASE_URL: database.url, REDIS_URL: undefined, NODE_PATH: undefined }
  const { stdout } = await promisify(execFile)(command, args, { cwd, env }).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`)
  })
  return stdout
}

/** A project that has the example as an ES module, as CommonJS, and in TypeScript that compiles to each. */
async function project(name: string): Promise<string> {
  const folder = join(scratch, name)
  const files = {
    'package.json': '{ "private": true }',
    'import.mjs': README_EXAMPLE,
    'require.cjs': asCommonJs(README_EXAMPLE),
    'typed.mts': README_EXAMPLE,
    'typed.cts': withoutTopLevelAwait(README_EXAMPLE),
  }
  await mkdir(folder)
  for (const [file, text] of Object.entries(files)) await writeFile(join(folder, file), text)
  return folder
}

async function use(folder: string, ...programs: string[]): Promise<void> {
  const flags = '--strict --types node --module nodenext typed.mts typed.cts'
  await run(folder, tool('tsc'), ...flags.split(' '))
  for (const program of programs) assert.equal(await run(folder, process.execPath, program), README_OUTPUT)
  assert.equal(await run(folder, join(folder, 'node_modules/.bin/millrace'), '--version'), `${version}\n`)
}

async function check(name: string, work: () => Promise<unknown>): Promise<void> {
  const began = performance.now()
  await work()
  console.log(`${name}: passed in ${Math.round((performance.now() - began) / 1000)} s`)
}

async function checkTarball(): Promise<void> {
  await run(clone, 'npm', 'pack', '--pack-destination', scratch)
  const tarball = join(scratch, `millrace-${version}.tgz`)
  await check('publint', () => run(root, tool('publint'), 'run', tarball, '--strict'))
  await check('attw', () => run(root, tool('attw'), tarball, '--exclude-entrypoints', 'workflow.schema.json'))
  await check('npm, from the tarball', async () => {
    const folder = await project('npm')
    await run(folder, 'npm', 'install', ...QUICK, tarball, TYPES)
    await use(folder, 'import.mjs', 'require.cjs', 'typed.cjs')
  })
  await check('pnpm, from the tarball', async () => {
    const folder = await project('pnpm')
    // Without hoisting, an import that a package did not declare fails.
    await run(folder, tool('pnpm'), 'add', '--prefer-offline', '--config.hoist=false', tarball, TYPES)
    await use(folder, 'typed.mjs', 'require.cjs')
  })
}

try {
  await run(root, 'git', 'clone', root, clone)
  await symlink(join(root, 'node_modules'), join(clone, 'node_modules'))
  // This install builds the package, and takes as long as all the rest. The examples share a database, so they take turns.
  const folder = await project('git')
  const installing = run(folder, 'npm', 'install', ...QUICK, `git+${pathToFileURL(clone)}`, TYPES)
  for (const outcome of await Promise.allSettled([checkTarball(), installing]))
    if (outcome.status === 'rejected') throw outcome.reason
  await check('npm, from a git URL', () => use(folder, 'import.mjs'))
} finally {
  await rm(scratch, { recursive: true, force: true })
  await database.drop()
  await postgres.stop?.()
}
