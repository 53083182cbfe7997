// One process emits for a heavy tenant and a quiet one, as a web server does, and two worker processes run both.
// Ten times a second the quiet tenant sends three probes: a run, the signal for a parked wait, and a delay. A probe is
// timed from when it was due to be sent, so that a stall of the emitting process counts too, until its handler begins.
import type { ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Engine, WorkflowContext } from 'millrace'
import { forkTrial, median, percentile, type Site } from './bench.js'
import { actions, define, rig, signal, until } from './rig.js'
import { now } from './worker-process.js'

export const WORKERS = 2
const WORKER_FLAGS = ['--max-old-space-size=512']
const WORKER_CONCURRENCY = 32
const LARGE_RESULT_BYTES = 300_000
export const POLL_MS = 250

export const QUIET = 'quiet'
export const PROBES = ['run', 'wait', 'delay'] as const
const PROBE_EVERY_MS = 100
const DELAY_MS = 100
/** A run that waits is started this many probes ahead of its signal, so that it is parked by then. */
const PARKED_AHEAD = 5
/** A probe that has not arrived this long after the last was sent counts as arriving then. */
const STRAGGLER_MS = 5000
export const IDLE_MS = 2000

type Probe = (typeof PROBES)[number]

type Report =
  { kind: 'call'; stepRunId: string; probeId?: string; at: number } | { kind: 'memory'; peakMb: number }

/** A worker that reports each handler call and its peak memory, until its parent ends it. */
export async function work(site: Site): Promise<never> {
  const { engine } = await rig(site, { concurrency: WORKER_CONCURRENCY })
  const send = (report: Report): void => void process.send?.(report)
  const reportCall = ({ step, tenantId, trigger }: WorkflowContext): void =>
    send({
      kind: 'call',
      stepRunId: step.id,
      probeId: tenantId === QUIET ? (trigger.resourceId ?? String(trigger.payload.scheduledFor)) : undefined,
      at: now(),
    })
  engine.registerAction('work', reportCall)
  engine.registerAction('large', (ctx) => {
    reportCall(ctx)
    return { success: true, data: { text: 'a'.repeat(LARGE_RESULT_BYTES) } }
  })
  await engine.start()
  setInterval(() => send({ kind: 'memory', peakMb: process.resourceUsage().maxRSS / 1024 }), POLL_MS)
  return new Promise(() => {})
}

/** The worker processes, and what they have reported. A worker that dies is not replaced. */
export class Fleet {
  /** When each probe's handler first began, by its id. That of a tick is its `scheduledFor`. */
  readonly arrivals = new Map<string, number>()
  readonly figures = { deaths: 0, doubled: 0, workerMb: 0 }
  readonly #called = new Set<string>()
  readonly #workers: ChildProcess[]

  constructor(site: Site) {
    this.#workers = Array.from({ length: WORKERS }, () =>
      forkTrial(site, 'work', {}, WORKER_FLAGS)
        .on('message', (report: Report) => this.#record(report))
        .on('exit', () => this.figures.deaths++),
    )
  }

  /** Resolves once every worker has started, which its first report shows. */
  async started(): Promise<void> {
    const died = this.#workers.map((worker) =>
      once(worker, 'exit').then(() => Promise.reject(new Error('A worker exited before it had started'))),
    )
    await Promise.race([Promise.all(this.#workers.map((worker) => once(worker, 'message'))), ...died])
  }

  /** Kills the workers, since one that is stalled would not notice a request to stop. */
  kill(): void {
    for (const worker of this.#workers) worker.kill('SIGKILL')
  }

  #record(report: Report): void {
    if (report.kind === 'memory') this.figures.workerMb = Math.max(this.figures.workerMb, report.peakMb)
    else if (this.#called.has(report.stepRunId)) this.figures.doubled++
    else {
      this.#called.add(report.stepRunId)
      if (report.probeId) this.arrivals.set(report.probeId, report.at)
    }
  }
}

export async function defineProbes(engine: Engine): Promise<void> {
  await define(engine, 'run', actions(1))
  await define(engine, 'park', [
    { type: 'wait', name: 'woken', signal: 'wait', resourceId: '{{ trigger.resourceId }}' },
    ...actions(1),
  ])
  await define(engine, 'delay', [{ type: 'delay', name: 'pause', delayMs: DELAY_MS }, ...actions(1)])
}

/** Sends probes for as long as `during` takes, and gives their times. `phase` keeps their ids apart from earlier ones. */
export async function probe(
  engine: Engine,
  { arrivals }: Fleet,
  phase: string,
  during: () => Promise<unknown>,
): Promise<Record<Probe, number[]>> {
  const idOf = (kind: Probe, n: number): string => `${phase}_${kind}_${n}`
  // A probe whose emit fails never arrives, and so counts as late.
  const emit = (type: string, resourceId: string): Promise<unknown> =>
    engine.emit(signal(type, QUIET, { resourceId })).catch(() => {})
  const parking = Array.from({ length: PARKED_AHEAD }, (_, n) => emit('park', idOf('wait', n)))
  await Promise.race([Promise.all(parking), sleep(STRAGGLER_MS)])

  const beganAt = now()
  const dueAt: number[] = []
  let endedAt = Number.POSITIVE_INFINITY
  const send = async (): Promise<void> => {
    for (let n = 0, at = beganAt; at <= endedAt; n++, at += PROBE_EVERY_MS) {
      while (now() < at) await sleep(Math.max(at - now(), 1))
      dueAt.push(at)
      for (const kind of PROBES) void emit(kind, idOf(kind, n))
      void emit('park', idOf('wait', n + PARKED_AHEAD))
    }
  }
  await Promise.all([
    send(),
    during().finally(() => {
      endedAt = now()
    }),
  ])

  const giveUpAt = now() + STRAGGLER_MS
  const ids = PROBES.flatMap((kind) => dueAt.map((_, n) => idOf(kind, n)))
  await until(() => now() > giveUpAt || ids.every((id) => arrivals.has(id)), 20)
  const times = (kind: Probe): number[] =>
    dueAt.map((at, n) => (arrivals.get(idOf(kind, n)) ?? giveUpAt) - at)
  return { run: times('run'), wait: times('wait'), delay: times('delay').map((ms) => ms - DELAY_MS) }
}

/** What a load adds to a probe: the 99th percentile under it, less the median without. */
export function addedMs(idle: number[], busy: number[]): number {
  return percentile(busy, 0.99) - median(idle)
}
