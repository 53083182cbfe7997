// Detects the deadlock of a workflow that calls itself, directly or through others, under a `concurrency` limit. A
// run keeps its place under the limit while it waits for a child. If the runs that would wait for a new child hold
// every place for the child's key, none of them could ever end, so the calling step fails instead.
import { quote, StepFailure } from '../base/errors.js'
import type { WorkBudget } from './budget.js'
import { limitKeys } from './limit-keys.js'
import { definitionOf } from './lists.js'
import type { Signal, Step, Version } from './model.js'
import { ask, type Flow, type RunView } from './needs.js'
import { ancestryOf, isCleanUp, placeOf, SEQUENCE } from './paths.js'
import type { Changes, RunState } from './run-state.js'

/** A run, and its step that waits for the next run down. */
interface Call {
  runState: RunView
  step: Step
}

/** Caches `callsAbove` for the length of one transition, since a `foreach` may start many children in one. */
const ancestries = new WeakMap<Changes, Call[]>()

/** The calls that wait for this run, from its parent's upwards. */
function* callsAbove(runState: RunState): Flow<Call[]> {
  const known = ancestries.get(runState.changes)
  if (known) return known
  const calls: Call[] = []
  for (let { run } = runState; run.parentRunId && run.state.caller && !run.state.caller.detached; ) {
    const { path } = run.state.caller
    const parent = yield* ask('otherRun', { runId: run.parentRunId, path })
    const step = parent?.peek(path)
    if (!parent || step?.status !== 'scheduled' || step.state.child?.runId !== (run.firstRunId ?? run.id))
      break
    calls.push({ runState: parent, step })
    run = parent.run
  }
  ancestries.set(runState.changes, calls)
  return calls
}

/** Whether the step is in a branch that another branch can still beat, which would stop the step. */
function canLoseRace({ runState, step }: Call): boolean {
  return ancestryOf(step.path).some((path) => {
    const { sequence } = placeOf(path)
    const parent = runState.parent(runState.step(path))
    if (!parent || sequence.kind !== SEQUENCE.branch) return false
    const definition = definitionOf(runState, parent)
    if (definition.type !== 'parallel' || (definition.join !== 'race' && definition.join !== 'any'))
      return false
    // `lanes` is the stored name for the status of each branch.
    return parent.state.lanes?.some((state, number) => number !== sequence.number && state === 'open')
  })
}

/**
 * Whether a lost race could still stop one of these calls, and so break the deadlock. Nothing interrupts a clean-up,
 * so races above a call that is part of one do not count.
 */
function canBeStopped(calls: Call[]): boolean {
  const cleanUp = calls.findIndex(({ step }) => isCleanUp(step.path))
  return (cleanUp < 0 ? calls : calls.slice(0, cleanUp + 1)).some(canLoseRace)
}

/** A run whose key cannot be computed fails by itself, and holds no place. */
function concurrencyKey(version: Version, signal: Signal, budget: WorkBudget): string | undefined {
  try {
    return limitKeys(version, signal, false, budget).concurrency
  } catch (error) {
    if (error instanceof StepFailure) return undefined
    throw error
  }
}

/** Throws a `StepFailure` if the child that the step is going to wait for could never get its turn. */
export function* refuseDeadlock(call: Call & { runState: RunState }, version: Version, signal: Signal): Flow {
  const { concurrency, name } = version.spec
  if (!concurrency || (concurrency.onLimit ?? 'queue') !== 'queue' || call.runState.run.isReplay) return
  const { budget } = call.runState
  const key = concurrencyKey(version, signal, budget)
  if (key === undefined) return
  const calls = [call, ...(yield* callsAbove(call.runState))]
  // `ticketed` is the stored name for having a run limit entry. A run that has started with one holds a place.
  const holders = calls
    .map(({ runState }) => runState)
    .filter(({ run }) => run.definitionId === version.definitionId && run.state.ticketed)
    .filter((runState) => concurrencyKey(runState.version, runState.signal, budget) === key)
    .map(({ run }) => run.id)
  if (holders.length < concurrency.limit || canBeStopped(calls)) return
  throw new StepFailure(
    'LIMIT_EXCEEDED',
    `The child could never start: the concurrency limit of ${concurrency.limit} on the workflow ${quote(version.key ?? name)} is held by this run or its ancestors (${holders.join(', ')}), which would wait for the child. Raise the limit, give the child another concurrency key, or set detach: true.`,
  )
}
