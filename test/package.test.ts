import { execFile } from 'node:child_process'
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { projectRoot, sandbox, spawnNode } from './support/index.js'

const run = promisify(execFile)
let folder: string

beforeAll(() => {
  folder = mkdtempSync(join(tmpdir(), 'millrace-package-'))
})
afterAll(() => rmSync(folder, { recursive: true, force: true }))

function write(path: string, text: string) {
  mkdirSync(dirname(join(folder, path)), { recursive: true })
  writeFileSync(join(folder, path), text)
  return join(folder, path)
}

describe('the packed package', { timeout: 60_000 }, () => {
  const installed = (path = '') => join(folder, 'app/node_modules/millrace', path)

  // Packing rebuilds dist/, which other tests are using, so it happens in a copy. The app gets links to
  // the declared dependencies alone: an undeclared import fails, and no network is needed.
  beforeAll(async () => {
    const copy = join(folder, 'checkout')
    for (const entry of readdirSync(projectRoot))
      if (!['node_modules', 'dist', '.git', '.millrace'].includes(entry))
        cpSync(join(projectRoot, entry), join(copy, entry), { recursive: true })
    symlinkSync(join(projectRoot, 'node_modules'), join(copy, 'node_modules'))
    write('checkout/dist/stale.js', '')
    await run('npm', ['pack'], { cwd: copy })
    const tarball = readdirSync(copy).find((name) => name.endsWith('.tgz'))
    write('app/package.json', '{ "type": "module" }')
    mkdirSync(installed(), { recursive: true })
    await run('tar', ['-xzf', `${copy}/${tarball}`, '--strip-components=1', '-C', installed()])

    const manifest = JSON.parse(readFileSync(installed('package.json'), 'utf8'))
    const peers = Object.keys(manifest.peerDependencies).filter(
      (name) => !manifest.peerDependenciesMeta[name],
    )
    for (const name of [...Object.keys(manifest.dependencies), ...peers]) {
      const link = join(folder, 'app/node_modules', name)
      mkdirSync(dirname(link), { recursive: true })
      symlinkSync(join(projectRoot, 'node_modules', name), link)
    }
  }, 120_000)

  test('holds the build, the migrations and the licence, and nothing stale', () => {
    expect(readdirSync(installed())).toEqual(expect.arrayContaining(['LICENSE', 'dist', 'migrations']))
    expect(readdirSync(installed('migrations')).some((name) => name.endsWith('.sql'))).toBe(true)
    for (const path of ['dist/stale.js', 'test', 'examples']) expect(existsSync(installed(path))).toBe(false)
  })

  test.for([
    ['main.js', "import { createEngine } from 'millrace'"],
    ['main.cjs', "const { createEngine } = require('millrace')"],
  ])('runs a workflow from %s', async ([file, header]) => {
    const program = write(
      `app/${file}`,
      `${header}
      async function main() {
        const engine = createEngine(JSON.parse(process.env.ENGINE_OPTIONS))
        engine.registerAction('greet', () => ({ success: true, data: { text: 'hello' } }))
        await engine.migrate()
        await engine.upsertWorkflow({ tenantId: 'acme', key: 'hi', name: 'Hi', steps: [{ type: 'action', name: 'greet' }] })
        await engine.start()
        const { id } = await engine.startRun('hi', { tenantId: 'acme' })
        console.log((await engine.waitForRun(id)).context.greet.text)
        await engine.stop()
      }
      main()`,
    )
    const box = await sandbox()
    expect(await box.spawn(program, {}, { NODE_PATH: '' }).exited).toMatchObject({
      code: 0,
      stdout: 'hello\n',
    })
  })

  test('exports its types, which catch mistakes', async () => {
    write(
      'app/types.ts',
      `import { createEngine, MillraceError } from 'millrace'
      export type {
        ActionOptions, ActionResult, DefinitionSnapshot, EngineConfig, ExecutionLog, LifecycleHook, ReplayOptions,
        RetryPolicy, RunCompleteEvent, RunTimelineEntry, StepCompleteEvent, StepStatus, StepType, TriggerEnvelope,
        TriggerInput, TriggerRegistration, WorkflowContext, WorkflowDefinition, WorkflowRun, WorkflowStatus,
        WorkflowStep, WorkflowStepRun,
      } from 'millrace'

      const engine = createEngine({ db: '', services: { rate: 3 } })
      engine.registerAction('typed', (ctx) => ({ success: true, data: { rate: ctx.services.rate.toFixed() } }))
      engine.registerAction('silent', async () => {})
      export const code: string = new MillraceError('TIMEOUT', '').code
      // @ts-expect-error
      engine.registerAction('no such service', (ctx) => void ctx.services.mailer)
      // @ts-expect-error
      engine.registerCondition('not a boolean', () => 'yes')
      // @ts-expect-error
      engine.emit({ source: 'no tenant', type: 'a' })
      // @ts-expect-error
      engine.createWorkflow({ tenantId: 'a', name: 'a', steps: [{ type: 'nap', name: 'a' }] })`,
    )
    const flags = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', 'types.ts']
    const tsc = join(projectRoot, 'node_modules/typescript/bin/tsc')
    const { stdout, code } = await spawnNode(tsc, { args: flags, cwd: join(folder, 'app') }).exited
    expect({ stdout, code }).toEqual({ stdout: '', code: 0 })
  })
})

test('the check of imports finds upward imports, stray uses of bullmq and unknown folders', async () => {
  write('src/store/fine.ts', "import { a } from '../flow/a.js'")
  write('src/flow/upward.ts', "import type {\n  B,\n} from '../store/b.js'")
  write('src/worker/stray.ts', "const { Queue } = await import('bullmq')")
  write('src/misc/lost.ts', '')
  const { stdout, code } = await spawnNode('scripts/check-imports.js', { args: [join(folder, 'src')] }).exited
  expect(code).toBe(1)
  expect(stdout.match(/^[^:\n]+/gm)?.sort()).toEqual([
    'src/flow/upward.ts',
    'src/misc/lost.ts',
    'src/worker/stray.ts',
  ])
})
