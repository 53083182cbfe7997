import type { FailureCount, Stats } from '../types/reports.js'
import type { LostTickTotals } from '../types/schedules.js'

export const PROMETHEUS_TYPE = 'text/plain; version=0.0.4; charset=utf-8'

type Sample = [labels: Record<string, string>, value: number]

function metric(type: 'gauge' | 'counter', name: string, help: string, samples: Sample[]): string {
  const lines = samples.map(([labels, value]) => {
    const pairs = Object.entries(labels).map(
      ([label, text]) => `${label}="${text.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`,
    )
    return `millrace_${name}${pairs.length > 0 ? `{${pairs}}` : ''} ${value}\n`
  })
  return `# HELP millrace_${name} ${help}\n# TYPE millrace_${name} ${type}\n${lines.join('')}`
}

const gauge = metric.bind(undefined, 'gauge')

/** All but the last are of the whole installation, read from the database, so any one process may be scraped. */
export function toPrometheus(
  { runs, pausedByFault, queues, overdueMs, workers }: Stats,
  failures: FailureCount[],
  lostTicks: LostTickTotals,
  reachesRedis: boolean | undefined,
): string {
  const ofQueues = (value: (queue: Stats['queues'][number]) => number): Sample[] =>
    queues.map((queue) => [{ queue: queue.name }, value(queue)])
  const ofWorkers = (field: 'concurrency' | 'running'): Sample[] => [
    [{}, workers.reduce((sum, worker) => sum + worker[field], 0)],
  ]
  const depths = queues.flatMap((queue) =>
    (['ready', 'running', 'delayed'] as const).map(
      (state): Sample => [{ queue: queue.name, state }, queue[state]],
    ),
  )
  return [
    gauge(
      'runs',
      'Stored runs, by status.',
      Object.entries(runs).map(([status, count]) => [{ status }, count]),
    ),
    gauge('runs_paused_by_fault', "Runs that a fault in a function's code has paused.", [
      [{}, pausedByFault],
    ]),
    metric(
      'counter',
      'runs_failed_total',
      'Runs that have failed, by the key of their workflow if all tenants share it.',
      failures.map(
        ({ workflowKey, runs }): Sample => [workflowKey === '' ? {} : { workflow: workflowKey }, runs],
      ),
    ),
    gauge('queue_depth', 'Steps that are ready, running or delayed.', depths),
    gauge(
      'queue_age_seconds',
      'How long the oldest ready step has waited.',
      ofQueues((queue) => queue.oldestReadyMs / 1000),
    ),
    gauge(
      'queue_runnable_age_seconds',
      'How long the oldest step has waited that no limit or pause holds.',
      ofQueues((queue) => queue.oldestRunnableMs / 1000),
    ),
    gauge('overdue_seconds', 'How late the most overdue timer, tick or start is.', [[{}, overdueMs / 1000]]),
    gauge(
      'queue_paused',
      '1 while the queue is paused.',
      ofQueues((queue) => Number(queue.paused)),
    ),
    gauge('workers', 'Workers whose lease is current.', [[{}, workers.length]]),
    gauge('worker_slots', 'Handlers that the workers can run at once.', ofWorkers('concurrency')),
    gauge('worker_slots_used', 'Handlers that the workers are running.', ofWorkers('running')),
    metric('counter', 'ticks_dropped_total', 'Missed ticks that cronCatchUp left out.', [
      [{}, lostTicks.dropped],
    ]),
    metric('counter', 'ticks_skipped_total', 'Ticks for which their workflow made no run.', [
      [{}, lostTicks.skipped],
    ]),
    reachesRedis === undefined
      ? ''
      : gauge('redis_up', '1 while the worker in this process reaches Redis.', [[{}, Number(reachesRedis)]]),
  ].join('')
}
