import { formatPath, type Issue } from './errors.js'
import { inStoredOrder } from './key-order.js'
import { isRecord } from './shapes.js'

/**
 * A JSON value held as its text. Handlers each get their own `copy()`, and a large value that
 * nobody reads is never parsed. Its keys are in the order in which the database keeps them.
 */
export class Json<T = unknown> {
  readonly text: string
  #shared: T | undefined

  constructor(text: string) {
    this.text = text
  }

  /** For values that the engine built itself. A user's value goes through `toJson`. */
  static of<T>(value: T): Json<T> {
    return new Json(JSON.stringify(value, withKeysInStoredOrder))
  }

  get bytes(): number {
    return Buffer.byteLength(this.text)
  }

  /** The value, parsed once and shared by all readers. They must not change it. */
  get shared(): T {
    this.#shared ??= this.copy()
    return this.#shared
  }

  copy(): T {
    return JSON.parse(this.text)
  }
}

function withKeysInStoredOrder(_key: string, value: unknown): unknown {
  return isRecord(value)
    ? Object.fromEntries(inStoredOrder(Object.keys(value), Object.entries(value)))
    : value
}

const MAX_NOTED_FAULTS = 100

export interface JsonBounds {
  bytes: number
  /** The name in `limits` that `bytes` comes from. */
  bytesLimit: string
  depth: number
}

/** Why a value cannot be stored: it passes a limit, or it is not JSON. */
export class JsonFault extends Error {
  readonly overLimit: boolean
  readonly issue: Issue
  /** The keys that `issue.path` is written from. */
  readonly keys: readonly PropertyKey[]

  constructor(overLimit: boolean, path: readonly PropertyKey[], message: string) {
    const issue = { path: formatPath(path), message }
    super(issue.path ? `${issue.path}: ${message}` : message)
    this.overLimit = overLimit
    this.issue = issue
    this.keys = [...path]
  }
}

/**
 * Serialises a user's value, or throws a `JsonFault` whose path begins with `root`. It reads each
 * field once and stops at the first bound passed, so a huge or endless value costs no more than the limit.
 * Given `faults`, it makes a copy for review and not for storing: keys stay as their author ordered them, and a
 * value that is not JSON is noted there and written as `null`.
 */
export function toJson<T = unknown>(
  value: unknown,
  root: readonly PropertyKey[],
  bounds: JsonBounds,
  faults?: Issue[],
): Json<T> {
  const path = [...root]
  const open: object[] = []
  let room = bounds.bytes

  const tooLarge = (): JsonFault =>
    new JsonFault(
      true,
      root,
      `is larger than ${bounds.bytes} bytes as JSON. Store the data elsewhere and pass a reference, or raise limits.${bounds.bytesLimit}.`,
    )
  const notJson = (what: string, remedy: string): JsonFault =>
    new JsonFault(false, path, `${what} cannot be stored as JSON. ${remedy}`)

  function spend(characters: number): void {
    room -= characters
    if (room < 0) throw tooLarge()
  }

  function text(item: string): string {
    spend(item.length + 2)
    return JSON.stringify(item)
  }

  function literal(item: number | boolean | null): string {
    const written = String(item)
    spend(written.length)
    return written
  }

  function child(key: string | number, item: unknown): string {
    path.push(key)
    const written = faults ? writeOrNote(item, faults) : write(item)
    path.pop()
    return written
  }

  function writeOrNote(item: unknown, noted: Issue[]): string {
    try {
      return write(item)
    } catch (error) {
      if (!(error instanceof JsonFault) || error.overLimit || noted.length >= MAX_NOTED_FAULTS) throw error
      noted.push(error.issue)
      return literal(null)
    }
  }

  function members(item: object): string {
    const parts: string[] = []
    if (Array.isArray(item)) {
      spend(item.length + 1)
      for (let index = 0; index < item.length; index++) parts.push(child(index, item[index] ?? null))
      return `[${parts.join(',')}]`
    }
    spend(1)
    const keys: string[] = []
    for (const key of Object.keys(item)) {
      const field = (item as Record<string, unknown>)[key]
      if (field === undefined) continue
      spend(2)
      keys.push(key)
      parts.push(`${text(key)}:${child(key, field)}`)
    }
    return `{${(faults ? parts : inStoredOrder(keys, parts)).join(',')}}`
  }

  function object(item: object): string {
    if (open.includes(item)) throw notJson('a cycle', 'Remove the reference to its own parent.')
    if (open.length >= bounds.depth) {
      const message = `is nested deeper than ${bounds.depth} levels. Flatten it, or raise limits.valueDepth.`
      throw new JsonFault(true, path, message)
    }
    const kind = Object.prototype.toString.call(item).slice(8, -1)
    if (kind !== 'Object' && kind !== 'Array')
      throw notJson(`a ${kind}`, 'Use a plain object, a list or text.')
    open.push(item)
    const written = members(item)
    open.pop()
    return written
  }

  function write(given: unknown): string {
    if (given instanceof Date && Number.isNaN(given.getTime()))
      throw notJson('an invalid Date', 'Check its source.')
    if (ArrayBuffer.isView(given)) throw notJson('binary data', 'Encode it as text.')
    const item = hasToJson(given) ? given.toJSON() : given
    switch (typeof item) {
      case 'string':
        return text(item)
      case 'boolean':
        return literal(item)
      case 'number':
        if (!Number.isFinite(item)) throw notJson(String(item), 'Use a finite number or null.')
        return literal(item)
      case 'object':
        return item === null ? literal(item) : object(item)
      case 'bigint':
        throw notJson('a BigInt', 'Convert it to text or a number.')
      default:
        throw notJson(item === undefined ? 'undefined' : `a ${typeof item}`, 'Leave it out.')
    }
  }

  let json: Json<T>
  try {
    json = new Json(write(value))
  } catch (error) {
    if (error instanceof JsonFault) throw error
    throw new JsonFault(false, path, `could not be read${error instanceof Error ? `: ${error.message}` : ''}`)
  }
  // The count above was of characters. Escapes and multi-byte characters add bytes, so check the finished text too.
  if (json.text.length * 3 > bounds.bytes && json.bytes > bounds.bytes) throw tooLarge()
  return json
}

function hasToJson(value: unknown): value is { toJSON(): unknown } {
  return (
    typeof value === 'object' &&
    value !== null &&
    typeof (value as { toJSON?: unknown }).toJSON === 'function'
  )
}

/** Equal text for equal values. Stored digests are made from it, so its order of keys must never change. */
export function canonicalJson(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonicalJson).join(',')}]`
  if (!isRecord(value)) return JSON.stringify(value ?? null)
  const keys = Object.keys(value).sort()
  return `{${keys.map((key) => `${JSON.stringify(key)}:${canonicalJson(value[key])}`).join(',')}}`
}
