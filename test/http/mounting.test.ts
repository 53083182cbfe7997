import { createHmac } from 'node:crypto'
import { once } from 'node:events'
import { request } from 'node:http'
import { getRequestListener } from '@hono/node-server'
import express from 'express'
import { Hono } from 'hono'
import { createHandler, toNodeHandler } from 'millrace/http'
import { expect, test } from 'vitest'
import { signal, until, workflow } from '../support/index.js'
import { ADMIN, authenticate, caller, listen, rig, tail, WAIT } from './rig.js'

const webhooks = { hook: { provider: 'github', secret: 's', tenantId: 'acme' } }
const raw = '{ "spaced":  true }'
const delivery = {
  as: null,
  raw,
  headers: { 'x-hub-signature-256': `sha256=${createHmac('sha256', 's').update(raw).digest('hex')}` },
}
const keepRaw = (req, _, bytes) => Object.assign(req, { rawBody: bytes })
const fetchStyle = (fetch) => getRequestListener(fetch, { overrideGlobalObjects: false })

/** Each serves at /ops, with the handler that `at(basePath)` makes. */
const HOSTS = {
  'node:http': (at) => toNodeHandler(at('/ops/')),
  Express: (at) => express().use('/ops', toNodeHandler(at('/ops'))),
  'Express, with no basePath': (at) => express().use('/ops', toNodeHandler(at())),
  'Express, after json()': (at) =>
    express()
      .use(express.json())
      .use('/ops', toNodeHandler(at('/ops'))),
  'Express, keeping the raw body': (at) =>
    express().use(express.json({ verify: keepRaw }), toNodeHandler(at('/ops'))),
  'Express, after raw()': (at) => express().use(express.raw({ type: '*/*' }), toNodeHandler(at('/ops'))),
  Hono: (at) => fetchStyle(new Hono().mount('/ops', at('/ops'), { replaceRequest: false }).fetch),
  'Hono, stripping the path': (at) => fetchStyle(new Hono().mount('/ops', at()).fetch),
  'a Next.js route': (at) => {
    const handler = at('/ops')
    return fetchStyle(async (request) => {
      const context = { params: Promise.resolve({ path: [] }) }
      const response = await handler(Object.assign(request, { nextUrl: {} }), context)
      for (const dropped of ['content-encoding', 'content-length']) response.headers.delete(dropped)
      return response
    })
  },
}

test('the handler works in each host, under a base path', async () => {
  const { engine } = await rig()
  await engine.createWorkflow(workflow([WAIT]))
  const globals = [Request, Response]
  for (const [host, mount] of Object.entries(HOSTS)) {
    const { url } = await listen(
      mount((basePath) => createHandler(engine, { authenticate, basePath, webhooks })),
    )
    const { call, json, open, problem } = caller(fetch, `${url}/ops`)
    const payload = JSON.parse('{"__proto__":"a\\u0000\\ud800é"}')
    const sent = await json('POST /api/signals', { body: signal({ payload }), headers: { origin: url } })
    expect(Object.entries(sent.payload), host).toEqual(Object.entries(payload))
    const [{ id }] = (await json('/api/runs?limit=1')).items
    const stream = tail(await open(`/api/runs/${id}/events`))
    await until(() => stream.events().length > 0)
    await json(`POST /api/runs/${id}/cancel`)
    await stream.done
    expect(stream.events().at(-1).type, host).toBe('run_canceled')
    await problem(401, 'UNAUTHENTICATED', '/api/runs', { as: null })
    expect((await call('HEAD /healthz')).status, host).toBe(200)

    if (host.endsWith('json()'))
      expect((await problem(400, 'RAW_BODY_MISSING', 'POST /webhooks/hook', delivery)).detail).toContain(
        'before express.json()',
      )
    else await json('POST /webhooks/hook', delivery)
    if (host.includes('stripping')) continue
    expect((await json('/openapi.json')).servers, host).toEqual([{ url: '/ops' }])
    const page = await fetch(`${url}/ops?a=1`)
    expect(page.url).toBe(`${url}/ops/${host.includes('Next') ? 'index.html' : ''}?a=1`)
    expect(await page.text(), host).toContain('<title>Millrace')
    expect((await fetch(`${url}/opsx/healthz`)).status, host).toBe(404)
  }
  expect([Request, Response]).toEqual(globals)
})

test('over a socket, a 413 arrives while the body is still being sent', async () => {
  const { handler } = await rig()
  const { url } = await listen(toNodeHandler(handler))
  const headers = { authorization: `Bearer ${ADMIN}`, 'content-type': 'application/json' }
  const upload = request(`${url}/api/signals`, { method: 'POST', headers }).on('error', () => {})
  upload.write(Buffer.alloc(2 ** 21, ' '))
  const [response] = await once(upload, 'response')
  expect(response.statusCode).toBe(413)
  upload.destroy()
})
