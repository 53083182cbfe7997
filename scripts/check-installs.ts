// Installs the last commit as users do, in folders outside the checkout, and runs the README's example in each.
// It also runs the manual's NestJS app and its Jest test. It needs the npm registry, which is why it is not part of
// `npm test`. It writes nothing in the checkout, so it can run beside the tests.
import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { copyFile, mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises'
import { type AddressInfo, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { createDatabase, queryOnce } from '../test/support/database.js'
import { findPostgres } from '../test/support/find-servers.js'
import { asCommonJs, README_EXAMPLE, README_OUTPUT, withoutTopLevelAwait } from '../test/support/readme.js'
import { readPage } from './docs/pages.js'

const root = fileURLToPath(new URL('..', import.meta.url))
const { devDependencies, version } = JSON.parse(await readFile(join(root, 'package.json'), 'utf8'))
const tool = (name: string): string => join(root, 'node_modules/.bin', name)
const QUICK = ['--prefer-offline', '--no-audit', '--no-fund']
const NEST = [
  '@nestjs/common@12',
  '@nestjs/core@12',
  '@nestjs/platform-express@12',
  'reflect-metadata',
  'rxjs',
]
const TYPES = `@types/node@${devDependencies['@types/node']}`

const postgres = await findPostgres()
const database = await createDatabase(postgres.url)
const scratch = await mkdtemp(join(tmpdir(), 'millrace-installs-'))
const clone = join(scratch, 'clone')

const env = { ...process.env, DATABASE_URL: database.url, REDIS_URL: undefined, NODE_PATH: undefined }

async function run(cwd: string, command: string, ...args: string[]): Promise<string> {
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

/** Writes the samples of a page whose fences name a file that matches. */
async function writeSamples(folder: string, page: string, names: RegExp): Promise<void> {
  for (const { file, code } of readPage(join(clone, page)).samples) {
    if (!names.test(file ?? '')) continue
    await mkdir(dirname(join(folder, file)), { recursive: true })
    await writeFile(join(folder, file), code)
  }
}

async function eventually(what: string, holds: () => Promise<boolean> | boolean): Promise<void> {
  const deadline = performance.now() + 120_000
  while (!(await holds())) {
    assert.ok(performance.now() < deadline, `Timed out waiting for ${what}.`)
    await sleep(100)
  }
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address() as AddressInfo
  await once(server.close(), 'close')
  return port
}

/** A request starts a run, whose handler uses an injected service. The dashboard is served, and SIGTERM stops the worker. */
async function useNest(folder: string): Promise<void> {
  await writeSamples(folder, 'docs/guides/frameworks.md', /^src\//)
  const flags =
    '--strict --skipLibCheck --types node --module nodenext --experimentalDecorators --emitDecoratorMetadata'
  await run(folder, tool('tsc'), ...flags.split(' '), '--rootDir', 'src', '--outDir', 'dist', 'src/main.ts')
  const port = await freePort()
  const app = spawn(process.execPath, ['dist/main.js'], {
    cwd: folder,
    env: { ...env, HOST: '127.0.0.1', PORT: String(port), MILLRACE_TOKEN: 'secret' },
    stdio: ['ignore', 'ignore', 'inherit'],
  })
  const exited = once(app, 'exit')
  const call = (path: string, init?: RequestInit): Promise<Response> =>
    fetch(`http://127.0.0.1:${port}${path}`, init)
  try {
    await eventually('the app to listen', () => {
      assert.equal(app.exitCode, null)
      return call('/millrace/readyz').then(
        ({ ok }) => ok,
        () => false,
      )
    })
    assert.match(await (await call('/millrace/')).text(), /<title>Millrace<\/title>/)
    const { runId } = await (await call('/signups', { method: 'POST' })).json()
    assert.equal((await call(`/millrace/api/runs/${runId}`)).status, 401)
    await eventually('the run to complete', async () => {
      const response = await call(`/millrace/api/runs/${runId}`, {
        headers: { authorization: 'Bearer secret' },
      })
      return (await response.json()).status === 'completed'
    })
    app.kill('SIGTERM')
    await eventually('the app to stop', () => app.exitCode !== null || app.signalCode !== null)
    assert.deepEqual(
      await queryOnce(database.url, 'select id from millrace_workers where lease_until > now()'),
      [],
    )
  } finally {
    app.kill('SIGKILL')
    await exited
  }
}

/** Jest has no configuration here. The second test loads the other entry points, and runs a real worker. */
async function useJest(folder: string): Promise<void> {
  await writeSamples(folder, 'docs/guides/testing.md', /\.test\.js$/)
  await copyFile(join(clone, 'test/support/under-jest.cjs'), join(folder, 'entries.test.js'))
  const report = await run(
    folder,
    join(folder, 'node_modules/.bin/jest'),
    '--runInBand',
    '--no-cache',
    '--no-watchman',
    '--json',
  )
  assert.equal(JSON.parse(report).numPassedTests, 2)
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
  // These go on in npm's project, which spares installing the package's own dependencies again.
  const framed = join(scratch, 'npm')
  await check('NestJS', async () => {
    await run(framed, 'npm', 'install', ...QUICK, '--ignore-scripts', ...NEST, 'jest@30')
    await useNest(framed)
  })
  await check("Jest's CommonJS mode", () => useJest(framed))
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
