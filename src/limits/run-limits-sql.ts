// Reads and writes run limit entries. An entry is a signal's or a run's place under its workflow's concurrency,
// throttle and debounce, and `interpreter/run-limiter.ts` explains its stages. The entries of one workflow and tenant
// are a group, and under a global limit those of all tenants are one. They are decided in rounds. A round is one
// transaction, which takes an advisory lock on each of some groups and handles an equal share of the due entries of each.
import { type SQL, sql } from 'drizzle-orm'
import { groupBy } from '../base/group-by.js'
import { versionStamp } from '../commit/stamps.js'
import { addingOutcomes } from '../commit/write/signals.js'
import type { Db } from '../db/db.js'
import { fields, list, rowset } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import { fromEpoch, milliseconds } from '../db/sql-terms.js'
import { groupTenant } from '../interpreter/limit-keys.js'
import type { Signal, Version } from '../interpreter/model.js'
import { LINE_READ, type RunLimitEntry, type RunLimiter, type Window } from '../interpreter/run-limiter.js'
import type { Miss, RunLimitTerms } from '../interpreter/stored.js'
import { addingStarts, extendTotals, type StartCount, startCount } from './starts.js'

/** Run limit entries are decided for one workflow and tenant at a time. */
export interface RunLimitGroup {
  definitionId: string
  tenantId: string
}

export function groupOf({ signal, version }: { signal: Signal; version: Version }): RunLimitGroup {
  return { definitionId: version.definitionId, tenantId: groupTenant(version, signal.tenantId) }
}

export const GROUPS_PER_ROUND = 100
/** A round's due entries are shared out between its groups, within these bounds for each. */
const ENTRIES_PER_ROUND = { all: 1000, fewest: 2, most: 100 }

export function groupKey({ definitionId, tenantId }: RunLimitGroup): string {
  return JSON.stringify([definitionId, tenantId])
}

/**
 * Some groups that have due entries, other than those of the workflows in `except`. It reads both the oldest and the
 * newest due entries, so that a flood from one tenant does not hide the entries that fell due after it.
 */
export function dueRunLimitGroups(db: Db, except: string[]): Promise<RunLimitGroup[]> {
  const due = (
    order: string,
  ): SQL => sql`(select definition_id as "definitionId", tenant_id as "tenantId" from (
      select * from ${db.t.runLimitEntries} where due_at <= ${db.now} and definition_id <> all(${list('text', except)})
      order by due_at ${sql.raw(order)} limit 500) k
    group by 1, 2 order by ${sql.raw(order === 'asc' ? 'min' : 'max')}(due_at) ${sql.raw(order)} limit ${GROUPS_PER_ROUND / 2})`
  return db.hot(sql`${due('asc')} union ${due('desc')}`)
}

/** What a `RunLimiter` needs of one group. */
export interface RunLimitView extends RunLimitGroup {
  now: number
  /** The workflow's current version, whose limits apply. */
  version: number
  stamp: string
  isEnabled: boolean
  due: RunLimitEntry[]
  /** More entries may be due than were read. */
  more: boolean
  /** The due entries, and those that share a run or a key with them. */
  all: RunLimitEntry[]
  /** The last entry that was read of each line which may have more. */
  edges: Set<RunLimitEntry>
  windows: Map<string, Window>
}

/** The key of a workflow's advisory lock. Rounds take it in shared mode, and a change of the limits exclusively. */
function limitsLock(definitionId: string | SQL): SQL {
  return sql`hashtextextended(${definitionId}, 4)`
}

/**
 * Makes the first waiting entry of each of a workflow's keys due, so that changed limits are applied to it. Call it
 * in the transaction that changes them: rounds under the old limits end first, and later ones see the new limits.
 */
export async function wakeRunLimits(tx: Db, definitionId: string): Promise<void> {
  const { runLimitEntries } = tx.t
  await tx.rows(sql`select pg_advisory_xact_lock(${limitsLock(definitionId)})`)
  // `= any(array(…))` runs the subquery once and then finds the rows by primary key. `in (…)` would be planned as a
  // join.
  await tx.rows(sql`update ${runLimitEntries} set due_at = ${tx.now} where seq = any(array(
    select min(seq) from ${runLimitEntries} where definition_id = ${definitionId} and stage in ('queued', 'throttled')
    group by case stage when 'queued' then concurrency_key else throttle_key end))`)
}

type KeyOf = (entry: RunLimitEntry) => string | null

function groupRows(groups: RunLimitGroup[]): SQL {
  return rowset('v', groups, {
    definition_id: ['text', ({ definitionId }) => definitionId],
    tenant_id: ['text', ({ tenantId }) => tenantId],
    key: ['text', groupKey],
  })
}

/**
 * Locks groups until the transaction ends, and returns those that it has. They must be in the order of their keys, so
 * that two rounds cannot wait for each other. `skip` leaves out a group that another round holds.
 */
