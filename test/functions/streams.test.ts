import { describe, expect, it } from 'vitest'
import { aborted, fail, gate, sandbox, until } from '../support/index.js'
import { collect, reader, shown } from '../support/streams.js'
import { launch } from './rig.js'

async function setUp(options = {}) {
  const box = await sandbox({ redis: undefined, ...options })
  const engine = await box.engine()
  await engine.start()
  const values = async (id: string, read = {}) => shown(await collect(engine.readStream(id, read)))
  return { box, engine, values }
}

const says = (value) => (ctx) => void ctx.stream().write(value)

describe('the stream of a step.run', () => {
  it('is stored before the body goes on, once however often the body is executed, and under its step', async () => {
    const { box, engine, values } = await setUp()
    const stored = async () => (await box.pool.query('select from millrace_stream_chunks')).rowCount
    const run = await launch(engine, async ({ step }) => {
      await step.run('say', says(0))
      const chunks = await step.run('count', stored)
      await step.sleep('nap', 1)
      await step.run('say', says(1), { transactional: true })
      await step.sleep('nap', 1)
      await step.run('say', says(2))
      return chunks
    })
    const entries = await reader(engine, run.id).done
    expect([await run.result(), shown(entries), await values(run.id)]).toEqual([1, [0, 1, 2], [0, 1, 2]])
    const steps = (await run.steps()).filter(({ name }) => name === 'say')
    expect(entries.map(({ writer }) => writer.split('.')[0])).toEqual(steps.map(({ id }) => id))
  })

  it('is retracted when its attempt fails, passes the limit or loses a race, while the body keeps its claim', async () => {
    const { engine, values } = await setUp({ limits: { streamBytes: 100 } })
    const isRead = { flaky: gate(), large: gate(), loser: gate(), all: gate() }
    const talks = (name, end) => async (ctx) => {
      await ctx.stream().write(`${name} ${ctx.attempt}`)
      await isRead[name].opened
      return end(ctx)
    }
    const run = await launch(engine, async ({ step }) => {
      const long = step.run('long', () => isRead.all.opened)
      const retryPolicy = { maxAttempts: 2, backoffMs: 0 }
      await step.run(
        'flaky',
        talks('flaky', (ctx) => ctx.attempt === 1 && fail()),
        { retryPolicy },
      )
      const code = await step.run('large', talks('large', says('x'.repeat(90)))).catch((error) => error.code)
      // A retraction is ordered only before the same step's next values, so another step's could come first.
      await step.run('settled', () => until(() => live.entries.length === 5))
      await step.race([
        step.run(
          'loser',
          talks('loser', (ctx) => aborted(ctx.abortSignal).then(() => fail())),
        ),
        step.run('winner', () => isRead.loser.opened),
      ])
      await long
      return code
    })
    const live = reader(engine, run.id)
    for (const name of ['flaky', 'large', 'loser']) {
      await live.has(`${name} 1`)
      isRead[name].open()
    }
    await until(() => live.entries.length === 7)
    isRead.all.open()
    expect(shown(await live.done).join()).toBe(
      'flaky 1,retracted,flaky 2,large 1,retracted,loser 1,retracted',
    )
    expect([await run.result(), await values(run.id)]).toEqual(['LIMIT_EXCEEDED', ['flaky 2']])
  })

  it('is retracted when its worker is lost, and those of the steps before it stand', async () => {
    const { box, engine, values } = await setUp({ leaseMs: 1000 })
    const taken = gate()
    let calls = 0
    const run = await launch(engine, async ({ step }) => {
      await step.run('say', says('kept'))
      await step.run('say', async (ctx) => {
        if (calls++ > 0) return ctx.stream().write('second')
        await ctx.stream().write('first')
        await taken.opened
      })
    })
    const live = reader(engine, run.id)
    await live.has('first')
    await box.pool.query("update millrace_tasks set worker_id = 'wrk_dead'")
    await live.has('second')
    taken.open()
    expect(shown(await live.done)).toEqual(['kept', 'first', 'retracted', 'second'])
    expect(await values(run.id, { after: live.entries[1].id })).toEqual(['retracted', 'second'])
    expect(await values(run.id)).toEqual(['kept', 'second'])
  })

  it("stands when its worker is lost after the application's transaction has committed", async () => {
    const { box, engine, values } = await setUp({ leaseMs: 1000 })
    const [isTakenOver, isRead] = [gate(), gate()]
    const transaction = async (work) => {
      const client = await box.pool.connect()
      await client.query('begin')
      await work(client)
      await client.query('commit').finally(() => client.release())
      await box.pool.query("update millrace_tasks set worker_id = 'wrk_dead'")
      await isRead.opened
    }
    let executions = 0
    const run = await launch(engine, async ({ step }) => {
      if (executions++ > 0) {
        isTakenOver.open()
        await isRead.opened
      }
      await step.run('say', says('once'), { transaction })
    })
    await isTakenOver.opened
    // A reader judges the writers that have ended, before the new execution has found the result.
    const live = reader(engine, run.id)
    await until(() => live.entries.length > 0)
    isRead.open()
    expect([shown(await live.done), await values(run.id)]).toEqual([['once'], ['once']])
  })

  it('is retracted when a retry has it run afresh, or forgets it', async () => {
    const { engine, values } = await setUp()
    let life = 1
    const run = await launch(engine, async ({ step }) => {
      await step.run('kept', says('kept'))
      await step.run('undone', says(`undone ${life}`), { compensate: (_, ctx) => says('undo')(ctx) })
      if (await step.run('decide', () => (life === 1 ? fail() : life === 2)))
        await step.run('extra', says('extra'))
    })
    let after: string
    async function news() {
      await run.ended()
      const entries = await collect(engine.readStream(run.id, { after }))
      after = entries.at(-1).id
      life++
      return shown(entries)
    }
    expect(await news()).toEqual(['kept', 'undone 1', 'undo'])
    await engine.retryRun(run.id)
    expect(await news()).toEqual(['retracted', 'undone 2', 'extra'])
    await engine.retryRun(run.id, { fromStep: 'decide' })
    expect(await news()).toEqual(['retracted'])
    expect(await values(run.id)).toEqual(['kept', 'undo', 'undone 2'])
  })
})
