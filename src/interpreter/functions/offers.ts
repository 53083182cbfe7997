// The `schema` of a function's wait is code, which the process that stores an answer may not have. So such a wait does
// not end with an answer or a signal. It keeps it as an offer, and wakes the body, which accepts or refuses it.
// An offer has its place in the order of outcomes from the start, so it loses no race for being checked late.
import { MillraceError, quote } from '../../base/errors.js'
import { Json } from '../../base/json.js'
import { type Move, STAY } from '../kind.js'
import { NOW, type Step } from '../model.js'
import { timerKey } from '../paths.js'
import type { RunState } from '../run-state.js'
import { lookLater, takenKey } from '../signal-search.js'

const MOST_OFFERS = 10

/** What a wait does with the result that an answer or a signal gives it. */
export function takeResult(runState: RunState, step: Step, result: Json): Move {
  const { call } = step.state
  if (!call?.hasSchema) return { to: 'complete', result }
  const { offers = [] } = call
  if (offers.length >= MOST_OFFERS)
    throw new MillraceError(
      'INVALID_STATE',
      `The wait ${quote(step.name)} has ${MOST_OFFERS} answers that are still to be checked. Check that a worker is up, and answer again later.`,
    )
  call.offers = [
    ...offers,
    { ...(result.copy() as { payload: unknown }), place: ++runState.run.state.endings },
  ]
  runState.record('step_offered', step)
  return STAY
}

/** Decides the oldest offer. `refused` is how many the body had refused before, so that a repeat decides no other. */
export function decideOffer(runState: RunState, step: Step, refused: number, isAccepted: boolean): Move {
  const { call, search } = step.state
  const [offer, ...rest] = call?.offers ?? []
  if (!call || !offer || (call.refused ?? 0) !== refused) return STAY
  call.offers = rest
  if (isAccepted) {
    const { place, ...result } = offer
    call.place = place
    return { to: 'complete', result: Json.of(result) }
  }
  call.refused = refused + 1
  if (rest.length > 0) return STAY
  if (call.isOverdue) runState.schedule(timerKey(step), { type: 'timer', path: step.path }, NOW)
  else if (search) lookLater(runState, step.path)
  return STAY
}

/** Drops what a wait that has ended still holds, and leaves those signals to later waits. */
export function dropOffers(runState: RunState, { name, state: { call } }: Step): void {
  if (!call?.offers) return
  for (const { triggerId } of call.offers) if (triggerId) runState.setValue(takenKey(name) + triggerId, null)
  call.offers = undefined
}