export async function lockGroups(
  db: Db,
  groups: RunLimitGroup[],
  locking: 'wait' | 'skip',
): Promise<RunLimitGroup[]> {
  const [workflow, group] = [limitsLock(sql`v.definition_id`), sql`hashtextextended(v.key, 1)`]
  const rows = await db.hot<{ isLocked?: boolean }>(
    locking === 'wait'
      ? sql`select pg_advisory_xact_lock_shared(${workflow}), pg_advisory_xact_lock(${group}) from ${groupRows(groups)}`
      : sql`select pg_try_advisory_xact_lock_shared(${workflow}) and pg_try_advisory_xact_lock(${group}) as "isLocked" from ${groupRows(groups)}`,
  )
  return groups.filter((_, n) => rows[n]?.isLocked !== false)
}

/**
 * Reads all that the `RunLimiter`s of these locked groups need.
 *
 * Where entries are read in order, `= any(array[…])` stands for `=`. Given a plain `=`, the planner may take the
 * order from another index, and then pass over all of another tenant's line.
 */
export async function readRunLimitEntries(db: Db, groups: RunLimitGroup[]): Promise<RunLimitView[]> {
  if (groups.length === 0) return []
  const { runLimitEntries, definitions } = db.t
  const heads = await db.hot<
    Pick<RunLimitView, keyof RunLimitGroup | 'now' | 'version' | 'stamp' | 'isEnabled'>
  >(sql`
    select v.definition_id as "definitionId", v.tenant_id as "tenantId", ${db.now} as now, d.version,
      ${versionStamp(db, 'd.id', 'd.version')} as stamp, d.is_enabled as "isEnabled"
    from ${groupRows(groups)}, lateral (select * from ${definitions} where id = v.definition_id limit 1) d`)
  const all = new Map<number, RunLimitEntry>()
  const edges = new Set<RunLimitEntry>()

  const read = async (source: SQL): Promise<RunLimitEntry[]> => {
    const rows = await db.hot<Row<'runLimitEntries'>>(
      sql`select ${fields(runLimitEntries, 'k')} from ${source}`,
    )
    return rows.map((row) => {
      const entry = all.get(row.seq) ?? { ...row, terms: (row.terms?.shared ?? {}) as RunLimitTerms }
      all.set(row.seq, entry)
      return entry
    })
  }
  const distinct = (keyOf: KeyOf): string[] => [
    ...new Set([...all.values()].flatMap((entry) => keyOf(entry) ?? [])),
  ]
  // `offset 0`, like `limit`, keeps the planner from flattening the lateral subquery into a join, so each key is one
  // lookup in an index.
  const readEach = async (keyOf: KeyOf, where: string, beside = sql``): Promise<RunLimitEntry[]> => {
    const keys = distinct(keyOf)
    if (keys.length === 0) return []
    return read(
      sql`unnest(${list('text', keys)}) v(key), ${beside} lateral (select * from ${runLimitEntries} where ${sql.raw(where)} offset 0) k`,
    )
  }
  const readLines = async (keyOf: KeyOf, column: string, stage: string): Promise<void> => {
    const found = await readEach(
      keyOf,
      `${column} = any(array[v.key]) and stage = '${stage}' order by ${column}, seq limit ${LINE_READ}`,
    )
    for (const line of groupBy(found, keyOf).values())
      if (line.length === LINE_READ) edges.add(line.at(-1) as RunLimitEntry)
  }

  const { all: inAll, fewest, most } = ENTRIES_PER_ROUND
  const share = Math.min(Math.max(Math.floor(inAll / groups.length), fewest), most)
  // The index lacks `seq`. Asked for that order at once, the planner may sort all of a group's backlog in each round.
  const due = await read(sql`${groupRows(groups)}, lateral (select * from (select * from ${runLimitEntries}
      where definition_id = any(array[v.definition_id]) and tenant_id = v.tenant_id and due_at <= ${db.now}
      order by definition_id, due_at fetch first (${share}::int8) rows with ties) earliest
    order by due_at, seq limit ${share}) k`)
  const ofEndedRuns = await readEach(
    (entry) => (entry.stage === 'ended' ? entry.runId : null),
    'run_id = v.key',
  )
  const staying = await passOnEndings(db, due, ofEndedRuns)
  await readEach((entry) => entry.debounceKey, "debounce_key = v.key and stage = 'debouncing'")
  // Each stage is looked up by itself. Given a list of them, the planner may read the key's whole line.
  await readEach(
    (entry) => entry.concurrencyKey,
    'concurrency_key = v.key and stage = wanted',
    sql`unnest(array['throttled', 'holding']) wanted,`,
  )
  await readLines((entry) => entry.concurrencyKey, 'concurrency_key', 'queued')
  await readLines((entry) => entry.throttleKey, 'throttle_key', 'throttled')
  const windows = await readWindows(
    db,
    distinct((entry) => entry.throttleKey),
  )
  const [dueOf, allOf] = [groupBy(staying, groupKey), groupBy([...all.values()], groupKey)]
  return heads.map((head) => {
    const own = dueOf.get(groupKey(head)) ?? []
    return {
      ...head,
      due: own,
      more: own.length === share,
      all: allOf.get(groupKey(head)) ?? [],
      edges,
      windows,
    }
  })
}

