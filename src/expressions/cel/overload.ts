import type { Budget } from './budget.js'
import { isNumber, type Kind, type Kinds, kindOf } from './values.js'

/**
 * `whole` takes an int or a JSON number without a fraction, and hands it over as a number. `number` takes an int or a
 * double as it is.
 */
type Parameter = Kind | 'whole' | 'number' | 'any'
type ParameterTypes = Kinds & { whole: number; number: number | bigint; any: unknown }

/** One form of a function. A method's receiver is its first parameter. */
export interface Overload {
  parameters: readonly Parameter[]
  run(budget: Budget, ...values: never[]): unknown
}

/** Overloads by name. A method's name begins with a dot. */
export type Library = Record<string, Overload[]>

export function overload<const Parameters extends readonly Parameter[]>(
  parameters: Parameters,
  run: (budget: Budget, ...values: { [At in keyof Parameters]: ParameterTypes[Parameters[At]] }) => unknown,
): Overload {
  return { parameters, run: run as unknown as Overload['run'] }
}

function fits(parameter: Parameter, value: unknown): boolean {
  if (parameter === 'whole') return typeof value === 'bigint' || Number.isInteger(value)
  if (parameter === 'number') return isNumber(value)
  return parameter === 'any' || parameter === kindOf(value)
}

/** Runs the first overload that takes these values, or gives `undefined` when none does. */
export function dispatch(overloads: Overload[], values: unknown[], budget: Budget): unknown {
  const chosen = overloads.find(
    ({ parameters }) =>
      parameters.length === values.length && parameters.every((parameter, at) => fits(parameter, values[at])),
  )
  if (!chosen) return undefined
  const converted = values.map((value, at) => (chosen.parameters[at] === 'whole' ? Number(value) : value))
  return chosen.run(budget, ...(converted as never[]))
}
