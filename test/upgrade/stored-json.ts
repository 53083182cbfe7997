// The keys of the JSON that the engine stores, and the words that it stores as values. They are the names of
// TypeScript properties, so renaming a property would corrupt parked runs and mislead released workers.
//
// `npm run typecheck` fails here when a name is renamed, removed or added, and formats.test.ts compares the
// list with what 0.1.0 really writes. Never change a RELEASED line. To store a new name, add it as ADDED, once
// you know that nothing breaks when 0.1.0 ignores it, keeps it unchanged, or drops it.

import type {
  Failure,
  Lineage,
  Message,
  RunLimitTerms,
  StepError,
  StepLimit,
  StoredEntry,
  StoredRunState,
  StoredStepState,
} from '../../src/interpreter/stored.js'
import type { RunError } from '../../src/types/records.js'

/** Stored by 0.1.0. */
export const RELEASED = 'released'
/** Stored by a later version. */
export const ADDED = 'added'

type Since = typeof RELEASED | typeof ADDED
type KeyOf<Union> = Union extends unknown ? keyof Union : never
type ItemOf<Value> = Value extends (infer Item)[] ? Item : Value
type ValueAt<Union, Key> = Union extends unknown ? NonNullable<Union[Key & keyof Union]> : never

/** Every key of an object or of a list's items, or every word of a union. A `Since` in its place leaves a value undescribed. */
type Names<Value> = [Value] extends [(infer Item)[]]
  ? Names<Item>
  : [Value] extends [string]
    ? Record<Value, Since>
    : { [Key in KeyOf<Value>]: Since | Names<ValueAt<Value, Key>> }

/** Turns each name that is listed, and that the type lacks, into an error. */
type NoOthers<Listed, Value> = {
  [Key in keyof Listed]: Key extends keyof Names<Value>
    ? Listed[Key] extends Since
      ? unknown
      : NoOthers<Listed[Key], ValueAt<ItemOf<Value>, Key>>
    : never
}

const namesOf =
  <Value>() =>
  <Listed extends Names<Value>>(listed: Listed & NoOthers<Listed, Value>) =>
    listed as Listed

const released = <Name extends string>(...names: Name[]) =>
  Object.fromEntries(names.map((name) => [name, RELEASED])) as Record<Name, Since>

const added = <Name extends string>(...names: Name[]) =>
  Object.fromEntries(names.map((name) => [name, ADDED])) as Record<Name, Since>

const ending = released('completed', 'failed', 'canceled')
const search = { ...released('resourceId', 'cursor'), taken: ADDED, origin: ADDED } as const
const layout = { kind: ADDED, from: ADDED, to: ADDED, steps: ADDED, branch: ADDED } as const

const lineage = namesOf<Lineage>()({
  ...released('depth', 'quiet', 'trace'),
  replay: { ...released('dryRun', 'skipDelays'), skipWaits: ADDED },
})

const runState = namesOf<StoredRunState>()({
  ...lineage,
  ...released('steps', 'endings', 'active', 'aborting', 'resultBytes', 'retries', 'paused'),
  ...released('dynamicUndo', 'dynamicWait', 'undoLeft', 'ticketed'),
  phase: released('pending', 'main', 'settling', 'undo', 'finally', 'done'),
  outcome: ending,
  cancelOn: search,
  caller: { ...released('path', 'call', 'detached', 'awaitsRetry'), cleansUp: ADDED, deadline: ADDED },
  rechecks: ADDED,
  longLoop: ADDED,
  pauseReason: { code: ADDED, message: ADDED, stepName: ADDED, details: ADDED },
  callBytes: ADDED,
  repeatedCalls: ADDED,
  restartedFrom: ADDED,
  logged: ADDED,
  inherits: { origin: ADDED, originAt: ADDED, previous: ADDED, awaited: ADDED },
  expiresAt: ADDED,
  expired: ADDED,
  withheld: { missing: ADDED, partial: ADDED },
  layouts: layout,
  waitNames: ADDED,
})

