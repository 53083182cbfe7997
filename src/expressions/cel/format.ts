// `format()` of CEL's string extension, which fills the clauses of a pattern, such as `%s` and `%.2f`, from a list.
// Its output does not depend on a locale.
import { type Budget, Fault } from './budget.js'
import { sortByKeys } from './list-functions.js'
import { describe, fieldOf, isMap, isNumber, keysOf, Optional, Timestamp, TypeName } from './values.js'

const CLAUSE = /%(?:\.(\d+))?(.?)/gs
const DEFAULT_PRECISION = 6
const MAX_PRECISION = 100
const CLAUSE_UNITS = 20
const RADIX = { b: 2, o: 8, x: 16 }

type Numeric = number | bigint

const isFiniteNumber = (value: Numeric): boolean => Number.isFinite(Number(value))
const signOf = (value: Numeric): string => (value < 0 || Object.is(value, -0) ? '-' : '')

/**
 * The digits of `value` times ten to the `power`, rounded to a whole number, with an exact half going to the even
 * neighbour. `toFixed` would round that half up, and gives an exponent from 1e21 on.
 */
function scaledDigits(budget: Budget, value: Numeric, power: number): string {
  let [whole, doublings] = [value, 0]
  for (; typeof whole === 'number' && !Number.isInteger(whole); doublings++) whole *= 2
  budget.spend(CLAUSE_UNITS + (doublings + Math.abs(power) + Math.log2(Math.abs(Number(whole)) + 1)) / 4)
  const magnitude = BigInt(whole < 0 ? -whole : whole)
  const numerator = magnitude * 10n ** BigInt(Math.max(power, 0))
  const denominator = (10n ** BigInt(Math.max(-power, 0))) << BigInt(doublings)
  const [quotient, twiceTheRest] = [numerator / denominator, 2n * (numerator % denominator)]
  const roundsUp = twiceTheRest > denominator || (twiceTheRest === denominator && quotient % 2n === 1n)
  return String(roundsUp ? quotient + 1n : quotient)
}

function withPoint(digits: string, decimals: number): string {
  if (decimals <= 0) return digits + '0'.repeat(-decimals)
  const padded = digits.padStart(decimals + 1, '0')
  return `${padded.slice(0, -decimals)}.${padded.slice(-decimals)}`
}

function fixed(budget: Budget, value: Numeric, precision: number): string {
  return signOf(value) + withPoint(scaledDigits(budget, value, precision), precision)
}

function scientific(budget: Budget, value: Numeric, precision: number): string {
  let exponent = Number(Number(value).toExponential(20).split('e')[1])
  let digits = scaledDigits(budget, value, precision - exponent)
  // Rounding may carry into a further digit, as from 9.99 to 10.0.
  if (digits.length > precision + 1) [digits, exponent] = [digits.slice(0, -1), exponent + 1]
  const power = String(Math.abs(exponent)).padStart(2, '0')
  return `${signOf(value)}${withPoint(digits, precision)}e${exponent < 0 ? '-' : '+'}${power}`
}

/** The fewest digits that tell the number from every other, without an exponent. */
function decimal(value: Numeric): string {
  if (typeof value === 'bigint' || !Number.isFinite(value)) return String(value)
  const [mantissa = '', exponent] = Math.abs(value).toExponential().split('e')
  const digits = mantissa.replace('.', '')
  return (value < 0 ? '-' : '') + withPoint(digits, digits.length - 1 - Number(exponent))
}

function plain(budget: Budget, value: unknown): string {
  budget.spend(typeof value === 'string' ? 2 : CLAUSE_UNITS)
  const text = spell(budget, value)
  budget.spendOnText(text.length)
  return text
}

function spell(budget: Budget, value: unknown): string {
  if (isNumber(value)) return decimal(value)
  if (Array.isArray(value)) return `[${value.map((item) => plain(budget, item)).join(', ')}]`
  if (isMap(value)) {
    const keys = keysOf(value, budget)
    const entries = (sortByKeys(budget, keys, keys) as string[]).map(
      (key) => `${plain(budget, key)}: ${plain(budget, fieldOf(value, key))}`,
    )
    return `{${entries.join(', ')}}`
  }
  if (value instanceof Uint8Array) return Buffer.from(value).toString()
  if (value instanceof Timestamp) return value.toString().replace(/\.?0*Z$/, 'Z')
  if (value instanceof TypeName) return value.name
  if (value instanceof Optional) throw new Fault('format() got an optional value. Use orValue()')
  return String(value ?? null)
}

function inRadix(budget: Budget, letter: keyof typeof RADIX, value: unknown): string | undefined {
  if (typeof value === 'bigint' || Number.isInteger(value)) {
    budget.spend(Math.log2(Math.abs(Number(value)) + 1) / 4)
    return BigInt(value as Numeric).toString(RADIX[letter])
  }
  if (letter === 'b' && typeof value === 'boolean') return value ? '1' : '0'
  if (letter !== 'x' || (typeof value !== 'string' && !(value instanceof Uint8Array))) return undefined
  budget.spend(value.length / 2)
  return Buffer.from(value).toString('hex')
}

/** Gives `undefined` for a value that the clause does not take. */
function fill(budget: Budget, letter: string, precision: number, value: unknown): string | undefined {
  switch (letter) {
    case 's':
      return plain(budget, value)
    case 'd':
      return isNumber(value) ? plain(budget, value) : undefined
    case 'f':
    case 'e':
      if (!isNumber(value)) return undefined
      if (!isFiniteNumber(value)) return String(value)
      return (letter === 'f' ? fixed : scientific)(budget, value, precision)
    case 'b':
    case 'o':
    case 'x':
      return inRadix(budget, letter, value)
    case 'X':
      return inRadix(budget, 'x', value)?.toUpperCase()
    default:
      // The pattern may come from a payload, so the message does not quote it.
      throw new Fault('format() knows only %s, %d, %f, %e, %b, %o, %x and %X. For the sign itself, write %%')
  }
}

export function format(budget: Budget, pattern: string, values: unknown[]): string {
  budget.spendOnText(2 * pattern.length)
  let used = 0
  return pattern.replace(CLAUSE, (clause, digits: string | undefined, letter: string) => {
    budget.spend(CLAUSE_UNITS)
    if (clause === '%%') return '%'
    const precision = Number(digits ?? DEFAULT_PRECISION)
    if (precision > MAX_PRECISION) throw new Fault(`format() gives at most ${MAX_PRECISION} decimals`)
    const value = values[used++]
    const text = fill(budget, letter, precision, value)
    if (used > values.length) throw new Fault(`format() has more clauses than its ${values.length} values`)
    if (text === undefined) throw new Fault(`%${letter} in format() does not work on ${describe(value)}`)
    return text
  })
}
