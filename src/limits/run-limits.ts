// Applies workflows' concurrency, throttle and debounce. One round locks the run limit entries of some groups, lets
// `interpreter/run-limiter.ts` decide the due ones, and makes, starts, cancels or fails their runs accordingly. The
// runs and the entries commit in one transaction.
import { fulfilled, rejected } from '../base/batcher.js'
import { groupBy } from '../base/group-by.js'
import { publish, wakeWorkers } from '../commit/publish.js'
import { versionKey } from '../commit/record-cache.js'
import type { Runtime } from '../commit/runtime.js'
import { transition, warnIfTooNew } from '../commit/transitions.js'
import { type Commit, write } from '../commit/write.js'
import type { Db } from '../db/db.js'
import { affectsWholeBatch } from '../db/errors.js'
import { cancel } from '../interpreter/control.js'
import { newRun } from '../interpreter/create.js'
import { NOW } from '../interpreter/model.js'
import type { Flow } from '../interpreter/needs.js'
import { conclude, hold, start } from '../interpreter/phases.js'
import { type RunLimitEntry, RunLimiter, type Verdict } from '../interpreter/run-limiter.js'
import type { RunState } from '../interpreter/run-state.js'
import { isTooNew, leaveStart } from '../interpreter/too-new.js'
import { hasEnded } from '../types/records.js'
import { countLostTicks, saveLostTicks, type TickLoss } from './lost-ticks.js'
import {
  GROUPS_PER_ROUND,
  groupKey,
  lockGroups,
  type RunLimitGroup,
  readRunLimitEntries,
  saveRunLimitEntries,
} from './run-limits-sql.js'

export const SKIPPED_BY_LIMIT =
  "Its workflow is at a limit whose onLimit is 'skip'. Try again later, or raise the limit."

const REPLACED = 'Replaced by a newer run with the same concurrency key.'

function* carryOut(runState: RunState, verdict: Verdict): Flow {
  const { status, state } = runState.run
  if (hasEnded(status)) return
  // The run is of an earlier version of the workflow, which this process is too old for.
  if (isTooNew(runState.version)) {
    if (verdict === 'replace') return runState.schedule('cancel', { type: 'cancel', reason: REPLACED }, NOW)
    if (verdict === 'start' && state.phase === 'pending') return yield* leaveStart(runState)
    if (verdict === 'wait') return
  }
  if (verdict === 'replace') return yield* cancel(runState, REPLACED)
  if (state.phase !== 'pending') return
  if (verdict === 'start') yield* start(runState)
  else if (verdict === 'wait') yield* hold(runState)
  else yield* conclude(runState, 'failed', { code: 'LIMIT_EXCEEDED', message: SKIPPED_BY_LIMIT })
}

/**
 * The runs that the verdicts act on, by id. It locks the stored ones, and makes one for each accepted entry that has
 * none.
 */
async function runsOf(
  { reader, limits }: Runtime,
  tx: Db,
  verdicts: [RunLimitEntry, Verdict][],
): Promise<Map<string, RunState>> {
  const stored = verdicts.flatMap(([{ runId }, verdict]) =>
    runId === null || verdict === 'wait' ? [] : runId,
  )
  const runStates = stored.length > 0 ? await reader.load(tx, stored, 'wait') : new Map<string, RunState>()
  const runless = verdicts
    .filter(([{ runId }, verdict]) => runId === null && verdict === 'wait')
    .map(([entry]) => entry)
  const versions = await reader.recordCache.versions(tx, runless)
  const signals = await reader.recordCache.signals(
    tx,
    runless.map(({ triggerId }) => triggerId),
  )
  for (const entry of runless) {
    const version = versions.get(versionKey(entry))
    const signal = signals.get(entry.triggerId)
    if (!version || !signal) throw new Error(`The signal ${entry.triggerId}, or its workflow, is missing`)
    const { deferred: _, scheduleId: __, ...terms } = entry.terms
    const runState = newRun(version, signal, limits, { depth: 1, ...terms })
    // `ticketed` is the stored name for having a run limit entry.
    runState.run.state.ticketed = true
    entry.runId = runState.run.id
    runStates.set(runState.run.id, runState)
  }
  return runStates
}

/** How a round left a group: it had nothing due or was skipped, is done, may have more due, or its workflow is too new for this process. */
export type Settled = 'idle' | 'done' | 'more' | 'tooNew'

export interface Round {
  commits: Commit[]
  /** For each group that was given. */
  outcomes: Settled[]
  /** The ticks that it skipped, for `countLostTicks` after the commit. */
  losses: TickLoss[]
}

/** A caller that has just stored entries decides them in this many rounds at most. A worker does what is left. */
export const MOST_ROUNDS = 10

function* carryOutAll(runtime: Runtime, runState: RunState, verdicts: [RunLimitEntry, Verdict][]): Flow {
  for (const [, verdict] of verdicts) yield* transition(runtime, runState, carryOut(runState, verdict))
}

