// Cancels, pauses and resumes a run that has not ended. A paused run lets its started handlers finish. Whatever it
// would do next is stored as a message, which is held until the run is resumed or canceled.
import { MillraceError } from '../base/errors.js'
import { hasEnded, type PauseReason } from '../types/records.js'
import { deliverDue } from './messages.js'
import type { Flow } from './needs.js'
import { conclude, markCanceled, runSequenceEnded, unpause } from './phases.js'
import type { RunState } from './run-state.js'
import { dequeue, enqueue, stop } from './step-changes.js'

function refuseEnded({ run }: RunState, verb: string): void {
  if (hasEnded(run.status)) {
    throw new MillraceError(
      'INVALID_STATE',
      `Run ${run.id} is already ${run.status}, so it cannot be ${verb}.`,
    )
  }
}

export function* cancel(runState: RunState, reason?: string): Flow {
  refuseEnded(runState, 'canceled')
  const { paused } = runState.run.state
  yield* markCanceled(runState, reason)
  if (paused) yield* deliverDue(runState)
}

export function* pause(runState: RunState, reason?: PauseReason): Flow {
  refuseEnded(runState, 'paused')
  if (runState.run.state.paused)
    throw new MillraceError('INVALID_STATE', `Run ${runState.run.id} is already paused.`)
  runState.run.state.paused = true
  runState.record('run_paused', undefined, reason && { code: reason.code, error: reason.message })
  // Take back the tasks that have not started. In a paused run, `enqueue` stores a message instead of a task.
  for (const step of yield* runState.live()) {
    if (!step.task || step.task.startedAt !== undefined) continue
    dequeue(runState, step)
    enqueue(runState, step)
  }
}

export function* resume(runState: RunState): Flow {
  const { id, status, state } = runState.run
  if (!state.paused)
    throw new MillraceError('INVALID_STATE', `Run ${id} is ${status}. Only a paused run can be resumed.`)
  unpause(runState)
  runState.record('run_resumed')
  yield* deliverDue(runState)
}

/** Fails a run whose next transition the database refuses to store, since trying it again would never end. */
export function* failUnstorable(runState: RunState, reason: string): Flow {
  const { phase } = runState.run.state
  const error = { code: 'INVALID_INPUT', message: `The run's next step could not be stored: ${reason}` }
  if (phase === 'pending' || phase === 'main') return yield* conclude(runState, 'failed', error)
  if (phase !== 'finally') return
  yield* stop(runState)
  yield* runSequenceEnded(runState, undefined, error)
}
