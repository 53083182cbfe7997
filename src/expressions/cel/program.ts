import { type Budget, Fault } from './budget.js'
import { describe } from './values.js'

/** The state of one evaluation. */
export interface Frame {
  variables: Record<string, unknown>
  /** The values of the names that macros bind, outermost first. */
  locals: unknown[]
  budget: Budget
}

/** A compiled part of an expression. It throws a `Fault` when it has no value. */
export type Program = (frame: Frame) => unknown

const THROW_UNITS = 100

export function toBool(value: unknown): boolean {
  if (typeof value !== 'boolean') throw new Fault(`true or false was expected, and it got ${describe(value)}`)
  return value
}

/**
 * Evaluates a test, and returns its fault instead of throwing it. In CEL, an operand that decides the result
 * outweighs a fault in another: `fault || true` is true.
 */
export function attempt(test: Program, frame: Frame): boolean | Fault {
  try {
    return toBool(test(frame))
  } catch (error) {
    if (!(error instanceof Fault)) throw error
    frame.budget.spend(THROW_UNITS)
    return error
  }
}

/** `||` when `decisive` is true, and `&&` when it is false. */
export function logical(decisive: boolean, left: Program, right: Program): Program {
  return (frame) => {
    const first = attempt(left, frame)
    if (first === decisive || toBool(right(frame)) === decisive) return decisive
    if (first instanceof Fault) throw first
    return !decisive
  }
}
