// The commit statement: the one SQL statement that stores everything that the interpreter has changed, for any number
// of runs and new signals at once. It is a list of named queries (parts), which the files in `write/` define:
//
//   clock                      one time for the whole statement
//   stored, unrouted           insert new signals, skip repeats, and list them for routing
//   advanced                   update each run that is unlocked and still as it was read
//   keyed                      only for a start with a unique key: insert its run, unless the key is taken
//   ok                         the ids from `stored`, or else `keyed`, and from `advanced`
//   new_tasks, gone_tasks, aborted_tasks       add, remove and abort tasks
//   new_runs, new_steps, changed_steps         runs and steps
//   history, logs, tallies     the timeline, handlers' logs, and counts of ended runs
//   heard, endings             a `millrace.run.*` signal for each ended run that something listens for
//   child_signals, new_tickets the signals of child runs, and run limit entries
//   outcomes                   why a signal started no run of some workflows
//   *_messages, *_values, *_subscriptions, cached      what runs keep under keys
//   passed_tickets, paused     for functions: a restarted run's place under limits, and the pauses that bodies must heed
//
// Every row to be written names its owner: the existing run that it belongs to, or the new signal that started its
// run. Each part writes only the rows whose owner is in `ok`. So a repeated signal, or a run that another process
// changed first, writes nothing at all, and the rest of the batch still commits.
import { type SQL, sql } from 'drizzle-orm'
import { fingerprintOf } from '../base/fingerprint.js'
import type { Db } from '../db/db.js'
import type { Piece } from '../db/template.js'
import { template } from '../db/template.js'
import { NOW } from '../interpreter/model.js'
import type { Changes, RunState } from '../interpreter/run-state.js'
import type { Placer, Task } from './tasks.js'
import { taskId } from './tasks.js'
import { passedPlaces, pausedBodies } from './write/functions.js'
import { noteParts } from './write/notes.js'
import { type Change, fixedPart, gather, hasRows, type Owned } from './write/parts.js'
import { recordParts } from './write/records.js'
import { advancedRuns, claimsKey, keyedRuns, runParts } from './write/runs.js'
import {
  childSignals,
  endingsPart,
  newOutcomes,
  newRunLimitEntries,
  type OutcomesWrite,
  type RunLimitEntryWrite,
  type SignalWrite,
  storedSignals,
  storedSignalsOfHandlers,
  storedSignalsWithLockTimeout,
  UNROUTED,
  UNROUTED_IN_TRANSACTION,
} from './write/signals.js'
import { taskParts } from './write/tasks.js'

/** A signal and what it starts. Without `store`, the signal is there already. */
export interface Arrival {
  store?: SignalWrite
  runs: RunState[]
  outcomes?: OutcomesWrite
  runLimitEntries: RunLimitEntryWrite[]
}

export interface Writes {
  /** Existing runs. Each is written only if it is unlocked and still at the revision that was read. */
  advanced?: RunState[]
  /** New signals with their runs. Each is written only if its signal is no repeat. One with a unique key comes alone. */
  arrivals?: Arrival[]
  place?: Placer
  inCallersTransaction?: boolean
  /** Gives up, with nothing written, rather than wait long for another transaction's uncommitted dedupe key. */
  hasShortLockTimeout?: boolean
}

/** What was written for one run. */
export interface Commit {
  runState: RunState
  changes: Changes
  tasks: Task[]
  /** For a body that keeps its claim: its tenant or its queue is paused. */
  isHeldBack: boolean
}

export interface Written {
  now: number
  /** The ids of the runs that advanced and of the signals that were stored. */
  ok: Set<string>
  commits: Commit[]
}

/** An owner that is always in `ok`. It owns the runs of signals that are stored already, as in a replay. */
const ALWAYS = ''

/** Lists a run under its owner, with the child runs that it has just made. */
function own(owned: Owned[], owner: string, runState: RunState): void {
  owned.push({ owner, runState })
  for (const child of runState.changes.children) own(owned, owner, child.runState)
}

