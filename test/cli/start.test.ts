import { defineJob } from 'millrace'
import { expect, test } from 'vitest'
import { connected } from './command.js'

test('runs start replaces by key and waits, list finds by key, and emit sets an expiry', {
  timeout: 90_000,
}, async () => {
  const { cli, engine } = await connected()
  await engine.deploy(defineJob('double', ({ n }) => n * 2, { workflow: { triggerType: 'asked' } }))
  await engine.start()
  const start = 'runs start double --tenant acme --unique-key k'
  const first = await cli.json(`${start} --start-at 3d`)
  expect(first).toMatchObject({ status: 'pending', uniqueKey: 'k' })
  const shown = await cli.ok(`${start} --on-duplicate replace --expires-at 1h --wait --payload {"n":21}`)
  expect(shown).toMatch(/^Unique key +k\n.*^Expires .*^Output +42$/ms)
  const [stale, listed] = await Promise.all([
    cli.json('emit asked --tenant acme --expires-at 2020-01-01'),
    cli.json('runs list --workflow double --unique-key k'),
  ])
  expect(stale.runs).toMatchObject([{ cancelReason: 'expired' }])
  expect(listed.items).toMatchObject([{ status: 'completed' }, { id: first.id, status: 'canceled' }])
})
