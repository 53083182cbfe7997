// Parses the queries, filters and ids that callers give to the engine's methods.
import { z } from 'zod'
import {
  date,
  expected,
  expectedType,
  flag,
  longKey,
  name,
  oneOf,
  options,
  parseArgument,
  text,
  whole,
} from '../base/arguments.js'
import { MOST_IDS, MOST_PAYLOADS, perFilter, RUN_FILTERS, SIGNAL_FILTERS } from '../base/filters.js'
import { Json } from '../base/json.js'
import type { Limits } from '../base/limits.js'
import { nameFault } from '../base/names.js'
import { payloadOf } from '../base/payload.js'
import { isRecord } from '../base/shapes.js'
import type { PageOptions, WorkflowQuery } from '../types/calls.js'
import { RUN_STATUSES } from '../types/records.js'
import { refuseEmpty, refuseUndefined } from './filters.js'
import type { PageQuery } from './paging.js'
import type { RunFilter } from './runs-sql.js'
import type { Span } from './scan.js'
import type { SignalFilter } from './signal-lists.js'

const MAX_PAGE_SIZE = 1000

export const jsonObject = expectedType<Record<string, unknown>>('an object', isRecord)

export const payloadFilter = expected<Record<string, unknown> | Record<string, unknown>[]>(
  `an object, or a list of 1 to ${MOST_PAYLOADS} objects`,
  (value) =>
    Array.isArray(value)
      ? value.length > 0 && value.length <= MOST_PAYLOADS && Array.from(value).every(isRecord)
      : isRecord(value),
)

const MAX_PHRASE_LENGTH = 10_000

/** Text to search for. The messages do not quote it, since it may be a masked value. */
export const phrase = text
  .refine(
    (given) => given !== '',
    'is empty, which would match every message. Give some text, or leave it out.',
  )
  .refine(
    (given) => given.length <= MAX_PHRASE_LENGTH,
    `is too long. Use up to ${MAX_PHRASE_LENGTH} characters.`,
  )

export const idsOf = (id: z.ZodType<string, string>): z.ZodType<string[], string[]> =>
  z
    .array(id, 'is not a list of ids.')
    .max(MOST_IDS, `has more than ${MOST_IDS} ids. Split it over several calls.`)

const ids = idsOf(name)
export const paging = { limit: whole(1, MAX_PAGE_SIZE), cursor: text }
const paged = { tenantId: name, ...paging }
const statuses = z.preprocess(
  (given) => (Array.isArray(given) ? given : [given]),
  z.array(oneOf(RUN_STATUSES)),
)
const values = {
  name,
  key: longKey,
  object: payloadFilter,
  time: date,
  statuses,
  phrase,
  number: whole(1),
  ids,
  workflow: z.preprocess((given) => (isRecord(given) ? (given.key ?? given) : given), name),
  boolean: flag,
}

const pageOptions = options(paging).partial()
const workflowQuery = options({ ...paged, search: name }).partial()
const triggerQuery = options({ ...paged, ...perFilter(SIGNAL_FILTERS, () => values) }).partial()
const runQuery = options({ ...paged, ...perFilter(RUN_FILTERS, () => values) }).partial()

/** Serialises a `payload` filter. A list with `{}` in it matches what `{}` alone does, and becomes that. */
export function payloadFilterOf(given: unknown, limits: Limits): Json {
  if (!Array.isArray(given)) return payloadOf(given, ['payload'], limits, 'INVALID_OPTIONS')
  const texts = given.map((each, n) => payloadOf(each, ['payload', n], limits, 'INVALID_OPTIONS').text)
  return new Json(texts.includes('{}') ? '{}' : `[${texts.join(',')}]`)
}

function withPayload<Query extends { payload?: unknown }>(
  query: Query,
  limits: Limits,
): Omit<Query, 'payload'> & { payload?: Json } {
  return {
    ...query,
    payload: query.payload === undefined ? undefined : payloadFilterOf(query.payload, limits),
  }
}

export function parsePageOptions(given: unknown): PageOptions {
  return parseArgument(pageOptions, given ?? {})
}

export function parseWorkflowQuery(query: unknown): WorkflowQuery {
  return parseArgument(workflowQuery, query ?? {})
}

export function parseTriggerQuery(query: unknown, limits: Limits): SignalFilter & PageQuery {
  return withPayload(parseArgument(triggerQuery, query ?? {}), limits)
}

export function parseRunQuery(query: unknown, limits: Limits): RunFilter & PageQuery {
  return withPayload(parseArgument(runQuery, query ?? {}), limits)
}

const UNPAGED = { limit: true, cursor: true } as const
const signalFilter = options(triggerQuery.omit(UNPAGED).shape)
const runFilter = options(runQuery.omit(UNPAGED).shape)

function parseFilter<Filter extends { payload?: object }>(
  schema: z.ZodType<Filter>,
  given: unknown,
  limits: Limits,
): Omit<Filter, 'payload'> & { payload?: Json } {
  const parsed = parseArgument(schema, given ?? {})
  const filter = withPayload(parsed, limits)
  // A built workflow stands for its key, so its other fields are not looked into.
  refuseUndefined({ ...(given as object), ...('workflow' in parsed && { workflow: parsed.workflow }) }, [])
  refuseEmpty(filter)
  return filter
}

export function parseSignalFilter(given: unknown, limits: Limits): SignalFilter & Span {
  return parseFilter(signalFilter, given, limits)
}

export function parseRunFilter(given: unknown, limits: Limits): RunFilter {
  return parseFilter(runFilter, given, limits)
}

/**
 * Checks an id that is to be looked up. Text that could never be an id becomes `''`, which matches no row, so the
 * caller gets the usual "not found" and the database never sees the text.
 */
export function lookupId(id: unknown, field = 'id'): string {
  return nameFault(parseArgument(text, id, [field])) === undefined ? (id as string) : ''
}
