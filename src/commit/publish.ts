// What a process does after a commit: it hands new tasks to its own worker, sends other workers a hint, and runs
// hooks, metrics and logging. If the process dies before this, no run is harmed, since heartbeats find the same work.
import type { Logger } from 'pino'
import { detached } from '../base/detached.js'
import { framesOf } from '../base/error-chain.js'
import { stepRunId } from '../base/ids.js'
import type { Db } from '../db/db.js'
import { type Instant, isDryRun } from '../interpreter/model.js'
import type { Changes } from '../interpreter/run-state.js'
import { contextOf } from '../interpreter/scope.js'
import { countCommits } from '../telemetry/metrics.js'
import type { LifecycleHook } from '../types/handlers.js'
import type { ErrorDetails, WorkflowRun } from '../types/records.js'
import type { Runtime } from './runtime.js'
import { runView, stepView } from './views.js'
import type { Commit } from './write.js'

export const STEP_FAILED = "A step failed. Its message is in the run's timeline."

/** Only a timer that is due within this time needs a hint. A heartbeat finds a later one early enough. */
const SOON_MS = 500

/** The milliseconds until the earliest message of this commit is due, or infinity if it left none. */
export function firstDueIn({ messages, outgoingMessages, resumed }: Changes, now: number): number {
  const inMs = (time: Instant): number => (typeof time === 'number' ? time - now : time.afterMs)
  let first = outgoingMessages.length > 0 || resumed ? 0 : Number.POSITIVE_INFINITY
  for (const change of messages.values())
    if (change && change !== 'hold') first = Math.min(first, inMs(change.dueAt))
  return first
}

/** Strips messages from an error's details, also the one at the top of its stack, since they may quote a payload. */
function withoutMessages({ name, code, stack, cause, errors }: ErrorDetails): object {
  return {
    name,
    code,
    stack: framesOf(stack).join('\n') || undefined,
    cause: cause && withoutMessages(cause),
    errors: errors?.map(withoutMessages),
  }
}

/** Writes a line for each step that a commit failed with no attempt left, and for a fault that paused its run. */
function logFailures(logger: Logger, { runState: { run }, changes }: Commit): void {
  if (changes.fault) {
    const { code, stepName, message, details } = changes.fault
    const { tenantId, id: runId, definitionId } = run
    // Only the engine's own message is logged, since the body's may quote a payload.
    const why =
      code === 'NONDETERMINISTIC'
        ? message
        : 'Its body threw before it had come back to its latest recorded call.'
    const error = details && withoutMessages(details)
    logger.error(
      { tenantId, runId, definitionId, code, stepName, error },
      `The run of a function was paused. ${why}`,
    )
  }
  for (const { step, error, isHandled } of changes.failures) {
    const fields = {
      tenantId: run.tenantId,
      runId: run.id,
      isDryRun: isDryRun(run) || undefined,
      stepRunId: stepRunId(run.id, step.seq),
      stepName: step.name,
      attempt: step.attempt,
      code: error.code,
      error: error.details && withoutMessages(error.details),
    }
    logger[isHandled || fields.isDryRun ? 'warn' : 'error'](fields, STEP_FAILED)
  }
}

function call<Event>(
  { logger }: Runtime,
  name: string,
  hook: LifecycleHook<Event>,
  event: Event & { run: WorkflowRun; step?: { id: string } },
): void {
  detached(() => Promise.resolve(event).then(hook)).catch((err) =>
    logger.warn(
      { err, tenantId: event.run.tenantId, runId: event.run.id, stepRunId: event.step?.id },
      `The ${name} hook failed. The run is not affected.`,
    ),
  )
}

function fireHooks(runtime: Runtime, { runState, changes }: Commit): void {
  const { onStepComplete, onRunComplete } = runtime.hooks
  const view = (): WorkflowRun => runView(runState.run, runState.version, contextOf(runState), true)
  if (onStepComplete) {
    for (const step of changes.ended)
      call(runtime, 'onStepComplete', onStepComplete, { run: view(), step: stepView(runState.run, step) })
  }
  if (onRunComplete && changes.ending)
    call(runtime, 'onRunComplete', onRunComplete, { run: view(), status: changes.ending })
}

/** Has every worker, in this process and in others, send a heartbeat now to find out what is due. */
export function wakeWorkers({ worker, notifier }: Runtime, db: Db): void {
  worker?.pollNow()
  if (!worker || worker.hasPeers) notifier.send(db, [], true)
}

/** Call it after the commit, with a pool as `db` and not the transaction. */
export function publish(runtime: Runtime, db: Db, commits: Commit[]): void {
  const { worker, notifier, endings } = runtime
  worker?.committed(commits)
  countCommits(db.installation, commits)
  const queues = new Set<string>()
  let due = false
  for (const commit of commits) {
    const { runState, changes, tasks } = commit
    for (const { placement, queue } of tasks) if (placement === 'backlog') queues.add(queue)
    due ||=
      !worker &&
      (changes.runLimitEntries.length > 0 || firstDueIn(changes, runState.run.updatedAt as number) < SOON_MS)
    for (const change of changes.tasks.values()) due ||= change === 'abort'
    endings.noteChange(runState.run.id, changes.ending !== undefined)
    logFailures(runtime.logger, commit)
    for (const { signal } of changes.children) runtime.payloadSchemas.checkChild(signal, runState.run.id)
    fireHooks(runtime, commit)
  }
  if (!worker || worker.hasPeers) notifier.send(db, [...queues], due)
}
