// CEL's math extension. JSON has only doubles, so each function takes an int or a double wherever that makes sense.
import { type Budget, Fault } from './budget.js'
import { type Library, type Overload, overload } from './overload.js'
import { describe, isNumber, toInt } from './values.js'

/** The functions that take any number of arguments. Several arguments reach them as one list. */
export const VARIADIC: ReadonlySet<string> = new Set(['math.greatest', 'math.least'])

type Numeric = number | bigint

function extreme(name: string, beats: (candidate: Numeric, best: Numeric) => boolean): Overload[] {
  const among = (budget: Budget, items: unknown[]): Numeric => {
    budget.spend(items.length)
    let best: Numeric | undefined
    for (const item of items) {
      if (!isNumber(item)) throw new Fault(`${name}() takes numbers, and it got ${describe(item)}`)
      if (Number.isNaN(item)) throw new Fault(`${name}() cannot compare NaN`)
      if (best === undefined || beats(item, best)) best = item
    }
    if (best === undefined) throw new Fault(`${name}() got an empty list. Test its size() first`)
    return best
  }
  return [overload(['list'], among), overload(['number'], (_, value) => value)]
}

function rounding(round: (value: number) => number): Overload[] {
  return [overload(['double'], (_, value) => round(value)), overload(['int'], (_, value) => value)]
}

function ofDouble(run: (value: number) => unknown): Overload[] {
  return [overload(['number'], (_, value) => run(Number(value)))]
}

function toBits(value: Numeric): bigint {
  if (typeof value === 'bigint') return value
  if (!Number.isInteger(value)) throw new Fault('the functions on bits take whole numbers')
  return toInt(BigInt(value))
}

function bitwise(run: (left: bigint, right: bigint) => bigint): Overload[] {
  return [overload(['number', 'number'], (_, left, right) => run(toBits(left), toBits(right)))]
}

/** Shifts the 64 bits of an int. Zeros come in from either side. */
function shifting(shift: (bits: bigint, by: bigint) => bigint): Overload[] {
  return bitwise((value, by) => {
    if (by < 0n) throw new Fault('bits cannot be shifted by a negative number')
    return by >= 64n ? 0n : BigInt.asIntN(64, shift(BigInt.asUintN(64, value), by))
  })
}

export const MATH_FUNCTIONS: Library = {
  'math.greatest': extreme('math.greatest', (candidate, best) => candidate > best),
  'math.least': extreme('math.least', (candidate, best) => candidate < best),
  'math.ceil': rounding(Math.ceil),
  'math.floor': rounding(Math.floor),
  'math.trunc': rounding(Math.trunc),
  // CEL rounds a half away from zero, where JavaScript rounds it up.
  'math.round': rounding((value) => Math.sign(value) * Math.round(Math.abs(value))),
  'math.abs': [
    overload(['double'], (_, value) => Math.abs(value)),
    overload(['int'], (_, value) => (value < 0n ? toInt(-value) : value)),
  ],
  'math.sign': [
    overload(['double'], (_, value) => Math.sign(value)),
    overload(['int'], (_, value) => BigInt(Math.sign(Number(value)))),
  ],
  'math.sqrt': ofDouble(Math.sqrt),
  'math.isNaN': ofDouble(Number.isNaN),
  'math.isFinite': ofDouble(Number.isFinite),
  'math.isInf': ofDouble((value) => Math.abs(value) === Number.POSITIVE_INFINITY),
  'math.bitAnd': bitwise((left, right) => left & right),
  'math.bitOr': bitwise((left, right) => left | right),
  'math.bitXor': bitwise((left, right) => left ^ right),
  'math.bitNot': [overload(['number'], (_, value) => BigInt.asIntN(64, ~toBits(value)))],
  'math.bitShiftLeft': shifting((bits, by) => bits << by),
  'math.bitShiftRight': shifting((bits, by) => bits >> by),
}
