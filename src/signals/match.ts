// Decides what each signal starts. One query finds the workflows for every tenant and signal type in the
// batch. Their filters are then evaluated here, and the interpreter takes each new run as far as it can go without a
// worker, which is usually to its first task. Nothing is written: the result is what `write` should store.
// That includes why each other workflow that listens for the signal did not start, which `explain.ts` reads.
import { MillraceError, quote, StepFailure } from '../base/errors.js'
import type { FlowRequest } from '../commit/reader.js'
import { type VersionId, versionKey } from '../commit/record-cache.js'
import type { Runtime } from '../commit/runtime.js'
import { transition } from '../commit/transitions.js'
import { type BatchKind, POSTPONED, type Postponed } from '../commit/turn.js'
import type { Arrival } from '../commit/write.js'
import type { Db } from '../db/db.js'
import { COST, type WorkBudget } from '../interpreter/budget.js'
import { meetsFilter, newRun } from '../interpreter/create.js'
import { expiryOf } from '../interpreter/deadline.js'
import { EXPIRED } from '../interpreter/expiry.js'
import { limitKeys, limitsRuns, maySkip } from '../interpreter/limit-keys.js'
import { NOW, type Version } from '../interpreter/model.js'
import type { Flow } from '../interpreter/needs.js'
import { markCanceled, requestStart } from '../interpreter/phases.js'
import type { RunState } from '../interpreter/run-state.js'
import type { Miss } from '../interpreter/stored.js'
import { isTooNew, leaveStart } from '../interpreter/too-new.js'
import type { Draft } from './drafts.js'
import { matchDefinitions } from './signals-sql.js'

export interface Matched {
  /** For each draft, what to write, or why it is refused. */
  arrivals: (Arrival | MillraceError | Postponed)[]
  anyoneWaits: boolean
}

type Reason = Pick<Miss, 'outcome' | 'detail'>

/** Whether the draft is meant for this workflow at all. One schedule's tick is not meant for another schedule. */
function concerns({ definitionId, spec }: Version, { tickOf, only }: Draft): boolean {
  if (only !== undefined && only !== definitionId) return false
  return tickOf === undefined || tickOf === definitionId || spec.cronExpression === undefined
}

/** Which of the workflow's filters the signal does not pass, if any. Throws a `StepFailure` when `filter` fails. */
function filteredBy(version: Version, { signal, tickOf }: Draft, budget: WorkBudget): Reason | undefined {
  for (const field of tickOf === version.definitionId ? [] : (['environment', 'resourceType'] as const)) {
    const [wanted, given] = [version.spec[`${field}Filter`], signal[field]]
    if (wanted === undefined || wanted === given) continue
    const has = given === undefined ? 'none' : quote(given)
    return {
      outcome: field,
      detail: `The workflow takes the ${field} ${quote(wanted)}, and the signal has ${has}.`,
    }
  }
  return isTooNew(version, ['filter']) || meetsFilter(version, signal, budget)
    ? undefined
    : { outcome: 'filtered' }
}

/** Records why a workflow did not start. A replay records nothing, since the record is of the signal's first arrival. */
function noteMiss(
  arrival: Arrival,
  { signal, isStored, lineage }: Draft,
  { definitionId, version }: VersionId,
  reason: Reason,
): undefined {
  if (isStored && lineage.replay) return
  arrival.outcomes ??= { triggerId: signal.id, definitionId: '', tenantId: signal.tenantId, misses: [] }
  arrival.outcomes.misses.push({ definitionId, version, ...reason })
}

function faultOf(error: unknown): Reason {
  const detail =
    error instanceof StepFailure ? error.message : 'The stored workflow is unreadable. Save it again.'
  return { outcome: 'filterFailed', detail }
}

/**
 * Starts a new run, or stores a message that starts it later. Inside the caller's transaction (`deferred`) it always
 * stores a message, so that the run's start time and timers count from when workers can see it, after the commit.
 */
