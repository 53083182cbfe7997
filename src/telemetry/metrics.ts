// The engine's OpenTelemetry counters and histograms. They are made on first use, and only if the application has
// registered an SDK. Tenants, runs and tenants' own workflows are never labels, since the number of series would grow
// with them. Dry runs are not counted.
import {
  type Attributes,
  type Counter,
  type Histogram,
  type Meter,
  type MeterProvider,
  metrics,
} from '@opentelemetry/api'
import type { Installation } from '../db/db.js'
import { isDryRun } from '../interpreter/model.js'
import type { Changes, RunState } from '../interpreter/run-state.js'
import { hasSdk } from './tracing.js'

const ATTEMPT_SECONDS = [0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800]
const RUN_SECONDS = [0.05, 0.25, 1, 5, 30, 60, 300, 1800, 3600, 21_600, 86_400, 604_800, 2_592_000]

interface Instruments {
  meter: Meter
  runs: Counter
  failures: Counter
  runDuration: Histogram
  steps: Counter
  attemptDuration: Histogram
  retries: Counter
  recoveries: Counter
  droppedTicks: Counter
  skippedTicks: Counter
}

const byProvider = new WeakMap<MeterProvider, Instruments>()

function create(meter: Meter): Instruments {
  const counter = (name: string, unit: string, description: string): Counter =>
    meter.createCounter(name, { unit, description })
  const seconds = (name: string, explicitBucketBoundaries: number[], description: string): Histogram =>
    meter.createHistogram(name, { unit: 's', description, advice: { explicitBucketBoundaries } })
  return {
    meter,
    runs: counter('millrace.runs.ended', '{run}', 'Runs that completed, failed or were canceled'),
    failures: counter(
      'millrace.runs.failed',
      '{run}',
      'Runs that failed, by their workflow if all tenants share it',
    ),
    runDuration: seconds('millrace.run.duration', RUN_SECONDS, "From a run's first start to its end"),
    steps: counter('millrace.steps.ended', '{step}', 'Steps that completed, failed for good or were skipped'),
    attemptDuration: seconds('millrace.attempt.duration', ATTEMPT_SECONDS, 'How long handlers ran'),
    retries: counter('millrace.steps.retried', '{attempt}', 'Attempts after which another was scheduled'),
    droppedTicks: counter('millrace.ticks.dropped', '{tick}', 'Missed ticks that cronCatchUp left out'),
    skippedTicks: counter('millrace.ticks.skipped', '{tick}', 'Ticks for which their workflow made no run'),
    recoveries: counter(
      'millrace.steps.recovered',
      '{step}',
      'Steps taken back from a worker that went silent',
    ),
  }
}

/** Returns undefined while no metrics SDK is registered. It checks at each call, so the SDK may be registered later. */
export function instruments(): Instruments | undefined {
  if (!hasSdk('metrics')) return undefined
  const provider = metrics.getMeterProvider()
  if (!byProvider.has(provider)) byProvider.set(provider, create(provider.getMeter('millrace')))
  return byProvider.get(provider)
}

/** The labels that every measurement has, which keep apart the series of several engines in one process. */
export function labelsOf({ id, name }: Installation): Attributes {
  return { 'millrace.installation.id': id, 'millrace.installation.name': name }
}

export function countCommits(
  installation: Installation,
  commits: { runState: RunState; changes: Changes }[],
): void {
  const meters = instruments()
  if (!meters) return
  const own = labelsOf(installation)
  for (const { runState, changes } of commits) {
    if (isDryRun(runState.run)) continue
    for (const { type, status } of changes.ended)
      meters.steps.add(1, { ...own, 'millrace.step.type': type, 'millrace.status': status })
    for (const { type } of changes.entries) if (type === 'step_retrying') meters.retries.add(1, own)
    if (!changes.ending) continue
    const { startedAt, endedAt } = runState.run
    const labels = { ...own, 'millrace.status': changes.ending }
    meters.runs.add(1, labels)
    const { key, isShared } = runState.version
    if (changes.ending === 'failed')
      meters.failures.add(1, isShared && key !== undefined ? { ...own, 'millrace.workflow.key': key } : own)
    if (typeof startedAt === 'number' && typeof endedAt === 'number')
      meters.runDuration.record((endedAt - startedAt) / 1000, labels)
  }
}
