import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { describe, expect, test } from 'vitest'
import { program } from '../../src/cli/program.js'
import { freePort } from '../../src/embedded/port.js'
import { startEmbeddedPostgres } from '../../src/embedded/postgres.js'
import { databaseUrl, projectRoot, queryOnce, sandbox, uniqueName } from '../support/index.js'
import { CONTROL, HOSTILE, MAIN, STACK_FRAME, terminal } from './command.js'

const SECRET = 'hunter2-Secret'

/** Runs a program in a process that prints every module which it resolves. */
async function modulesOf(path: string, words = '') {
  const cli = terminal()
  cli.write(
    'hooks.mjs',
    `import { writeSync } from 'node:fs'
    export async function resolve(specifier, context, next) {
      const found = await next(specifier, context)
      writeSync(2, found.url.slice(${pathToFileURL(projectRoot).href.length}) + '\\n')
      return found
    }`,
  )
  cli.write(
    'trace.mjs',
    `import { register } from 'node:module'
    register('./hooks.mjs', import.meta.url)
    await import(${JSON.stringify(pathToFileURL(path))})`,
  )
  return (await terminal({ main: 'trace.mjs', cwd: cli.cwd }).run(words)).stderr
}

describe('usage', { timeout: 180_000 }, () => {
  test('prints its help and its version', async () => {
    const cli = terminal()
    expect(await cli.ok('--help')).toMatch(/Commands:.*dev \[app\].*doctor.*Examples:/s)
    expect(await cli.ok('runs show --help')).toMatch(/--json.*\$ millrace runs show run_/s)
    const { version } = JSON.parse(readFileSync(join(projectRoot, 'package.json'), 'utf8'))
    expect(await cli.ok('--version')).toBe(`${version}\n`)
  })

  test('every command has an example in its help, and every flag is in the manual', () => {
    const manual = readFileSync(join(projectRoot, 'docs/reference/cli.md'), 'utf8')
    const withChildren = (command) => [command, ...command.commands.flatMap(withChildren)]
    for (const command of withChildren(program())) {
      let help = ''
      command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp()
      expect(help).toMatch(new RegExp(`\\$ .*\\b${command.name()}\\b`))
      for (const { long } of command.options) expect(manual).toContain(long)
    }
  })

  test.for([
    ['', 'Usage: millrace'],
    ['aply a.yaml', 'Did you mean apply?'],
    ['worker', "missing required argument 'app'"],
    ['stats', 'No database is named. Set DATABASE_URL'],
    ['emit a.b', "signal's tenant with --tenant"],
    ['emit a.b --tenant t --payload {a}', 'not valid JSON'],
    ['emit --file a --wait', 'cannot be used with'],
    ['runs list --status faild', 'Did you mean "failed"?'],
    ['runs list --from 01/02/2026', 'Use a time such as'],
    ['replay', 'either the id of one signal, or a range'],
    ['prune --older-than 30', 'Use a number with a unit'],
    ['migrate --print --table-prefix a;b', '--table-prefix: "a;b" is not'],
  ])('"%s" is wrong usage', async ([words, message]) => {
    expect(await terminal().fails(2, words)).toContain(message)
  })

  test('a usage error repeats neither a password nor a control character', async () => {
    const told = await terminal().fails(2, 'stats', `--dbb=postgres://me:${SECRET}@127.0.0.1/a${HOSTILE}`)
    expect(told).toContain('postgres://me:***@127.0.0.1')
    expect(told).not.toMatch(CONTROL)
  })

  test('importing the package loads none of the command line, and help loads none of the engine', async () => {
    const ofPackage = await modulesOf(join(projectRoot, 'dist/index.js'))
    expect(ofPackage).toContain('dist/engine/engine.js')
    expect(ofPackage).not.toMatch(/dist\/cli|node_modules\/(commander|yaml|jiti|string-width)\//)
    const ofHelp = await modulesOf(MAIN, '--help')
    expect(ofHelp).toContain('commander')
    expect(ofHelp).not.toMatch(/dist\/engine|node_modules\/(pg|zod|yaml|jiti)\//)
  })
})

describe('servers that cannot be used', { timeout: 240_000 }, () => {
  test('with the database down, each command says so and shows no password', async () => {
    const port = await freePort()
    const cli = terminal({ env: { DATABASE_URL: `postgres://me:${SECRET}@127.0.0.1:${port}/db` } })
    cli.write('app.mjs', 'export default () => {}')
    cli.write('a.yaml', '{ key: a, name: A, steps: [{ type: action, name: a }] }')
    const commands = [
      ...[
        'dev',
        'worker app.mjs',
        'migrate',
        'apply a.yaml --tenant t',
        'emit a --tenant t',
        'emit --file -',
      ],
      ...['runs list', 'runs show r', 'runs watch r', 'runs cancel r', 'replay trg_1', 'replay --type a'],
      ...['prune --older-than 1d', 'stats', 'doctor'],
    ]
    const check = async (words: string) => {
      const { code, stdout, stderr } = await cli.run(words)
      expect({ words, code }).toEqual({ words, code: 1 })
      expect(stdout + stderr).toMatch(new RegExp(`ECONNREFUSED 127.0.0.1:${port}.*DATABASE_URL`))
      expect(stdout + stderr).not.toContain(SECRET)
      expect(stderr).not.toMatch(STACK_FRAME)
    }
    while (commands.length > 0) await Promise.all(commands.splice(0, 3).map(check))
  })

  test('a wrong password is named and not shown', async ({ onTestFinished }) => {
    const server = await startEmbeddedPostgres()
    onTestFinished(server.stop)
    const url = Object.assign(new URL(server.url), { password: SECRET }).href
    for (const words of ['migrate', 'runs list --json', 'doctor']) {
      const { code, stdout, stderr } = await terminal().run(words, '--db', url)
      expect(code).toBe(1)
      expect(stdout + stderr).toContain('password authentication failed')
      expect(stdout + stderr).not.toContain(SECRET)
      expect(stderr).not.toMatch(STACK_FRAME)
    }
  })

  test('a password that splits its URL is refused before a driver can quote it', async () => {
    const url = `postgres://127.0.0.1:${await freePort()}/${SECRET}@127.0.0.1/db`
    const told = await terminal().fails(2, 'stats --db', url)
    expect(told).toContain('percent-encode')
    expect(told).not.toContain(SECRET)
  })
})

describe('migrate', { timeout: 180_000 }, () => {
  test('is what other commands ask for, and may be repeated', async () => {
    const { schema, options } = await sandbox()
    const cli = terminal({
      flags: ['--db', databaseUrl, '--schema', schema],
      env: { REDIS_URL: options.redis },
    })
    expect(await cli.fails(1, 'stats')).toContain('Run "millrace migrate" first')
    expect(await cli.ok('migrate')).toContain('Migrated')
    expect(await cli.json('migrate')).toEqual({ changed: false })
  })

  test('--print needs no database, and its SQL makes tables that an engine accepts', async () => {
    const box = await sandbox()
    const tablePrefix = `${uniqueName('p')}_`
    const sql = await terminal().ok('migrate --print --schema', box.schema, '--table-prefix', tablePrefix)
    await queryOnce(databaseUrl, sql)
    expect(await box.unmigrated({ tablePrefix }).listRuns()).toEqual({ items: [] })
  })
})
