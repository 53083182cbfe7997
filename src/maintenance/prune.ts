// Deletes old history, for `prune()` and for a worker's `retention` option. It first deletes the runs that ended
// before the cutoff, and then the old signals that have no run left and that no run may still receive. Each batch is a
// transaction of its own, followed by a rest that leaves the database to live work.
import { setTimeout as sleep } from 'node:timers/promises'
import { duration, oneTenant, options, parseArgument } from '../base/arguments.js'
import { type VersionId, versionKey } from '../commit/record-cache.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { isFunction } from '../definition/function-shape.js'
import { allSteps } from '../definition/walk.js'
import type { Version } from '../interpreter/model.js'
import { isTooNew } from '../interpreter/too-new.js'
import { confine, refuseUndefined } from '../queries/filters.js'
import { scanRuns, scanSignals } from '../queries/scan.js'
import type { Pruned } from '../types/calls.js'
import type { WorkflowSpec } from '../types/workflows.js'
import {
  deleteLeftStreams,
  deleteRuns,
  deleteSignals,
  findSpareSignals,
  type SpareSignal,
  scanListeners,
  signalsUnderWay,
  takePruningTurn,
} from './prune-sql.js'

const pruneOptions = options({ olderThanMs: duration(), tenantId: oneTenant.optional() })

/** Stands for every signal type. No real type is empty. */
const ANY_TYPE = ''

interface AwaitedType {
  type: string
  lookbackMs?: number
}

function typesAwaited(spec: WorkflowSpec): AwaitedType[] {
  const waits = [...allSteps(spec)].filter((step) => step.type === 'wait')
  const named = [...waits, ...(spec.cancelOn ?? [])].flatMap(({ signal, lookbackMs }) =>
    signal ? { type: signal, lookbackMs } : [],
  )
  // Only its body knows what a function may yet wait for.
  return isFunction(spec) ? [...named, { type: ANY_TYPE }] : named
}

/**
 * Returns a function that tells whether some run may still receive a signal: by `cancelOn`, or in a wait, even one
 * that the run has not reached yet. For each tenant and type it finds the lowest `seq` that any run could receive,
 * and the earliest time that any looks back to.
 */
async function readWanted(
  runtime: Runtime,
  db: Db,
  ofTenant?: string,
): Promise<(signal: SpareSignal) => boolean> {
  const firstWanted = new Map<string, number>()
  const lookedBackTo = new Map<string, number>()
  const lower = (tenantId: string, type: string, seq: number): void => {
    const topic = `${tenantId}\0${type}`
    firstWanted.set(topic, Math.min(seq, firstWanted.get(topic) ?? seq))
  }
  const first = (tenantId: string, type: string): number =>
    Math.min(
      ...[type, ANY_TYPE].map((each) => firstWanted.get(`${tenantId}\0${each}`) ?? Number.POSITIVE_INFINITY),
    )
  const since = (tenantId: string, type: string): number =>
    lookedBackTo.get(`${tenantId}\0${type}`) ?? Number.POSITIVE_INFINITY
  for await (const groups of paced(scanListeners(db, ofTenant))) {
    const awaited = await typesByVersion(runtime, db, groups)
    for (const group of groups) {
      const types = awaited.get(versionKey(group))
      for (const [type, after] of group.awaited ?? []) lower(group.tenantId, type, after + 1)
      if (group.dynamic || !types) lower(group.tenantId, ANY_TYPE, group.seq + 1)
      for (const { type, lookbackMs } of types ?? []) {
        lower(group.tenantId, type, group.seq + 1)
        const topic = `${group.tenantId}\0${type}`
        if (lookbackMs)
          lookedBackTo.set(topic, Math.min(group.signalAt - lookbackMs, since(group.tenantId, type)))
      }
    }
  }
  for (const { tenantId, type, seq } of firstWanted.size > 0 ? await signalsUnderWay(db) : [])
    if (Number.isFinite(first(tenantId, type))) lower(tenantId, type, seq)
  return ({ tenantId, type, seq, createdAt, isDirect }) =>
    !isDirect && (seq >= first(tenantId, type) || createdAt >= since(tenantId, type))
}

/** A batch of runs can follow thousands of versions, each up to `definitionBytes`. */
const VERSIONS_PER_READ = 16

async function typesByVersion(
  { reader }: Runtime,
  db: Db,
  ids: VersionId[],
): Promise<Map<string, AwaitedType[] | undefined>> {
  const distinct = [...new Map(ids.map((id) => [versionKey(id), id])).values()]
  const types = new Map<string, AwaitedType[] | undefined>()
  for (let from = 0; from < distinct.length; from += VERSIONS_PER_READ) {
    const versions = await reader.recordCache.versions(db, distinct.slice(from, from + VERSIONS_PER_READ))
    for (const [key, version] of versions) types.set(key, tryTypes(version))
  }
  return types
}

/** The signal types that a version listens for. Returns undefined, meaning any type, if it is unreadable or too new. */
function tryTypes(version: Version): AwaitedType[] | undefined {
  try {
    if (isTooNew(version)) return undefined
    return typesAwaited(version.spec)
  } catch {
    return undefined
  }
}

/** Rests after each batch for as long as it took, so that the work uses half of one connection at most. */
export async function* paced<Batch>(batches: AsyncIterable<Batch>): AsyncGenerator<Batch> {
  let began = performance.now()
  for await (const batch of batches) {
    yield batch
    await sleep(Math.min(performance.now() - began, LONGEST_REST_MS))
    began = performance.now()
  }
}

const LONGEST_REST_MS = 1000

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
