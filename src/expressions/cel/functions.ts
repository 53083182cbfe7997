import { type Budget, Fault } from './budget.js'
import { LIST_FUNCTIONS } from './list-functions.js'
import { MATH_FUNCTIONS } from './math-functions.js'
import { type Library, type Overload, overload } from './overload.js'
import { countCharacters, TEXT_EXTENSIONS, TEXT_FUNCTIONS } from './text-functions.js'
import { TIME_FUNCTIONS } from './time-functions.js'
import { isMap, isNumber, keysOf, kindOf, Optional, Span, TypeName, toInt } from './values.js'

const FORMAT_UNITS = 10
const same = (_: Budget, value: unknown): unknown => value

function asText(budget: Budget, value: unknown): string {
  budget.spend(FORMAT_UNITS)
  return String(value)
}

function parsing(what: string, pattern: RegExp, convert: (text: string) => unknown): Overload {
  return overload(['string'], (budget, text) => {
    budget.spend(FORMAT_UNITS)
    if (text.length > 400 || !pattern.test(text)) throw new Fault(`the string to convert is not ${what}`)
    return convert(text)
  })
}

function encoding(name: BufferEncoding): Overload {
  return overload(['bytes'], (budget, bytes) => {
    budget.spend(FORMAT_UNITS + bytes.length / 4)
    return Buffer.from(bytes).toString(name)
  })
}

const size = [
  overload(['list'], (_, list) => BigInt(list.length)),
  overload(['string'], (budget, text) => BigInt(countCharacters(budget, text))),
  overload(['map'], (budget, map) => BigInt(keysOf(map, budget).length)),
  overload(['bytes'], (_, bytes) => BigInt(bytes.length)),
]

/** The conversions to an integer. `within` refuses one that is out of range. */
function integer(within: (value: bigint) => bigint): Overload[] {
  return [
    overload(['int'], (_, value) => within(value)),
    overload(['double'], (_, value) => {
      if (!Number.isFinite(value)) throw new Fault(`${value} is not an integer`)
      return within(BigInt(Math.trunc(value)))
    }),
    parsing('an integer', /^[+-]?\d{1,20}$/, (text) => within(BigInt(text))),
  ]
}

function toUnsigned(value: bigint): bigint {
  if (BigInt.asUintN(64, value) !== value)
    throw new Fault('the integer is negative, or does not fit in 64 bits')
  return value
}

function toDouble(text: string): number {
  return Number(text.replace(/inf(inity)?/i, 'Infinity'))
}

function isZero(budget: Budget, value: unknown): boolean {
  if (isNumber(value)) return Number(value) === 0
  if (value instanceof Span) return value.ms === 0
  if (Array.isArray(value) || value instanceof Uint8Array) return value.length === 0
  return isMap(value) ? keysOf(value, budget).length === 0 : !value
}

function decodeBase64(budget: Budget, text: string): Uint8Array {
  budget.spend(FORMAT_UNITS + text.length / 4)
  const bytes = Buffer.from(text, 'base64')
  // Node passes over what is not base64, so the result is checked by encoding it again.
  const again = bytes.toString('base64')
  if (again !== text.padEnd(again.length, '=')) throw new Fault('the string to decode is not base64')
  return bytes
}

const GENERAL_FUNCTIONS: Library = {
  size,
  '.size': size,
  int: [...integer(toInt), overload(['timestamp'], (_, time) => BigInt(Math.floor(time.ms / 1000)))],
  double: [
    overload(['double'], same),
    overload(['int'], (_, value) => Number(value)),
    parsing('a number', /^([+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity)|nan)$/i, toDouble),
  ],
  bool: [
    overload(['bool'], same),
    parsing('true or false', /^(true|false|t|f|1|0)$/i, (text) => /^[t1]/i.test(text)),
  ],
  string: [
    overload(['string'], same),
    ...(['double', 'int', 'bool', 'timestamp', 'duration'] as const).map((kind) => overload([kind], asText)),
    encoding('utf8'),
  ],
  bytes: [
    overload(['bytes'], same),
    overload(['string'], (budget, text) => {
      budget.spend(2 * FORMAT_UNITS + text.length / 4)
      return Buffer.from(text)
    }),
  ],
  '.base64': [encoding('base64')],
  '.hex': [encoding('hex')],
  dyn: [overload(['any'], same)],
  type: [overload(['any'], (_, value) => new TypeName(kindOf(value)))],
  '.hasValue': [overload(['optional'], (_, optional) => optional.value !== undefined)],
  '.value': [
    overload(['optional'], (_, optional) => {
      if (optional.value === undefined) throw new Fault('the optional value is absent. Use orValue()')
      return optional.value
    }),
  ],
}

const GENERAL_EXTENSIONS: Library = {
  uint: integer(toUnsigned),
  'base64.encode': [encoding('base64')],
  'base64.decode': [overload(['string'], decodeBase64)],
  'optional.of': [overload(['any'], (_, value) => new Optional(value))],
  'optional.none': [overload([], () => new Optional(undefined))],
  'optional.ofNonZeroValue': [
    overload(['any'], (budget, value) => new Optional(isZero(budget, value) ? undefined : value)),
  ],
}

function merged(libraries: Library[]): ReadonlyMap<string, Overload[]> {
  const all = new Map<string, Overload[]>()
  for (const [name, overloads] of libraries.flatMap((library) => Object.entries(library)))
    all.set(name, [...(all.get(name) ?? []), ...overloads])
  return all
}

const OF_FIRST_RELEASE = [GENERAL_FUNCTIONS, TEXT_FUNCTIONS, TIME_FUNCTIONS]

/** The functions that Millrace 0.1.0 has. Its workers fail a step that calls any other. */
export const FIRST_FUNCTIONS = merged(OF_FIRST_RELEASE)

/**
 * Every function whose arguments are evaluated before the call. A method's name begins with a dot, and that of a
 * function in a namespace has one inside it.
 */
export const FUNCTIONS = merged([
  ...OF_FIRST_RELEASE,
  GENERAL_EXTENSIONS,
  TEXT_EXTENSIONS,
  MATH_FUNCTIONS,
  LIST_FUNCTIONS,
])
