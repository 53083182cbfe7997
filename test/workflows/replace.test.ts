import { defineJob, defineTrigger, defineWorkflow } from 'millrace'
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import {
  action,
  begin,
  condition,
  ended,
  finish,
  gate,
  ok,
  pathsOf,
  refused,
  sandbox,
  signal,
  until,
} from '../support/index.js'

const replace = true

describe('replace: true', () => {
  test('lets a running attempt finish on the old handler, and gives later ones the new', async () => {
    const engine = await (await sandbox()).engine()
    const [begun, replaced] = [gate(), gate()]
    const old = async () => {
      begun.open()
      await replaced.opened
      return ok('old')
    }
    engine.registerAction('work', old, { replace })
    engine.registerCondition('check', () => false, { replace })
    const runId = await begin(engine, [
      action('work'),
      condition('check'),
      action('again', { handler: 'work' }),
    ])
    await begun.opened
    engine.registerAction('work', () => ok('new'), { replace })
    engine.registerCondition('check', () => true, { replace })
    replaced.open()
    expect((await ended(engine, runId)).context).toEqual({ work: 'old', again: 'new' })
  })

  test('replaces the options too, and frees the steps that an old limit held', async () => {
    const engine = await (await sandbox()).engine()
    engine.registerAction('work', () => {}, { rateLimit: { limit: 1, windowMs: '1h' } })
    await finish(engine, [action('work')])
    const held = await begin(engine, [action('work')])
    await until(async () => (await engine.getRunSteps(held))[0]?.heldBy)
    engine.registerAction('work', () => {}, { replace })
    expect((await ended(engine, held)).status).toBe('completed')
  })

  test('changes a named limit one handler at a time, and holds newcomers to the new numbers', async () => {
    const engine = await (await sandbox()).engine()
    const crm = (limit: number) => ({ rateLimit: { name: 'crm', limit, windowMs: '1h' } })
    const register = (name: string, options = {}) =>
      engine.registerAction(name, () => {}, { ...options, replace })
    register('unlimited')
    for (const limit of [1, 2]) {
      register('read', crm(limit))
      await engine.deploy(defineJob('write', () => {}, crm(limit)))
    }
    for (const name of ['new', 'unlimited']) await refused('INVALID_OPTIONS', () => register(name, crm(1)))
    register('new', crm(2))
    expect((await finish(engine, [action('read'), action('write', { handler: 'write/write' })])).status).toBe(
      'completed',
    )
  })

  test("replaces a deployed step's handler, until the next deploy", async () => {
    const engine = await (await sandbox()).engine()
    const built = defineWorkflow('built', defineTrigger('go', { source: 'test' })).action(
      'work',
      () => 'deployed',
    )
    const result = async () =>
      (await ended(engine, (await engine.startRun('built', { tenantId: 'acme' })).id)).context.work
    await engine.deploy(built)
    await engine.start()
    engine.registerAction('built/work', () => ok('by hand'), { replace })
    expect(await result()).toBe('by hand')
    await engine.deploy(built)
    expect(await result()).toBe('deployed')
  })

  test("replaces a trigger's schema, and a refused call replaces nothing", async () => {
    const engine = await (await sandbox()).engine()
    const register = (fields, options?) =>
      engine.registerTrigger('order.placed', { source: 'test', ...fields }, options)
    register({ payloadSchema: z.object({ n: z.number() }) })
    for (const call of [
      () => register({}),
      () => register({ replace: false }),
      () => register({ replace, payloadSchema: 1 }),
    ])
      await refused('INVALID_OPTIONS', call)
    await refused('INVALID_SIGNAL', engine.emit(signal()))
    register({ replace })
    await engine.emit(signal())
    register({ payloadSchema: z.object({ n: z.number() }) }, { replace })
    await refused('INVALID_SIGNAL', engine.emit(signal()))
    for (const method of ['registerAction', 'registerCondition'])
      expect(
        pathsOf(await refused('INVALID_OPTIONS', () => engine[method]('a', () => true, { replace: 'yes' }))),
      ).toEqual(['replace'])
  })
})