function launch(runState: RunState, { startAt, direct }: Draft, now: number, deferred: boolean): Flow {
  if (isTooNew(runState.version))
    return leaveStart(runState, startAt, !direct && isTooNew(runState.version, ['filter']))
  if ((expiryOf(runState) ?? Number.POSITIVE_INFINITY) <= now) return markCanceled(runState, EXPIRED)
  if (startAt !== undefined && startAt > now) return requestStart(runState, startAt)
  return requestStart(runState, deferred ? NOW : undefined)
}

function reportFault(
  { throttledLogger }: Runtime,
  { definitionId }: Pick<Version, 'definitionId'>,
  { signal }: Draft,
  err: unknown,
): void {
  const fields = { definitionId, tenantId: signal.tenantId, triggerId: signal.id }
  // Leave out why the expression failed, since the reason may quote the payload.
  if (err instanceof StepFailure)
    throttledLogger.log(
      'warn',
      `A workflow started no run for a signal: ${err.message.replace(/` failed: .*/s, '` failed.')}`,
      fields,
      definitionId,
    )
  else
    throttledLogger.log(
      'error',
      'A stored workflow is unreadable, and started no run. Save it again.',
      { ...fields, err },
      definitionId,
    )
}

type Launch = FlowRequest<void> & { draft: Draft; arrival: Arrival }

/** What is the same for all drafts of a batch. */
interface Matching {
  runtime: Runtime
  now: number
  /** The batch is stored in the caller's transaction. */
  deferred: boolean
}

/** The workflows that listen for a draft: those that are in force, and those that are disabled or overridden. */
interface Candidates {
  versions: Version[]
  inactive: Miss[]
}

/** The workflows for each draft's tenant and type. */
async function findCandidates(
  { reader }: Runtime,
  db: Db,
  drafts: Draft[],
): Promise<{ now: number; anyoneWaits: boolean; candidatesOf(draft: Draft): Candidates }> {
  const topicOf = ({ signal }: Draft): string => `${signal.tenantId}\0${signal.type}`
  const topics = new Map(drafts.map((draft) => [topicOf(draft), draft.signal]))
  const { now, matches, anyoneWaits } = await matchDefinitions(db, [...topics.values()])
  const versions = await reader.recordCache.versions(
    db,
    matches.filter(({ outcome }) => !outcome),
  )
  const byNumber = Array.from(topics, (): Candidates => ({ versions: [], inactive: [] }))
  for (const found of matches) {
    const { n, definitionId, version, outcome } = found
    if (outcome) byNumber[n]?.inactive.push({ definitionId, version, outcome })
    else byNumber[n]?.versions.push(versions.get(versionKey(found)) as Version)
  }
  const candidates = new Map([...topics.keys()].map((topic, n) => [topic, byNumber[n]]))
  return {
    now,
    anyoneWaits,
    candidatesOf: (draft) =>
      draft.direct
        ? { versions: [draft.direct], inactive: [] }
        : (candidates.get(topicOf(draft)) as Candidates),
  }
}

function arrivalOf(draft: Draft, now: number): Arrival {
  const { signal, lineage, direct, dedupeKey, tickOf } = draft
  if (draft.isStored) return { runs: [], runLimitEntries: [] }
  signal.createdAt = now
  const reach = direct ? 'direct' : lineage.replay ? 'replay' : 'live'
  const definitionId = direct?.definitionId ?? tickOf
  const store = { signal, at: now, reach, dedupeKey, definitionId, owner: draft.emittedBy } as const
  return { store, runs: [], runLimitEntries: [] }
}

/** Offers a draft to one workflow. Gives the run that it starts, if any, or why the draft is refused. */
function offer(
  { runtime, now, deferred }: Matching,
  draft: Draft,
  arrival: Arrival,
  version: Version,
  budget: WorkBudget,
): Launch | MillraceError | undefined {
  const { limits } = runtime
  const { signal, lineage, direct, priority } = draft
  try {
    budget.spend(COST.condition)
    if (!direct && !concerns(version, draft)) return undefined
    const reason = (!direct || draft.tickOf !== undefined) && filteredBy(version, draft, budget)
    if (reason) return noteMiss(arrival, draft, version, reason)
    if (lineage.depth > limits.chainDepth) return tooDeep(limits.chainDepth)
    budget.spend(COST.run)
    // When this process is too old to decide these, the worker that starts the run applies the limits.
    const isLimited =
      (!direct || draft.scheduleId !== undefined) &&
      !lineage.replay &&
      !isTooNew(version, ['filter', 'debounce', 'concurrency', 'throttle'])
    const hasKeys = isLimited && (version.spec.debounce || limitsRuns(version.spec))
    const keys = hasKeys ? limitKeys(version, signal, true, budget) : {}
    // A debounce or a limit that skips may decide against a run, so only a run limit entry is stored for now.
    if (isLimited && (version.spec.debounce || maySkip(version))) {
      const dueAt = Math.max(draft.startAt ?? 0, now)
      const scheduleId = draft.tickOf === version.definitionId ? draft.tickOf : draft.scheduleId
      const terms = { ...lineage, priority, deferred, scheduleId }
      arrival.runLimitEntries.push({ stage: 'arrived', signal, version, keys, terms, dueAt })
      return undefined
    }
    const runState = newRun(version, signal, limits, { priority, uniqueKey: draft.uniqueKey, ...lineage })
    return {
      draft,
      arrival,
      runState,
      flow: transition(runtime, runState, launch(runState, draft, now, deferred)),
    }
  } catch (error) {
    reportFault(runtime, version, draft, error)
    return noteMiss(arrival, draft, version, faultOf(error))
  }
}

/**
 * Finds the workflows that each draft starts, and takes each new run as far as it can go without a worker. A draft is
 * postponed whole or not at all, as the batch's `kind` says.
 */
export async function match(
  runtime: Runtime,
  db: Db,
  drafts: Draft[],
  deferred: boolean,
  kind: BatchKind,
): Promise<Matched> {
  const { reader } = runtime
  const { now, anyoneWaits, candidatesOf } = await findCandidates(runtime, db, drafts)
  const matching = { runtime, now, deferred }
  const turn = reader.turn(db, kind)
  const arrivals: Matched['arrivals'] = []
  const launches: Launch[] = []
  for (const draft of drafts) {
    const { tenantId } = draft.signal
    const isFirst = turn.isNew(tenantId)
    const arrival = arrivalOf(draft, now)
    const launchesBefore = launches.length
    let outcome: Matched['arrivals'][number] = turn.postpones(tenantId, isFirst) ? POSTPONED : arrival
    const { versions, inactive } = candidatesOf(draft)
    for (const miss of inactive) noteMiss(arrival, draft, miss, miss)
    for (const version of versions) {
      if (kind === 'shared' && turn.postpones(tenantId, isFirst)) outcome = POSTPONED
      if (outcome !== arrival) break
      const offered: ReturnType<typeof offer> = turn.measure(
        tenantId,
        (): ReturnType<typeof offer> => offer(matching, draft, arrival, version, turn.budgetOf(tenantId)),
      )
      if (offered instanceof MillraceError) outcome = offered
      else if (offered) launches.push(offered)
      if (turn.needsRest()) await turn.rest()
    }
    if (outcome !== arrival) launches.length = launchesBefore
    arrivals.push(outcome)
  }

  const results = await reader.driveInTurn(db, launches, kind === 'shared' ? kind : 'whole')
  const postponed = new Set<unknown>()
  for (const [n, { draft, arrival, runState }] of launches.entries()) {
    const result = results[n]
    if (result === POSTPONED) postponed.add(arrival)
    else if (result?.status === 'rejected') {
      reportFault(runtime, runState.version, draft, result.reason)
      noteMiss(arrival, draft, runState.version, faultOf(result.reason))
    } else {
      arrival.runs.push(runState)
      if (arrival.store) arrival.store.madeRun = true
    }
  }
  return { arrivals: arrivals.map((arrival) => (postponed.has(arrival) ? POSTPONED : arrival)), anyoneWaits }
}

function tooDeep(chainDepth: number): MillraceError {
  return new MillraceError(
    'LIMIT_EXCEEDED',
    `This signal would lengthen a chain of ${chainDepth} runs started one by another. Check for a workflow that triggers itself, or raise limits.chainDepth.`,
  )
}
