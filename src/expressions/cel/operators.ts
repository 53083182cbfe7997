import type { BinaryOperator } from '@marcbachmann/cel-js'
import { type Budget, Fault } from './budget.js'
import {
  describe,
  fieldOf,
  isMap,
  isNumber,
  keysOf,
  kindOf,
  Optional,
  Span,
  Timestamp,
  TypeName,
  toInt,
  toKey,
} from './values.js'

type Arithmetic = '+' | '-' | '*' | '/' | '%'

function mismatch(operator: string, left: unknown, right: unknown): Fault {
  return new Fault(`there is no ${kindOf(left)} ${operator} ${kindOf(right)}. Convert one side first`)
}

/** Below zero, zero or above it; NaN when a number is NaN; `undefined` for kinds that have no order. */
export function order(left: unknown, right: unknown, budget: Budget): number | undefined {
  if (isNumber(left) && isNumber(right)) return left < right ? -1 : left > right ? 1 : left >= right ? 0 : NaN
  if (typeof left === 'string' && typeof right === 'string') {
    budget.spendOnText(left.length + right.length)
    return left < right ? -1 : left > right ? 1 : 0
  }
  if (typeof left === 'boolean' && typeof right === 'boolean') return Number(left) - Number(right)
  if (left instanceof Timestamp && right instanceof Timestamp) return left.ms - right.ms
  if (left instanceof Span && right instanceof Span) return left.ms - right.ms
  if (left instanceof Uint8Array && right instanceof Uint8Array) {
    budget.spendOnText(left.length)
    return Buffer.compare(left, right)
  }
  return undefined
}

function equals(left: unknown, right: unknown, budget: Budget): boolean {
  if (typeof left === 'string') {
    if (typeof right !== 'string' || left.length !== right.length) return false
    budget.spendOnText(left.length / 4)
    return left === right
  }
  if (left === right) return true
  if (typeof left !== 'object') return order(left, right, budget) === 0
  budget.spend(1)
  if (Array.isArray(left) && Array.isArray(right)) {
    if (left.length !== right.length) return false
    budget.spend(left.length)
    return left.every((item, index) => equals(item, right[index], budget))
  }
  if (isMap(left) && isMap(right)) {
    const keys = keysOf(left, budget)
    if (keys.length !== keysOf(right, budget).length) return false
    return keys.every((key) => equals(fieldOf(left, key), fieldOf(right, key), budget))
  }
  if (left instanceof TypeName && right instanceof TypeName) return left.name === right.name
  if (left instanceof Optional && right instanceof Optional) return equals(left.value, right.value, budget)
  return order(left, right, budget) === 0
}

function contains(item: unknown, collection: unknown, budget: Budget): boolean {
  if (isMap(collection)) return fieldOf(collection, toKey(item, budget)) !== undefined
  if (!Array.isArray(collection)) throw mismatch('in', item, collection)
  return collection.some((each) => {
    budget.spend(0.25)
    return equals(item, each, budget)
  })
}

function intArithmetic(operator: Arithmetic, left: bigint, right: bigint): bigint {
  if (operator === '+') return left + right
  if (operator === '-') return left - right
  if (operator === '*') return left * right
  if (right === 0n) throw new Fault('it divides by zero')
  return operator === '/' ? left / right : left % right
}

function doubleArithmetic(operator: Arithmetic, left: number, right: number): number {
  if (operator === '+') return left + right
  if (operator === '-') return left - right
  if (operator === '*') return left * right
  if (right === 0) throw new Fault('it divides by zero')
  return operator === '/' ? left / right : left % right
}

function add(left: unknown, right: unknown, budget: Budget): unknown {
  if (typeof left === 'string' && typeof right === 'string') {
    budget.spendOnText(left.length + right.length)
    return left + right
  }
  if (Array.isArray(left) && Array.isArray(right)) {
    budget.spend(2 + left.length + right.length)
    return left.concat(right)
  }
  if (left instanceof Uint8Array && right instanceof Uint8Array) {
    budget.spend(16 + (left.length + right.length) / 16)
    return Buffer.concat([left, right])
  }
  if (left instanceof Timestamp && right instanceof Span) return new Timestamp(left.ms + right.ms)
  if (left instanceof Span && right instanceof Timestamp) return new Timestamp(left.ms + right.ms)
  if (left instanceof Span && right instanceof Span) return new Span(left.ms + right.ms)
  throw mismatch('+', left, right)
}

function subtract(left: unknown, right: unknown): unknown {
  if (left instanceof Timestamp && right instanceof Span) return new Timestamp(left.ms - right.ms)
  if (left instanceof Timestamp && right instanceof Timestamp) return new Span(left.ms - right.ms)
  if (left instanceof Span && right instanceof Span) return new Span(left.ms - right.ms)
  throw mismatch('-', left, right)
}

function arithmetic(operator: Arithmetic, left: unknown, right: unknown, budget: Budget): unknown {
  if (typeof left === 'bigint' && typeof right === 'bigint')
    return toInt(intArithmetic(operator, left, right))
  if (isNumber(left) && isNumber(right)) return doubleArithmetic(operator, Number(left), Number(right))
  if (operator === '+') return add(left, right, budget)
  if (operator === '-') return subtract(left, right)
  throw mismatch(operator, left, right)
}

export function applyOperator(
  operator: BinaryOperator,
  left: unknown,
  right: unknown,
  budget: Budget,
): unknown {
  switch (operator) {
    case '==':
      return equals(left, right, budget)
    case '!=':
      return !equals(left, right, budget)
    case 'in':
      return contains(left, right, budget)
    case '<':
    case '<=':
    case '>':
    case '>=': {
      const sign = order(left, right, budget)
      if (sign === undefined) throw mismatch(operator, left, right)
      return sign === 0 ? operator.endsWith('=') : operator.startsWith('<') ? sign < 0 : sign > 0
    }
    default:
      return arithmetic(operator, left, right, budget)
  }
}

export function negate(value: unknown): unknown {
  if (typeof value === 'bigint') return toInt(-value)
  if (typeof value === 'number') return -value
  if (value instanceof Span) return new Span(-value.ms)
  throw new Fault(`${describe(value)} cannot be negated`)
}
