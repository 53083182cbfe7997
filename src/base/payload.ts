import { refusal } from './errors.js'
import { type Json, JsonFault, toJson } from './json.js'
import type { Limits } from './limits.js'

/** Serialises a payload that a caller gave, refusing it with `code` or `LIMIT_EXCEEDED`. */
export function payloadOf(
  value: unknown,
  path: PropertyKey[],
  limits: Limits,
  code: 'INVALID_SIGNAL' | 'INVALID_OPTIONS',
): Json<Record<string, unknown>> {
  try {
    const json = toJson<Record<string, unknown>>(value, path, {
      bytes: limits.payloadBytes,
      bytesLimit: 'payloadBytes',
      depth: limits.valueDepth,
    })
    if (!json.text.startsWith('{'))
      throw new JsonFault(false, path, 'is not an object. Put the value in a field of one.')
    return json
  } catch (error) {
    if (!(error instanceof JsonFault)) throw error
    throw refusal(
      error.overLimit ? 'LIMIT_EXCEEDED' : code,
      code === 'INVALID_SIGNAL' ? 'Invalid signal' : 'Invalid options',
      [error.issue],
    )
  }
}
