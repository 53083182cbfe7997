import type { Scenario } from '../bench.js'
import { COLUMNS } from '../workload.js'

export { workload } from '../workload.js'

export default {
  about: '4,000 runs of five steps, beside bare BullMQ',
  async run(bench) {
    const runs = bench.size(4000)
    const results = await bench.compare(
      {
        'bare BullMQ': ['workload', { system: 'bullmq', runs }],
        Millrace: ['workload', { system: 'millrace', runs }],
        'Millrace, stepsPerJob 10': ['workload', { system: 'millrace', runs, stepsPerJob: 10 }],
      },
      COLUMNS,
    )
    const share = (name: keyof typeof results): number =>
      results[name].median('stepsPerSecond') / results['bare BullMQ'].median('stepsPerSecond')
    bench.target('defaults against bare BullMQ', share('Millrace'), '>=', 0.35, '×')
    bench.target('stepsPerJob 10 against bare BullMQ', share('Millrace, stepsPerJob 10'), '>=', 0.7, '×')
    bench.target('peak memory, defaults', results.Millrace.max('peakMb'), '<=', 200, ' MB')
  },
} satisfies Scenario