function distinctGroups(groups: RunLimitGroup[]): RunLimitGroup[] {
  const byKey = new Map(groups.map((group) => [groupKey(group), group]))
  return [...byKey.keys()].sort().map((key) => byKey.get(key) as RunLimitGroup)
}

/** Decides some due entries of each of these groups, within the transaction `tx`. */
export async function settleRound(
  runtime: Runtime,
  tx: Db,
  groups: RunLimitGroup[],
  locking: 'wait' | 'skip' = 'wait',
): Promise<Round> {
  const views = (await readRunLimitEntries(tx, await lockGroups(tx, distinctGroups(groups), locking))).filter(
    ({ due }) => due.length > 0,
  )
  const versions = await runtime.reader.recordCache.versions(tx, views)
  const outcomes = new Map<string, Settled>()
  const limiters = views.flatMap((view) => {
    const current = versions.get(versionKey(view))
    if (!current) return []
    const isLeft = warnIfTooNew(runtime, current)
    outcomes.set(groupKey(view), isLeft ? 'tooNew' : view.more ? 'more' : 'done')
    if (isLeft) return []
    const limiter = new RunLimiter(
      { ...current.spec, isEnabled: view.isEnabled },
      view.all,
      view.edges,
      view.windows,
      view.now,
    )
    for (const entry of view.due) limiter.handle(entry)
    return limiter
  })
  const round: Round = {
    commits: [],
    losses: [],
    outcomes: groups.map((group) => outcomes.get(groupKey(group)) ?? 'idle'),
  }
  if (limiters.length === 0) return round

  const verdicts = limiters.flatMap((limiter) => limiter.verdicts)
  const runStates = [...(await runsOf(runtime, tx, verdicts)).values()]
  const verdictsOf = groupBy(verdicts, ([{ runId }]) => runId)
  await runtime.reader.driveAll(
    tx,
    runStates.map((runState) => ({
      runState,
      flow: carryOutAll(runtime, runState, verdictsOf.get(runState.run.id) ?? []),
    })),
  )
  const changed = runStates.filter(({ changes }) => !changes.isEmpty)
  const arrivals = [{ runs: changed.filter(({ run }) => run.revision === 0), runLimitEntries: [] }]
  const advanced = changed.filter(({ run }) => run.revision > 0)
  if (changed.length > 0)
    round.commits = (await write(tx, { advanced, arrivals, place: runtime.worker?.placer() })).commits
  await saveRunLimitEntries(tx, limiters)
  round.losses = verdicts.flatMap(([{ terms }, verdict]) =>
    verdict === 'refuse' && terms.scheduleId
      ? { scheduleId: terms.scheduleId, cause: 'limit', count: 1 }
      : [],
  )
  await saveLostTicks(tx, round.losses)
  return round
}

/** Runs one round for these groups, and gives the outcome for each. If it fails, they are halved until the one to blame is alone. */
export async function settleOnce(
  runtime: Runtime,
  db: Db,
  groups: RunLimitGroup[],
  locking: 'wait' | 'skip' = 'wait',
): Promise<PromiseSettledResult<Settled>[]> {
  if (groups.length === 0) return []
  try {
    const { commits, outcomes, losses } = await db.transaction((tx) =>
      settleRound(runtime, tx, groups, locking),
    )
    publish(runtime, db, commits)
    await countLostTicks(db, losses)
    // A round may have set timers. One that decided nothing wakes nobody, or a worker would come straight back to it.
    if (outcomes.some((outcome) => outcome === 'done' || outcome === 'more')) wakeWorkers(runtime, db)
    return outcomes.map(fulfilled)
  } catch (error) {
    if (distinctGroups(groups).length === 1 || affectsWholeBatch(error))
      return groups.map(() => rejected(error))
    const half = Math.ceil(groups.length / 2)
    return [
      ...(await settleOnce(runtime, db, groups.slice(0, half), locking)),
      ...(await settleOnce(runtime, db, groups.slice(half), locking)),
    ]
  }
}

/** Decides the due entries of these groups. It rejects with the first failure, once the other groups are done. */
export async function settleRunLimits(runtime: Runtime, db: Db, groups: RunLimitGroup[]): Promise<void> {
  const failures: unknown[] = []
  const distinct = distinctGroups(groups)
  for (let from = 0; from < distinct.length; from += GROUPS_PER_ROUND) {
    let going = distinct.slice(from, from + GROUPS_PER_ROUND)
    for (let round = 0; going.length > 0 && round < MOST_ROUNDS; round++) {
      const results = await settleOnce(runtime, db, going)
      going = going.filter((_, n) => {
        const result = results[n]
        if (result?.status === 'rejected') failures.push(result.reason)
        return result?.status === 'fulfilled' && result.value === 'more'
      })
    }
  }
  if (failures.length > 0) throw failures[0]
}
