// The messages that a child run sends to its caller, which is the `workflow` step of the parent run that started it.
// The caller's side is in `steps/child.ts`.
import { Json } from '../base/json.js'
import { givesContext } from '../definition/function-shape.js'
import { hasEnded } from '../types/records.js'
import { NOW } from './model.js'
import type { Flow } from './needs.js'
import { RUN_SCOPE } from './paths.js'
import type { RunState } from './run-state.js'
import { contextOf } from './scope.js'
import { defersReport } from './stopped-children.js'

/**
 * Tells a caller with `detach: true` that this run has started. Such a caller waits only to learn that no limit has
 * refused its child, and ignores the later report of the ending.
 */
export function reportStart(runState: RunState): void {
  const { id, parentRunId, state } = runState.run
  if (!parentRunId || !state.caller?.detached) return
  const { path, call } = state.caller
  runState.send(parentRunId, { type: 'childStarted', runId: id, path, call })
}

/** Tells the caller how this run ended. If the caller has asked for a retry meanwhile, schedules that instead. */
export function* reportEnding(runState: RunState): Flow {
  const { id, firstRunId, parentRunId, state, status, error, cancelReason } = runState.run
  if (!parentRunId || !state.caller || !hasEnded(status) || runState.run.restartedAs) return
  const { path, call, awaitsRetry } = state.caller
  if (awaitsRetry) return runState.schedule('revive', { type: 'revive', call }, NOW)
  if (yield* defersReport(runState)) return
  let output = runState.run.output
  if (status === 'completed' && givesContext(runState.version.spec)) {
    yield* runState.readScopes([RUN_SCOPE])
    output = Json.of(
      Object.fromEntries([...contextOf(runState)].map(([name, result]) => [name, result.shared])),
    )
  }
  runState.send(parentRunId, {
    type: 'childEnded',
    runId: firstRunId ?? id,
    path,
    call,
    status,
    output: output?.shared,
    error: error?.message ?? cancelReason ?? undefined,
    refused: runState.run.startedAt === null && error?.code === 'LIMIT_EXCEEDED',
  })
}
