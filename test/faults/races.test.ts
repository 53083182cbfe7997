import { expect, test } from 'vitest'
import {
  action,
  attempts,
  ended,
  fail,
  gate,
  matrix,
  ok,
  parallel,
  statuses,
  until,
  untilRun,
  workflow,
} from '../support/index.js'
import { expectEachOnce, note, PATIENT, quietSandbox, workerOf } from './rig.js'

const ENDED = ['completed', 'failed', 'skipped']

matrix('races', (variant) => {
  /** Three workers with the same `actions`, and an engine that is none. */
  async function fleet(steps, actions, concurrency = 4) {
    const box = await quietSandbox({ ...variant, concurrency })
    const workers = []
    for (const _ of [1, 2, 3]) {
      const worker = await workerOf(box, steps)
      for (const [name, handler] of Object.entries(actions)) worker.engine.registerAction(name, handler)
      await worker.engine.start()
      workers.push(worker)
    }
    const web = await box.engine()
    const quiet = () => until(async () => (await box.pool.query('select from millrace_tasks')).rowCount === 0)
    const start = () => web.startRun('flow', { tenantId: 'acme' })
    return { box, web, quiet, start, calls: () => workers.flatMap((worker) => worker.calls) }
  }

  /** Lets the handlers of a run go on in the same turn of the event loop, once `count` have come. */
  function barrier(count) {
    const meetings = new Map()
    return (ctx) => {
      const meeting = meetings.get(ctx.run.id) ?? { ...gate(), arrived: 0 }
      meetings.set(ctx.run.id, meeting)
      if (++meeting.arrived === count) meeting.open()
      return meeting.opened
    }
  }

  const branches = (...names) => names.map((name) => [action(name, { handler: 'meet' })])
  const NESTED = [
    parallel('outer', ...branches('a', 'b'), [parallel('inner', ...branches('c', 'd', 'e', 'f'))]),
    note('after'),
  ]

  test(
    'branches that end at the same instant on different workers join once, with every result',
    PATIENT,
    async () => {
      const meet = barrier(6)
      const { web, start, calls, box } = await fleet(
        NESTED,
        { meet: (ctx) => meet(ctx).then(() => ok({ n: 1 })) },
        2,
      )
      for (let round = 0; round < 4; round++) {
        const run = await ended(web, (await start()).id)
        expect(Object.keys(run.context).sort().join('')).toBe('abcdef')
      }
      expectEachOnce(calls(), 4)
      expect(box.complaints()).toEqual([])
    },
  )

  test(
    'after branches fail and succeed at the same instant, of racing retries one wins and repeats only the unfinished',
    PATIENT,
    async () => {
      const meet = barrier(6)
      const again = []
      const retried = gate()
      let mended = false
      const handler = async (ctx) => {
        if (mended) return again.push(ctx.step.name) && retried.opened
        await meet(ctx)
        if ('ace'.includes(ctx.step.name)) fail()
      }
      const { web, start, calls, quiet } = await fleet(NESTED, { meet: handler }, 2)
      const { id } = await start()
      await untilRun(web, id, 'failed')
      await quiet()
      expect(await statuses(web, id)).toMatchObject({ b: 'completed', d: 'completed', f: 'completed' })
      mended = true
      const results = await Promise.allSettled([1, 2, 3, 4].map(() => web.retryRun(id)))
      expect(results.map(({ reason }) => reason?.code ?? 'won').sort()).toEqual([
        ...Array(3).fill('INVALID_STATE'),
        'won',
      ])
      retried.open()
      expect((await ended(web, id)).status).toBe('completed')
      expect(again.sort()).toEqual(['a', 'c', 'e'])
      expectEachOnce(calls(), 1)
    },
  )

  test(
    'once cancelRun has resolved, no claim, completion, retry or child starts another step',
    PATIENT,
    async () => {
      const began = []
      const work = (ctx) => {
        began.push(ctx)
        if (ctx.step.name === 'flaky' && ctx.attempt < 3) fail()
      }
      const step = (name, fields = {}) => action(name, { handler: 'work', ...fields })
      const end = { type: 'delay', name: 'end', delayMs: '1h' }
      const steps = [
        step('first'),
        parallel(
          'all',
          [step('flaky', attempts(3))],
          [step('x'), step('y')],
          [{ type: 'workflow', name: 'child', workflow: 'child' }],
        ),
        end,
      ]
      const { web, start, quiet, box } = await fleet(steps, { work })
      await web.createWorkflow(
        workflow([step('c1'), step('c2'), end], { key: 'child', triggerType: 'child' }),
      )

      // The runs are canceled after 0 to 7 of their 8 calls, so that the cancels meet every kind of transition.
      const family = (ctx, id) => ctx.run.id === id || ctx.run.parentRunId === id
      const known = await Promise.all(
        Array.from({ length: 16 }, async (_, n) => {
          const { id } = await start()
          await until(() => began.filter((ctx) => family(ctx, id)).length >= n % 8, 60_000)
          await web.cancelRun(id)
          const { rows } = await box.pool.query('select clock_timestamp() as at')
          return { id, at: rows[0].at }
        }),
      )
      await quiet()
      for (const { id, at } of known) {
        const late = began.filter((ctx) => family(ctx, id) && ctx.step.startedAt > at)
        expect(late.map((ctx) => ctx.step.name)).toEqual([])
        expect(Object.values(await statuses(web, id)).filter((status) => !ENDED.includes(status))).toEqual([])
      }
      expect(began.every((ctx) => ctx.step.startedAt instanceof Date)).toBe(true)
      expect(new Set((await web.listRuns({ limit: 1000 })).items.map(({ status }) => status))).toEqual(
        new Set(['canceled']),
      )
      expect(box.complaints()).toEqual([])
    },
  )
})
