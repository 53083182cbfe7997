import { join } from 'node:path'
import { build } from 'esbuild'
import { ApiError, createClient } from 'millrace/client'
import { toNodeHandler } from 'millrace/http'
import { expect, onTestFinished, test } from 'vitest'
import { routes } from '../../src/http/routes/index.js'
import { action, begin, fail, projectRoot, signal, until, workflow } from '../support/index.js'
import { ADMIN, asJson, listen, rig, WAIT } from './rig.js'

async function served() {
  const { engine, handler } = await rig({ basePath: '/ops' })
  const { server, url } = await listen(toNodeHandler(handler))
  return { engine, server, url, client: createClient({ baseUrl: `${url}/ops/`, token: async () => ADMIN }) }
}

test('each route of the API has a method that reaches it', async () => {
  const lines = []
  const client = createClient({
    baseUrl: '',
    fetch: async (url, { method }) => lines.push(`${method} ${url}`) && Response.json({}),
  })
  const tooLongForUrl = { ids: Array.from({ length: 1000 }, (_, n) => `run_${'0'.repeat(20)}${n}`) }
  const firsts = {
    emit: {},
    retryRuns: {},
    cancelRuns: {},
    resumeRuns: {},
    upgradeRuns: {},
    listRunsByBody: tooLongForUrl,
    countRunsByBody: tooLongForUrl,
    upsertWorkflow: { key: 'x' },
    upsertSchedule: { key: 'x' },
    getSchedule: { key: 'x' },
    deleteSchedule: { key: 'x' },
  }
  for (const { name, method, path } of routes.filter(({ path }) =>
    /^\/(api|tokens)\/(?!.*(events|streams\/:name)$)/.test(path),
  )) {
    await client[name.replace(/ByBody$/, '')](
      ...(firsts[name] ? [firsts[name]] : (path.match(/:/g) ?? []).map(() => 'x')),
    )
    expect(lines.at(-1)).toBe(`${method} ${path.replace(/:\w+/g, 'x')}`)
  }
})

test('an empty list of statuses matches no run, as in the engine', async () => {
  const { engine, client } = await served()
  await client.upsertWorkflow(workflow([WAIT], { key: 'approve' }))
  await client.emit(signal())
  expect(await client.countRuns()).toEqual({ count: 1, capped: false })
  expect(await client.listRuns({ status: [] })).toEqual(await engine.listRuns({ status: [] }))
  expect(await client.countRuns({ status: [] })).toEqual({ count: 0, capped: false })
})

test('filters and names travel whole, and failures carry their code', async () => {
  const { client, url } = await served()
  await client.upsertWorkflow(workflow([{ ...WAIT, name: 'a/b?c%' }], { key: 'a/b #1' }))
  await client.emit(signal({ payload: { text: 'a&b=+' } }))
  const filter = {
    status: ['waiting', 'failed'],
    payload: { text: 'a&b=+' },
    from: new Date(0),
    tenantId: undefined,
  }
  const [run] = (await client.listRuns(filter)).items
  await expect(client.cancelRuns(filter)).rejects.toThrow('tenantId is undefined')
  expect((await client.resolveWait(run.id, 'a/b?c%')).status).toBe('completed')

  const error = await client.emit({ source: 's' }).catch((error) => error)
  expect(error).toBeInstanceOf(ApiError)
  expect(error).toMatchObject({ status: 400, code: 'INVALID_SIGNAL', issues: [{ path: 'type' }] })
  await expect(createClient({ baseUrl: `${url}/ops` }).me()).rejects.toMatchObject({ status: 401 })
  const other = await listen((request, response) =>
    request.url.includes('me') ? response.end('<html>') : response.destroy(),
  )
  await expect(createClient({ baseUrl: other.url }).me()).rejects.toMatchObject({ code: 'BAD_RESPONSE' })
  await expect(createClient({ baseUrl: other.url }).getStats()).rejects.toMatchObject({
    code: 'NETWORK',
    status: 0,
  })
})

test('a run store follows a run through a lost connection and a retry, in snapshots that never change', async () => {
  const { engine, client, server } = await served()
  let isUp = false
  engine.registerAction('work', () => void (isUp || fail()))
  const id = await begin(engine, [WAIT, action('work')])
  const { subscribe, getSnapshot, refresh } = client.runStore(id)
  const first = getSnapshot()
  const seen = []
  onTestFinished(subscribe(() => seen.push(getSnapshot())))
  await until(() => seen.at(-1)?.run?.status === 'waiting' && seen.at(-1).timeline.length > 0)
  expect(getSnapshot()).toBe(getSnapshot())
  server.closeAllConnections()
  await engine.resolveWait(id, 'approval')
  await until(() => getSnapshot().connection === 'ended')
  expect(getSnapshot()).toMatchObject({
    run: { status: 'failed' },
    steps: [{ status: 'completed' }, { status: 'failed' }],
  })

  isUp = true
  await client.retryRun(id)
  refresh()
  await until(() => getSnapshot().run.status === 'completed' && getSnapshot().connection === 'ended')
  expect(getSnapshot().timeline).toEqual(asJson(await engine.getRunTimeline(id)))
  expect(first).toEqual({ steps: [], timeline: [], connection: 'connecting' })
})

test('a run store hangs up with its last subscriber, and gives up on an unknown run', async () => {
  const { engine, client, server } = await served()
  const open = new Set()
  server.on('request', (_, response) => open.add(response.on('close', () => open.delete(response))))
  const store = client.runStore(await begin(engine, [WAIT]))
  const stops = [store.subscribe(() => {}), store.subscribe(() => {})]
  await until(() => store.getSnapshot().timeline.length > 0 && open.size === 1)
  for (const stop of stops) stop()
  await until(() => open.size === 0)

  const unknown = client.runStore('run_unknown')
  onTestFinished(unknown.subscribe(() => {}))
  await until(() => unknown.getSnapshot().connection === 'failed')
  expect(unknown.getSnapshot().error.code).toBe('NOT_FOUND')
})

test('the client bundles for a browser from its own files, and the engine loads nothing of HTTP', async () => {
  const inputs = async (entry, options) => {
    const { metafile } = await build({
      entryPoints: [join(projectRoot, entry)],
      bundle: true,
      write: false,
      metafile: true,
      format: 'esm',
      ...options,
    })
    return Object.keys(metafile.inputs)
  }
  for (const file of await inputs('src/client/index.ts', { platform: 'browser' }))
    expect(file).toMatch(/src\/client\//)
  for (const file of await inputs('src/index.ts', { platform: 'node', packages: 'external' }))
    expect(file).not.toMatch(/src\/(http|client|cli|dashboard)\//)
})
