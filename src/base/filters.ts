// Declares each filter of runs and of signals once. The engine's option schemas, the SQL conditions, the HTTP query
// and its OpenAPI description, and the command's flags are all made from these tables. The compiler checks them
// against the public types `RunQuery` and `TriggerQuery`.
import type { PageOptions, RunQuery, TriggerQuery } from '../types/calls.js'

/** The kinds of value that a filter takes. The engine, HTTP and the command line each have a parser for each kind. */
export type FilterValue =
  'name' | 'key' | 'object' | 'time' | 'statuses' | 'workflow' | 'phrase' | 'number' | 'ids' | 'boolean'

/** The longest list that the filter `ids` takes. */
export const MOST_IDS = 1000

/** The longest list of objects that a `payload` filter takes. */
export const MOST_PAYLOADS = 16

export interface Filter {
  value: FilterValue
  /** Shown in the OpenAPI document. */
  description?: string
  /** Its flag on the command line, if it has one, and that flag's help. */
  flag?: readonly [usage: string, help: string]
}

interface RunFilterEntry extends Filter {
  /** What is compared with the value. `span` bounds the time of creation, which the code for paging applies. */
  matches:
    | { column: 'tenantId' | 'id' | 'definitionId' | 'definitionVersion' | 'status' | 'uniqueKey' }
    | { definition: 'keyOrId' }
    | { signal: 'type' | 'resourceId' | 'payload' }
    | { failure: 'code' | 'stepName' }
    | { cause: 'fingerprint' | 'message' }
    | { pause: 'fault' }
    | { ended: 'from' | 'to' }
    | { span: 'from' | 'to' }
}

type FiltersOf<Query, Entry> = Record<Exclude<keyof Query, keyof PageOptions>, Entry>

/** The filters that runs share with signals. */
const SHARED = {
  tenantId: { value: 'name', matches: { column: 'tenantId' }, flag: ['--tenant <id>', 'of this tenant'] },
  resourceId: {
    value: 'key',
    matches: { signal: 'resourceId' },
    flag: ['--resource-id <id>', 'about this resource'],
  },
  payload: {
    value: 'object',
    matches: { signal: 'payload' },
    description:
      "A JSON object that the signal's payload must contain, or a list of which it must contain one.",
    flag: ['--payload <json>', 'whose payload contains this'],
  },
  from: {
    value: 'time',
    matches: { span: 'from' },
    description: 'Inclusive.',
    flag: ['--from <time>', 'from this time on: ISO 8601 in UTC, or an age such as 2h'],
  },
  to: {
    value: 'time',
    matches: { span: 'to' },
    description: 'Exclusive.',
    flag: ['--to <time>', 'before this time'],
  },
} as const

const SIGNAL_TYPE = { value: 'name', flag: ['--type <type>', 'with this type of signal'] } as const

export const SIGNAL_FILTERS = {
  ...SHARED,
  type: SIGNAL_TYPE,
  started: {
    value: 'boolean',
    description: 'Whether the signal has started a run. A replay counts, and a dry run does not.',
    flag: ['--started <true|false>', 'that started a run, or that started none'],
  },
} as const satisfies FiltersOf<TriggerQuery, Filter>

export const RUN_FILTERS = {
  ...SHARED,
  definitionId: {
    value: 'name',
    matches: { column: 'definitionId' },
    flag: ['--workflow <id>', 'of the workflow with this id or key'],
  },
  workflow: { value: 'workflow', matches: { definition: 'keyOrId' }, description: "A workflow's key or id." },
  uniqueKey: {
    value: 'key',
    matches: { column: 'uniqueKey' },
    flag: ['--unique-key <key>', 'started with this unique key'],
  },
  status: {
    value: 'statuses',
    matches: { column: 'status' },
    flag: ['--status <names>', 'with one of these statuses, such as failed,canceled'],
  },
  triggerType: { ...SIGNAL_TYPE, matches: { signal: 'type' } },
  errorCode: {
    value: 'name',
    matches: { failure: 'code' },
    flag: ['--error-code <code>', 'failed with this code'],
  },
  failedStep: {
    value: 'name',
    matches: { failure: 'stepName' },
    flag: ['--failed-step <name>', 'failed at this step'],
  },
  fingerprint: {
    value: 'name',
    matches: { cause: 'fingerprint' },
    flag: ['--fingerprint <id>', 'failed for this cause, which "runs show" prints'],
  },
  errorMessage: {
    value: 'phrase',
    matches: { cause: 'message' },
    description: "Text that a failed run's message contains, in the same case.",
    flag: ['--error-message <text>', 'failed with a message that contains this'],
  },
  endedFrom: {
    value: 'time',
    matches: { ended: 'from' },
    description: 'Inclusive.',
    flag: ['--ended-from <time>', 'ended at this time or later'],
  },
  endedTo: {
    value: 'time',
    matches: { ended: 'to' },
    description: 'Exclusive.',
    flag: ['--ended-to <time>', 'ended before this time'],
  },
  definitionVersion: {
    value: 'number',
    matches: { column: 'definitionVersion' },
    flag: ['--definition-version <n>', 'of this version of their workflow'],
  },
  pausedByFault: {
    value: 'boolean',
    matches: { pause: 'fault' },
    description: 'Whether the run is paused with a pauseReason.',
    flag: ['--paused-by-fault <true|false>', "paused by a fault in a function's code, or not"],
  },
  ids: {
    value: 'ids',
    matches: { column: 'id' },
    flag: ['--ids <ids>', 'with one of these ids, up to 1000'],
  },
} as const satisfies FiltersOf<RunQuery, RunFilterEntry>

export type RunFilterName = keyof typeof RUN_FILTERS

/** For each filter of a table, the member of `ByValue` that stands for its kind of value. */
export type PerFilter<Table extends Record<string, Filter>, ByValue extends Record<FilterValue, unknown>> = {
  -readonly [Name in keyof Table]: ByValue[Table[Name]['value']]
}

/** Gives each filter of a table the parser for its kind of value. */
export function perFilter<Table extends Record<string, Filter>, ByValue extends Record<FilterValue, unknown>>(
  table: Table,
  parsers: (filter: Filter) => ByValue,
): PerFilter<Table, ByValue> {
  const entries = Object.entries(table).map(([name, filter]) => [name, parsers(filter)[filter.value]])
  return Object.fromEntries(entries)
}
