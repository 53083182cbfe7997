import { describe, expect, test } from 'vitest'
import { action, begin, ended, sandbox, until } from '../support/index.js'
import { currentEngine, lacksRelease, releasedEngine } from '../support/released.js'
import { collect, reader, shown } from '../support/streams.js'

describe.skipIf(lacksRelease())('a stream beside 0.1.0', { timeout: 60_000 }, () => {
  test("loses a killed worker's values when 0.1.0 takes its step back, and a step's when 0.1.0 retries it", async () => {
    const box = await sandbox({ redis: undefined, leaseMs: 1000 })
    const engine = await box.engine()
    const [doomed, old] = await Promise.all([currentEngine(box), releasedEngine(box)])
    await doomed.evaluate((worker) => {
      worker.registerAction('kept', (ctx) => ctx.stream().write('kept'))
      worker.registerAction('work', (ctx) =>
        ctx
          .stream()
          .write('lost')
          .then(() => new Promise(() => {})),
      )
    })
    const id = await begin(doomed, [action('kept'), action('work')])
    const live = reader(engine, id)
    await live.has('lost')
    await doomed.child.kill()
    await old.migrate()
    await old.evaluate((worker) => {
      for (const name of ['kept', 'work']) worker.registerAction(name, () => {})
    })
    await old.start()
    const entries = await live.done
    expect(shown(entries)).toEqual(['kept', 'lost', 'retracted'])
    expect(entries[2].writer).toBe(entries[1].writer)
    expect(await collect(engine.readStream(id))).toEqual([entries[0]])

    await old.retryRun(id, { fromStep: 'kept' })
    await ended(engine, id)
    expect(await collect(engine.readStream(id, { after: entries[2].id }))).toEqual([
      { id: expect.any(String), writer: entries[0].writer, retracted: true },
    ])

    // 0.1.0 leaves the streams of a run that it prunes, and the next prune of this version deletes them.
    const rows = async () =>
      (await box.pool.query('select from millrace_run_streams union all select from millrace_stream_chunks'))
        .rowCount
    await until(async () => (await old.prune({ olderThanMs: 0 })).runs === 1)
    await engine.prune({ olderThanMs: 0, tenantId: 'globex' })
    expect(await rows()).toBe(3)
    await engine.prune({ olderThanMs: 0 })
    expect(await rows()).toBe(0)
  })
})
