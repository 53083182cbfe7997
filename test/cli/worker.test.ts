import { describe, expect, test } from 'vitest'
import { action, attempts, ended, stepsOf, workflow } from '../support/index.js'
import { connected, terminal } from './command.js'

/** Its handler returns when the test writes to stdin. The timer stands for an app's own connections. */
const HELD = `import { once } from 'node:events'
setInterval(() => {}, 1000)
export default (engine) => engine.registerAction('work', async () => {
  console.error('Handler began')
  await once(process.stdin, 'data')
})`

async function startRun(engine, steps) {
  const { id } = await engine.createWorkflow(workflow(steps))
  return (await engine.startRun(id, { tenantId: 'acme' })).id
}

describe('worker', { timeout: 180_000 }, () => {
  test.for(['SIGTERM', 'SIGINT'])(
    'on %s lets its handler finish, takes no new step and exits',
    async (signal) => {
      const { cli, engine } = await connected()
      const child = cli.start('worker --concurrency 3 --queues default,mail', cli.write('app.mjs', HELD))
      await child.told('Worker ready')
      expect((await engine.getStats()).workers).toMatchObject([
        { concurrency: 3, queues: ['default', 'mail'] },
      ])
      const id = await startRun(engine, [action('work'), action('next', { handler: 'work' })])
      await child.told('Handler began')
      child.process.kill(signal)
      await child.told('Draining')
      child.process.stdin.write('go')
      expect(await child.exited).toMatchObject({ code: 0, stdout: '' })
      expect(await stepsOf(engine, id)).toMatchObject({
        work: { status: 'completed' },
        next: { status: 'pending' },
      })
      expect((await engine.getStats()).workers).toEqual([])
    },
  )

  test('hands a step back when its handler outlasts --drain-timeout', async () => {
    const { cli, engine } = await connected()
    const child = cli.start('worker --drain-timeout 50ms', cli.write('app.mjs', HELD))
    await child.told('Worker ready')
    const id = await startRun(engine, [action('work')])
    await child.told('Handler began')
    expect((await child.kill('SIGTERM')).code).toBe(0)
    expect((await stepsOf(engine, id)).work).toMatchObject({ status: 'pending', attempt: 1 })
  })

  test.for(['module', 'commonjs'])(
    "loads a TypeScript app in a %s project, with the command's own millrace",
    async (type) => {
      const { cli, engine } = await connected()
      cli.write('package.json', JSON.stringify({ type }))
      cli.write('tsconfig.json', '{ "compilerOptions": { "paths": { "@/*": ["./src/*"] } } }')
      cli.write('src/reasons.ts', "export enum Reason { Declined = 'declined' }")
      cli.write(
        'src/charge.ts',
        `import { NonRetryableError } from 'millrace'
      import { Reason } from '@/reasons'
      export function charge(): never { throw new NonRetryableError(Reason.Declined) }`,
      )
      cli.write(
        'app.ts',
        `import type { Engine } from 'millrace'
      import { charge } from './src/charge.js'
      export default async (engine: Engine): Promise<void> => engine.registerAction('work', charge)`,
      )
      await cli.start('worker app.ts').told('Worker ready')
      const id = await startRun(engine, [action('work', attempts(3))])
      await ended(engine, id)
      expect((await stepsOf(engine, id)).work).toMatchObject({ attempt: 1, errorMessage: 'declined' })
    },
  )

  test.for([
    ['missing.ts', undefined, /missing.ts: There is no such file/],
    ['typo.ts', 'export default (engine: => {}', /typo.ts could not be loaded: .*typo.ts:1:\d+/s],
    ['needs.ts', "import 'not-installed'", /Cannot find module 'not-installed'/],
    ['named.mjs', 'export const app = () => {}', /named.mjs is not an app. Its default export/],
  ])('says why %s is no app', async ([file, source, cause]) => {
    const cli = terminal()
    if (source) cli.write(file, source)
    expect(await cli.fails(1, 'worker', file)).toMatch(cause)
  })

  test('names the line at which an app throws', async () => {
    const { cli } = await connected()
    cli.write(
      'app.cjs',
      "exports.__esModule = true\nexports.default = () => {\n  throw new Error('STRIPE_KEY is not set')\n}",
    )
    expect(await cli.fails(1, 'worker app.cjs')).toMatch(
      /app.cjs failed: STRIPE_KEY is not set\n {2}in .*app.cjs:3:9/,
    )
  })
})
