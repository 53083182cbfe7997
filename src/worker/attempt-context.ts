import { MillraceError } from '../base/errors.js'
import { stepRunId } from '../base/ids.js'
import type { Claim } from '../commit/tasks.js'
import type { CallersClient } from '../db/callers-client.js'
import type { AttemptLog } from './attempt-log.js'
import type { StreamWriter } from './stream-writer.js'
import { retryDuringOutage, type WorkerContext } from './worker-context.js'

/** The transaction that a handler runs in, whether the engine lent it or the application opened it. */
export interface HandlersTransaction {
  /** What the handler gets as `ctx.tx`. */
  tx: unknown
  /** What the engine's own statements run on. */
  client: CallersClient
  /** Gives a function that tells whether what has been sent since this call may depend on the commit. */
  watchWrites(): Promise<() => Promise<boolean>>
}

/** One attempt, as its context needs it. */
export interface AttemptContext {
  workerContext: WorkerContext
  claim: Claim
  attemptLog: AttemptLog
  signal(): AbortSignal
  streamWriter(): StreamWriter
  /** Set for an action with `transactional` or `transaction`. */
  session?: HandlersTransaction
}

export function idempotencyKeyOf({ runState, step }: Claim): string {
  return stepRunId(runState.run.id, step.seq) + (step.state.epoch ? `_${step.state.epoch}` : '')
}

/**
 * Runs a write that needs the claim, and throws if the claim is gone. It waits out an outage, which so spends no
 * attempt.
 */
export async function storeFenced({ signal }: AttemptContext, put: () => Promise<boolean>): Promise<void> {
  if (await retryDuringOutage(signal, put)) return
  throw new MillraceError(
    'INVALID_STATE',
    'This attempt has ended, or lost its step to another worker, so it can store nothing more.',
  )
}
