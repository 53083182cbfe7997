import { createHash } from 'node:crypto'
import { type Budget, Fault } from './budget.js'
import { applyOperator, order } from './operators.js'
import { type Library, overload } from './overload.js'
import { describe, fieldOf, isMap, isNumber, keysOf, kindOf, Optional, Span, TypeName } from './values.js'

/** V8 hashes a very long string by its length alone, so a set of such strings would take quadratic time. */
const LONGEST_SET_KEY = 1000

function sum(budget: Budget, items: unknown[]): unknown {
  budget.spend(2 * items.length)
  let total: unknown
  for (const item of items) {
    if (!isNumber(item) && !(item instanceof Span))
      throw new Fault(`sum() takes numbers or durations, and it got ${describe(item)}`)
    total = total === undefined ? item : applyOperator('+', total, item, budget)
  }
  return total ?? 0n
}

/** The items in the order of their keys. Items with equal keys keep their order. */
export function sortByKeys(budget: Budget, items: unknown[], keys: unknown[]): unknown[] {
  budget.spend(items.length * (2 + Math.log2(items.length + 1)))
  const compare = (left: unknown, right: unknown): number => {
    const sign = order(left, right, budget)
    if (sign === undefined || Number.isNaN(sign))
      throw new Fault(`${describe(left)} and ${describe(right)} cannot be put in order`)
    return sign
  }
  // A lone item is never compared, and a list must not sort only because it is short.
  if (keys.length === 1) compare(keys[0], keys[0])
  return [...items.keys()].sort((a, b) => compare(keys[a], keys[b])).map((index) => items[index])
}

/** Text that two values share exactly when they are equal, so that `distinct` need not compare every pair. */
function identity(budget: Budget, value: unknown): string {
  budget.spend(4)
  const text = spell(budget, value)
  budget.spendOnText(2 * text.length)
  return text.length > LONGEST_SET_KEY
    ? `#${createHash('sha256').update(text, 'utf16le').digest('hex')}`
    : text
}

function spell(budget: Budget, value: unknown): string {
  if (typeof value === 'string') return `"${value.length}:${value}`
  if (isNumber(value)) return String(Number.isInteger(value) ? BigInt(value) : value)
  if (Array.isArray(value)) return `[${value.map((item) => identity(budget, item))}]`
  if (isMap(value)) {
    const keys = keysOf(value, budget)
    const entries = sortByKeys(budget, keys, keys).map((key) => [key, fieldOf(value, key as string)])
    return `{${spell(budget, entries)}`
  }
  if (value instanceof Optional) return value.value === undefined ? '?' : `?${identity(budget, value.value)}`
  if (value instanceof TypeName) return `type ${value.name}`
  budget.spend(10)
  return `${kindOf(value)} ${value instanceof Uint8Array ? Buffer.from(value).toString('base64') : value}`
}

function distinct(budget: Budget, items: unknown[]): unknown[] {
  const seen = new Set<string>()
  return items.filter((item) => {
    const key = identity(budget, item)
    return !seen.has(key) && seen.add(key)
  })
}

function flatten(budget: Budget, items: unknown[], depth = 1): unknown[] {
  if (depth < 0) throw new Fault('the depth of flatten() cannot be negative')
  const flat: unknown[] = []
  const add = (list: unknown[], levels: number): void => {
    budget.spend(1 + list.length)
    for (const item of list) {
      if (levels > 0 && Array.isArray(item)) add(item, levels - 1)
      else flat.push(item)
    }
  }
  add(items, depth)
  return flat
}

function slice(budget: Budget, items: unknown[], start: number, end: number): unknown[] {
  if (end < start) throw new Fault('slice() ends before it starts')
  if (start < 0 || end > items.length)
    throw new Fault(`slice() reaches outside a list of ${items.length}. Bound its end with math.least()`)
  budget.spend(end - start)
  return items.slice(start, end)
}

export const LIST_FUNCTIONS: Library = {
  '.sum': [overload(['list'], sum)],
  '.sort': [overload(['list'], (budget, items) => sortByKeys(budget, items, items))],
  '.distinct': [overload(['list'], distinct)],
  '.flatten': [overload(['list'], flatten), overload(['list', 'whole'], flatten)],
  '.slice': [overload(['list', 'whole', 'whole'], slice)],
  '.reverse': [
    overload(['list'], (budget, items) => {
      budget.spend(items.length)
      return items.toReversed()
    }),
  ],
}
