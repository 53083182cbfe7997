import { createHmac } from 'node:crypto'
import { Ajv2020 } from 'ajv/dist/2020.js'
import { expect, test } from 'vitest'
import { action, begin, ended, finish, ok, signal, until, untilStep, workflow } from '../support/index.js'
import { apiOf, rig, WAIT } from './rig.js'

/** The places at which a JSON value has a part that `matches`. */
function placesOf(value, matches, path = ''): string[] {
  if (typeof value !== 'object' || value === null) return []
  const below = Object.entries(value).flatMap(([key, part]) => placesOf(part, matches, `${path}/${key}`))
  return matches(value) ? [path, ...below] : below
}

/** Calls routes, and holds each request and reply to what the handler's own document says of it. */
async function checkedCaller({ call, json }) {
  const { paths, components } = await json('/openapi.json')
  const ajv = new Ajv2020({ strict: false, validateFormats: false }).addSchema({ paths, components }, 'api')
  const operations = new Map()
  for (const [path, methods] of Object.entries(paths))
    for (const [method, operation] of Object.entries(methods))
      operations.set(operation.operationId, { path, method, operation })
  const called = new Set()

  async function send(name: string, ids: string[] = [], options = {}) {
    const { path, method, operation } = operations.get(name)
    const check = (pointer: unknown[], value: unknown) => {
      const parts = ['paths', path, method, ...pointer, 'schema'].map((part) =>
        String(part).replaceAll('/', '~1'),
      )
      expect(ajv.validate(`api#/${encodeURI(parts.join('/'))}`, value) || ajv.errors, name).toBe(true)
    }
    const rest = [...ids]
    const answer = await call(
      `${method.toUpperCase()} ${path.replace(/{\w+}/g, () => rest.shift())}`,
      options,
    )
    expect(Object.keys(operation.responses), `${name}: ${answer.text}`).toContain(String(answer.status))
    const type = answer.headers.get('content-type')?.split(';')[0]
    if (type) check(['responses', answer.status, 'content', type], answer.body ?? answer.text)
    if (options.body) check(['requestBody', 'content', 'application/json'], options.body)
    called.add(name)
    return answer.body ?? answer.text
  }
  return { send, uncalled: () => [...operations.keys()].filter((name) => !called.has(name)) }
}

// A generator types a bare object as having no fields, and stops at a reference that names no component.
test('every object says which fields it takes, and every reference names a component', async () => {
  const { json } = await rig()
  const document = await json('/openapi.json')
  const isBare = ({ type, properties, additionalProperties }) =>
    type === 'object' && !properties && !additionalProperties
  expect(placesOf(document, isBare)).toEqual([])
  const names = Object.keys(document.components.schemas).map((name) => `#/components/schemas/${name}`)
  expect(placesOf(document, ({ $ref }) => $ref && !names.includes($ref))).toEqual([])
  expect(document.components.schemas.Workflow.additionalProperties).toBeTruthy()
})

