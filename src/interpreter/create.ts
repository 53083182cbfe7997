import { newId } from '../base/ids.js'
import type { Limits } from '../base/limits.js'
import { evaluateCondition, METER } from '../expressions/expression.js'
import type { WorkBudget } from './budget.js'
import { NOW, type Run, type Signal, type Version } from './model.js'
import { RunState } from './run-state.js'
import { signalVariable } from './scope.js'
import type { Lineage } from './stored.js'

const DEFAULT_PRIORITY = 5

/** Whether the workflow's `filter` lets the signal start a run. Throws a `StepFailure` when the expression fails. */
export function meetsFilter(
  { spec: { filter, config } }: Version,
  signal: Signal,
  budget: WorkBudget,
): boolean {
  return (
    filter === undefined ||
    evaluateCondition(filter, { trigger: signalVariable(signal), config, [METER]: budget })
  )
}

/** Makes a `pending` run. The caller must start it, by a function of `phases.ts` or by a `start` message. */
export function newRun(
  version: Version,
  signal: Signal,
  limits: Limits,
  { priority, uniqueKey, ...lineage }: Lineage & { priority?: number; uniqueKey?: string | null },
): RunState {
  // A damaged workflow with no list of steps would otherwise complete at once, as if its work were done.
  if (!Array.isArray(version.spec.steps)) throw new TypeError('Its steps are not a list')
  const run: Run = {
    id: newId('run'),
    tenantId: signal.tenantId,
    definitionId: version.definitionId,
    definitionVersion: version.version,
    triggerId: signal.id,
    parentRunId: null,
    firstRunId: null,
    restartedAs: null,
    isReplay: lineage.replay !== undefined,
    priority: priority ?? version.spec.priority ?? DEFAULT_PRIORITY,
    uniqueKey: uniqueKey ?? null,
    status: 'pending',
    revision: 0,
    currentStepIndex: 0,
    state: {
      phase: 'pending',
      steps: 0,
      endings: 0,
      active: 0,
      aborting: 0,
      resultBytes: 0,
      retries: 0,
      ...lineage,
    },
    error: null,
    output: null,
    cancelReason: null,
    createdAt: NOW,
    updatedAt: NOW,
    startedAt: null,
    endedAt: null,
  }
  const runState = new RunState(run, version, signal, limits)
  runState.record('run_created')
  return runState
}
