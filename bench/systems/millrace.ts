import { defineFunction } from 'millrace'
import { actions, define, rig, signal } from '../rig.js'
import { dataOf, inputOf, type OpenSystem } from './system.js'

export const open: OpenSystem = async (site, options, onStep) => {
  const { concurrency, steps, asFunction, stepsPerJob, withoutRedis, tenants, emitOnly } = options
  const { engine, completed } = await rig(site, {
    concurrency,
    stepsPerJob,
    redis: withoutRedis ? null : undefined,
  })
  const data = dataOf(options)
  const work = <Result>(run: unknown, result: Result): Result | Promise<Result> => {
    const working = onStep(run as number | undefined)
    return working ? working.then(() => result) : result
  }
  if (!emitOnly) {
    if (asFunction) {
      await engine.deploy(
        defineFunction('standard', 'standard', async ({ trigger, step }) => {
          for (let n = 0; n < steps; n++) await step.run(`work${n}`, () => work(trigger.payload.run, data))
        }),
      )
    } else {
      engine.registerAction('work', ({ trigger }) => work(trigger.payload.run, { success: true, data }))
      await define(engine, 'standard', actions(steps))
    }
    await engine.start()
  }
  const tenantOf = (run = 0): string => (tenants ? `tenant${run % tenants}` : 'acme')
  return {
    submit: (run) => engine.emit(signal('standard', tenantOf(run), { payload: inputOf(data, run) })),
    completed,
  }
}
