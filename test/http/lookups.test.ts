// What the dashboard asks of the API in order to find and explain things.
import { createClient } from 'millrace/client'
import { expect, test } from 'vitest'
import {
  action,
  begin,
  ended,
  finish,
  pathsOf,
  record,
  refused,
  signal,
  untilStep,
  workflow,
} from '../support/index.js'
import { ADMIN, apiOf, ORIGIN, rig, WAIT, where } from './rig.js'

const MASK = '[redacted]'

test('a payload filter that is a list matches any of its objects, in lists and in bulk', async () => {
  const { engine, handler, problem } = await rig({ redact: ['card'] })
  await engine.createWorkflow(workflow([WAIT]))
  for (const id of [7, '7', 8]) await engine.emit(signal({ payload: { id } }))
  const payload = [{ id: 7 }, { id: '7' }]
  const client = createClient({
    baseUrl: ORIGIN,
    token: ADMIN,
    fetch: (url, init) => handler(new Request(url, init)),
  })
  expect((await client.listSignals({ payload })).items.map((each) => each.payload)).toEqual(
    payload.toReversed(),
  )
  expect((await engine.listRuns({ payload, from: new Date(0) })).items).toHaveLength(2)
  expect(await client.countRuns({ payload })).toEqual({ count: 2, capped: false })

  for (const bad of [[], [7], Array(17).fill({ id: 7 })])
    expect(pathsOf(await refused('INVALID_OPTIONS', engine.listRuns({ payload: bad })))).toEqual(['payload'])
  await expect(client.listRuns({ payload: [] })).rejects.toMatchObject({ status: 400 })
  for (const broad of [{}, { id: [] }])
    await refused('INVALID_OPTIONS', engine.cancelRuns({ payload: [{ id: 7 }, broad] }))
  await problem(403, 'FORBIDDEN', `/api/runs?${where([{ id: 7 }, { card: 1 }])}`)
  expect(await client.cancelRuns({ payload })).toEqual({ count: 2 })
})

test('workflows are searched by their present name and their key, within the tenant', async () => {
  const { engine, json } = await rig()
  const save = (key, name, tenantId = 'acme') =>
    engine.upsertWorkflow(workflow([WAIT], { key, name, tenantId }))
  await save('dunning', 'Old name')
  await save('dunning', 'Chase 100% of invoices')
  await save('invoice-pdf', 'Render')
  await save('other', 'Invoice', 'globex')
  const keys = async (search, as = 'viewer:acme') =>
    (await json(`/api/workflows?search=${encodeURIComponent(search)}`, { as })).items.map(({ key }) => key)
  expect(await keys('INVOICE')).toEqual(['invoice-pdf', 'dunning'])
  expect(await keys('invoice', ADMIN)).toHaveLength(3)
  expect([await keys('%'), await keys('old name')]).toEqual([['dunning'], []])
})

test('the first step of each item of a foreach has the item, masked as its list is', async () => {
  const { engine } = await rig()
  record(engine, 'greet', 'mail')
  const mails = { type: 'foreach', name: 'mails', items: 'item.emails', steps: [action('mail')] }
  const users = {
    type: 'foreach',
    name: 'users',
    items: 'trigger.payload.users',
    steps: [action('greet'), mails],
  }
  const user = { id: 1, ssn: 'SECRET', emails: ['a@example.com', null] }
  const { id } = await finish(engine, [users], { payload: { users: [user] } })
  const itemsOf = (steps) => steps.filter((step) => 'item' in step).map(({ name, item }) => [name, item])
  const served = async (path, query = '') => {
    const steps = await apiOf(engine, { redact: [path] }).json(`/api/runs/${id}/steps${query}`)
    return itemsOf(steps.items ?? steps).map(([, item]) => item)
  }
  expect(itemsOf(await engine.getRunSteps(id))).toEqual([
    ['greet', user],
    ['mail', 'a@example.com'],
    ['mail', null],
  ])
  expect(await served('payload.users[*].ssn')).toEqual([{ ...user, ssn: MASK }, ...user.emails])
  expect(await served('users.emails', '?limit=50')).toEqual([{ ...user, emails: MASK }, MASK, MASK])
  for (const path of ['payload.users', 'payload']) expect(await served(path)).toEqual([MASK, MASK, MASK])
})

test('the timeline tells of an answer that cannot be taken yet, masked as the result is', async () => {
  const { engine, json } = await rig({ redact: ['context.approval'] })
  const id = await begin(engine, [WAIT, { type: 'wait', name: 'later' }])
  const wait = await untilStep(engine, id, 'approval', 'scheduled')
  await engine.resolveWait(id, 'later', { by: 'bo' })
  await engine.pauseRun(id)
  await engine.resolveWait(id, 'approval', { by: 'al' })
  await engine.resumeRun(id)
  await ended(engine, id)
  const held = (await json(`/api/runs/${id}/timeline`)).filter(({ type }) => type === 'answer_held')
  expect(held.map(({ stepRunId, detail }) => [stepRunId, detail])).toEqual([
    [undefined, { stepName: 'later', result: { payload: { by: 'bo' } } }],
    [wait.id, { stepName: 'approval', result: MASK }],
  ])
})
