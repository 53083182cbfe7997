import express from 'express'
import { createClient } from 'millrace/client'
import { toNodeHandler } from 'millrace/http'
import { expect, test } from 'vitest'
import { parseObject, parsePayloadSearch } from '../../src/dashboard/text/payload.js'
import { signal, workflow } from '../support/index.js'
import { ADMIN, caller, listen, ORIGIN, rig, WAIT } from './rig.js'

const LONG = '1234567890123456789'
const INEXACT = [
  LONG,
  `-${LONG}`,
  `${LONG}.0`,
  '9007199254740993',
  '9.007199254740993e15',
  '1e999',
  '-1.5E+400',
]
const EXACT = [
  '9007199254740992',
  '1234567890123456800',
  '1000000000000000000000',
  '1e21',
  '9.9999999999999992e22',
  '0.1234567890123456789',
  '1e-999',
  `"${LONG}"`,
  String.raw`"\\\" ${LONG}, \\"`,
]
const signalWith = (payload: string) => `{"tenantId":"acme","source":"s","type":"t","payload":${payload}}`
const paths = ({ issues }) => issues.map(({ path }) => path)

test('a number that would be stored as another is refused with its path, and any other is kept', async () => {
  const { engine, json, problem } = await rig()
  for (const number of INEXACT) {
    const raw = signalWith(String.raw`{"a":[[],{"x":"]"}],"b\\":{},"line items":["id",{"id":${number}}]}`)
    const refusal = await problem(400, 'INVALID_SIGNAL', 'POST /api/signals', { raw })
    expect(paths(refusal), number).toEqual(['payload["line items"][1].id'])
  }
  expect((await engine.listTriggers()).items).toEqual([])
  const { payload } = await json('POST /api/signals', { raw: signalWith(`{"all":[${EXACT}]}`) })
  expect(payload.all).toEqual(JSON.parse(`[${EXACT}]`))
})

test('answers, definitions and filters are held to the same rule', async () => {
  const { engine, problem } = await rig()
  await engine.createWorkflow(workflow([WAIT], { key: 'hold' }))
  const { id } = await engine.startRun('hold', { tenantId: 'acme' })
  const raw = `{"id":${LONG}}`
  const definition = JSON.stringify(workflow([WAIT], { config: 'HERE' })).replace('"HERE"', raw)
  for (const [line, body, code, path] of [
    [`POST /api/runs/${id}/waits/approval`, raw, 'INVALID_OPTIONS', 'id'],
    ['POST /tokens/any', raw, 'INVALID_OPTIONS', 'id'],
    ['PUT /api/workflows/next', definition, 'INVALID_DEFINITION', 'config.id'],
    ['POST /api/runs/cancel', `{"filter":{"payload":${raw}}}`, 'INVALID_OPTIONS', 'filter.payload.id'],
    [`/api/runs?payload=${raw}`, undefined, 'INVALID_OPTIONS', 'payload.id'],
    [`/api/runs/count?payload=${raw}`, undefined, 'INVALID_OPTIONS', 'payload.id'],
    [`/api/signals?payload=${raw}`, undefined, 'INVALID_OPTIONS', 'payload.id'],
  ])
    expect(paths(await problem(400, code, line, { raw: body })), line).toEqual([path])
})

test('a number that express.json() may have rounded is refused too', async () => {
  const { handler } = await rig()
  const { url } = await listen(express().use(express.json(), toNodeHandler(handler)))
  const { json, problem } = caller(fetch, url)
  for (const number of [LONG, '1e999']) {
    const raw = signalWith(`{"ids":[${number}]}`)
    expect(paths(await problem(400, 'INVALID_SIGNAL', 'POST /api/signals', { raw }))).toEqual([
      'payload.ids[0]',
    ])
  }
  await json('POST /api/signals', {
    raw: signalWith('{"ids":[9007199254740991,1e21,0.1234567890123456789]}'),
  })
})

test('the client refuses a value that JSON would turn into another', async () => {
  const { engine, handler } = await rig()
  const fetch = (url, init) => handler(new Request(url, init))
  const client = createClient({ baseUrl: ORIGIN, token: ADMIN, fetch })
  const refusedAt = (code, path) => ({ name: 'ApiError', status: 400, code, issues: [{ path }] })
  for (const value of [Number.POSITIVE_INFINITY, Number.NaN, new Date('never'), new Set([1]), 1n]) {
    const payload = { order: { totals: [1, value] } }
    const path = 'payload.order.totals[1]'
    await expect(client.emit(signal({ payload }))).rejects.toMatchObject(refusedAt('INVALID_SIGNAL', path))
    await expect(client.listRuns({ payload })).rejects.toMatchObject(refusedAt('INVALID_OPTIONS', path))
    await expect(client.cancelRuns({ payload })).rejects.toMatchObject(
      refusedAt('INVALID_OPTIONS', `filter.${path}`),
    )
  }
  expect((await engine.listTriggers()).items).toEqual([])
  const { payload } = await client.emit(signal({ payload: { at: new Date(0), gone: undefined, none: null } }))
  expect(payload).toEqual({ at: '1970-01-01T00:00:00.000Z', none: null })
})

test("the dashboard's answer and search keep digits, or say where they cannot", () => {
  for (const parse of [parseObject, parsePayloadSearch])
    for (const number of INEXACT) expect(() => parse(`{"order":{"id":${number}}}`)).toThrow('order.id')
  expect(parsePayloadSearch(`ids=[${LONG}] far=1.5e999 total=1.50`)).toEqual(
    [1.5, '1.50'].map((total) => ({ ids: [LONG], far: '1.5e999', total })),
  )
})