/**
 * Moves each due ending to the group in which its run has a place, if that is another, and returns the entries that
 * stay. An ending comes to the wrong group when its run has been upgraded to a version with another scope, or when a
 * process of 0.1.0 has canceled it.
 */
async function passOnEndings(
  db: Db,
  due: RunLimitEntry[],
  ofEndedRuns: RunLimitEntry[],
): Promise<RunLimitEntry[]> {
  const byRun = groupBy(ofEndedRuns, ({ runId }) => runId)
  const staying: RunLimitEntry[] = []
  for (const entry of due) {
    const earlier = entry.stage === 'ended' ? (byRun.get(entry.runId) ?? []) : []
    const place = earlier.find(
      ({ stage, seq, tenantId }) => stage !== 'ended' && seq < entry.seq && tenantId !== entry.tenantId,
    )
    if (place)
      await db.rows(
        sql`update ${db.t.runLimitEntries} set tenant_id = ${place.tenantId} where seq = ${entry.seq}`,
      )
    else staying.push(entry)
  }
  return staying
}

async function readWindows(db: Db, keys: string[]): Promise<Map<string, Window>> {
  if (keys.length === 0) return new Map()
  const counts = await db.hot<StartCount & { key: string }>(
    sql`select v.key, w.* from unnest(${list('text', keys)}) v(key), lateral ${startCount(db, sql`v.key`)} w`,
  )
  await extendTotals(db, counts)
  return new Map(counts.map((count) => [count.key, count]))
}

/**
 * A named query that stores why entries were dropped, with its comma, or nothing if none was. The tenant is the
 * signal's, since an entry under a global limit has none of its own.
 */
function addingMisses(db: Db, limiters: RunLimiter[]): SQL {
  const misses = limiters.flatMap((limiter) => limiter.misses)
  if (misses.length === 0) return sql``
  const rows = rowset('o', misses, {
    trigger_id: ['text', ([entry]) => entry.triggerId],
    definition_id: ['text', ([entry]) => entry.definitionId],
    misses: [
      'jsonb',
      ([{ definitionId, version, runId }, reason]): Miss[] => [
        { definitionId, version, ...reason, runId: runId ?? undefined },
      ],
    ],
  })
  const source = sql`${rows}, lateral (select tenant_id from ${db.t.triggers} where id = o.trigger_id limit 1) g`
  return sql`outcomes as (${addingOutcomes(db, source)}),`
}

/**
 * Stores what a `RunLimiter` decided. Call it after the runs are written, so that a start's throttle window begins no
 * earlier than its run's `startedAt`. The update finds its rows by `= any` and its values by a subquery. With a join
 * instead, the planner could choose to scan the table.
 */
export async function saveRunLimitEntries(db: Db, limiters: RunLimiter[]): Promise<void> {
  const { runLimitEntries } = db.t
  const removed = limiters.flatMap((limiter) => [...limiter.removed])
  const kept = limiters.flatMap((limiter) =>
    [...limiter.changed].filter((entry) => !limiter.removed.has(entry)),
  )
  const starts = rowset(
    's',
    limiters.flatMap((limiter) => limiter.starts),
    { key: ['text', ({ key }) => key], ms: ['int8', ({ windowMs }) => windowMs] },
  )
  await db.hot(sql`
    with gone as (delete from ${runLimitEntries} where seq = any(${list(
      'int8',
      removed.map(({ seq }) => seq),
    )})),
    ${addingMisses(db, limiters)}
    ${addingStarts(db, sql`(select key, ${db.now} + ${milliseconds(sql`ms`)} as expires_at from ${starts}) s`)}
    update ${runLimitEntries} k set (stage, run_id, created_at, due_at) = (
      select v.stage, v.run_id, ${fromEpoch('v.created_at')}, ${fromEpoch('v.due_at')} from ${rowset(
        'v',
        kept,
        {
          seq: ['int8', ({ seq }) => seq],
          stage: ['text', ({ stage }) => stage],
          run_id: ['text', ({ runId }) => runId],
          created_at: ['int8', ({ createdAt }) => createdAt],
          due_at: ['int8', ({ dueAt }) => dueAt],
        },
      )} where v.seq = k.seq)
    where seq = any(${list(
      'int8',
      kept.map(({ seq }) => seq),
    )})`)
}
