// `engine.erase`: deletes all that is stored about a tenant, or about one of its resources. Every run has a signal,
// and the signal names the resource, so the erasure goes through signals and takes each one's runs with it:
//
//   1. Schedules, and a whole tenant's workflows, are stopped, so that they add nothing.
//   2. Signals are erased with their runs in batches. Both steps are repeated, since live runs add more meanwhile.
//   3. What held copies, such as the step cache and the overview, is cleared.
//
// Each batch is a transaction, followed by a rest. What is left always leads to the rest of the work, so an erasure
// that was interrupted needs only to be repeated.
import { sql } from 'drizzle-orm'
import { invalidOption } from '../../base/errors.js'
import { wakeWorkers } from '../../commit/publish.js'
import type { Runtime } from '../../commit/runtime.js'
import type { Db } from '../../db/db.js'
import type { Erased } from '../../types/calls.js'
import { paced } from '../paced.js'
import { findHolders, markLateHolders, takeHolders } from './holders-sql.js'
import { eraseFromOverview } from './overview-sql.js'
import { type Sweep, sweepsAfter, sweepsBefore } from './remains-sql.js'
import { eraseSignals, refuseOlderHandlers, runsOf, scanTarget, signalsFrom } from './signals-sql.js'
import { parseErasure, type Target } from './target.js'

/** An application that goes on emitting for the target must not keep the erasure from ending. */
const MOST_PASSES = 20

export type Counts = Pick<Erased, 'runs' | 'signals'>

async function sweep(db: Db, sweeps: Sweep[]): Promise<void> {
  async function* batches(): AsyncGenerator<void> {
    for (const statement of sweeps)
      while ((await db.transaction((tx) => tx.rows(statement))).length > 0) yield
  }
  for await (const _ of paced(batches()));
}

async function eraseBatch(db: Db, target: Target, signalIds: string[]): Promise<Counts> {
  const { erasedIds, ...counts } = await db.transaction(async (tx) => {
    const done = { runs: 0, signals: 0, erasedIds: [] as string[] }
    for (let ids = signalIds; ids.length > 0; ) {
      const { runs, signals, following } = await eraseSignals(tx, target, ids)
      done.runs += runs
      done.signals += signals
      done.erasedIds = done.erasedIds.concat(ids)
      ids = following
    }
    return done
  })
  if (target.resourceId !== undefined) await db.transaction((tx) => markLateHolders(tx, target, erasedIds))
  return counts
}

export async function eraseTarget(
  runtime: Runtime,
  target: Target,
  onProgress?: (counts: Counts) => void,
): Promise<Erased> {
  const db = await runtime.database.open()
  await refuseOlderHandlers(db, target)
  const counts = { runs: 0, signals: 0 }
  for (let pass = 0, hasFound = true; hasFound && pass < MOST_PASSES; pass++) {
    hasFound = false
    await sweep(db, sweepsBefore(db, target))
    for await (const ids of paced(scanTarget(db, target))) {
      const { runs, signals } = await eraseBatch(db, target, ids)
      hasFound = true
      counts.runs += runs
      counts.signals += signals
      onProgress?.(counts)
    }
  }
  // Other runs may have been waiting for the places that the erased ones held under limits.
  wakeWorkers(runtime, db)
  await sweep(db, sweepsAfter(db, target))
  await db.transaction((tx) => eraseFromOverview(tx, target))
  return { ...counts, holders: await takeHolders(db, target) }
}

/** What an erasure would give now. */
export async function countTarget(db: Db, target: Target): Promise<Erased> {
  if (target.resourceId === undefined) {
    const count = sql`where tenant_id = ${target.tenantId}`
    const [counts] = await db.rows<Counts>(
      sql`select (select count(*) from ${db.t.runs} ${count}) as runs, (select count(*) from ${db.t.triggers} ${count}) as signals`,
    )
    return { ...(counts as Counts), holders: [] }
  }
  const [signals, runs, takers] = [
    new Set<string>(),
    new Set<string>(),
    new Set(await findHolders(db, target, [])),
  ]
  for await (const batch of scanTarget(db, target)) {
    for (let ids = batch; ids.length > 0; ) {
      const runIds = await runsOf(db, ids)
      for (const id of ids) signals.add(id)
      for (const id of runIds) runs.add(id)
      for (const id of await findHolders(db, target, ids)) takers.add(id)
      ids = (await signalsFrom(db, target, runIds)).filter((id) => !signals.has(id))
    }
  }
  return { runs: runs.size, signals: signals.size, holders: [...takers].filter((id) => !runs.has(id)).sort() }
}

/** `args` are all of the caller's arguments, so that a `dryRun` in a second one is refused and not overlooked. */
export async function erase(
  runtime: Runtime,
  [given, ...more]: unknown[],
  confinedTo?: string,
): Promise<Erased> {
  if (more.some((argument) => argument !== undefined))
    throw invalidOption('', 'erase takes one argument. Put dryRun beside the tenant and the resource.')
  const { target, dryRun } = parseErasure(given, confinedTo)
  if (!target) return { runs: 0, signals: 0, holders: [] }
  return dryRun ? countTarget(await runtime.database.open(), target) : eraseTarget(runtime, target)
}
