import { defineFunction } from 'millrace'
import { describe, expect, it } from 'vitest'
import { fail, gate, refused } from '../support/index.js'
import { launch, sharedKit } from './rig.js'

const kit = sharedKit({ limits: { chainDepth: 3 } })

const countdown = async ({ trigger, step }) => {
  const { left } = trigger.payload
  await step.sleep('nap', '1m')
  return left > 0 ? step.restart({ left: left - 1 }) : 'done'
}
const runsOf = async (definitionId) => (await kit.engine.listRuns({ definitionId })).items.toReversed()

describe('step.restart', () => {
  it('goes on past chainDepth, and getResult and step.call follow it, also once the first run is pruned', async () => {
    const own = await kit.run(countdown, { payload: { left: 5 } })
    const parent = await kit.run(({ step }) => step.call('child', own.fn, { left: 5 }))
    const waiting = own.result()
    await kit.clock.advance('2m')
    const first = await own.get()
    expect(first).toMatchObject({ status: 'completed', restartedAs: expect.stringMatching(/^run_/) })
    await refused('INVALID_STATE', kit.engine.retryRun(own.id, { fromStep: 'nap' }))
    await kit.engine.prune({ olderThanMs: 0 })
    expect(await own.get()).toBeNull()
    await kit.clock.advance('4m')
    expect([await waiting, await own.result(), await parent.result()]).toEqual(['done', 'done', 'done'])
  })

  it("is followed by cancelRun, and by a parent's cancel", async () => {
    const own = await kit.run(countdown, { payload: { left: 9 } })
    const parent = await kit.run(({ step }) => step.call('child', own.fn, { left: 9 }))
    await kit.clock.advance('2m')
    await refused('NOT_FOUND', kit.engine.forTenant('other').cancelRun(own.id))
    expect((await kit.engine.cancelRun(own.id)).id).not.toBe(own.id)
    await kit.engine.cancelRun(parent.id)
    await kit.drain()
    await refused('RUN_CANCELED', own.result())
    const statuses = (await runsOf(own.definitionId)).map(({ status }) => status)
    expect(statuses.sort()).toEqual(['canceled', 'canceled', ...Array(4).fill('completed')])
  })

  it("is followed by a parent's retry", async () => {
    let isDown = true
    const child = defineFunction('shaky', undefined, async ({ step, trigger }) =>
      trigger.payload.isLast
        ? step.run('work', () => (isDown ? fail() : 'done'))
        : step.restart({ isLast: true }),
    )
    const { id: definitionId } = await kit.engine.deploy(child)
    const parent = await kit.run(({ step }) => step.call('child', child))
    expect((await parent.get()).error.code).toBe('CHILD_FAILED')
    isDown = false
    await kit.engine.retryRun(parent.id)
    await kit.drain()
    expect(await parent.result()).toBe('done')
    expect(await runsOf(definitionId)).toHaveLength(2)
  })

  it('hands on a cancelOn signal that the old run has not acted on', async () => {
    const [begun, paused] = [gate(), gate()]
    const run = await launch(
      kit.engine,
      async ({ step, trigger }) => {
        if (trigger.payload.isLast) return 'missed'
        await step.run('work', () => {
          begun.open()
          return paused.opened
        })
        return step.restart({ isLast: true })
      },
      { cancelOn: [{ signal: 'withdrawn' }] },
    )
    const drained = kit.drain()
    await begun.opened
    await kit.engine.pauseRun(run.id)
    await kit.engine.emit({ tenantId: 'acme', source: 'test', type: 'withdrawn' })
    paused.open()
    await drained
    await kit.engine.resumeRun((await run.get()).restartedAs)
    await kit.drain()
    await refused('RUN_CANCELED', run.result())
  })

  it('keeps the place under limits and the uniqueKey', async () => {
    const fn = defineFunction('limited', undefined, countdown, { concurrency: { limit: 1 } })
    const { id: definitionId } = await kit.engine.deploy(fn)
    const start = (left, options?) =>
      kit.engine.startRun(fn, { tenantId: 'acme', payload: { left } }, options)
    await start(2, { uniqueKey: 'k' })
    const queued = await start(0)
    await kit.clock.advance('2m')
    expect((await kit.engine.getRun(queued.id)).status).toBe('pending')
    expect((await start(0, { uniqueKey: 'k' })).id).toBe((await runsOf(definitionId)).at(-1).id)
    await kit.clock.advance('2m')
    expect((await runsOf(definitionId)).map(({ status }) => status)).toEqual(Array(4).fill('completed'))
  })

  it('keeps the signals that are not yet taken, from pruning too, and no others', async () => {
    const message = (n) => ({
      tenantId: 'acme',
      source: 'test',
      type: 'message',
      resourceId: 'chat',
      payload: { n },
    })
    await kit.engine.emit(message('too early'))
    const run = await kit.run(
      async ({ trigger, step }) => {
        const { payload } = await step.wait('message', { signal: 'message', resourceId: 'chat' })
        await step.sleep('nap', '1m')
        const seen = [...trigger.payload.seen, payload.n]
        return seen.length < 4 ? step.restart({ seen }) : seen
      },
      { payload: { seen: [] } },
    )
    await kit.engine.emitMany([1, 2, 3, 4, 5].map(message))
    await kit.clock.advance('1m')
    await kit.engine.prune({ olderThanMs: 0 })
    await kit.clock.advance('3m')
    expect(await run.result()).toEqual([1, 2, 3, 4])
  })
})
