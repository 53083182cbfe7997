// Handlers often end with `return pool.query(…)` or `return fetch(…)`. JSON fails on some inner field of
// such an object, which says little, so the error names the object and what to return in its place.
import { formatPath } from '../base/errors.js'
import { isError, readField } from '../base/readable.js'

interface Mistake {
  matches(value: object): boolean
  advice: string
}

function hasMethod(value: object, name: string): boolean {
  return typeof readField(value, name) === 'function'
}

function hasFields(value: unknown, ...names: string[]): boolean {
  return names.every((name) => readField(value, name) !== undefined)
}

function isTagged(tag: string): Mistake['matches'] {
  return (value) => readField(value, Symbol.toStringTag) === tag
}

const MISTAKES: Mistake[] = [
  {
    matches: (value) => hasFields(value, 'command', 'rows', 'fields') && hasMethod(value, 'addRow'),
    advice:
      "a query's whole result cannot be stored as JSON. Return result.rows, result.rowCount or nothing.",
  },
  {
    matches: (value) => hasFields(value, 'status', 'headers') && hasMethod(value, 'json'),
    advice: 'a Response cannot be stored as JSON. Return await response.json(), response.status or nothing.',
  },
  {
    matches: (value) =>
      hasFields(value, 'status', 'headers') && hasFields(readField(value, 'config'), 'adapter'),
    advice:
      "an HTTP client's response cannot be stored as JSON. Return response.data, response.status or nothing.",
  },
  {
    matches: (value) => hasMethod(value, 'pipe') || hasMethod(value, 'getReader'),
    advice: 'a stream cannot be stored as JSON. Return what you read from it, or keep that in ctx.artifacts.',
  },
  {
    matches: (value) => hasMethod(value, 'then'),
    advice: 'a Promise cannot be stored as JSON. Await it, or await Promise.all() for a list of them.',
  },
  {
    matches: isError,
    advice: 'an Error cannot be stored as JSON. Throw it to fail the step, or return error.message.',
  },
  { matches: isTagged('Map'), advice: 'a Map cannot be stored as JSON. Return Object.fromEntries(map).' },
  { matches: isTagged('Set'), advice: 'a Set cannot be stored as JSON. Return [...set].' },
]

/** What to return in place of a well-known object that is not JSON. */
export function adviceOn(value: unknown): string | undefined {
  if (typeof value !== 'object' || value === null) return undefined
  return MISTAKES.find(({ matches }) => matches(value))?.advice
}

/** The path and the advice for the outermost such object between `value`, which is at `root`, and the fault. */
export function adviceAlong(
  value: unknown,
  root: readonly PropertyKey[],
  faultPath: readonly PropertyKey[],
): string | undefined {
  let current = value
  for (let length = root.length; length <= faultPath.length; length++) {
    const advice = adviceOn(current)
    if (advice) return `${formatPath(faultPath.slice(0, length))}: ${advice}`
    current = readField(current, faultPath[length] ?? '')
  }
  return undefined
}
