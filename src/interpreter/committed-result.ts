// A handler with the `transaction` option stores its result among the run's values, inside the application's own
// transaction. If its worker dies before the outcome is recorded, that value is the proof that the handler's writes
// were committed.
import { digest } from '../base/ids.js'
import { Json } from '../base/json.js'
import type { StoredStep } from '../types/workflows.js'
import type { Outcome, Step } from './model.js'
import type { Flow } from './needs.js'
import type { RunState } from './run-state.js'

export type Success = Outcome & { kind: 'succeeded' }

/** The run's value under `committedKey`, as it is stored. */
interface CommittedResult {
  data?: unknown
  steps?: StoredStep[]
  writer?: string
}

/** A step that a retry runs afresh has a new epoch, and so does not find its earlier result. */
export function committedKey({ path, state }: Step): string {
  return `committed:${digest(path, state.epoch ?? 0)}`
}

/**
 * With a writer's id, the key of the value that is committed beside a result if its attempt has streamed. It holds the
 * run's `retries`, and keeps the streamed values from being retracted before the success is recorded.
 */
export const COMMITTED_WRITER = 'committed-writer:'

export function toCommitted({ data, steps, writer }: Success): Json {
  return Json.of<CommittedResult>({ data: data?.shared, steps, writer })
}

export function fromCommitted(value: Json): Success {
  const { data, ...rest } = value.copy() as CommittedResult
  return { kind: 'succeeded', data: data === undefined ? undefined : Json.of(data), ...rest }
}

/**
 * Turns the loss of a worker into the success that it had committed. The next attempt would find that too, but a step
 * that was stopped, has expired or has crashed too often gets none, and its writes would then never be compensated.
 */
export function* unlessCommitted(runState: RunState, step: Step, outcome: Outcome): Flow<Outcome> {
  const getsNoAttempt = step.state.abort !== undefined || runState.run.state.expired
  const isLoss =
    outcome.kind === 'lost' || (outcome.kind === 'released' && (getsNoAttempt || outcome.isExpired))
  const value = isLoss && step.type === 'action' ? yield* runState.value(committedKey(step)) : undefined
  return value ? fromCommitted(value) : outcome
}
