// Cancels a run whose time has passed: see `expiryOf`. The run learns of that from its `expire` timer, or from a
// worker that was about to call one of its handlers. From then on `state.expired` keeps every step from the workers.
// Handlers that are running are left alone, and so are child runs, which expire by themselves at the same time. Once
// all of those have ended, the run is canceled, unless the walk has reached its end.
import type { Flow } from './needs.js'
import { markCanceled } from './phases.js'
import type { RunState } from './run-state.js'
import { dequeue } from './step-changes.js'

export const EXPIRED = 'expired'

function isBeforeCleanUp({ run: { state } }: RunState): boolean {
  return state.phase === 'pending' || state.phase === 'main'
}

/** Takes back the tasks that have not started. */
export function* expire(runState: RunState): Flow {
  if (!isBeforeCleanUp(runState)) return
  runState.run.state.expired = true
  runState.changes.touched = true
  for (const step of yield* runState.live())
    if (step.task && step.task.startedAt === undefined) dequeue(runState, step)
}

/** Cancels an expired run that has nothing left to wait for. */
export function* cancelOnceIdle(runState: RunState): Flow {
  const { active, paused } = runState.run.state
  if (!isBeforeCleanUp(runState) || active > 0 || paused) return
  const live = yield* runState.live()
  if (!live.some(({ type, status, state }) => type === 'workflow' && status === 'scheduled' && !state.abort))
    yield* markCanceled(runState, EXPIRED)
}
