// The macros that run over a list or a map. With one variable it holds each item, or each key of a map. With two, the
// first holds the position or the key, and the second the value.
import { Fault } from './budget.js'
import { sortByKeys } from './list-functions.js'
import { attempt, type Frame, type Program, toBool } from './program.js'
import { describe, fieldOf, isMap, keysOf, setField, toKey } from './values.js'

/** One evaluation of a macro. `enter` gives the macro's variables the values of one of the `rounds`. */
export interface Iteration {
  frame: Frame
  rounds: unknown[]
  enter(round: unknown): void
}

export interface Loop {
  /** How many variables it may be given. */
  variables: (1 | 2)[]
  /** A test may stand before its body. */
  takesTest?: true
  run(iteration: Iteration, body: Program): unknown
}

/** `exists` when `decisive` is true, and `all` when it is false. An item that decides outweighs a fault in another. */
function quantifier(decisive: boolean): Loop['run'] {
  return ({ frame, rounds, enter }, test) => {
    let fault: Fault | undefined
    for (const round of rounds) {
      enter(round)
      const outcome = attempt(test, frame)
      if (outcome === decisive) return decisive
      if (outcome instanceof Fault) fault ??= outcome
    }
    if (fault) throw fault
    return !decisive
  }
}

export function filter({ frame, rounds, enter }: Iteration, test: Program): unknown[] {
  return rounds.filter((round) => {
    enter(round)
    return toBool(test(frame))
  })
}

function map({ frame, rounds, enter }: Iteration, body: Program): unknown[] {
  return rounds.map((round) => {
    enter(round)
    return body(frame)
  })
}

const transformMap: Loop['run'] = (iteration, body) => {
  const { budget } = iteration.frame
  budget.spend(4 * iteration.rounds.length)
  const result = {}
  for (const [at, value] of map(iteration, body).entries())
    setField(result, toKey(iteration.rounds[at], budget), value)
  return result
}

const existsOne: Loop = { variables: [1, 2], run: (iteration, test) => filter(iteration, test).length === 1 }

export const LOOPS: ReadonlyMap<string, Loop> = new Map<string, Loop>([
  ['all', { variables: [1, 2], run: quantifier(false) }],
  ['exists', { variables: [1, 2], run: quantifier(true) }],
  ['exists_one', existsOne],
  ['existsOne', existsOne],
  ['filter', { variables: [1], run: filter }],
  ['map', { variables: [1], takesTest: true, run: map }],
  ['transformList', { variables: [2], takesTest: true, run: map }],
  ['transformMap', { variables: [2], takesTest: true, run: transformMap }],
  [
    'sortBy',
    { variables: [1], run: (each, key) => sortByKeys(each.frame.budget, each.rounds, map(each, key)) },
  ],
])

/** Prepares a run over `range`, whose variables are kept in `frame.locals` from `localIndex` on. */
export function iterate(range: unknown, frame: Frame, localIndex: number, variables: number): Iteration {
  const { budget, locals } = frame
  budget.spend(3)
  if (!Array.isArray(range) && !isMap(range))
    throw new Fault(`a list or a map was expected, and it got ${describe(range)}`)
  const items = Array.isArray(range) ? range : keysOf(range, budget)
  if (variables === 1) {
    const enter = (item: unknown): void => {
      locals[localIndex] = item
    }
    return { frame, rounds: items, enter }
  }
  budget.spend(items.length)
  return {
    frame,
    rounds: Array.isArray(range) ? items.map((_, position) => BigInt(position)) : items,
    enter(key) {
      locals[localIndex] = key
      locals[localIndex + 1] = Array.isArray(range) ? range[Number(key)] : fieldOf(range, key as string)
    },
  }
}