/** Gives each run that has just failed the fingerprint of its cause. */
function addFingerprints({ installation }: Db, owned: Owned[]): void {
  for (const { runState } of owned) {
    const { run, changes } = runState
    if (changes.ending === 'failed' && run.error)
      run.error = { ...run.error, fingerprint: fingerprintOf(installation.id, run.definitionId, run.error) }
  }
}

/** Asks `place` where each new task goes. With no worker in this process, all go to the backlog. */
function placeTasks(owned: Owned[], place: Placer | undefined): Change<Task>[] {
  return gather(owned, (runState) => {
    const tasks: Task[] = []
    for (const [path, request] of runState.changes.tasks) {
      if (request === null || request === 'abort') continue
      const step = runState.step(path)
      const placement = place?.(runState, request) ?? 'backlog'
      step.task = typeof placement === 'object' ? { holder: placement } : {}
      const { queue, handler, quarantined } = request
      tasks.push({ id: taskId(runState.run.id, path), step, placement, queue, handler, quarantined })
    }
    return tasks
  })
}

const CLOCK = template<void>((db) => sql`with clock as (select ${db.now} as now)`)()

/** The statement's result. */
interface Report {
  now: number
  /** The owners that were written. */
  ok: string[]
  /** The claimed tasks that have started. */
  started: string[]
  /** See `pausedBodies`. */
  paused?: string[]
}

function report(paused: SQL): Piece {
  return template<void>(
    () => sql`select now, to_json(array(select id from ok)) as ok,
      to_json(array(select id from new_tasks where started_at is not null)) as started ${paused} from clock`,
  )()
}

const REPORT = report(sql``)
const REPORT_WITH_PAUSED = report(sql`, to_json(array(select run_id from paused)) as paused`)

/** The owners whose changes are written: the signals that were stored and the runs that advanced. */
function okOf(...sources: string[]): Piece {
  const selects = [`select '${ALWAYS}'::text as id`, ...sources.map((source) => `select id from ${source}`)]
  return fixedPart('ok', () => sql.raw(selects.join(' union all ')))
}

const OK = {
  none: okOf(),
  stored: okOf('stored'),
  advanced: okOf('advanced'),
  both: okOf('stored', 'advanced'),
  keyed: okOf('keyed', 'advanced'),
}

/** The parts that decide `ok`, which every other part is filtered by. */
function okParts(writes: Writes, keyed: Owned[]): Piece[] {
  const { advanced: runStates = [], arrivals = [], inCallersTransaction, hasShortLockTimeout } = writes
  const signals = arrivals.flatMap(({ store }) => store ?? [])
  const impatient = signals.some(({ owner }) => owner)
    ? storedSignalsOfHandlers
    : storedSignalsWithLockTimeout
  const stored = (hasShortLockTimeout ? impatient : storedSignals)(signals)
  const advanced = advancedRuns(runStates.map((runState) => ({ owner: runState.run.id, runState })))
  if (keyed.length > 0) return [stored, advanced, keyedRuns(keyed), OK.keyed]
  const advancing = hasRows(advanced) ? [advanced] : []
  if (!hasRows(stored)) return [...advancing, hasRows(advanced) ? OK.advanced : OK.none]
  const unrouted = inCallersTransaction ? UNROUTED_IN_TRANSACTION : UNROUTED
  return [stored, unrouted, ...advancing, hasRows(advanced) ? OK.both : OK.stored]
}

function ownerOf({ store }: Arrival): string {
  return store?.signal.id ?? ALWAYS
}

function signalsOfChildren(owned: Owned[]): SignalWrite[] {
  return gather(owned, (runState) => runState.changes.children).map(
    ({ owner, item: { signal, runState } }) => ({
      owner,
      signal,
      at: NOW,
      reach: 'direct',
      madeRun: true,
      definitionId: runState.run.definitionId,
    }),
  )
}

