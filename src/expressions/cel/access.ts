// Reads the fields of maps and the items of lists. `isLiteral` means that the key is written out in the expression,
// so a fault may quote it. A computed key may be a user's data, so a fault gives only its type.
import { quote } from '../../base/errors.js'
import { type Budget, Fault, MissingKey } from './budget.js'
import { describe, fieldOf, isMap, isNumber, Optional, toKey } from './values.js'

function describeKey(key: unknown, isLiteral: boolean): string {
  return isLiteral ? quote(key) : `(${describe(key)} that the expression computed)`
}

/** The item or field, or `undefined` when there is none. */
function lookUp(target: unknown, key: unknown, budget: Budget, isLiteral: boolean): unknown {
  if (isMap(target)) return fieldOf(target, toKey(key, budget))
  if (Array.isArray(target) && isNumber(key)) return target[Number(key)]
  if (target === null) return undefined
  throw unreadable(target, key, isLiteral)
}

function unreadable(target: unknown, key: unknown, isLiteral: boolean): Fault {
  return new Fault(`the key ${describeKey(key, isLiteral)} cannot be read from ${describe(target)}`)
}

/** `target.?key` and `target[?key]`. */
export function readOptional(target: unknown, key: unknown, budget: Budget, isLiteral = true): Optional {
  const held = target instanceof Optional ? target.value : target
  return new Optional(held === undefined ? undefined : lookUp(held, key, budget, isLiteral))
}

/** `target.key` and `target[key]`. After an optional step, the rest of a path is optional too. */
export function read(target: unknown, key: unknown, budget: Budget, isLiteral = true): unknown {
  if (target instanceof Optional) return readOptional(target, key, budget, isLiteral)
  const value = lookUp(target, key, budget, isLiteral)
  if (value !== undefined) return value
  if (target === null) throw unreadable(target, key, isLiteral)
  const missing = describeKey(key, isLiteral)
  if (Array.isArray(target)) throw new Fault(`there is no item ${missing} in a list of ${target.length}`)
  throw new MissingKey(
    `there is no key ${missing}. Test for it with has(), or read it with .? and orValue()`,
    target,
    key,
  )
}
