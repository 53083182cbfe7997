import { defineJob } from 'millrace'
import { createClient } from 'millrace/client'
import { expect, test } from 'vitest'
import { delay, pathsOf, until, workflow } from '../support/index.js'
import { ADMIN, ORIGIN, rig } from './rig.js'

async function setUp(options = {}) {
  const api = await rig(options)
  const clientOf = (token: string) =>
    createClient({ baseUrl: ORIGIN, token, fetch: (url, init) => api.handler(new Request(url, init)) })
  await api.engine.upsertWorkflow(workflow([delay('rest', '1d')], { tenantId: '*', key: 'digest' }))
  return { ...api, client: clientOf(ADMIN), confined: clientOf('operator:globex') }
}

test("the client saves, reads and deletes schedules, redacted and each in its caller's tenant", async () => {
  const { engine, client, confined } = await setUp({ redact: ['payload.email'] })
  const name = { tenantId: 'acme', key: 'digest:u/42 é?' }
  const startAt = new Date('2999-01-01')
  const saved = await client.upsertSchedule({ ...name, workflow: 'digest', everyMs: '1h', startAt })
  expect(saved).toMatchObject({ ...name, everyMs: 3_600_000, nextTickAt: startAt.toISOString() })
  expect(await client.upsertSchedule(await client.getSchedule(name))).toEqual(saved)

  const built = defineJob('digest', () => {})
  const payload = { email: 'a@b.test' }
  await confined.upsertSchedule({ key: name.key, workflow: built, cronExpression: '@daily', payload })
  expect((await engine.getSchedule({ ...name, tenantId: 'globex' })).payload).toEqual(payload)
  const { items } = await confined.listSchedules()
  expect(items.map(({ tenantId }) => tenantId)).toEqual(['globex'])
  expect(JSON.stringify(items)).not.toContain(payload.email)
  await expect(confined.deleteSchedule(name)).rejects.toMatchObject({ code: 'NOT_FOUND' })
  await confined.deleteSchedule({ key: name.key })
  expect((await client.listSchedules()).items).toEqual([saved])

  const refusal = await client.upsertSchedule({ ...saved, everyMs: '10ms' }).catch((error) => error)
  expect([refusal.status, pathsOf(refusal)]).toEqual([400, ['everyMs']])
  await expect(client.getSchedule({ key: name.key })).rejects.toMatchObject({ status: 400 })
})

test("the list of all schedules and /metrics count lost ticks, those of a workflow's own schedule too", async () => {
  const { engine, client, call } = await setUp()
  const own = (name: string, fields) =>
    engine.createWorkflow(workflow([delay('rest', '1d')], { name, ...fields }))
  await own('Plain', {})
  await own('Off', { cronExpression: '@daily', isEnabled: false })
  await own('Busy', {
    cronExpression: '* * * * * *',
    triggerType: 'busy',
    concurrency: { limit: 1, onLimit: 'skip' },
  })
  await engine.upsertSchedule({ tenantId: 'acme', key: 'weekly', workflow: 'digest', everyMs: '1w' })
  await engine.start()
  await until(async () => /^millrace_ticks_skipped_total [1-9]/m.test((await call('/metrics')).text))
  const first = await client.listAllSchedules({ limit: 2 })
  const second = await client.listAllSchedules({ cursor: first.nextCursor })
  expect([...first.items, ...second.items]).toMatchObject([
    { key: 'weekly', workflowName: 'Test', skippedTicks: 0 },
    { workflowName: 'Busy', cronExpression: '* * * * * *', lastSkipCause: 'limit' },
    { workflowName: 'Off', isEnabled: false },
  ])
})
