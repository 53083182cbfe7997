import type { Run } from './model.js'
import { isCleanUp } from './paths.js'
import type { RunState } from './run-state.js'

const NEVER = Number.POSITIVE_INFINITY

function inherited({ state: { caller } }: Run): number {
  if (!caller || caller.detached || caller.deadline === null) return NEVER
  // 0.1.0 stored no deadline for a child. An ancestor may time out at any moment, so assume the earliest time.
  return caller.deadline ?? 0
}

/**
 * The earliest time at which a `timeoutMs`, of the run or of an ancestor that waits for it, can stop this step. This
 * is a lower bound, since a retry restarts the timeout. The true deadline is in the stored `timeout` messages, and a
 * worker uses the bound to tell whether it needs to read them.
 */
export function earliestDeadline({ run, version, signal }: RunState, path: string): number {
  if (isCleanUp(path)) return NEVER
  const startedAt = typeof run.startedAt === 'number' ? run.startedAt : signal.createdAt
  return Math.min(startedAt + (version.spec.timeoutMs ?? NEVER), inherited(run))
}

/**
 * The time after which no handler of the run may begin: the earlier of its signal's `expiresAt` and its workflow's
 * `expiresAfterMs`. It does not rely on the run's timer, which an emitter of 0.1.0 does not set. A dry run calls no
 * action, and so may be as late as it likes.
 */
export function expiryOf({ run: { state }, version, signal }: RunState): number | undefined {
  const { expiresAfterMs = NEVER } = version.spec
  const expiry = state.expiresAt ?? Math.min(signal.expiresAt ?? NEVER, signal.createdAt + expiresAfterMs)
  return expiry === NEVER || state.replay?.dryRun ? undefined : expiry
}
