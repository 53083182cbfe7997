import { defineFunction } from 'millrace'
import { createTestEngine } from 'millrace/testing'
import { afterAll, beforeAll } from 'vitest'
import { capturedLog, databaseUrl, uniqueName } from '../support/index.js'

/** Deploys a function under a new key, and starts one run of it. */
export async function launch(engine, body, { payload = {}, tenantId = 'acme', ...options } = {}) {
  const key = uniqueName('fn')
  const fn = defineFunction(key, undefined, body, options)
  await engine.deploy(fn)
  const { id, definitionId, triggerId } = await engine.startRun(fn, { tenantId, payload })
  const steps = async () => (await engine.getRunSteps(id)).filter((step) => step.name !== '(body)')
  return {
    id,
    key,
    fn,
    definitionId,
    triggerId,
    steps,
    get: () => engine.getRun(id),
    result: () => engine.getResult(id, { timeoutMs: 20_000 }),
    ended: () => engine.waitForRun(id, { timeoutMs: 20_000 }),
    /** Each call as `name status`. */
    outline: async () => (await steps()).map(({ name, status }) => `${name} ${status}`),
    logs: async () => (await engine.getRunLogs(id)).map(({ message }) => message),
    /** Deploys other code under the same key. */
    release: (next) => engine.deploy(defineFunction(key, undefined, next, options)),
  }
}

/** One test engine for all the tests of a file. `run` launches a function and drains. */
export function sharedKit(options = {}) {
  const { lines, logger } = capturedLog()
  const kit = {
    lines,
    async run(body, settings?) {
      const launched = await launch(kit.engine, body, settings)
      await kit.drain()
      return launched
    },
  }
  beforeAll(async () => {
    Object.assign(kit, await createTestEngine({ db: databaseUrl, drainTimeoutMs: '20s', logger, ...options }))
  })
  afterAll(() => kit.close())
  return kit
}
