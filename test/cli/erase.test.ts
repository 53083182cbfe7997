import { expect, test } from 'vitest'
import { signal, workflow } from '../support/index.js'
import { CONTROL, connected } from './command.js'

test('erase shows the counts, and asks first', { timeout: 120_000 }, async () => {
  const { cli, engine } = await connected()
  await engine.createWorkflow(workflow())
  const resourceId = 'ann\u001b[2J\u202e'
  await engine.emitMany([{ resourceId }, { resourceId }, { resourceId: 'bob' }].map(signal))
  const ann = ['erase --tenant acme --resource-id', resourceId] as const
  const [forecast, declined, unanswered, ...slips] = await Promise.all([
    cli.json(...ann, '--dry-run'),
    cli.pipe('n\n', ...ann),
    cli.fails(2, 'erase --tenant acme --all'),
    cli.fails(2, 'erase --tenant acme --yes'),
    cli.fails(2, 'erase --tenant acme --yes --all --resource-id', ''),
    cli.run('erase --tenant * --yes --all').then(({ stderr }) => stderr),
  ])
  expect(forecast).toEqual({ runs: 2, signals: 2, holders: [] })
  expect(declined).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/2 runs and 2 signals.*\n.*Erase\?/),
  })
  expect(declined.stderr).not.toMatch(CONTROL)
  expect(unanswered).toMatch(/3 runs and 3 signals.*--yes/s)
  expect(slips).toEqual(
    ['--resource-id', '--resource-id', '"*"'].map((text) => expect.stringContaining(text)),
  )

  expect((await cli.pipe('y\n', ...ann)).stdout).toBe('Erased 2 runs and 2 signals.\n')
  expect(await cli.json('erase --tenant acme --all --yes')).toEqual({ runs: 1, signals: 1, holders: [] })
  expect((await engine.listWorkflows()).items).toEqual([])
})
