// Many schedules fall due in one second, beside a quiet tenant's probes (see `../probes.ts`). That tenant also has a
// schedule of its own, which ticks every second and so falls due in the same instant as the others. Theirs have
// `cronCatchUp: 'none'`, so a tick that counted as missed while it waited for its turn would be lost.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Figures, Scenario, Site } from '../bench.js'
import { addedMs, defineProbes, Fleet, PROBES, probe, QUIET } from '../probes.js'
import { actions, define, type Rig, rig, until } from '../rig.js'
import { now } from '../worker-process.js'

export { work } from '../probes.js'

const SCHEDULES = 100_000
const IDLE_MS = 5000
const POLL_MS = 1000
const TIMEOUT_MS = 15 * 60_000
const MEASURES = [...PROBES, 'tick']

interface Trial {
  schedules: number
  tenants: number
}

/**
 * Stores schedules whose daily tick is at a second shortly after this returns, and gives that second. It copies one
 * row, since saving each would take too long to aim at a second.
 */
async function addSchedules({ engine, pool }: Rig, { schedules, tenants }: Trial): Promise<Date> {
  const at = new Date(Math.ceil((Date.now() + 2000 + schedules / 5) / 1000) * 1000)
  const name = { tenantId: 'model', key: 'daily' }
  await define(engine, 'daily', actions(1))
  await engine.upsertSchedule({
    ...name,
    workflow: 'daily',
    cronExpression: `${at.getUTCSeconds()} ${at.getUTCMinutes()} ${at.getUTCHours()} * * *`,
    cronCatchUp: 'none',
  })
  await pool.query(
    `insert into millrace_schedules (id, tenant_id, key, resource_id, payload, workflow, definition_id, cron_expression,
      cron_catch_up, is_enabled, next_tick_at, tick_gap_ms, created_at, updated_at)
    select id || n, 'heavy_' || n % $2, 'user_' || n, 'user_' || n, jsonb_build_object('userId', n), workflow, definition_id,
      cron_expression, cron_catch_up, is_enabled, next_tick_at, 86400000, created_at, updated_at
    from millrace_schedules, generate_series(1, $1) n where tenant_id = 'model'`,
    [schedules, tenants],
  )
  await engine.deleteSchedule(name)
  await pool.query('analyze millrace_schedules')
  if (Date.now() > at.getTime()) throw new Error('The schedules fell due before all were stored')
  return at
}

/** How late the quiet tenant's ticks between two times reached their handler. One that has not counts as arriving now. */
function tickTimes({ arrivals }: Fleet, from: number, to: number): number[] {
  const toWallClock = Date.now() - now()
  const times: number[] = []
  for (let at = Math.ceil(from / 1000) * 1000; at < to; at += 1000)
    times.push((arrivals.get(new Date(at).toISOString()) ?? now()) + toWallClock - at)
  return times
}

const TICKS = `select count(*)::int as runs, count(distinct resource_id)::int as fired
  from millrace_triggers g join millrace_workflow_runs r on r.trigger_id = g.id
  where g.type = 'daily' and r.status = 'completed'`

const IS_BUSY = `select exists (select from millrace_schedules where next_tick_at = $1)
  or exists (select from millrace_tasks where tenant_id <> '${QUIET}') as "isBusy"`

export async function dueTogether(site: Site, trial: Trial): Promise<Figures> {
  const context = await rig(site)
  const { engine, pool } = context
  await defineProbes(engine)
  const fleet = new Fleet(site)

  async function measure(phase: string, during: () => Promise<unknown>): Promise<Record<string, number[]>> {
    const from = Date.now()
    let to = from
    const times = await probe(engine, fleet, phase, async () => {
      await during()
      to = Date.now()
    })
    await sleep(POLL_MS)
    return { ...times, tick: tickTimes(fleet, from, to) }
  }

  try {
    await fleet.started()
    await engine.upsertSchedule({
      tenantId: QUIET,
      key: 'own',
      workflow: 'run',
      cronExpression: '* * * * * *',
    })
    const idle = await measure('idle', () => sleep(IDLE_MS))
    const at = await addSchedules(context, trial)
    await sleep(at.getTime() - Date.now() - 200)
    let seconds = 0
    const busy = await measure('busy', () =>
      until(async () => {
        seconds = (Date.now() - at.getTime()) / 1000
        return seconds * 1000 > TIMEOUT_MS || !(await pool.query(IS_BUSY, [at])).rows[0].isBusy
      }, POLL_MS),
    )
    const [{ runs, fired }] = (await pool.query(TICKS)).rows
    const added = MEASURES.map((kind) => [kind, addedMs(idle[kind] ?? [], busy[kind] ?? [])])
    const counts = { missed: trial.schedules - fired, repeated: runs - fired }
    return { ...Object.fromEntries(added), ...fleet.figures, ...counts, seconds }
  } finally {
    fleet.kill()
  }
}

export default {
  about: "100,000 schedules that fall due in one second, and the ms that they add to a quiet tenant's work",
  async run(bench) {
    const schedules = bench.size(SCHEDULES)
    const owners = { 'one tenant': 1, 'a hundred tenants': 100, 'a tenant each': schedules }
    const cases = Object.entries(owners).map(([name, tenants]): [string, [string, Trial]] => [
      name,
      ['dueTogether', { schedules, tenants }],
    ])
    const columns = {
      ...Object.fromEntries(MEASURES.map((kind) => [kind, `${kind} +ms`])),
      missed: 'missed',
      repeated: 'repeated',
      workerMb: 'worker MB',
      seconds: 'all done s',
    }
    for (const [name, series] of Object.entries(await bench.compare(Object.fromEntries(cases), columns, 1))) {
      const slowest = Math.max(...MEASURES.map((kind) => series.median(kind)))
      bench.target(`${name}, added to the slowest probe`, slowest, '<=', 500, ' ms')
      bench.target(
        `${name}, ticks missed or repeated`,
        series.max('missed') + series.max('repeated'),
        '<=',
        0,
      )
      bench.target(`${name}, deaths and doubled calls`, series.max('deaths') + series.max('doubled'), '<=', 0)
    }
  },
} satisfies Scenario