const stepState = namesOf<StoredStepState>()({
  ...released('settled', 'epoch', 'undone', 'void', 'crashes', 'gates', 'begun', 'fallingBack', 'fellBack'),
  ...released(
    'passed',
    'steps',
    'returnedAt',
    'undoInput',
    'cacheKey',
    'chosen',
    'total',
    'opened',
    'closed',
  ),
  ...released('route', 'emptyPasses', 'slot'),
  layouts: layout,
  outdated: ADDED,
  abort: released('stopped', 'revived'),
  progress: released('fraction', 'message'),
  lanes: released('idle', 'open', 'completed', 'failed'),
  search,
  interruptions: { all: ADDED, isolated: ADDED },
  shortWaits: ADDED,
  skipReason: ADDED,
  writer: ADDED,
  storing: { retries: ADDED, stored: ADDED, total: ADDED },
  itemBytes: ADDED,
  shown: { retries: ADDED, before: ADDED, iterations: ADDED },
  child: { ...released('runId', 'call', 'payload', 'inDoubt'), isFunction: ADDED },
  call: {
    kind: added('run', 'action', 'sleep', 'wait', 'call', 'emit'),
    ...added(
      'fields',
      'after',
      'place',
      'position',
      'isDetour',
      'race',
      'hasLost',
      'hasSchema',
      'refused',
      'isOverdue',
    ),
    offers: added('payload', 'triggerId', 'place'),
  },
  patches: added('name', 'answer', 'steps'),
  ...added('culprit', 'missed'),
})

const message = namesOf<Message>()({
  type: {
    ...released('start', 'timeout', 'begin', 'enqueue', 'timer', 'look'),
    ...released('childStarted', 'childEnded', 'cancel', 'revive'),
    expire: ADDED,
  },
  ...released('path', 'queue', 'triggerId', 'late', 'runId', 'call', 'output', 'error', 'refused', 'reason'),
  status: ending,
  unfiltered: ADDED,
  from: ADDED,
  cleansUp: ADDED,
})

const historyEntry = namesOf<StoredEntry>()({
  ...released('step', 'at'),
  errorDetails: ADDED,
  type: {
    ...released('run_created', 'run_paused', 'run_resumed', 'run_retried'),
    ...released('run_completed', 'run_failed', 'run_canceled'),
    ...released('step_scheduled', 'step_started', 'step_progress', 'step_retrying'),
    ...released('step_completed', 'step_failed', 'step_skipped'),
    ...added('step_offered', 'run_restarted'),
  },
  detail: {
    ...released('attempt', 'error', 'code', 'stepName', 'reason', 'delayMs'),
    ...released('passed', 'signal', 'fromStep', 'fraction', 'message'),
    runId: ADDED,
  },
})

const runLimitTerms = namesOf<RunLimitTerms>()({
  ...lineage,
  ...released('priority', 'retried', 'deferred'),
  scheduleId: ADDED,
})

const gate = namesOf<StepLimit>()({
  ...released('key', 'limit', 'ms'),
  kind: released('concurrency', 'rateLimit', 'breaker'),
  name: ADDED,
  tenantId: ADDED,
})

const runError = namesOf<RunError>()({
  ...released('code', 'message', 'stepName'),
  details: ADDED,
  fingerprint: ADDED,
})
const stepError = namesOf<StepError>()({ ...released('code', 'message'), details: ADDED })
const failure = namesOf<Failure>()({
  ...released('runId', 'definitionId', 'version', 'code', 'message', 'stepName'),
  fingerprint: ADDED,
})

/** By table, without its prefix, and column. */
export const STORED_JSON = {
  workflow_runs: { memory: runState, error: runError },
  workflow_step_runs: { memory: stepState, error: stepError },
  run_messages: { message },
  run_history: { entries: historyEntry },
  tickets: { terms: runLimitTerms },
  lanes: { gate },
  unrouted_signals: { lineage },
  run_tallies: { failure },
  rollup_totals: { last_failure: failure },
}
