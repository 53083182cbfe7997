// Deletes old history, for `prune()` and for a worker's `retention` option. It first deletes the runs that ended
// before the cutoff, and then the old signals that have no run left and that no run may still receive. Each batch is a
// transaction of its own, followed by a rest that leaves the database to live work.
import { duration, oneTenant, options, parseArgument } from '../base/arguments.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { confine, refuseUndefined } from '../queries/filters.js'
import { scanRuns, scanSignals } from '../queries/scan.js'
import type { Pruned } from '../types/calls.js'
import { paced } from './paced.js'
import {
  deleteLeftStreams,
  deleteRuns,
  deleteSignals,
  findSpareSignals,
  type SpareSignal,
  takePruningTurn,
} from './prune-sql.js'
import { readWanted } from './wanted-signals.js'

const pruneOptions = options({ olderThanMs: duration(), tenantId: oneTenant.optional() })

export interface Pruning {
  olderThanMs: number
  tenantId?: string
  /** Only a worker gives this. Pruning then ends early when it returns true, or when another worker is pruning. */
  isStopped?(): boolean
  onProgress?(totals: Pruned): void
}

export async function pruneOlder(
  runtime: Runtime,
  db: Db,
  { olderThanMs, tenantId, isStopped, onProgress }: Pruning,
): Promise<Pruned> {
  const pruned = { runs: 0, signals: 0 }
  const cutoff = Math.max((await db.readClock()) - olderThanMs, 0)
  const old = { tenantId, to: new Date(cutoff + 1) }
  const inTurn = async (work: (tx: Db) => Promise<Pruned>): Promise<boolean> => {
    if (isStopped?.()) return false
    const done = await db.transaction(async (tx) => (!isStopped || (await takePruningTurn(tx))) && work(tx))
    if (!done) return false
    pruned.runs += done.runs
    pruned.signals += done.signals
    onProgress?.(pruned)
    return true
  }
  const deleteBatch =
    (ids: string[]) =>
    async (tx: Db): Promise<Pruned> => {
      const triggerIds = await deleteRuns(tx, ids, cutoff)
      // Delete the signal of a `startRun` together with its run. Otherwise a repeat of that call would find its
      // idempotency key taken, and no run to return.
      const direct = (await findSpareSignals(tx, triggerIds)).filter(({ isDirect }) => isDirect)
      return {
        runs: triggerIds.length,
        signals: await deleteSignals(
          tx,
          direct.map(({ id }) => id),
        ),
      }
    }

  for await (const ids of paced(scanRuns(db, old))) if (!(await inTurn(deleteBatch(ids)))) return pruned
  for await (const _ of paced(deleteLeftStreams(db, cutoff, tenantId))) if (isStopped?.()) return pruned
  let isWanted: ((signal: SpareSignal) => boolean) | undefined
  for await (const ids of paced(scanSignals(db, old))) {
    const spare = await findSpareSignals(db, ids)
    if (spare.length > 0) isWanted ??= await readWanted(runtime, db, tenantId)
    const unwanted = spare.filter((signal) => !isWanted?.(signal)).map(({ id }) => id)
    if (!(await inTurn(async (tx) => ({ runs: 0, signals: await deleteSignals(tx, unwanted) })))) break
  }
  return pruned
}

export async function prune(runtime: Runtime, given: unknown, confinedTo?: string): Promise<Pruned> {
  const parsed = parseArgument(pruneOptions, given ?? {})
  refuseUndefined(given as object, [])
  const own = confine(parsed, confinedTo)
  return own ? pruneOlder(runtime, await runtime.database.open(), own) : { runs: 0, signals: 0 }
}
