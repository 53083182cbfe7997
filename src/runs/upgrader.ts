// Reads what a batch of runs needs in order to move to other versions, and tallies the runs that are refused.
// `interpreter/upgrade/` decides each move.
import { sql } from 'drizzle-orm'
import { MillraceError } from '../base/errors.js'
import { type VersionId, versionKey } from '../commit/record-cache.js'
import type { Runtime } from '../commit/runtime.js'
import { refuseOlderWorkers } from '../db/older-workers.js'
import { list } from '../db/rowset.js'
import type { Version } from '../interpreter/model.js'
import type { Flow } from '../interpreter/needs.js'
import type { RunState } from '../interpreter/run-state.js'
import { Matching } from '../interpreter/upgrade/matching.js'
import { moveRun, restartInPlace } from '../interpreter/upgrade/move.js'
import { UpgradeRefusal } from '../interpreter/upgrade/refusal.js'
import type { RefusedRuns } from '../types/calls.js'

const IDS_PER_REASON = 20

export interface Destination {
  /** By default the latest of each run's workflow. */
  toVersion?: number
  rename?: ReadonlyMap<string, string>
}

export interface Upgrader {
  /** Whether the run is on its target already, or on a version that was saved after the target was read. */
  hasArrived(runState: RunState): boolean
  /** Moves a run, or throws an `UpgradeRefusal`. With `fromStep` it gives the index from which to retry the run. */
  move(runState: RunState, fromStep?: string): Flow<number | undefined>
}

/** Makes the upgrader for one batch of runs. */
export async function upgraderFor(
  runtime: Runtime,
  runIds: string[],
  { toVersion, rename }: Destination = {},
): Promise<Upgrader> {
  const db = await runtime.database.open()
  const wanted = await db.rows<VersionId>(sql`
    select id as "definitionId", coalesce(${toVersion ?? null}::int4, version) as version from ${db.t.definitions}
    where id = any(array(select distinct definition_id from ${db.t.runs} where id = any(${list('text', runIds)})))`)
  const versions = (await runtime.reader.recordCache.versions(db, wanted)).values()
  const targets = new Map(Array.from(versions, (version) => [version.definitionId, version]))
  const now = await db.readClock()
  // Most moves leave a run that any worker can go on with, so this is thrown only by the first that does not.
  const olderWorker = await refuseOlderWorkers(
    db,
    2,
    'An upgrade that changes steps which a run has reached',
  ).then(
    () => undefined,
    (error: unknown) =>
      error instanceof MillraceError && error.code === 'INVALID_STATE' ? error : Promise.reject(error),
  )
  const matchings = new Map<string, Matching>()

  const matchingFor = (from: Version): Matching => {
    const target = targets.get(from.definitionId)
    if (!target) throw new UpgradeRefusal(`The run's workflow has no version ${toVersion}.`)
    const matching = matchings.get(versionKey(from)) ?? new Matching(from, target, rename)
    matchings.set(versionKey(from), matching)
    return matching
  }
  return {
    hasArrived: ({ run: { definitionId, definitionVersion } }) =>
      toVersion === undefined
        ? definitionVersion >= (targets.get(definitionId)?.version ?? 0)
        : definitionVersion === toVersion,
    *move(runState, fromStep) {
      const moved = yield* moveRun(runState, matchingFor(runState.version), now, fromStep)
      if (moved.needsNewerWorkers && olderWorker) throw olderWorker
      return moved.restartIndex
    },
  }
}

/** What `retry` takes as its `move`. Without an upgrader, the run stays on its version. */
export function moveBeforeRetry(
  upgrader: Upgrader | undefined,
  runState: RunState,
  fromStep?: string,
): Flow<number | undefined> {
  if (!upgrader || upgrader.hasArrived(runState)) return restartInPlace(runState, fromStep)
  return upgrader.move(runState, fromStep)
}

/** The runs that one call has refused, by reason. */
export class Refusals {
  readonly #byReason = new Map<string, RefusedRuns>()

  /** The commonest reason first. */
  list(): RefusedRuns[] {
    return [...this.#byReason.values()].sort((a, b) => b.count - a.count)
  }

  /** Runs a flow that moves a run, and returns whether it did. A run that is refused is noted, and left untouched. */
  *attempt(runState: RunState, flow: Flow<unknown>): Flow<boolean> {
    try {
      yield* flow
      return true
    } catch (error) {
      if (!(error instanceof UpgradeRefusal)) throw error
      runState.discardChanges()
      const refused = this.#byReason.get(error.message) ?? { reason: error.message, count: 0, runIds: [] }
      this.#byReason.set(refused.reason, refused)
      if (++refused.count <= IDS_PER_REASON) refused.runIds.push(runState.run.id)
      return false
    }
  }
}
