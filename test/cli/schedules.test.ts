import { expect, test } from 'vitest'
import { workflow } from '../support/index.js'
import { CONTROL, connected, HOSTILE } from './command.js'

test('schedules are saved, listed, shown and deleted', { timeout: 120_000 }, async () => {
  const { cli, engine } = await connected()
  await engine.upsertWorkflow(workflow(undefined, { key: 'digest' }))
  await engine.upsertSchedule({
    tenantId: 'acme',
    key: HOSTILE,
    workflow: 'digest',
    everyMs: '15m',
    isEnabled: false,
  })
  const flags =
    '--tenant acme --workflow digest --timezone Asia/Tokyo --jitter 5m --start-at 2999-01-01 --payload {"n":1}'
  const saved = await cli.json(`schedules upsert daily ${flags} --cron`, '0 8 * * *')
  expect(saved).toMatchObject({
    cronTimezone: 'Asia/Tokyo',
    jitterMs: 300_000,
    payload: { n: 1 },
    isEnabled: true,
  })
  const [listed, shown] = await Promise.all([
    cli.ok('schedules list --tenant acme --workflow digest'),
    cli.ok('schedules show daily --tenant acme'),
  ])
  expect(listed).toMatch(/daily +digest +0 8 \* \* \* Asia\/Tokyo +2999-01-01 23:0.*\n.*every 15m +disabled/)
  expect(listed).not.toMatch(CONTROL)
  expect(shown).toMatch(/Jitter +up to 5m/)
  await cli.ok('schedules delete daily --tenant acme')
  expect(await engine.getSchedule({ tenantId: 'acme', key: 'daily' })).toBeNull()
})
