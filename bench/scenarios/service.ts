// The workload that people deploy: one process emits at an even pace, and a worker in another runs handlers that wait.
// A run's overhead is the time from the call of emit to the end of its last handler, less the time inside its handlers.
// It is the wait for the first handler plus the four gaps between handlers, which a second table shows.
import { type Figures, median, percentile, printTable, type Scenario, type Site } from '../bench.js'
import { atEvenPace } from '../rig.js'
import { installPeers } from '../systems/install-peers.js'
import { now, type RunTiming, withWorker } from '../worker-process.js'
import { openSystem, type Setup } from '../workload.js'

export { serve } from '../worker-process.js'

const SERVICE = { concurrency: 128, bytes: 500, tenants: 200 }
const HANDLER_MS = 10

interface Phase {
  perSecond: number
  runs: number
}

/** `--scale` leaves this alone, so that a short round does not time code that V8 has yet to compile. */
const WARM_UP: Phase = { perSecond: 150, runs: 300 }
/** The slower pace comes last, so that the faster one adds to its warm-up. */
const PHASES: Phase[] = [
  { perSecond: 60, runs: 120 },
  { perSecond: 20, runs: 60 },
]
const RATES = PHASES.map(({ perSecond }) => perSecond).toReversed()

/** Repeats the columns of a table for each rate. */
function atEachRate(columns: Record<string, string>): Record<string, string> {
  return Object.fromEntries(
    RATES.flatMap((rate) =>
      Object.entries(columns).map(([figure, heading]) => [`${figure}At${rate}`, `${rate}/s, ${heading}`]),
    ),
  )
}

export async function service(site: Site, { phases, ...own }: Setup & { phases: Phase[] }): Promise<Figures> {
  const setup = { ...SERVICE, ...own }
  return withWorker(site, { ...setup, handlerMs: HANDLER_MS }, async (drain) => {
    const { system } = await openSystem(site, { ...setup, emitOnly: true })
    const emits: { calledAt: number; ms: number }[] = []
    const measure = async ({ perSecond, runs }: Phase): Promise<Figures> => {
      const first = emits.length
      await atEvenPace(runs, 1000 / perSecond, async () => {
        const emit = { calledAt: now(), ms: 0 }
        await system.submit(emits.push(emit) - 1)
        emit.ms = now() - emit.calledAt
      })
      const timings = await drain(emits.length)
      const measured = emits.map((emit, run) => ({ emit, ...(timings[run] as RunTiming) })).slice(first)
      const overheads = measured.map((run) => run.lastEndedAt - run.emit.calledAt - run.inHandlersMs)
      return {
        [`medianAt${perSecond}`]: median(overheads),
        [`p95At${perSecond}`]: percentile(overheads, 0.95),
        [`emitAt${perSecond}`]: median(measured.map((run) => run.emit.ms)),
        [`firstAt${perSecond}`]: median(measured.map((run) => run.firstBeganAt - run.emit.calledAt)),
        [`gapAt${perSecond}`]: median(measured.flatMap((run) => run.gapsMs)),
      }
    }
    await measure(WARM_UP)
    const figures: Figures = {}
    for (const phase of phases) Object.assign(figures, await measure(phase))
    return figures
  })
}

export default {
  about: 'overhead of a run with a separate worker and handlers that wait, beside DBOS',
  async run(bench) {
    installPeers()
    const sized = (phase: Phase): Phase => ({ ...phase, runs: bench.size(phase.runs) })
    const load = { phases: PHASES.map(sized) }
    const results = await bench.compare(
      {
        Millrace: ['service', { ...load, system: 'millrace' }],
        'Millrace, stepsPerJob 10': ['service', { ...load, system: 'millrace', stepsPerJob: 10 }],
        'Millrace without Redis': ['service', { ...load, system: 'millrace', withoutRedis: true }],
        'Millrace, function': ['service', { ...load, system: 'millrace', asFunction: true }],
        'Millrace behind PgBouncer': ['service', { ...load, system: 'millrace' }, { behindPgBouncer: true }],
        'DBOS, queued': ['service', { ...load, system: 'dbosService' }],
      },
      atEachRate({ median: 'overhead ms', p95: '95th percentile' }),
    )
    console.log(
      '\nMedian ms from the call of emit until it resolves and until the first handler, and in each of four gaps',
    )
    printTable(results, atEachRate({ emit: 'emit', first: 'first handler', gap: 'between handlers' }))
    for (const rate of RATES) {
      const overhead = (name: keyof typeof results): number => results[name].median(`medianAt${rate}`)
      const againstDbos = (what: string, name: keyof typeof results, bound: number): void =>
        bench.target(
          `${rate}/s, ${what} against DBOS`,
          overhead(name) / overhead('DBOS, queued'),
          '<=',
          bound,
          '×',
        )
      againstDbos('defaults', 'Millrace', 1)
      againstDbos('stepsPerJob 10', 'Millrace, stepsPerJob 10', 0.75)
      againstDbos('without Redis', 'Millrace without Redis', 0.75)
      againstDbos('a function', 'Millrace, function', 0.75)
      const added = overhead('Millrace behind PgBouncer') - overhead('Millrace')
      bench.target(`${rate}/s, added by PgBouncer`, added, '<=', 25, ' ms')
    }
  },
} satisfies Scenario
