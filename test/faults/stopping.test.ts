import { describe, expect, test } from 'vitest'
import { action, parallel, redisUrl, startProxy, until, workflow } from '../support/index.js'
import { allComplete, handlers, LEASE_MS, ledgerIn, own, PATIENT, quietSandbox, spawnWorker } from './rig.js'

describe('a process that calls stop', PATIENT, () => {
  // The cases wait side by side, since each takes seconds to give up on its servers.
  test.for(['down', 'silence'])(
    'exits by itself when its servers meet "%s", and its steps are not lost',
    async (fault) => {
      const cases = [{ redis: undefined, broken: ['db'] }]
      if (redisUrl)
        cases.push({ redis: redisUrl, broken: ['redis'] }, { redis: redisUrl, broken: ['db', 'redis'] })
      const stopAmidFault = async ({ redis, broken }) => {
        const box = await quietSandbox({ redis, leaseMs: LEASE_MS })
        const proxies = await Promise.all(broken.map((server) => own(startProxy(box.options[server]))))
        const engine = await box.engine()
        const ledger = await ledgerIn(box)
        await engine.createWorkflow(
          workflow([parallel('both', [action('hold')], [action('book')])], { key: 'flow' }),
        )
        const child = await spawnWorker(
          box,
          {},
          Object.fromEntries(broken.map((server, n) => [server, proxies[n].url])),
        )
        await engine.startRun('flow', { tenantId: 'acme' })
        await child.printed('began hold')
        await child.printed('booked')
        for (const proxy of proxies) proxy[fault]()
        child.tell('stop')
        await child.printed('stopped')
        await until(() => child.process.exitCode !== null)
        const { code, stderr } = await child.exited
        expect(code, stderr).toBe(0)

        handlers(engine).release()
        engine.registerAction('book', (ctx) => ledger.book(ctx, 'heir').then(() => {}), {
          transactional: true,
        })
        await engine.start()
        await allComplete(engine, 1)
        expect(await ledger.authors()).toEqual(['heir'])
      }
      await Promise.all(cases.map(stopAmidFault))
    },
  )
})
