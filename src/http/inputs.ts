// The schemas of queries and request bodies. They are the engine's own checks, with the metadata that OpenAPI needs.
import { z } from 'zod'
import * as argument from '../base/arguments.js'
import { parseDuration } from '../base/duration.js'
import { quote, refusal } from '../base/errors.js'
import { type Filter, perFilter, RUN_FILTERS, type RunFilterName, SIGNAL_FILTERS } from '../base/filters.js'
import { parseIsoTime } from '../base/iso-time.js'
import { inexactNumbers } from '../base/json-numbers.js'
import { MAX_NAME_LENGTH } from '../base/names.js'
import type { RunFilter } from '../client/types.js'
import { workflowSchema } from '../definition/schema.js'
import { idsOf, jsonObject, payloadFilter, phrase } from '../queries/parse.js'
import { RUN_STATUSES } from '../types/records.js'

const { expected, options } = argument

export const name = argument.name.meta({ type: 'string', minLength: 1, maxLength: MAX_NAME_LENGTH })
export const text = argument.text.meta({ type: 'string' })
export const flag = argument.flag.meta({ type: 'boolean' })
export const longKey = argument.longKey.meta({ type: 'string' })
/** It passes the object on as it is, since a copy would lose a key named `__proto__`. */
export const object = jsonObject.meta({ type: 'object', additionalProperties: true })
export const nothing = z.strictObject({}, 'is not expected. Send no body, or {}.')

export function choice<const Value extends string>(values: readonly Value[]): z.ZodType<Value, Value> {
  return argument.oneOf(values).meta({ type: 'string', enum: [...values] })
}

export function time(description: string | undefined): z.ZodType<Date, string> {
  return expected<string>(
    'an ISO time such as 2026-03-01T09:30:00Z (in a URL, write + as %2B)',
    (value) => parseIsoTime(value) !== undefined,
  )
    .transform((value) => new Date(parseIsoTime(value) as number))
    .meta({ type: 'string', format: 'date-time', description })
}

/** Parses a JSON object in a query string. Text that is not JSON is returned as it is, for the schema to refuse. */
function objectIn(given: unknown): unknown {
  if (typeof given !== 'string') return given
  let value: unknown
  try {
    value = JSON.parse(given)
  } catch {
    return given
  }
  const issues = inexactNumbers(given, ['payload'])
  if (issues.length > 0) throw refusal('INVALID_OPTIONS', 'Invalid query', issues)
  return value
}

/** In a query string a list has commas between its items, or its parameter is given more than once. */
function listIn(given: unknown): unknown {
  const parts = [given].flat()
  return parts.every((part) => typeof part === 'string') ? parts.flatMap((part) => part.split(',')) : given
}

const booleanIn = (given: unknown): unknown =>
  given === 'true' || given === 'false' ? given === 'true' : given
const numberIn = (given: unknown): unknown => (/^\d+$/.test(String(given)) ? Number(given) : given)

const statuses = z.preprocess(
  (given) => (typeof given === 'string' ? given.split(',') : given),
  z.array(choice(RUN_STATUSES), 'is not a status or a list of them.'),
)

const status = { type: 'string', enum: [...RUN_STATUSES] }

interface FilterSchemas {
  name: typeof name
  key: typeof longKey
  object: z.ZodType<z.output<typeof payloadFilter>>
  time: z.ZodType<Date, string>
  statuses: typeof statuses
  workflow: typeof name
  phrase: typeof phrase
  number: z.ZodType<number>
  ids: z.ZodType<string[]>
  boolean: z.ZodType<boolean>
}

/** The schemas of a filter in a query string, where an object is JSON text. */
function inQuery({ description }: Filter): FilterSchemas {
  const objectText = z.preprocess(objectIn, payloadFilter).meta({ type: 'string', description })
  return {
    name,
    key: longKey,
    object: objectText,
    time: time(description),
    statuses,
    workflow: name,
    phrase: phrase.meta({ type: 'string', minLength: 1, description }),
    number: z.preprocess(numberIn, argument.whole(1)).meta({ type: 'integer', minimum: 1 }),
    ids: z.preprocess(listIn, idsOf(name)),
    boolean: z.preprocess(booleanIn, argument.flag).meta({ type: 'boolean', description }),
  }
}

function inBody(filter: Filter): FilterSchemas {
  const oneOrMany = { type: undefined, items: undefined, anyOf: [status, { type: 'array', items: status }] }
  const anyObject = { type: 'object', additionalProperties: true }
  const objects = payloadFilter.meta({ anyOf: [anyObject, { type: 'array', items: anyObject }] })
  return { ...inQuery(filter), object: objects, statuses: statuses.meta(oneOrMany), ids: idsOf(name) }
}

