import type { Scenario } from '../bench.js'
import { COLUMNS, everySystem } from '../workload.js'

export { workload } from '../workload.js'

const FUNCTION = 'Millrace, function'
const PEERS = ['DBOS, queued', 'DBOS, direct', 'OpenWorkflow'] as const

export default {
  about: '2,000 runs of a function of twenty steps, beside DBOS and OpenWorkflow',
  async run(bench) {
    const all = everySystem({ runs: bench.size(2000), steps: 20 })
    const names = [FUNCTION, ...PEERS] as const
    const cases = Object.fromEntries(names.map((name) => [name, all[name]]))
    const results = await bench.compare(cases as Pick<typeof all, (typeof names)[number]>, COLUMNS)
    const speed = (name: keyof typeof results): number => results[name].median('stepsPerSecond')
    const [peer = PEERS[0]] = PEERS.filter((name) => results[name].hasRun).sort((a, b) => speed(b) - speed(a))
    bench.target(
      `a function against the fastest peer (${peer})`,
      speed(FUNCTION) / speed(peer),
      '>=',
      12,
      '×',
    )
  },
} satisfies Scenario
