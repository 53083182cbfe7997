// Finds out which stored signals a run may still receive, in a wait or by `cancelOn`, so that pruning keeps them.
import { type VersionId, versionKey } from '../commit/record-cache.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { isFunction } from '../definition/function-shape.js'
import { allSteps } from '../definition/walk.js'
import type { Version } from '../interpreter/model.js'
import { isTooNew } from '../interpreter/too-new.js'
import type { WorkflowSpec } from '../types/workflows.js'
import { paced } from './paced.js'
import type { SpareSignal } from './prune-sql.js'
import { scanListeners, signalsUnderWay } from './wanted-signals-sql.js'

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
export async function readWanted(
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
