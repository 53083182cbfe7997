// `step.restart` makes a new run in the commit that completes the old one. The new run takes the old one's place:
// under the workflow's limits, under its `uniqueKey` and `expiresAt`, as the child that a parent waits for, and as
// the reader of the signals that are still to be taken.
import { newId } from '../../base/ids.js'
import type { Json } from '../../base/json.js'
import { isFunction } from '../../definition/function-shape.js'
import { newRun } from '../create.js'
import type { Signal, Version } from '../model.js'
import { ask, type Flow } from '../needs.js'
import { start } from '../phases.js'
import type { RunState } from '../run-state.js'
import { isTooNew } from '../too-new.js'
import { apply } from '../walk.js'
import { bequeath, bequeathCancelOn } from './inheritance.js'

/** The workflow's latest version. A chain goes on under its own if the workflow is deleted, or is no function now. */
function* versionToRestart({ version }: RunState): Flow<Version> {
  const latest = yield* ask('workflow', version.definitionId)
  return latest && isFunction(latest.spec) && !isTooNew(latest) ? latest : version
}

export function* restart(runState: RunState, payload: Json): Flow {
  const { run, limits, changes } = runState
  const { type, resourceType, resourceId, environment, expiresAt } = runState.signal
  const signal: Signal = {
    id: newId('trg'),
    tenantId: run.tenantId,
    source: 'workflow',
    type,
    resourceType,
    resourceId,
    environment,
    payload: payload as Signal['payload'],
    createdAt: run.updatedAt as number,
    expiresAt,
  }
  const { depth, replay, quiet, caller, ticketed, paused } = run.state
  const { priority, uniqueKey } = run
  const next = newRun(yield* versionToRestart(runState), signal, limits, {
    depth,
    replay,
    quiet,
    priority,
    uniqueKey,
  })
  next.run.parentRunId = run.parentRunId
  next.run.firstRunId = run.firstRunId ?? run.id
  next.run.state.restartedFrom = run.id
  // `ticketed` is the stored name for having a run limit entry.
  Object.assign(next.run.state, { caller: caller?.detached ? undefined : caller, ticketed, paused })
  changes.passesPlace = ticketed === true
  run.state.ticketed = undefined
  run.restartedAs = next.run.id
  runState.record('run_restarted', undefined, { runId: next.run.id })
  yield* bequeath(runState, next)
  yield* apply(next, start(next))
  yield* bequeathCancelOn(runState, next)
  changes.children.push({ signal, runState: next })
}
