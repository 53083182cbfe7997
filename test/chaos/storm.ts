import { setTimeout as sleep } from 'node:timers/promises'
import { seededDice } from './dice.js'
import { planFaults, type Saboteur } from './faults.js'
import type { Traffic } from './traffic.js'

const TICK_MS = 100
const UNFINISHED_PER_SLOT = 16
/** Signals that are sent together share a commit. */
const LEAST_BURST_PER_SLOT = 3
const REPORT_EVERY_MS = 10_000

/** Null while the database is away. */
async function survey(pool) {
  const { rows } = await pool
    .query(`select (select count(*) from millrace_workflow_runs where status in ('pending', 'running', 'waiting', 'paused'))::int as unfinished,
      ((select count(*) from millrace_tasks) + (select count(*) from millrace_run_messages) + (select count(*) from millrace_tickets))::int as due`)
    .catch(() => ({ rows: [null] }))
  return rows[0]
}

/**
 * Sends the traffic with the faults spread evenly through it, and then waits for the runs to end.
 * Returns why it gave up, if it did.
 */
export async function storm(world, traffic: Traffic, saboteur: Saboteur) {
  const { settings, pool } = world
  const plan = planFaults(seededDice(settings.seed, 'faults'), settings.kinds, settings.faults)
  const runsPerFault = settings.runs / (plan.length + 1)
  const strikes: Promise<void>[] = []
  // The drill of fencing freezes a worker, which would disturb the others.
  const drills = [false, true]
    .map((isLast) => settings.drills.filter((name) => (name === 'fencing') === isLast))
    .filter((names) => names.length > 0)
  let failure: unknown
  let last = { state: '', at: Date.now() }
  let reportAt = Date.now() + REPORT_EVERY_MS
  try {
    for (; Date.now() < world.deadline && !failure; await sleep(TICK_MS)) {
      world.over.throwIfAborted()
      if (world.fleet.crashes.length > 0) return 'It was given up, since a worker had ended.'
      // Read first, since a story may store its last signal and end during the survey.
      const { attending } = traffic
      const found = await survey(pool)
      if (!found) continue
      const state = `${traffic.runs} runs sent, ${found.unfinished} unfinished, ${found.due} steps and timers due, ${strikes.length} faults`
      if (state !== last.state) last = { state, at: Date.now() }
      if (Date.now() - last.at > settings.patience * 1000)
        return `Nothing moved for ${settings.patience} s: ${state}.`
      if (Date.now() > reportAt) {
        console.error(state)
        reportAt = Date.now() + REPORT_EVERY_MS
      }

      // A fault that must wait, as for the end of an outage, lets a later one go first.
      const fault = plan.find(({ kind }) => saboteur.canStrike(kind)) ?? plan[0]
      const mark = fault ? runsPerFault * (strikes.length + 1) : settings.runs
      if (traffic.runs < mark) {
        // A fault comes straight after a burst, when the workers have their hands full.
        const room = settings.concurrency * UNFINISHED_PER_SLOT - found.unfinished
        if (room < settings.concurrency * LEAST_BURST_PER_SLOT) continue
        const burstEnd = Math.min(mark, traffic.runs + room)
        const sending = []
        while (traffic.runs < burstEnd) sending.push(traffic.send())
        await Promise.race([Promise.all(sending), sleep(1000)])
      } else if (fault) {
        if (!saboteur.canStrike(fault.kind)) continue
        plan.splice(plan.indexOf(fault), 1)
        strikes.push(
          saboteur.strike(fault).catch((error) => {
            failure = error
          }),
        )
      } else if (found.unfinished + found.due + attending === 0) {
        if (drills.length === 0) return undefined
        traffic.drill(drills.shift())
      }
    }
    return `The ${settings.minutes} minutes ran out: ${last.state}.`
  } finally {
    await Promise.all(strikes)
    // biome-ignore lint/correctness/noUnsafeFinally: a fault that could not be carried out voids the run
    if (failure) throw failure
  }
}
