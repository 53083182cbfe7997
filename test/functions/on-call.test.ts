import { expect, test } from 'vitest'
import { apiOf } from '../http/rig.js'
import { uniqueName } from '../support/index.js'
import { sharedKit } from './rig.js'

const kit = sharedKit()

test("a function's failures keep their details, stay out of the log, and are sorted into causes", async () => {
  const { engine } = kit
  const cause = Object.assign(new Error('secret socket'), { code: 'ECONNREFUSED' })
  const body = async ({ step, trigger: { payload } }) => {
    await step.run('load', () => 1)
    if (payload.inBody) throw new Error('secret body', { cause })
    await step.run('charge', () => {
      throw new Error(`secret ledger answered ${payload.status} for ${uniqueName('in')}7`, { cause })
    })
  }
  const first = await kit.run(body, { payload: { status: 503 } })
  const ids = [first.id]
  for (const payload of [{ status: 503 }, { status: 401 }, { inBody: true }])
    ids.push((await engine.startRun(first.key, { tenantId: 'acme', payload })).id)
  await kit.drain()
  const errors = await Promise.all(ids.map(async (id) => (await engine.getRun(id)).error))
  for (const { details } of errors)
    expect(details).toMatchObject({ stack: expect.any(String), cause: { code: 'ECONNREFUSED' } })
  expect(errors[0].stepName).toBe('charge')
  expect(new Set(errors.map(({ fingerprint }) => fingerprint)).size).toBe(3)
  expect((await engine.listRuns({ fingerprint: errors[0].fingerprint })).items).toHaveLength(2)
  for (const id of ids)
    expect(kit.lines.filter((line) => line.includes(id) && line.includes('ECONNREFUSED'))).toHaveLength(1)
  expect(kit.lines.join()).not.toContain('secret')
  for (const path of ids.flatMap((id) =>
    ['', '/steps', '/timeline'].map((part) => `/api/runs/${id}${part}`),
  )) {
    expect((await apiOf(engine, { redact: ['error.message'] }).call(path)).text).not.toContain('secret')
    expect((await apiOf(engine).call(path, { as: 'viewer:acme' })).text).not.toContain('"stack"')
  }
})

test('the signals of a restart and of a call each have one entry', async () => {
  const { engine } = kit
  const child = await kit.run(() => 1)
  const run = await kit.run(({ step, trigger }) =>
    trigger.payload.again ? step.call('child', child.key) : step.restart({ again: true }),
  )
  const next = await engine.getRun((await run.get()).restartedAs)
  const [called] = (await engine.listRuns({ workflow: child.key })).items
  for (const { id, triggerId, definitionId } of [next, called])
    expect(await engine.explainTrigger(triggerId)).toMatchObject([
      { definitionId, outcome: 'started', runId: id },
    ])
})

test("a function's dry run is labelled, and its skipped steps say why", async () => {
  const { engine } = kit
  const run = await kit.run(async ({ step }) => {
    await step.run('mail', () => 1, { replaySafe: false })
    await step.sleep('nap', '1d')
    await step.wait('paid')
  })
  const replayed = async (options) => {
    const [{ id }] = await engine.replay(run.triggerId, options)
    await kit.drain()
    const { status, isDryRun } = await engine.getRun(id)
    const skipped = (await engine.getRunSteps(id)).filter((step) => step.status === 'skipped')
    return [status, isDryRun, Object.fromEntries(skipped.map(({ name, skipReason }) => [name, skipReason]))]
  }
  expect(await replayed({ dryRun: true })).toEqual(['completed', true, { '(body)': 'dryRun' }])
  expect((await replayed({ skipDelays: true, skipWaits: true }))[2]).toMatchObject({
    mail: 'replayUnsafe',
    nap: 'replayOption',
    paid: 'replayOption',
  })
})
