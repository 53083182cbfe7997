import { setTimeout as sleep } from 'node:timers/promises'
import { queryOnce } from '../test/support/database.js'
import { type Figures, median, type Site } from './bench.js'
import { Counter, produce, STEPS_PER_RUN, timed, until } from './rig.js'
import type { OpenSystem, SystemOptions } from './systems/system.js'

const PRODUCERS = 64
const LATENCY_RUNS = 41

/** Each is loaded only by the process that measures it. */
const SYSTEMS = {
  millrace: async () => (await import('./systems/millrace.js')).open,
  bullmq: async () => (await import('./systems/bullmq.js')).open,
  dbosQueued: async () => (await import('./systems/peers.js')).dbosQueued,
  dbosDirect: async () => (await import('./systems/peers.js')).dbosDirect,
  openWorkflow: async () => (await import('./systems/peers.js')).openWorkflow,
} satisfies Record<string, () => Promise<OpenSystem>>

export interface Workload extends Partial<SystemOptions> {
  system: keyof typeof SYSTEMS
  runs: number
}

export const COLUMNS = {
  stepsPerSecond: 'steps/s',
  latencyMs: 'latency ms',
  peakMb: 'peak MB',
  cpuPerStep: 'Node CPU µs/step',
  walPerStep: 'WAL bytes/step',
}

async function walPosition(url: string): Promise<number> {
  return Number((await queryOnce(url, "select pg_current_wal_insert_lsn() - '0/0' as bytes"))[0].bytes)
}

/** The standard workload: runs of five steps from 64 producers after a warm-up, and then single runs on the idle system. */
export async function workload(site: Site, { system: name, runs, ...options }: Workload): Promise<Figures> {
  const steps = new Counter()
  const system = await (await SYSTEMS[name]())(site, { concurrency: 64, bytes: 0, ...options }, steps.add)
  let submitted = 0
  const load = async (count: number): Promise<void> => {
    submitted += count
    await Promise.all([steps.more(count * STEPS_PER_RUN), produce(count, PRODUCERS, system.submit)])
    await until(async () => (await system.completed()) === submitted)
  }

  await load(Math.ceil(runs / 4))
  const wal = await walPosition(site.db)
  const cpu = process.cpuUsage()
  const ms = await timed(() => load(runs))
  const { user, system: kernel } = process.cpuUsage(cpu)
  const walBytes = (await walPosition(site.db)) - wal

  const latencies: number[] = []
  while (latencies.length < LATENCY_RUNS) {
    // The pause varies, so that runs do not fall into step with a system that polls.
    await sleep(10 + Math.random() * 20)
    submitted++
    let accepted: Promise<unknown> | undefined
    latencies.push(
      await timed(() => {
        const done = steps.more(STEPS_PER_RUN)
        accepted = system.submit()
        return done
      }),
    )
    await accepted
  }
  await until(async () => (await system.completed()) === submitted)
  if (steps.count !== submitted * STEPS_PER_RUN)
    throw new Error(`${name} ran ${steps.count} steps for ${submitted} runs`)

  const stepCount = runs * STEPS_PER_RUN
  return {
    stepsPerSecond: (stepCount / ms) * 1000,
    latencyMs: median(latencies),
    cpuPerStep: (user + kernel) / stepCount,
    walPerStep: walBytes / stepCount,
  }
}
