// Handles `resolveWait` and `resolveToken`, by which a person or an outside system answers a wait that has no signal.
// The answer is stored as a value of the run, under the wait's key (see `wait-keys.ts`). A wait that is open
// completes at once, and one that has not been reached finds the answer when it begins. `step.state.slot` is the
// stored name of a step's wait key.
import { MillraceError, quote } from '../base/errors.js'
import { stepRunId } from '../base/ids.js'
import { Json } from '../base/json.js'
import { BODY_NAME, isFunction } from '../definition/function-shape.js'
import { allSteps } from '../definition/walk.js'
import { callPath } from './functions/call-paths.js'
import { hasOutcome } from './functions/calls.js'
import { takeResult } from './functions/offers.js'
import type { Step } from './model.js'
import type { Flow } from './needs.js'
import type { RunState } from './run-state.js'
import { lookLater } from './signal-search.js'
import { answerKey, formatWaitKey, locateWait, nameIn, nameInKeys, waitKeySeenFrom } from './wait-keys.js'
import { act } from './walk.js'

function refuse(message: string): MillraceError {
  return new MillraceError('INVALID_STATE', message)
}

function* openWaits(runState: RunState): Flow<Step[]> {
  return (yield* runState.live()).filter(
    (step) => step.status === 'scheduled' && step.state.slot !== undefined,
  )
}

/**
 * Whether the wait with this key can still take an answer. Once the workflow's `steps` have ended, only the waits of
 * the clean-up can, and only until the clean-up ends.
 */
function mayStillWait(runState: RunState, waitKey: string): boolean {
  const { phase, outcome } = runState.run.state
  if (outcome === undefined) return true
  if (isFunction(runState.version.spec)) return false
  const mainSteps = [...allSteps({ steps: runState.version.spec.steps })]
  return phase !== 'done' && !mainSteps.some(({ name }) => nameInKeys(runState, name) === nameIn(waitKey))
}

/** Stores the answer, and completes the wait if it is open. In a paused run, the wait completes on resuming. */
function* answerAtKey(runState: RunState, waitKey: string, payload: Json): Flow {
  const { run } = runState
  if (!mayStillWait(runState, waitKey))
    throw refuse(
      `Run ${run.id} has ${run.state.outcome === 'canceled' ? 'been canceled' : run.state.outcome}, and waits for no answer.`,
    )
  if (yield* runState.value(answerKey(waitKey))) throw refuse('That wait was already answered, or has ended.')
  const result = new Json(`{"payload":${payload.text}}`)
  const step = (yield* openWaits(runState)).find((wait) => wait.state.slot === waitKey)
  if (step?.state.call?.hasSchema) return yield* act(runState, step, () => takeResult(runState, step, result))
  runState.setValue(answerKey(waitKey), result)
  if (step && !run.state.paused) return yield* act(runState, step, () => ({ to: 'complete', result }))
  // The detail has the fields of a step, so that `redact` masks the answer wherever it masks the wait's result.
  runState.record('answer_held', step, { stepName: nameIn(waitKey), result: result.shared })
  if (step) lookLater(runState, step.path)
}

/**
 * Answers the wait that a token was made for. In a function that is known only by its name, so with several of that name
 * open, the answer could reach another chain's wait.
 */
export function* answerToken(runState: RunState, waitKey: string, payload: Json): Flow {
  const name = nameIn(waitKey)
  const waits = isFunction(runState.version.spec) ? yield* openWaits(runState) : []
  if (waits.filter((wait) => wait.name === name).length > 1)
    throw refuse(
      `Run ${runState.run.id} has several open waits named ${quote(name)}, and a token cannot tell them apart. Answer by step run id, and give waits that are open together a name each.`,
    )
  yield* answerAtKey(runState, waitKey, payload)
}

/** Only its body knows a function's waits, so an answer is kept for any name that the body has yet to wait under. */
function* mayBeCalledLater(runState: RunState, name: string): Flow<boolean> {
  if (!isFunction(runState.version.spec) || name === BODY_NAME || name.startsWith('stp_')) return false
  const first = yield* runState.find(callPath(name, 0))
  return !first || (first.type === 'wait' && !hasOutcome(first) && !first.state.call?.fields?.signal)
}

/** Answers the wait with this name or step run id. */
export function* answerWait(runState: RunState, nameOrId: string, payload: Json): Flow {
  const { id } = runState.run
  const isNamed = (step: Step): boolean => step.name === nameOrId || stepRunId(id, step.seq) === nameOrId
  const [only, another] = (yield* openWaits(runState)).filter(isNamed)
  if (another)
    throw refuse(`Run ${id} has several open waits named ${quote(nameOrId)}. Name one by its step run id.`)
  if (only?.state.slot !== undefined) return yield* answerAtKey(runState, only.state.slot, payload)
  if (yield* mayBeCalledLater(runState, nameOrId))
    return yield* answerAtKey(runState, formatWaitKey(nameOrId, [0]), payload)
  const around = locateWait(runState, nameOrId, yield* runState.live())
  const waitKey = around?.length === 0 ? waitKeySeenFrom(runState, undefined, nameOrId, around) : undefined
  if (waitKey !== undefined) return yield* answerAtKey(runState, waitKey, payload)
  if (around || (yield* (yield* runState.outline()).all()).some(isNamed)) {
    throw refuse(`Step ${quote(nameOrId)} of run ${id} is not waiting for an answer.`)
  }
  throw new MillraceError('NOT_FOUND', `Run ${id} has no wait step ${quote(nameOrId)} that takes an answer.`)
}

/**
 * The wait key for a token that the handler of step `from` makes for the wait called `name`. Inside a `foreach`,
 * `loop` or `machine`, the token answers the wait of the handler's own item or iteration.
 */
export function waitKeyForToken(runState: RunState, from: Step, name: string): string {
  const hosts: Step[] = []
  for (let host = runState.parent(from); host; host = runState.parent(host)) hosts.push(host)
  const around = locateWait(runState, name, hosts)
  if (!around)
    throw new MillraceError('NOT_FOUND', `The workflow has no wait step ${quote(name)} that takes an answer.`)
  const waitKey = waitKeySeenFrom(runState, from, name, around)
  if (waitKey === undefined)
    throw refuse(`${quote(name)} waits once for each item. Make its token inside the same foreach.`)
  return waitKey
}
