// Applies the `redact` option to responses. A path matches at any depth inside the fields that hold users' values,
// since handlers copy values from one place to another. While it walks a value, the redactor carries the "open" paths:
// what remains of each path whose start has matched the keys so far. An empty remainder masks the value.
import { isRecord } from '../base/shapes.js'
import {
  type ErrorPolicy,
  holdsDetails,
  isLoggedError,
  MASK,
  redactError,
  repeatsMaskedMessage,
} from './redact-errors.js'

type Path = readonly string[]

/** The filters that ask about values which can be masked. */
export interface ValueFilter {
  payload?: object
  resourceId?: string
  uniqueKey?: string
  errorMessage?: string
}

/** The fields of records that hold users' values. */
const VALUE_FIELDS = ['payload', 'input', 'result', 'output', 'context', 'config', 'data']

/** A payload is copied into inputs, results and logs, so a path is also looked for without its root. */
function withoutRoot(path: Path): Path[] {
  const rooted = ['trigger', 'signal'].includes(path[0] ?? '') && path[1] === 'payload' ? path.slice(1) : path
  if (!VALUE_FIELDS.includes(rooted[0] ?? '')) return []
  const rest = rooted.slice(rooted[0] === 'context' ? 2 : 1)
  return rest.some((name) => name !== '*') ? [rooted, rest] : [rooted]
}

/**
 * The paths by which `redact` may name a field. A result is also in the context, and the context is the default
 * output.
 */
function placesOf(field: string, record: Record<string, unknown>): Path[] {
  if (field === 'result') return [['result'], ['context', String(record.stepName)]]
  return field === 'output' ? [['output'], ['context']] : [[field]]
}

/** The name by which `redact` knows a text field of a record. */
function textName(field: string, record: Record<string, unknown>): string | undefined {
  if (field === 'errorMessage' || field === 'error' || (field === 'message' && 'code' in record))
    return 'error.message'
  if (field === 'detail' && record.outcome === 'filterFailed') return 'error.message'
  return ['resourceId', 'idempotencyKey', 'uniqueKey'].includes(field) ? field : undefined
}

function isFieldName(segment: string): boolean {
  return !/^(\*|\d+)$/.test(segment)
}

/** What remains of a path from each of its names on. */
function endsOf(path: Path): Path[] {
  return path.flatMap((segment, n) => (isFieldName(segment) ? [path.slice(n)] : []))
}

function mapRecord(record: object, map: (key: string, value: unknown) => unknown): Record<string, unknown> {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, map(key, value)]))
}

/** Masks what `redact` names, at any depth of users' values. Ids, statuses and times are never touched. */
export class Redactor {
  readonly #paths: Path[]
  readonly #texts: Set<string>
  readonly #errors: ErrorPolicy
  #ofItems: Redactor | undefined

  /** With `dropsStacks` it also leaves out the stacks of errors. */
  constructor(paths: Path[], dropsStacks = false) {
    const all = paths.flatMap((path) => [path, ...withoutRoot(path)])
    const inContext = all
      .filter(([root]) => root === 'result')
      .map(([, ...rest]) => ['context', '*', ...rest])
    // A child run's context is its default output, which its parent's step holds.
    const inOutput = all
      .filter((path) => path[0] === 'context' && path.length === 2)
      .map(([, ...rest]) => ['output', ...rest])
    this.#paths = [...all, ...inContext, ...inOutput]
    this.#texts = new Set(paths.map((path) => path.join('.').replace(/^errorMessage$/, 'error.message')))
    this.#errors = { dropsStacks, masksMessages: this.#texts.has('error.message') }
  }

  /** A copy of a record, or of anything that holds records, with the masks in place. */
  apply(item: unknown): unknown {
    if ((this.#paths.length === 0 && !this.#errors.dropsStacks) || item instanceof Date) return item
    if (Array.isArray(item)) return item.map((each) => this.apply(each))
    if (!isRecord(item)) return item
    const masked = mapRecord(item, (field, value) => {
      if (value === undefined) return value
      if (holdsDetails(item, field)) return redactError(value, this.#errors)
      if (VALUE_FIELDS.includes(field))
        return this.#mask(
          value,
          placesOf(field, item).flatMap((place) => this.#along(place)),
          field === 'data',
        )
      if (typeof value !== 'string') return this.apply(value)
      return this.#texts.has(textName(field, item) ?? '') ? MASK : value
    })
    return repeatsMaskedMessage(item, masked) ? { ...masked, message: MASK } : masked
  }

  /** Masks a value of a stream, which the path `value` names whole. Like log data, it may hold errors. */
  maskStreamed(value: unknown): unknown {
    if (this.#paths.length === 0 && !this.#errors.dropsStacks) return value
    return this.#mask(value, this.#along(['value']), true)
  }

  /** Whether a filter asks about a masked value, which the answer would give away guess by guess. */
  isAskedBy(filter: ValueFilter): boolean {
    if (filter.errorMessage !== undefined && this.#errors.masksMessages) return true
    const asked = { payload: filter.payload, resourceId: filter.resourceId, uniqueKey: filter.uniqueKey }
    return JSON.stringify(this.apply(asked)) !== JSON.stringify(asked)
  }

  /** Whether any of users' values may be masked. */
  get masksValues(): boolean {
    return this.#paths.length > 0
  }

  /**
   * Masks an item of a `foreach`. An expression has cut the item off from its path, so the end of any path is looked
   * for in it. It is masked whole if `source`, the text of that expression, has the last name of a path or is unknown.
   */
  maskItem(item: unknown, source: string | undefined): unknown {
    const words = new Set(source?.split(/\W+/))
    const isNamed = (path: Path): boolean =>
      (path.findLast(isFieldName)?.match(/\w+/g) ?? []).every((word) => words.has(word))
    if (source === undefined || this.#paths.some(isNamed)) return MASK
    this.#ofItems ??= new Redactor(this.#paths.flatMap(endsOf))
    return this.#ofItems.#mask(item, [], false)
  }

  /** The open paths after walking down these keys. */
  #along(place: Path): Path[] {
    return place.reduce<Path[]>((open, name) => this.#into(open, name), [])
  }

  /** The open paths after walking into one key. Any configured path may also begin at that key. */
  #into(open: Path[], name: string): Path[] {
    return [...open, ...this.#paths]
      .filter(([next]) => next === undefined || next === '*' || next === name)
      .map((path) => path.slice(1))
  }

  #mask(value: unknown, open: Path[], isLogData: boolean): unknown {
    if (open.some((rest) => rest.length === 0)) return MASK
    // A path need not mention the lists that it passes through.
    if (Array.isArray(value))
      return value.map((item, n) =>
        this.#mask(item, distinct([...open, ...this.#into(open, String(n))]), isLogData),
      )
    if (!isRecord(value)) return value
    const masked = mapRecord(value, (key, item) => {
      const field = this.#mask(item, this.#into(open, key), isLogData)
      // A handler can copy `ctx.run.error` or `ctx.step` into a result or a signal.
      return holdsDetails(value, key) ? redactError(field, this.#errors) : field
    })
    return isLogData && isLoggedError(value) ? redactError(masked, this.#errors) : masked
  }
}

function distinct(paths: Path[]): Path[] {
  return paths.length < 2 ? paths : [...new Map(paths.map((path) => [JSON.stringify(path), path])).values()]
}