/** It is left out of a statement that has no row for it, so that a signal which starts every workflow pays nothing. */
function outcomeParts(arrivals: Arrival[]): Piece[] {
  const rows = arrivals.flatMap((arrival) =>
    arrival.outcomes ? { ...arrival.outcomes, owner: ownerOf(arrival) } : [],
  )
  return rows.length > 0 ? [newOutcomes(rows)] : []
}

function runLimitEntriesOf(arrivals: Arrival[], owned: Owned[]): (RunLimitEntryWrite & { owner: string })[] {
  return [
    ...arrivals.flatMap((arrival) =>
      arrival.runLimitEntries.map((entry) => ({ ...entry, owner: ownerOf(arrival) })),
    ),
    ...gather(owned, (runState) => runState.changes.runLimitEntries).map(
      ({ owner, runState: { run, signal, version }, item }) => ({
        ...item,
        owner,
        signal,
        version,
        runId: run.id,
        dueAt: item.dueAt ?? NOW,
      }),
    ),
  ]
}

/**
 * Chooses the parts of the statement. A prepared statement is planned once for each combination of parts on each
 * connection, and planning costs as much as many executions. To keep the combinations few, parts are then included in
 * groups, even when some have no rows, and any rare part brings in all the others. An unprepared statement is planned
 * every time, so it gets only the parts that have rows.
 */
function changeParts(db: Db, arrivals: Arrival[], owned: Owned[], placed: Change<Task>[]): Piece[] {
  const tasks = taskParts(owned, placed)
  const runs = runParts(owned)
  const records = recordParts(owned)
  const notes = noteParts(owned)
  const always = [runs.newSteps, records.history]
  const common = [
    [runs.newRuns],
    [tasks.gone, runs.changedSteps],
    [records.tallies, endingsPart(owned)],
    [records.logs, ...notes.messages],
  ]
  const rare = [
    tasks.aborted,
    childSignals(signalsOfChildren(owned)),
    newRunLimitEntries(runLimitEntriesOf(arrivals, owned)),
    passedPlaces(owned),
    ...notes.others,
  ]
  if (!db.prepares) return [tasks.added, ...always.concat(...common, rare).filter(hasRows)]
  const groups = rare.some(hasRows) ? [...common, rare] : common.filter((group) => group.some(hasRows))
  return [tasks.added, ...always.concat(...groups)]
}

/** Commits any number of transitions and arrivals in one statement. Each is written whole or not at all. */
export async function write(db: Db, writes: Writes): Promise<Written> {
  const { advanced = [], arrivals = [], place, hasShortLockTimeout } = writes
  const owned: Owned[] = []
  for (const runState of advanced) own(owned, runState.run.id, runState)
  for (const arrival of arrivals) for (const runState of arrival.runs) own(owned, ownerOf(arrival), runState)
  addFingerprints(db, owned)
  const tasks = placeTasks(owned, place)
  const paused = pausedBodies(owned)
  const pieces = [
    CLOCK,
    ...okParts(writes, owned.filter(claimsKey)),
    ...changeParts(db, arrivals, owned, tasks),
    ...outcomeParts(arrivals),
    ...(hasRows(paused) ? [paused, REPORT_WITH_PAUSED] : [REPORT]),
  ]
  const [result] = await db.fill<Report>(pieces, { hasShortLockTimeout })
  if (!result) throw new Error('The commit statement returned no row')
  const { now } = result
  const ok = new Set(result.ok)
  const started = new Set(result.started)
  const commits = new Map<RunState, Commit>()
  for (const { owner, runState } of owned)
    if (ok.has(owner)) {
      const isHeldBack = result.paused?.includes(runState.run.id) ?? false
      commits.set(runState, { runState, changes: runState.committed(now), tasks: [], isHeldBack })
    }
  for (const { runState, item } of tasks) {
    if (item.step.task && started.has(item.id)) item.step.task.startedAt = now
    commits.get(runState)?.tasks.push(item)
  }
  return { now, ok, commits: [...commits.values()] }
}
