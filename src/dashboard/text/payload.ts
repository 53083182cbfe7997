import { MOST_PAYLOADS } from '../../base/filters.js'
import { inexactNumbers, parseKeepingDigits } from '../../base/json-numbers.js'

type Fields = Record<string, unknown>

const PAIR = /\s*([^\s=]+)\s*=\s*("(?:[^"\\]|\\.)*"|[^\s"]\S*)\s*/gy

/** Throws an error whose message can be shown beside the field. */
export function parseObject(text: string): Fields {
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch (error) {
    throw new Error(`This is not JSON: ${(error as Error).message}`)
  }
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw new Error('Give a JSON object, such as {"approved": true}.')
  const [inexact] = inexactNumbers(text)
  if (inexact) throw new Error(`${inexact.path}: ${inexact.message}`)
  return value as Fields
}

function literal(text: string): unknown {
  try {
    const value = parseKeepingDigits(text)
    // An id such as 1e5 would come back as another.
    return typeof value === 'number' && String(value) !== text && !text.includes('.') ? text : value
  } catch {
    return text
  }
}

/** An unquoted `123`, `true` or `null` may be stored as that or as text, and nobody can tell which from a list of runs. */
function readingsOf(text: string): unknown[] {
  const value = literal(text)
  return typeof value === 'string' || /^[[{]/.test(text) ? [value] : [value, text]
}

/** A copy of `fields` with one more. With no prototype, `__proto__` is a field like any other. */
function withField(fields: unknown, [name = '', ...rest]: string[], value: unknown): Fields {
  const copy: Fields = Object.assign(Object.create(null), typeof fields === 'object' ? fields : {})
  copy[name] = rest.length === 0 ? value : withField(copy[name], rest, value)
  return copy
}

/**
 * Reads a search: a JSON object, or pairs such as `order.id=123 plan="pro"`. It gives the objects of which a payload
 * must contain one.
 */
export function parsePayloadSearch(text: string): Fields[] {
  if (text.trimStart().startsWith('{')) return [parseObject(text)]
  const pairs = [...text.matchAll(PAIR)]
  if (pairs.map(([whole]) => whole).join('') !== text)
    throw new Error('Write field=value, such as order.id=123, or a JSON object.')
  let objects: Fields[] = [{}]
  for (const [, path = '', value = ''] of pairs) {
    objects = objects.flatMap((fields) =>
      readingsOf(value).map((each) => withField(fields, path.split('.'), each)),
    )
    if (objects.length > MOST_PAYLOADS)
      throw new Error(
        'Too many values could be a number or text. Put those that are text in quotes, or write JSON.',
      )
  }
  return objects
}

export function isPayloadSearch(text: string): boolean {
  try {
    return parsePayloadSearch(text).length > 0
  } catch {
    return false
  }
}
