import { quote } from '../../base/errors.js'
import { type Budget, Fault } from './budget.js'
import { describe, fieldOf, isMap, isNumber, Optional, toKey } from './values.js'

/** The item or field, or `undefined` when there is none. */
function lookUp(target: unknown, key: unknown, budget: Budget): unknown {
  if (isMap(target)) return fieldOf(target, toKey(key, budget))
  if (Array.isArray(target) && isNumber(key)) return target[Number(key)]
  if (target === null) return undefined
  throw unreadable(target, key)
}

function unreadable(target: unknown, key: unknown): Fault {
  return new Fault(`${quote(key)} cannot be read from ${describe(target)}`)
}

/** `target.?key` and `target[?key]`. */
export function readOptional(target: unknown, key: unknown, budget: Budget): Optional {
  const held = target instanceof Optional ? target.value : target
  return new Optional(held === undefined ? undefined : lookUp(held, key, budget))
}

/** `target.key` and `target[key]`. After an optional step, the rest of a path is optional too. */
export function read(target: unknown, key: unknown, budget: Budget): unknown {
  if (target instanceof Optional) return readOptional(target, key, budget)
  const value = lookUp(target, key, budget)
  if (value !== undefined) return value
  if (target === null) throw unreadable(target, key)
  if (Array.isArray(target)) throw new Fault(`there is no item ${quote(key)} in a list of ${target.length}`)
  throw new Fault(`there is no key ${quote(key)}. Test for it with has(), or read it with .? and orValue()`)
}
