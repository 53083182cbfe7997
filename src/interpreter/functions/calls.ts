// What the stored step of a function's call says about it. The interpreter and the worker that executes the body read
// calls through these functions, so that they agree.
import { isFunction } from '../../definition/function-shape.js'
import type { Run, Step } from '../model.js'
import type { RunView } from '../needs.js'
import { BODY_PATH } from '../paths.js'

export function isBody({ version }: Pick<RunView, 'version'>, { path }: Pick<Step, 'path'>): boolean {
  return path === BODY_PATH && isFunction(version.spec)
}

/** Whether its code is in the body. Such a call has no task, and runs under the claim of the body. */
export function isInline({ state: { call } }: Step): boolean {
  return call?.kind === 'run' || call?.kind === 'emit'
}

/** Whether the body is to be told of its ending. One that was stopped, or that a retry has set aside, has none. */
export function hasOutcome({ state }: Step): boolean {
  return state.settled === true
}

/** Whether it is on its way to an outcome. */
export function isOpen({ status, state }: Step): boolean {
  return (status === 'pending' || status === 'scheduled' || status === 'running') && state.abort !== 'stopped'
}

/** Whether it is a wait with answers that the body has yet to check. See `offers.ts`. */
export function hasOffers({ state }: Step): boolean {
  return (state.call?.offers?.length ?? 0) > 0
}

/** Whether it is the body's turn: to run the call's code, or to check an answer against the call's schema. */
export function needsBody(step: Step): boolean {
  if (!isOpen(step)) return false
  return isInline(step) ? step.status !== 'scheduled' : hasOffers(step)
}

/** Its place in the order in which the body is given outcomes, if it has one. */
export function orderOf(step: Step): number | undefined {
  const { call } = step.state
  return call?.place ?? (hasOutcome(step) ? step.ordinal : call?.offers?.[0]?.place)
}

/** Its place in the order in which the calls began. */
export function positionOf({ seq, state }: Step): number {
  return state.call?.position ?? seq
}

/** The position of the call that began last. */
export function lastPosition({ state }: Run): number {
  return state.steps + (state.repeatedCalls ?? 0)
}
