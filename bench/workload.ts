import { fork } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { queryOnce } from '../test/support/database.js'
import { type Figures, median, type Site } from './bench.js'
import { Counter, countStatements, produce, STEPS_PER_RUN, timed, until } from './rig.js'
import { installPeers } from './systems/install-peers.js'
import type { OnStep, OpenSystem, System, SystemOptions } from './systems/system.js'

const PRODUCERS = 64
const LATENCY_RUNS = 41
/** Long enough for V8 to have compiled what is hot, in every system. */
const WARM_UP_MS = 3000

/** Each is loaded only by the process that measures it. */
const SYSTEMS = {
  millrace: async () => (await import('./systems/millrace.js')).open,
  bullmq: async () => (await import('./systems/bullmq.js')).open,
  dbosQueued: async () => (await import('./systems/peers.js')).dbosQueued,
  dbosService: async () => (await import('./systems/peers.js')).dbosService,
  dbosDirect: async () => (await import('./systems/peers.js')).dbosDirect,
  openWorkflow: async () => (await import('./systems/peers.js')).openWorkflow,
} satisfies Record<string, () => Promise<OpenSystem>>

export interface Setup extends Partial<SystemOptions> {
  system: keyof typeof SYSTEMS
  /** Added to each round trip to PostgreSQL. */
  delayMs?: number
}

export interface Workload extends Setup {
  runs: number
}

const CASES = {
  'bare BullMQ': { system: 'bullmq' },
  Millrace: { system: 'millrace' },
  'Millrace, stepsPerJob 10': { system: 'millrace', stepsPerJob: 10 },
  'Millrace without Redis': { system: 'millrace', withoutRedis: true },
  'Millrace, function': { system: 'millrace', asFunction: true },
  'DBOS, queued': { system: 'dbosQueued' },
  'DBOS, direct': { system: 'dbosDirect' },
  OpenWorkflow: { system: 'openWorkflow' },
} satisfies Record<string, Setup>

/** A case for each system, for `Bench.compare`. */
export function everySystem(
  shared: Omit<Workload, 'system'>,
  trial = 'workload',
): Record<keyof typeof CASES, [string, Workload]> {
  installPeers()
  const cases = Object.entries(CASES).map(([name, own]) => [name, [trial, { ...shared, ...own }]])
  return Object.fromEntries(cases)
}

export const COLUMNS = {
  stepsPerSecond: 'steps/s',
  latencyMs: 'latency ms',
  peakMb: 'peak MB',
  cpuPerStep: 'Node CPU µs/step',
  walPerStep: 'WAL bytes/step',
  statementsPerStep: 'statements/step',
}

async function walPosition(url: string): Promise<number> {
  return Number((await queryOnce(url, "select pg_current_wal_insert_lsn() - '0/0' as bytes"))[0].bytes)
}

async function delayed(url: string, delayMs: number): Promise<string> {
  const line = fork(new URL('delay-line.js', import.meta.url), [url, String(delayMs)])
  return (await once(line, 'message'))[0]
}

export interface Opened {
  system: System
  steps: Counter
  /** Submits runs from 64 producers, and resolves once the system's own records show them completed. */
  load(count: number): Promise<void>
}

export async function openSystem(
  site: Site,
  { system: name, delayMs, steps: perRun = STEPS_PER_RUN, ...options }: Setup,
  onStep?: OnStep,
): Promise<Opened> {
  const steps = new Counter()
  const db = delayMs ? await delayed(site.db, delayMs) : site.db
  const system = await (await SYSTEMS[name]())(
    { ...site, db },
    { concurrency: 64, bytes: 0, steps: perRun, ...options },
    (run) => {
      steps.add()
      return onStep?.(run)
    },
  )
  const load = async (count: number): Promise<void> => {
    await Promise.all([steps.more(count * perRun), produce(count, PRODUCERS, () => system.submit())])
    await until(async () => (await system.completed()) * perRun >= steps.count)
  }
  return { system, steps, load }
}

/** The standard workload: runs of five steps from 64 producers after a warm-up, and then single runs on the idle system. */
export async function workload(site: Site, given: Workload): Promise<Figures> {
  const { system: name, runs, steps: perRun = STEPS_PER_RUN } = given
  const statements = name === 'millrace' ? countStatements() : undefined
  const { system, steps, load } = await openSystem(site, given)
  const warmUp = Math.ceil(runs / 8)
  let submitted = runs + LATENCY_RUNS
  for (const began = performance.now(); performance.now() - began < WARM_UP_MS; submitted += warmUp)
    await load(warmUp)

  const wal = await walPosition(site.db)
  const cpu = process.cpuUsage()
  const statementsBefore = statements?.count ?? 0
  const ms = await timed(() => load(runs))
  const { user, system: kernel } = process.cpuUsage(cpu)
  const statementCount = statements && statements.count - statementsBefore
  const walBytes = (await walPosition(site.db)) - wal

  const latencies: number[] = []
  while (latencies.length < LATENCY_RUNS) {
    // The pause varies, so that runs do not fall into step with a system that polls.
    await sleep(10 + Math.random() * 20)
    let accepted: Promise<unknown> | undefined
    latencies.push(
      await timed(() => {
        const done = steps.more(perRun)
        accepted = system.submit()
        return done
      }),
    )
    await accepted
  }
  await until(async () => (await system.completed()) === submitted)
  if (steps.count !== submitted * perRun)
    throw new Error(`${name} ran ${steps.count} steps for ${submitted} runs`)

  const stepCount = runs * perRun
  return {
    stepsPerSecond: (stepCount / ms) * 1000,
    latencyMs: median(latencies),
    cpuPerStep: (user + kernel) / stepCount,
    walPerStep: walBytes / stepCount,
    ...(statementCount && { statementsPerStep: statementCount / stepCount }),
  }
}
