// `step.race` stops its losers. The calls of a race are listed in a value of the run, so that the transition which
// ends the first of them also stops the others, though the body may be on no worker at the time.
import { Json } from '../../base/json.js'
import type { Step } from '../model.js'
import type { Flow } from '../needs.js'
import { BODY_PATH } from '../paths.js'
import type { RunState } from '../run-state.js'
import { takenKey } from '../signal-search.js'
import { isRunningInline, markSkipped, stopSteps } from '../step-changes.js'
import { hasOutcome, isInline, isOpen, orderOf } from './calls.js'

function* stepsAt(runState: RunState, paths: string[]): Flow<Step[]> {
  yield* runState.read(paths)
  return paths.map((path) => runState.step(path))
}

/** Does nothing if the race has been decided. The body then stops the losers itself. */
export function* beginRace(runState: RunState, key: string, paths: string[]): Flow {
  const calls = yield* stepsAt(runState, paths)
  if (calls.some(hasOutcome)) return
  runState.setValue(key, Json.of(paths))
  for (const step of calls) {
    if (step.state.call) step.state.call.race = key
    runState.touch(step)
  }
}

/**
 * Stops the calls that race with one which has just ended. A call that has a place in the order already may yet win: a
 * wait with an offer, or a step that runs afresh.
 */
export function* stopRivals(runState: RunState, winner: Step): Flow {
  const key = winner.state.call?.race
  const listed = key === undefined ? undefined : yield* runState.value(key)
  if (key === undefined || !listed) return
  runState.setValue(key, null)
  const calls = yield* stepsAt(runState, listed.shared as string[])
  for (const step of calls) {
    if (step.state.call) step.state.call.race = undefined
    runState.touch(step)
  }
  yield* stopLosers(
    runState,
    calls.filter((step) => isOpen(step) && orderOf(step) === undefined && !isRunningInline(runState, step)),
  )
}

/** A wait can take a signal before the body has said that it lost. It then gives the signal back to later waits. */
function giveSignalBack(runState: RunState, wait: Step): void {
  const { triggerId } = (wait.result?.shared ?? {}) as { triggerId?: string }
  if (triggerId === undefined) return
  runState.setValue(takenKey(wait.name) + triggerId, null)
  wait.result = null
  wait.state.settled = undefined
  if (wait.state.call) wait.state.call.place = undefined
  markSkipped(runState, wait, 'stopped')
}

export function* stopLosers(runState: RunState, losers: Step[]): Flow {
  for (const step of losers) {
    if (step.state.call) step.state.call.hasLost = true
    if (step.type === 'wait') giveSignalBack(runState, step)
    runState.touch(step)
  }
  // Reading the unfinished steps locks their tasks, and finds the steps that an action returned.
  const hasTasks = losers.some((step) => step.type === 'action' && !isInline(step) && isOpen(step))
  const live = hasTasks ? yield* runState.live(runState.step(BODY_PATH)) : losers.filter(isOpen)
  const paths = new Set(losers.map(({ path }) => path))
  yield* stopSteps(
    runState,
    live.filter(({ path }) => paths.has(path.split('/', 2).join('/'))),
  )
}
