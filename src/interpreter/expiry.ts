// Cancels a run whose time has passed: see `expiryOf`. The run learns of that from its `expire` timer, or from a
// worker that was about to call one of its handlers. From then on `state.expired` keeps every step from the workers.
// Handlers that are running are left alone, and so are child runs, which expire by themselves at the same time. Once
// all of those have ended, the run is canceled, unless the walk has reached its end. A function's body is no handler: it
// is told how those ended, and may return, but starts no step.
import { isBody } from './functions/calls.js'
import type { Step } from './model.js'
import type { Flow } from './needs.js'
import { markCanceled } from './phases.js'
import type { RunState } from './run-state.js'
import { dequeue } from './step-changes.js'

export const EXPIRED = 'expired'

function isBeforeCleanUp({ run: { state } }: RunState): boolean {
  return state.phase === 'pending' || state.phase === 'main'
}

/** Whether this is a function's body whose latest news is the end of an action or a child, which may have been its last. */
function* mayOnlyReturn(runState: RunState, step: Step): Flow<boolean> {
  if (!isBody(runState, step) || step.startedAt === null) return false
  const steps = yield* (yield* runState.outline()).all()
  const kind = steps.find(({ ordinal }) => ordinal === runState.run.state.endings)?.state.call?.kind
  return kind === 'action' || kind === 'call'
}

/** Takes back the tasks that have not started. */
export function* expire(runState: RunState): Flow {
  if (!isBeforeCleanUp(runState)) return
  runState.run.state.expired = true
  runState.changes.touched = true
  for (const step of yield* runState.live())
    if (step.task && step.task.startedAt === undefined && !(yield* mayOnlyReturn(runState, step)))
      dequeue(runState, step)
}

/** Cancels an expired run that has nothing left to wait for. */
export function* cancelOnceIdle(runState: RunState): Flow {
  const { active, paused } = runState.run.state
  if (!isBeforeCleanUp(runState) || active > 0 || paused) return
  const live = yield* runState.live()
  if (!live.some(({ type, status, state }) => type === 'workflow' && status === 'scheduled' && !state.abort))
    yield* markCanceled(runState, EXPIRED)
}
