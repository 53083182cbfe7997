import { once } from 'node:events'
import { Redis } from 'ioredis'
import { startRedisServer } from '../../test/support/redis-server.js'
import { type Figures, forkTrial, type Scenario, type Site } from '../bench.js'
import { actions, Counter, define, fill, rig, signal, timed, until } from '../rig.js'

const LEASE_MS = 5000

/** A worker that takes the step `stuck`, says so, and never ends it. */
export async function victim(site: Site): Promise<never> {
  const { engine } = await rig(site, { leaseMs: LEASE_MS })
  engine.registerAction('stuck', () => new Promise(() => process.send?.('running')))
  await engine.start()
  return new Promise(() => {})
}

/** The survivor is busy with the backlog when the other worker dies, and when Redis is flushed. */
export async function faults(shared: Site, { waiting }: { waiting: number }): Promise<Figures> {
  const server = await startRedisServer()
  try {
    const site = { ...shared, redis: server.url }
    const { engine, pool } = await rig(site, { leaseMs: LEASE_MS })
    const steps = new Counter()
    const restarts = new Counter()
    engine.registerAction('work', steps.add)
    engine.registerAction('stuck', restarts.add)
    await define(engine, 'standard', actions())
    await define(engine, 'stuck', actions(1, 'stuck'))
    await engine.pauseTenant('acme')
    await fill(engine, waiting, () => signal('standard'))

    const other = forkTrial(site, 'victim')
    await engine.emit(signal('stuck', 'globex'))
    await once(other, 'message')
    await engine.start()
    other.kill('SIGKILL')
    const restartMs = await timed(() => Promise.all([restarts.more(1), engine.resumeTenant('acme')]))

    // The jobs that the flush loses are those that are admitted and unclaimed at that moment.
    const redis = new Redis(site.redis)
    let resumeMs = 0
    const resendMs = await timed(async () => {
      await redis.flushall()
      const lost = await pool.query('select id from millrace_tasks where admitted_at is not null')
      resumeMs = await timed(() => steps.more(1000))
      const ids = lost.rows.map(({ id }) => id)
      await until(
        async () => (await pool.query('select from millrace_tasks where id = any($1)', [ids])).rowCount === 0,
        50,
      )
    })
    const stillWaiting = (await engine.getStats()).runs.running
    await engine.stop()
    return { restartMs, resumeMs, resendMs, stillWaiting }
  } finally {
    await server.stop()
  }
}

export default {
  about: 'a killed worker and a flushed Redis, with 100,000 runs waiting',
  async run(bench) {
    const { recovery } = await bench.compare(
      { recovery: ['faults', { waiting: bench.size(110_000) }] },
      {
        restartMs: 'step restarts, ms',
        resumeMs: '1,000 more steps, ms',
        resendMs: 'lost jobs done, ms',
        stillWaiting: 'runs waiting after',
      },
      1,
    )
    bench.target(
      `a killed worker's step restarts, with leaseMs ${LEASE_MS}`,
      recovery.max('restartMs'),
      '<=',
      LEASE_MS + 3000,
      ' ms',
    )
    bench.target('all jobs lost in a flush are done', recovery.max('resendMs'), '<=', 10_000, ' ms')
  },
} satisfies Scenario
