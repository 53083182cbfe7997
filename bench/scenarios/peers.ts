import type { Scenario } from '../bench.js'
import { installPeers } from '../systems/peers.js'
import { COLUMNS } from '../workload.js'

export { workload } from '../workload.js'

export default {
  about: 'the standard workload beside DBOS and OpenWorkflow',
  async run(bench) {
    installPeers()
    const runs = bench.size(4000)
    const results = await bench.compare(
      {
        Millrace: ['workload', { system: 'millrace', runs }],
        'Millrace, stepsPerJob 10': ['workload', { system: 'millrace', runs, stepsPerJob: 10 }],
        'DBOS, queued': ['workload', { system: 'dbosQueued', runs }],
        'DBOS, direct': ['workload', { system: 'dbosDirect', runs }],
        OpenWorkflow: ['workload', { system: 'openWorkflow', runs }],
      },
      COLUMNS,
    )
    const speed = (name: keyof typeof results): number => results[name].median('stepsPerSecond')
    const latency = (name: keyof typeof results): number => results[name].median('latencyMs')
    const fastestPeer = Math.max(speed('DBOS, queued'), speed('DBOS, direct'), speed('OpenWorkflow'))
    bench.target('defaults against the fastest peer', speed('Millrace') / fastestPeer, '>=', 3, '×')
    bench.target(
      'stepsPerJob 10 against the fastest peer',
      speed('Millrace, stepsPerJob 10') / fastestPeer,
      '>=',
      6,
      '×',
    )
    bench.target('latency against queued DBOS', latency('Millrace'), '<=', latency('DBOS, queued'), ' ms')
    bench.target(
      'latency with stepsPerJob 10 against direct DBOS',
      latency('Millrace, stepsPerJob 10'),
      '<=',
      latency('DBOS, direct'),
      ' ms',
    )
  },
} satisfies Scenario