test('the replies of every route fit the document, whatever handlers return, log or throw', async () => {
  const toSignal = ({ ignore }) => (ignore ? null : {})
  const api = await rig({
    webhooks: { hook: { provider: 'github', secret: 's', tenantId: 'acme', toSignal } },
  })
  const { engine } = api
  const { send, uncalled } = await checkedCaller(api)
  const values = [null, 'text', 7, false, [1], { a: 1 }]
  let token: string
  engine.registerAction('echo', (ctx) => {
    ctx.log('Seen', ctx.input)
    ctx.progress(0.5, 'Half')
    void ctx.stream().write(ctx.input)
    return ok(ctx.input)
  })
  engine.registerAction('ask', async (ctx) => {
    token = await ctx.createWaitToken('approval')
  })
  engine.registerAction('throw', () => {
    throw new Error('outer', { cause: new AggregateError([Object.assign(new Error('inner'), { code: 1 })]) })
  })
  const echoes = values.map((input, n) => action(`echo${n}`, { handler: 'echo', input }))
  const body = workflow(echoes, { output: '{{ null }}', cronExpression: '0 0 1 1 *', priority: 3 })
  const { id: workflowId } = await send('upsertWorkflow', ['echoes'], { body })
  const failed = await finish(engine, [action('throw')])
  const emitted = await send('emit', [], { body: signal({ payload: { values }, resourceId: '1' }) })
  const [completed] = (await send('listSignalRuns', [emitted.id])).items
  await ended(engine, completed.id)
  const waiting = await begin(engine, [action('ask'), WAIT, { ...WAIT, name: 'a' }, { ...WAIT, name: 'b' }])
  await untilStep(engine, waiting, 'approval', 'scheduled')

  const read = async (send) => {
    for (const id of [completed.id, failed.id, waiting])
      for (const name of ['getRun', 'getLastRun', 'getRunSteps', 'getRunTimeline', 'getRunLogs'])
        await send(name, [id])
    for (const name of ['getWorkflow', 'getWorkflowVersions', 'countRunsByVersion'])
      await send(name, [workflowId])
    await send('getWorkflowVersion', [workflowId, '1'])
    for (const name of ['getSignal', 'explainSignal']) await send(name, [emitted.id])
    for (const name of ['listSignals', 'listRuns', 'listWorkflows', 'getStats', 'getOverview'])
      await send(name)
  }
  await read(send)
  const redact = ['payload', 'result', 'context', 'config', 'data', 'error.message']
  await read((await checkedCaller(apiOf(engine, { redact }))).send)

  const [, last] = /id: (.*)\ndata: .*\n\n$/.exec(await send('watchRun', [completed.id]))
  await send('watchRun', [completed.id], { headers: { 'last-event-id': last } })
  await send('listStreams', [completed.id])
  await send('readStream', [completed.id, 'default'])
  for (const raw of ['{}', '{"ignore":true}']) {
    const signature = `sha256=${createHmac('sha256', 's').update(raw).digest('hex')}`
    await send('receiveWebhook', ['hook'], { raw, headers: { 'x-hub-signature-256': signature } })
  }
  await send('resolveToken', [token], { body: { approved: true } })
  await send('resolveWait', [waiting, 'a'], { body: { approved: true } })
  for (const name of ['pauseRun', 'resumeRun', 'cancelRun']) await send(name, [waiting])
  await send('startRun', [workflowId], { body: { tenantId: 'acme' } })
  const schedule = { tenantId: 'acme', workflow: 'echoes', everyMs: '1d', endAt: '2999-01-01T00:00:00Z' }
  await send('upsertSchedule', ['daily'], { body: schedule })
  for (const name of ['listSchedules', 'listAllSchedules']) await send(name)
  for (const name of ['getSchedule', 'deleteSchedule']) await send(name, ['daily?tenantId=acme'])
  await send('retryRun', [failed.id])
  await send('replay', [emitted.id], { body: { dryRun: true } })
  for (const name of ['listRunsByBody', 'countRunsByBody'])
    await send(name, [], { body: { ids: [failed.id], definitionVersion: 1 } })
  await send('retryRuns', [], { body: { filter: { status: 'failed' } } })
  await send('resumeRuns', [], { body: { filter: { status: 'paused' } } })
  await send('upgradeRuns', [], { body: { filter: { definitionId: workflowId }, dryRun: true } })
  await send('cancelRuns', [], { body: { filter: { status: ['waiting'], payload: { id: 1 } } } })
  for (const name of ['disableWorkflow', 'enableWorkflow']) await send(name, [workflowId])
  for (const name of ['me', 'countRuns', 'getMetrics', 'checkHealth', 'getOpenApi']) await send(name)
  await until(async () => (await api.call('/readyz')).status === 200)
  await send('checkReadiness')
  expect(uncalled()).toEqual([])
})
