// 0.1.0 knows nothing of `step.restart`, and takes a chain's first run for the whole of a child.
import { defineFunction } from 'millrace'
import { describe, expect, test } from 'vitest'
import { begin, ended, fail, sandbox, until, untilRun } from '../support/index.js'
import { lacksRelease, releasedEngine } from '../support/released.js'

/** A parent whose child has restarted as `second`, and a worker of 0.1.0 that has not started. */
async function family(second, beforeRestart = async (_engine) => {}) {
  const box = await sandbox({ redis: undefined })
  const [engine, old] = await Promise.all([box.engine(), releasedEngine(box)])
  const body = async (ctx) => {
    if (ctx.trigger.payload.isSecond) return second(ctx)
    await ctx.step.run('first', () => beforeRestart(engine))
    return ctx.step.restart({ isSecond: true })
  }
  await engine.deploy(defineFunction('child', undefined, body))
  await engine.start()
  const parentId = await begin(engine, [{ type: 'workflow', name: 'call', workflow: 'child' }])
  const lastId = await until(async () => {
    const { items } = await engine.listRuns({ workflow: 'child' })
    return items.find(({ restartedAs }) => restartedAs)?.restartedAs
  })
  /** Lets 0.1.0 have the first try at the messages that are due. */
  const oldGoesFirst = async () => {
    await old.start()
    const toChild = `select from millrace_run_messages where message ->> 'type' = 'revive'`
    await until(
      async () =>
        old.child.stderr().includes('unexpected fault') || (await box.pool.query(toChild)).rowCount === 0,
    )
    await old.stop()
    await engine.start()
  }
  return { engine, old, parentId, lastId, oldGoesFirst }
}

describe.skipIf(lacksRelease())('a child that has restarted, beside 0.1.0', { timeout: 60_000 }, () => {
  test("is retried with its parent, and its first run's success is not taken for its result", async () => {
    let isMended = false
    const { engine, parentId, oldGoesFirst } = await family(({ step }) =>
      step.run('work', () => (isMended ? 'mended' : fail())),
    )
    await untilRun(engine, parentId, 'failed')
    await engine.stop()
    isMended = true
    await engine.retryRun(parentId)
    await oldGoesFirst()
    expect((await ended(engine, parentId)).context.call.output).toBe('mended')
  })

  test('ends its step when 0.1.0 ends its last run', async () => {
    const pause = (engine) => engine.pauseTenant('acme').then(() => {})
    const { engine, old, parentId, lastId } = await family(() => 'never', pause)
    await old.cancelRun(lastId)
    expect((await ended(engine, parentId)).error.code).toBe('CHILD_FAILED')
  })
})
