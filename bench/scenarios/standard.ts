import { writeFileSync } from 'node:fs'
import type { Scenario } from '../bench.js'
import { chartOf } from '../chart.js'
import { COLUMNS, everySystem } from '../workload.js'

export { workload } from '../workload.js'

const CHAINED = 'Millrace, stepsPerJob 10'
const WITHOUT_REDIS = 'Millrace without Redis'
const FUNCTION = 'Millrace, function'
const PEERS = ['DBOS, queued', 'DBOS, direct', 'OpenWorkflow'] as const

export default {
  about: '4,000 runs of five steps, beside bare BullMQ, DBOS and OpenWorkflow',
  async run(bench) {
    const results = await bench.compare(everySystem({ runs: bench.size(4000) }), COLUMNS)
    if (Object.values(results).every((series) => series.hasRun))
      writeFileSync(new URL('../../standard.svg', import.meta.url), chartOf(results))
    const speed = (name: keyof typeof results): number => results[name].median('stepsPerSecond')
    const [peer = PEERS[0]] = PEERS.filter((name) => results[name].hasRun).sort((a, b) => speed(b) - speed(a))
    bench.target(`defaults against the fastest peer (${peer})`, speed('Millrace') / speed(peer), '>=', 3, '×')
    bench.target('stepsPerJob 10 against that peer', speed(CHAINED) / speed(peer), '>=', 6, '×')
    bench.target('a function against that peer', speed(FUNCTION) / speed(peer), '>=', 8, '×')
    bench.target('without Redis against the defaults', speed(WITHOUT_REDIS) / speed('Millrace'), '>=', 1, '×')
    bench.target('WAL for a step, defaults', results.Millrace.median('walPerStep'), '<=', 2000, ' bytes')
    for (const name of ['Millrace', CHAINED, WITHOUT_REDIS, FUNCTION] as const)
      bench.target(`peak memory in any round, ${name}`, results[name].max('peakMb'), '<=', 300, ' MB')
  },
} satisfies Scenario
