import { renameSync } from 'node:fs'
import { join } from 'node:path'
import { createClient } from 'millrace/client'
import { expect, test } from 'vitest'
import { action, ended, signal, until, untilStep, workflow } from '../support/index.js'
import { connected, STACK_FRAME } from './command.js'

const APP = `import { part } from './part.ts'
import { native } from './lib/native.mjs'
import old from './lib/old.cjs'
import { defineFunction } from 'millrace'
const payloadSchema = { '~standard': { version: 1, vendor: 'test', validate: () => ({ issues: [{ message: 'never' }] }) } }
export default async (engine) => {
  process.send?.('ready')
  engine.registerTrigger('checked', { source: 'test', payloadSchema })
  engine.registerAction('work', () => ({ success: true, data: { text: [part, native, old].join(), pid: process.pid } }))
  await engine.deploy(defineFunction('parked', undefined, async ({ step }) => {
    const before = await step.run('before', () => native)
    await step.wait('go')
    return [before, native]
  }))
}`

test('dev reloads its app when an imported file changes, and outlasts one that is broken', {
  timeout: 300_000,
}, async () => {
  const { cli, engine } = await connected({ MILLRACE_TOKEN: undefined })
  expect(await cli.fails(1, 'dev missing.ts')).toContain('missing.ts')
  await engine.createWorkflow(workflow([action('work')], { key: 'flow' }))
  cli.write('part.ts', 'export const part: string = (')
  cli.write('lib/native.mjs', "export { native } from './deep.mjs'")
  cli.write('lib/deep.mjs', "export const native = 'esm 1'")
  cli.write('lib/old.cjs', "module.exports = require('./data.json')")
  const dev = cli.start('dev --port 0 --json', cli.write('app.ts', APP))
  const said = (text: string, times: number) => until(() => dev.stderr().split(text).length > times, 150_000)
  const work = async () =>
    (await ended(engine, (await engine.startRun('flow', { tenantId: 'acme' })).id)).context.work

  await said('tried again at the next change', 1)
  expect(dev.stderr()).toMatch(/app\.ts could not be loaded.*part\.ts:1/s)
  cli.write('part.ts', "export const part: string = 'ts'")
  await said('tried again at the next change', 2)
  expect(dev.stderr()).toContain('data.json')
  cli.write('lib/data.json', '"json 1"')
  await dev.told('Millrace is ready')
  expect((await work()).text).toBe('ts,esm 1,json 1')
  const { url: baseUrl, token } = JSON.parse(await until(() => dev.stdout()))
  const dashboard = createClient({ baseUrl, token })
  await expect(dashboard.emit(signal({ type: 'checked' }))).rejects.toMatchObject({ code: 'INVALID_SIGNAL' })

  const parked = await engine.startRun('parked', { tenantId: 'globex' })
  await untilStep(engine, parked.id, 'go', 'scheduled')

  // Many editors save by renaming.
  renameSync(
    join(cli.cwd, cli.write('lib/deep.tmp', "export const native = 'esm 2'")),
    join(cli.cwd, 'lib/deep.mjs'),
  )
  await said('Reloaded.', 1)
  const { text, pid } = await work()
  expect(text).toBe('ts,esm 2,json 1')
  await engine.resolveWait(parked.id, 'go')
  expect((await ended(engine, parked.id)).output).toEqual(['esm 1', 'esm 2'])

  process.kill(pid, 'SIGKILL')
  await dev.told('app.ts ended by SIGKILL')
  expect((await dashboard.listRuns()).items).toHaveLength(3)
  cli.write('lib/data.json', '"json 2"')
  await said('Reloaded.', 2)
  const last = await work()
  expect(last.text).toBe('ts,esm 2,json 2')
  expect((await dashboard.listRuns()).items).toHaveLength(4)
  // Only the killed worker's lease is left beside the live one's.
  expect((await engine.getStats()).workers.length).toBeLessThanOrEqual(2)
  expect(dev.stderr()).not.toMatch(STACK_FRAME)

  // The output closes only once the app's process has ended too.
  await dev.kill('SIGKILL')
})
