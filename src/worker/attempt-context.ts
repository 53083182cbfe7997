import { MillraceError } from '../base/errors.js'
import { stepRunId } from '../base/ids.js'
import type { Claim } from '../commit/tasks.js'
import type { CallersClient } from '../db/callers-client.js'
import { BODY_PATH } from '../interpreter/paths.js'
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

/**
 * A step's `ctx.idempotencyKey`. For a function's call it follows from the path, since the call's number is not settled
 * before it has been recorded.
 */
export function idempotencyKeyOf({ runState: { run }, step }: Claim): string {
  const identity = step.state.call ? step.path.slice(BODY_PATH.length + 1).replace('.', '-') : step.seq
  return stepRunId(run.id, identity) + (step.state.epoch ? `_${step.state.epoch}` : '')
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
