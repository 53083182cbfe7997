import { abortSignal, callback, flag, name, options, parseArgument } from '../base/arguments.js'
import { notFound } from '../base/errors.js'
import { ALL_TENANTS } from '../base/limits.js'
import { toSignal } from '../commit/rows.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { refuseOlderWorkers } from '../db/older-workers.js'
import type { Row } from '../db/schema/index.js'
import { confine } from '../queries/filters.js'
import { parseSignalFilter } from '../queries/parse.js'
import { scanSignals } from '../queries/scan.js'
import type { Replayed, ReplayManyOptions, ReplayOptions } from '../types/calls.js'
import { findDefinition } from '../workflows/workflows-sql.js'
import type { Draft } from './drafts.js'
import { holdTriggers } from './signals-sql.js'
import { afterStoring, type Stored, storeDrafts } from './store.js'

export const replayOptions = options({
  dryRun: flag,
  skipDelays: flag,
  skipWaits: flag,
  definitionId: name,
}).partial()

/** Replays those of these signals that still exist, and keeps a prune from taking them meanwhile. */
export function storeReplays(
  runtime: Runtime,
  db: Db,
  ids: string[],
  settings: ReplayOptions,
): Promise<{ found: number; stored: Stored }> {
  return db.transaction(async (tx) => {
    if (settings.skipWaits) await refuseOlderWorkers(tx, 2, 'The option skipWaits')
    const rows = await holdTriggers(tx, ids)
    return {
      found: rows.length,
      stored: await storeDrafts(runtime, tx, await replayDrafts(runtime, tx, rows, settings)),
    }
  })
}

/** Drafts that start, as replays, what these stored signals would start today. */
async function replayDrafts(
  { reader }: Runtime,
  db: Db,
  rows: Row<'triggers'>[],
  { definitionId: only, ...replay }: ReplayOptions,
): Promise<Draft[]> {
  const directs = rows.filter(({ reach }) => reach === 'direct')
  const targets = await reader.recordCache.workflows(
    db,
    directs.map(({ tenantId, definitionId }) => ({ tenantId, keyOrId: definitionId ?? '' })),
  )
  return rows.flatMap((row): Draft | [] => {
    const draft = { signal: toSignal(row), lineage: { depth: 1, replay }, isStored: true, only }
    if (row.reach !== 'direct') return { ...draft, tickOf: row.definitionId ?? undefined }
    const direct = targets[directs.indexOf(row)]
    return direct?.isEnabled && direct.definitionId === (only ?? direct.definitionId)
      ? { ...draft, direct }
      : []
  })
}

const manyOptions = options({ ...replayOptions.shape, onProgress: callback, abortSignal }).partial()

export async function replayMany(
  runtime: Runtime,
  query: unknown,
  given: unknown,
  confinedTo?: string,
): Promise<Replayed> {
  const filter = confine(parseSignalFilter(query, runtime.limits), confinedTo)
  const {
    onProgress,
    abortSignal: signal,
    ...settings
  } = parseArgument(manyOptions, given ?? {}) as ReplayManyOptions
  const totals = { signals: 0, runs: 0 }
  signal?.throwIfAborted()
  if (!filter) return totals
  const db = await runtime.database.open()
  if (settings.definitionId !== undefined) {
    const owner = (await findDefinition(db, { id: settings.definitionId }))?.tenantId
    if (owner === undefined || (owner !== ALL_TENANTS && owner !== (filter.tenantId ?? owner)))
      throw notFound('workflow', settings.definitionId)
  }
  for await (const ids of scanSignals(db, filter)) {
    signal?.throwIfAborted()
    const { found, stored } = await storeReplays(runtime, db, ids, settings)
    totals.signals += found
    totals.runs += stored.commits.filter(({ runState }) => runState.run.parentRunId === null).length
    await afterStoring(runtime, db, stored)
    await onProgress?.({ ...totals })
  }
  return totals
}
