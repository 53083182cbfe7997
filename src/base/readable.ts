import { inspect } from 'node:util'
import { Json, toJson } from './json.js'

// Logging and error reporting never fail on a value: where it cannot be kept, they keep a stand-in.

const MAX_MESSAGE_LENGTH = 4000
const DATA_BOUNDS = { bytes: 64 * 1024, bytesLimit: 'resultBytes', depth: 64 }
const UNREADABLE = '[a value that cannot be read]'

function cut(text: string, length: number): string {
  return text.length > length
    ? `${text.slice(0, length).toWellFormed()}… (${text.length} characters in all)`
    : text
}

function show(value: unknown): string {
  return inspect(value, {
    depth: 4,
    maxArrayLength: 50,
    maxStringLength: 500,
    breakLength: Number.POSITIVE_INFINITY,
  })
}

/** Anything that was thrown or logged, as bounded text. */
export function readableText(value: unknown, length = MAX_MESSAGE_LENGTH): string {
  try {
    if (typeof value === 'string') return cut(value, length)
    const message = (value as { message?: unknown } | null | undefined)?.message
    if (typeof message === 'string' && message !== '') return cut(message, length)
    return cut(value instanceof Error ? String(value) : show(value), length)
  } catch {
    return UNREADABLE
  }
}

function isStorable(value: unknown): boolean {
  try {
    toJson(value, [], DATA_BOUNDS)
    return true
  } catch {
    return false
  }
}

function standIn(value: unknown): unknown {
  if (value instanceof Error)
    return { name: readableText(value.name), message: readableText(value), stack: readableText(value.stack) }
  if (value === undefined || isStorable(value)) return value
  return typeof value === 'string' ? readableText(value) : cut(show(value), MAX_MESSAGE_LENGTH)
}

/** A log's data as JSON. Only the fields that JSON cannot hold are replaced. */
export function readableData(value: unknown): Json {
  try {
    const isPlain =
      typeof value === 'object' &&
      value !== null &&
      [Object.prototype, null].includes(Object.getPrototypeOf(value))
    const kept = isPlain
      ? Object.fromEntries(Object.entries(value).map(([key, field]) => [key, standIn(field)]))
      : standIn(value)
    return toJson(isStorable(kept) ? kept : cut(show(value), MAX_MESSAGE_LENGTH), [], DATA_BOUNDS)
  } catch {
    return Json.of(UNREADABLE)
  }
}
