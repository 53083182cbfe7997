import { and, eq, type SQL, sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import type { Page } from '../base/records.js'
import type { Db } from './db.js'
import { LATE_AFTER } from './literals.js'
import { newestFirst, type PageQuery, page, pageWindow } from './paging.js'
import { fields, jsonText, list } from './rowset.js'
import type { Row } from './schema/index.js'
import { timestamp } from './times.js'

export interface SignalFilter {
  tenantId?: string
  type?: string
  resourceId?: string
  payload?: Json
}

/** The second condition holds for every match. It lets the planner join the index of small payloads to the list of large ones. */
function contains({ t: { triggers } }: Db, payload: Json): SQL {
  if (payload.text === '{}') return sql`true`
  return sql`${triggers.payload} @> ${jsonText(payload)}::jsonb and (is_large or not is_large and payload <> '{}')`
}

export function signalMatches(
  db: Db,
  { tenantId, type, resourceId, payload }: SignalFilter,
): SQL | undefined {
  const { triggers } = db.t
  return and(
    tenantId === undefined ? undefined : eq(triggers.tenantId, tenantId),
    type === undefined ? undefined : eq(triggers.type, type),
    resourceId === undefined ? undefined : eq(triggers.resourceId, resourceId),
    payload && contains(db, payload),
  )
}

/**
 * A rare payload is found in its index, which only a bitmap can read. For any other it is quickest to read the
 * range in order. At the default cost of a page, which is a spinning disk's, that too would become a bitmap.
 */
function searching<Found>(
  db: Db,
  { payload }: SignalFilter,
  search: (db: Db) => Promise<Found>,
): Promise<Found> {
  if (!payload) return search(db)
  return db.transaction(async (tx) => {
    await tx.rows(sql`set local enable_bitmapscan = on; set local random_page_cost = 1.1`)
    return search(tx)
  })
}

export function listTriggers(db: Db, query: SignalFilter & PageQuery): Promise<Page<Row<'triggers'>>> {
  const { triggers } = db.t
  const where = and(signalMatches(db, query), pageWindow(triggers, query))
  return page(query, (rows) =>
    searching(db, query, (tx) =>
      tx.build((orm) =>
        orm
          .select()
          .from(triggers)
          .where(where)
          .orderBy(...newestFirst(triggers))
          .limit(rows),
      ),
    ),
  )
}

export type SignalMark = Pick<Row<'triggers'>, 'id' | 'createdAt'>

/** The newest of the matching signals whose runs, if not late, may lie in the span. */
export function newestSignals(
  db: Db,
  { from, to, ...filter }: SignalFilter & Pick<PageQuery, 'from' | 'to'>,
  most: number,
): Promise<SignalMark[]> {
  const where = and(
    signalMatches(db, filter),
    from && sql`created_at >= ${timestamp(from.getTime())} - ${LATE_AFTER}`,
    to && sql`created_at < ${timestamp(to.getTime())} + ${LATE_AFTER}`,
  )
  return searching(db, filter, (tx) =>
    tx.rows<SignalMark>(sql`select id, created_at as "createdAt" from ${db.t.triggers}
      where ${where ?? sql`true`} order by created_at desc limit ${most}`),
  )
}

export function findTriggers(db: Db, by: 'id' | 'dedupeKey', values: string[]): Promise<Row<'triggers'>[]> {
  const { triggers } = db.t
  return db.build((orm) =>
    orm
      .select()
      .from(triggers)
      .where(sql`${triggers[by]} = any(${list('text', values)})`),
  )
}

/** What lists show of signals, which leaves their payloads unread. */
export function triggerLabels(
  db: Db,
  ids: string[],
): Promise<Pick<Row<'triggers'>, 'id' | 'type' | 'resourceId'>[]> {
  return db.rows(
    sql`select id, type, resource_id as "resourceId" from ${db.t.triggers} where id = any(${list('text', ids)})`,
  )
}

/** Reads signals, oldest first. None of them can be deleted until the transaction ends. */
export function holdTriggers(tx: Db, ids: string[]): Promise<Row<'triggers'>[]> {
  return tx.rows(sql`select ${fields(tx.t.triggers, 'g')} from (
    select * from ${tx.t.triggers} where id = any(${list('text', ids)}) for key share) g order by created_at, seq`)
}

export async function countTriggers(
  db: Db,
  filter: SignalFilter & Pick<PageQuery, 'from' | 'to'>,
): Promise<number> {
  const where = and(signalMatches(db, filter), pageWindow(db.t.triggers, filter))
  const [row] = await db.rows<{ signals: number }>(
    sql`select count(*) as signals from ${db.t.triggers} where ${where ?? sql`true`}`,
  )
  return row?.signals ?? 0
}
