import { expect, test } from 'vitest'
import { eachBackend, ended, sandbox, signal, workflow } from '../support/index.js'
import { interceptedEngine } from '../support/intercept.js'

eachBackend('the claim', (variant) => {
  test('a task that another session has locked at that moment is delivered again, without the sweep', async () => {
    const box = await sandbox(variant)
    let claimedWhileLocked: unknown
    const isClaim = (text: string) => text.includes('claimed as (')
    const engine = await interceptedEngine(box, isClaim, async (send) => {
      // The sweep takes a task once its admission is old, and this one never will be.
      await box.pool.query(`update millrace_tasks set admitted_at = now() + interval '1 hour'`)
      const rival = await box.pool.connect()
      await rival.query('begin; select from millrace_tasks for update')
      const result = await send()
      claimedWhileLocked = result.rows
      await rival.query('commit')
      rival.release()
      return result
    })
    let calls = 0
    engine.registerAction('work', () => void calls++)
    await engine.createWorkflow(workflow())
    await engine.start()
    const [run] = await engine.getRunsByTrigger((await engine.emit(signal())).id)
    expect((await ended(engine, run.id)).status).toBe('completed')
    expect(claimedWhileLocked).toEqual([])
    expect(calls).toBe(1)
  })
})