/** The order of the fields is that of the OpenAPI document. */
function payloadLast<Shape extends { payload: unknown }>({ payload, ...others }: Shape): Shape {
  return { ...others, payload } as Shape
}

const paging = {
  limit: z
    .preprocess(numberIn, argument.whole(1, 1000))
    .meta({ type: 'integer', minimum: 1, maximum: 1000, description: '50 by default.' }),
  cursor: text.meta({ type: 'string', description: 'The nextCursor of the page before.' }),
}

export const pageQuery = options(paging).partial()
/** For a route that gives a whole array without these. It ignores other parameters, such as one that defeats a cache. */
export const optionalPageQuery = z
  .object({
    ...paging,
    limit: paging.limit.meta({
      ...paging.limit.meta(),
      description: 'With limit or cursor, the answer is a page and not an array. 50 by default.',
    }),
  })
  .partial()
export const tenantQuery = options({ tenantId: name }).partial()
export const workflowQuery = options({
  tenantId: name,
  search: name.meta({ ...name.meta(), description: 'Text that the name or the key contains, in any case.' }),
  ...paging,
}).partial()
export const signalQuery = options({
  ...payloadLast(perFilter(SIGNAL_FILTERS, inQuery)),
  ...paging,
}).partial()
export const countQuery = options(payloadLast(perFilter(RUN_FILTERS, inQuery))).partial()
export const runQuery = options({ ...countQuery.shape, ...paging }).partial()
/** Its type makes the compiler refuse a filter that the client's `RunFilter` lacks. */
export const runFilter = options(payloadLast(perFilter(RUN_FILTERS, inBody))).partial() satisfies z.ZodType<
  Pick<RunFilter, RunFilterName>
>

export const runSearch = options({ ...runFilter.shape, ...paging }).partial()

/** `id` and `createdAt` are ignored, so that a signal which was read back can be sent again. */
export const signalBody = options({
  tenantId: name.optional(),
  source: name,
  type: name,
  resourceType: name.optional(),
  resourceId: longKey.optional(),
  environment: name.optional(),
  payload: object.optional(),
  idempotencyKey: longKey.optional(),
  expiresAt: time('After this time no handler of its runs begins.').optional(),
  id: z.unknown().optional(),
  createdAt: z.unknown().optional(),
})

/** A signal whose `source` and `type` may be left out, with the options of `startRun` beside its fields. */
export const startBody = signalBody
  .omit({ id: true, createdAt: true })
  .extend({
    startAt: time('Holds the run pending until then.'),
    priority: argument.whole(1, 10).meta({ type: 'integer', minimum: 1, maximum: 10 }),
    uniqueKey: longKey,
    onDuplicate: choice(['keep', 'replace']),
  })
  .partial()

/** Node's `fetch` gives up on an answer after five minutes. */
const LONGEST_WAIT_MS = 300_000

function waitOf(given: unknown): number | undefined {
  const ms = parseDuration(/^\d+$/.test(String(given)) ? Number(given) : given)
  return ms !== undefined && ms <= LONGEST_WAIT_MS ? ms : undefined
}

export const waitMs = expected(
  'a duration of at most 5m, such as 30s',
  (given) => waitOf(given) !== undefined,
)
  .transform(waitOf)
  .meta({ type: 'string', description: 'How long to wait for the run to end, such as 30s. At most 5m.' })

/** The idempotency key, from the header or the body. The header's draft standard quotes it, but most callers do not. */
export function idempotencyKeyOf({ headers }: Request, inBody: string | undefined): string | undefined {
  const inHeader = headers.get('idempotency-key')?.replace(/^"([^"]*)"$/, '$1')
  if (inHeader === undefined || inHeader === (inBody ?? inHeader)) return inHeader ?? inBody
  const message = `${quote(inBody)} differs from the Idempotency-Key header. Send only one of them.`
  throw refusal('INVALID_SIGNAL', 'Invalid signal', [{ path: 'idempotencyKey', message }])
}

/** The engine checks a workflow with this schema, and then checks its names, expressions and schedule. */
export const workflowBody = workflowSchema.extend({ tenantId: name })

/** A parameter that is given more than once becomes a list, which only `status` and `ids` take. */
export function queryOf(url: URL): Record<string, unknown> {
  return Object.fromEntries(
    [...new Set(url.searchParams.keys())].map((key) => {
      const values = url.searchParams.getAll(key)
      return [key, values.length === 1 ? values[0] : values]
    }),
  )
}
