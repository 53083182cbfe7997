// Runs each of the heavy loads beside a quiet tenant's probes (see `../probes.ts`).
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import type { Figures, Scenario, Site } from '../bench.js'
import { LOADS, type Load, prepareLoad } from '../heavy-loads.js'
import { addedMs, defineProbes, Fleet, IDLE_MS, POLL_MS, PROBES, probe, QUIET, WORKERS } from '../probes.js'
import { rig } from '../rig.js'
import { now } from '../worker-process.js'

export { work } from '../probes.js'

const PROGRESS = `select count(*)::int as ended,
    count(*) filter (where case when status = 'failed' then error::jsonb ->> 'code' else status::text end = any($1))::int as "asExpected",
    (select count(*)::int from millrace_workers where lease_until > now()) as leases
  from millrace_workflow_runs where tenant_id <> '${QUIET}' and status in ('completed', 'failed', 'canceled')`

interface Trial {
  name: string
  scale: number
  /** For the load's preparation, and again for the load itself. */
  timeoutMs: number
}

export async function beside(site: Site, { name, scale, timeoutMs }: Trial): Promise<Figures> {
  const load = LOADS[name] as Load
  const scaled = (full: number): number => Math.max(Math.round(full * scale), 1)
  const context = { ...(await rig(site)), site, scaled, size: scaled(load.size) }
  const { engine } = context
  const runs = load.runs(context.size)
  // The load may take every connection of the engine's pool, so progress is read through another.
  const observer = new pg.Client(site.db)
  await observer.connect()
  await defineProbes(engine)

  const fleet = new Fleet(site)
  const outcome = { seconds: 0, unfinished: runs, lostLeases: 0 }
  let hasFailed = false
  const fail = (error: Error): void => {
    hasFailed = true
    console.error(`${name}: ${error.message}`)
  }
  const runLoad = async (): Promise<void> => {
    const beganAt = now()
    load.begin(context).catch(fail)
    while (!hasFailed && now() - beganAt < timeoutMs && fleet.figures.deaths < WORKERS) {
      await sleep(POLL_MS)
      const [{ ended, asExpected, leases }] = (
        await observer.query(PROGRESS, [load.outcomes ?? ['completed']])
      ).rows
      outcome.seconds = (now() - beganAt) / 1000
      outcome.unfinished = Math.abs(runs - asExpected)
      outcome.lostLeases = Math.max(outcome.lostLeases, WORKERS - fleet.figures.deaths - leases)
      if (ended >= runs) return
    }
  }

  try {
    await fleet.started()
    const idle = await probe(engine, fleet, 'idle', () => sleep(IDLE_MS))
    const tooSlow = sleep(timeoutMs).then(() => Promise.reject(new Error('The preparation timed out')))
    await Promise.race([prepareLoad(load, context), tooSlow]).catch(fail)
    if (hasFailed) return { ...fleet.figures, ...outcome }
    const busy = await probe(engine, fleet, 'busy', runLoad)
    const added = PROBES.map((kind) => [kind, addedMs(idle[kind], busy[kind])])
    return { ...Object.fromEntries(added), samples: busy.run.length, ...fleet.figures, ...outcome }
  } finally {
    fleet.kill()
  }
}

export default {
  about:
    "the ms that another tenant's heavy work adds to a quiet run, wait and delay, at the 99th percentile",
  async run(bench) {
    const timeoutMs = Math.max(bench.size(60_000), 15_000)
    const cases = Object.keys(LOADS).map((name): [string, [string, Trial]] => [
      name,
      ['beside', { name, scale: bench.scale, timeoutMs }],
    ])
    const results = await bench.compare(
      Object.fromEntries(cases),
      {
        run: 'run +ms',
        wait: 'wait +ms',
        delay: 'delay +ms',
        samples: 'samples',
        deaths: 'deaths',
        lostLeases: 'lost leases',
        doubled: 'doubled calls',
        workerMb: 'worker MB',
        seconds: 'heavy work s',
      },
      1,
    )
    for (const [name, series] of Object.entries(results)) {
      const slowest = Math.max(...PROBES.map((kind) => series.median(kind)))
      const faults = series.max('deaths') + series.max('lostLeases') + series.max('doubled')
      bench.target(`${name}, added to the slowest probe`, slowest, '<=', 500, ' ms')
      bench.target(`${name}, deaths, lost leases and doubled calls`, faults, '<=', 0)
      bench.target(
        `${name}, runs not ended as expected in ${timeoutMs / 1000} s`,
        series.max('unfinished'),
        '<=',
        0,
      )
    }
  },
} satisfies Scenario
