// `cancelRuns`, `retryRuns` and `resumeRuns`. Each scans the matching runs in batches, oldest first, and changes a batch in one
// transaction. A call that is interrupted keeps the batches that it has committed.
import { oneOf, options, parseArgument, text } from '../base/arguments.js'
import { readableText } from '../base/readable.js'
import { lastOfChain } from '../commit/chains.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { cancel, resume } from '../interpreter/control.js'
import type { Flow } from '../interpreter/needs.js'
import { keyHolderOf, retry } from '../interpreter/retry.js'
import type { RunState } from '../interpreter/run-state.js'
import { settleRunLimits } from '../limits/run-limits.js'
import { groupOf } from '../limits/run-limits-sql.js'
import { confine } from '../queries/filters.js'
import { parseRunFilter } from '../queries/parse.js'
import { among, scanRuns } from '../queries/scan.js'
import type { Retried } from '../types/calls.js'
import { hasEnded, LIVE_STATUSES } from '../types/records.js'
import { cancelChildren, steerMany } from './steer.js'
import { moveBeforeRetry, Refusals, type Upgrader, upgraderFor } from './upgrader.js'

const retryOptions = options({ version: oneOf(['latest']) }).partial()

/** Gives how many it canceled. A run that has restarted since it was found is followed to the last of its chain. */
async function cancelBatch(runtime: Runtime, db: Db, found: string[], reason?: string): Promise<number> {
  let count = 0
  for (let ids = found; ids.length > 0; ) {
    const restarted: string[] = []
    const commits = await steerMany(runtime, ids, (runState) => {
      const { status, restartedAs } = runState.run
      if (restartedAs) restarted.push(restartedAs)
      return hasEnded(status) ? undefined : cancel(runState, reason)
    })
    count += commits.filter(({ changes }) => changes.ending === 'canceled').length
    await cancelChildren(runtime, commits)
    ids = await Promise.all(restarted.map(async (id) => (await lastOfChain(db, id)) ?? id))
  }
  return count
}

export async function cancelRuns(
  runtime: Runtime,
  given: unknown,
  reason: unknown,
  confinedTo?: string,
): Promise<{ count: number }> {
  const filter = confine(parseRunFilter(given, runtime.limits), confinedTo)
  const why = parseArgument(text.optional(), reason, ['reason'])
  if (!filter) return { count: 0 }
  const db = await runtime.database.open()
  let count = 0
  // The first scan cancels pending top-level runs. One that waits under a run limit would otherwise start as soon as
  // the run ahead of it was canceled. The second scan takes the rest, oldest first, so a parent is canceled before its
  // children and does not fail because one of them was canceled.
  for (const scan of [{ ...among(filter, ['pending']), topLevel: true }, among(filter, LIVE_STATUSES)]) {
    for await (const ids of scanRuns(db, { ...scan, withRestarts: true }))
      count += await cancelBatch(runtime, db, ids, why && readableText(why))
  }
  return { count }
}

/** Retries a run unless another holds its unique key, or is about to since it is retried in the same batch. */
function retrierOfBatch(upgrader: Upgrader | undefined): (runState: RunState) => Flow {
  const takers = new Map<string, string>()
  return function* (runState) {
    const { id, tenantId, definitionId, uniqueKey } = runState.run
    if (uniqueKey !== null) {
      const key = JSON.stringify([tenantId, definitionId, uniqueKey])
      if (!takers.has(key)) takers.set(key, id)
      if (takers.get(key) !== id || (yield* keyHolderOf(runState)) !== undefined) return
    }
    yield* retry(runState, undefined, moveBeforeRetry(upgrader, runState))
  }
}

export async function retryRuns(
  runtime: Runtime,
  given: unknown,
  givenOptions: unknown,
  confinedTo?: string,
): Promise<Retried> {
  const filter = confine(parseRunFilter(given, runtime.limits), confinedTo)
  const { version } = parseArgument(retryOptions, givenOptions ?? {})
  if (!filter) return { count: 0 }
  const db = await runtime.database.open()
  const began = await db.readClock()
  const refusals = new Refusals()
  let count = 0
  for await (const ids of scanRuns(db, among(filter, ['failed']))) {
    const retryIfFree = retrierOfBatch(version && (await upgraderFor(runtime, ids)))
    // Skip runs that failed after this call began. Such a run may be a child that has already been retried through its
    // parent, and has failed again.
    const commits = await steerMany(runtime, ids, (runState) =>
      runState.run.status === 'failed' && (runState.run.endedAt as number) <= began
        ? refusals.attempt(runState, retryIfFree(runState))
        : undefined,
    )
    count += commits.filter(({ changes }) => changes.reopenedFrom).length
    const queued = commits
      .filter(({ changes }) => changes.runLimitEntries.length > 0)
      .map(({ runState }) => groupOf(runState))
    await settleRunLimits(runtime, db, queued)
  }
  const refused = refusals.list()
  return { count, ...(refused.length > 0 && { refused }) }
}

export async function resumeRuns(
  runtime: Runtime,
  given: unknown,
  confinedTo?: string,
): Promise<{ count: number }> {
  const filter = confine(parseRunFilter(given, runtime.limits), confinedTo)
  if (!filter) return { count: 0 }
  let count = 0
  for await (const ids of scanRuns(await runtime.database.open(), among(filter, ['paused']))) {
    const commits = await steerMany(runtime, ids, (runState) =>
      runState.run.state.paused ? resume(runState) : undefined,
    )
    count += commits.filter(({ changes }) => changes.resumed).length
  }
  return { count }
}
