// Reads the schedules that a round has locked. It gives those from `upsertSchedule` and those on workflows one shape,
// so that the ticker treats them alike.
import { sql } from 'drizzle-orm'
import { newId } from '../base/ids.js'
import { Json } from '../base/json.js'
import { MIB } from '../base/limits.js'
import { versionKey } from '../commit/record-cache.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { fields, list } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import { estimatedBytes } from '../db/sql-terms.js'
import type { Timing } from '../definition/cron/timing.js'
import type { Signal } from '../interpreter/model.js'
import type { Draft } from '../signals/drafts.js'
import { present } from '../types/records.js'
import type { SkipCause } from '../types/schedules.js'
import { timingOf, typeOfTicks } from './rows.js'
import type { ScheduleTable } from './ticks-sql.js'

/** How much of its schedules' payloads a round reads, and how much it stores in their ticks. */
export const PAYLOAD_BYTES_PER_ROUND = 4 * MIB

export interface DueSchedule {
  table: ScheduleTable
  id: string
  tenantId: string
  /** Absent for a workflow's own schedule. */
  key?: string
  definitionId: string
  nextTickAt: number
  timing: Timing
  payloadBytes: number
  /** Makes the signal of one tick, or says why its workflow can take none. */
  tick: ((at: number) => Draft) | SkipCause
}

function signalOf(tenantId: string, type: string, at: number, given?: object): Signal {
  const payload = Json.of<Record<string, unknown>>({ ...given, scheduledFor: new Date(at).toISOString() })
  return { id: newId('trg'), tenantId, source: 'cron', type, payload, createdAt: 0 }
}

/**
 * A workflow's own tick is a signal like any other, and also starts the workflows that listen for its type. That of an
 * automation reaches nothing else, or a tenant could forge a signal with a schedule.
 */
async function readWorkflows({ reader }: Runtime, tx: Db, ids: string[]): Promise<DueSchedule[]> {
  const rows = await tx.hot<Row<'definitions'>>(
    sql`select ${fields(tx.t.definitions, 'd')} from ${tx.t.definitions} d where id = any(${list('text', ids)})`,
  )
  const versionIds = rows.map(({ id, version }) => ({ definitionId: id, version }))
  const versions = await reader.recordCache.versions(tx, versionIds)
  return rows.map(({ id, tenantId, version: number, triggerType, nextTickAt }) => {
    const version = versions.get(versionKey({ definitionId: id, version: number }))
    const tick = (at: number): Draft => ({
      signal: signalOf(tenantId, triggerType ?? typeOfTicks(version), at),
      lineage: { depth: 1 },
      tickOf: id,
      ...(version?.isAutomation && { direct: version, scheduleId: id }),
    })
    const timing = version?.spec ?? {}
    return {
      table: 'definitions',
      id,
      tenantId,
      definitionId: id,
      nextTickAt: nextTickAt as number,
      timing,
      payloadBytes: 0,
      tick,
    }
  })
}

/** Reads the smallest payloads first. The schedules that do not fit stay due, and the first always fits. */
function readRows(tx: Db, ids: string[]): Promise<Row<'schedules'>[]> {
  const bytes = estimatedBytes('payload')
  return tx.hot(sql`select ${fields(tx.t.schedules, 's')} from (
      select *, sum(${bytes}) over (order by ${bytes}, next_tick_at rows between unbounded preceding and 1 preceding) as before
      from ${tx.t.schedules} where id = any(${list('text', ids)})) s
    where coalesce(before, 0) < ${PAYLOAD_BYTES_PER_ROUND}`)
}

/** The tick of a schedule from `upsertSchedule` is stored as the signal of a `startRun` is, and reaches nothing else. */
async function readSchedules(
  { reader: { recordCache } }: Runtime,
  tx: Db,
  ids: string[],
): Promise<DueSchedule[]> {
  const rows = await readRows(tx, ids)
  const lookUp = (
    some: typeof rows,
    name: 'definitionId' | 'workflow',
  ): ReturnType<typeof recordCache.workflows> =>
    recordCache.workflows(
      tx,
      some.map((row) => ({ tenantId: row.tenantId, keyOrId: row[name] })),
    )
  const current = await lookUp(rows, 'definitionId')
  // Another workflow may have taken the key of one that was deleted.
  const orphans = rows.filter((_, n) => !current[n])
  const successors = await lookUp(orphans, 'workflow')

  return rows.map((row, n) => {
    const { id, tenantId, key, payload, resourceType, resourceId } = row
    const version = current[n] ?? successors[orphans.indexOf(row)]
    const tick = (at: number): Draft => ({
      signal: {
        ...signalOf(tenantId, typeOfTicks(version), at, payload.shared as object),
        ...present({ resourceType, resourceId }),
      },
      lineage: { depth: 1 },
      direct: version,
      scheduleId: id,
    })
    return {
      table: 'schedules',
      id,
      tenantId,
      key,
      definitionId: version?.definitionId ?? row.definitionId,
      nextTickAt: row.nextTickAt as number,
      timing: timingOf(row),
      payloadBytes: payload.text.length,
      tick: version?.isEnabled ? tick : version ? 'disabled' : 'deleted',
    }
  })
}

export async function readDue(
  runtime: Runtime,
  tx: Db,
  table: ScheduleTable,
  ids: string[],
): Promise<DueSchedule[]> {
  if (ids.length === 0) return []
  return table === 'schedules' ? readSchedules(runtime, tx, ids) : readWorkflows(runtime, tx, ids)
}
