// Lists, counts and searches signals, which are stored in the table `triggers`. A search by payload can go two ways. A
// common payload is found soonest by reading signals newest first until the page is full. A rare one is looked up in
// the GIN index `triggers_payload`. Large payloads are not in that index, and are checked one by one.
import { and, eq, type SQL, sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import type { Db } from '../db/db.js'
import { fields, jsonParameter } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import { dayOf, LATE_AFTER, TENANT_DAY, tenantDay, timestamp } from '../db/sql-terms.js'
import type { Page } from '../types/records.js'
import { bytesOf, type Fitted, fitting, listSize } from './page-size.js'
import { NEWEST_FIRST, newestPage, type PageQuery, pageEnd, pageWindow } from './paging.js'

/** A payload counts as common if at least `matches` of the newest `of` signals have it. */
const COMMON = { matches: 6, of: 300 }
/**
 * For a common payload, this many signals are read for each row wanted. If too few match, the index is used after all.
 */
const READS_PER_MATCH = 80
/**
 * The longest span for which `withinDays` narrows a search. Each day is one more key to compare with every entry in
 * the GIN index's pending list, so many days cost more than they save.
 */
const LONGEST_SPAN_MS = 32 * 86_400_000

export interface SignalFilter {
  tenantId?: string
  type?: string
  resourceId?: string
  payload?: Json
  started?: boolean
}

type SignalQuery = SignalFilter & PageQuery
export type SignalMark = Pick<Row<'triggers'>, 'id' | 'createdAt'>

const isSearch = (payload: Json | undefined): payload is Json =>
  payload !== undefined && payload.text !== '{}'

/** A list stands for any one of its objects. `any` keeps that one condition, which the GIN index can serve. */
function contains(payload: Json): SQL {
  if (!payload.text.startsWith('[')) return sql`payload @> ${jsonParameter(payload)}::jsonb`
  const each = (payload.shared as unknown[]).map((one) => sql`${jsonParameter(one)}::jsonb`)
  return sql`payload @> any(array[${sql.join(each, sql`, `)}])`
}

/**
 * As `contains`, in a form that the indexes can serve. The second condition repeats the predicates of the partial
 * indexes `triggers_large` and `triggers_payload`. It looks redundant, but without it the planner can use neither.
 */
function indexed(payload: Json, within: SQL = sql`true`): SQL {
  return sql`${contains(payload)} and (is_large or not is_large and payload <> '{}' and ${within})`
}

/**
 * A signal that made a run as it was stored stays started, even once that run is pruned. Only the others are in the
 * index `triggers_runless`, and are looked up among the runs.
 */
function hasStarted({ t }: Db, started: boolean): SQL {
  const run = sql`(select true from ${t.runs}
    where trigger_id = ${t.triggers.id} and memory #> '{replay,dryRun}' is distinct from 'true' limit 1)`
  return started ? sql`(made_run or ${run})` : sql`made_run is not true and ${run} is not true`
}

export function signalMatches(
  db: Db,
  { tenantId, type, resourceId, payload, started }: SignalFilter,
): SQL | undefined {
  const { triggers } = db.t
  return and(
    tenantId === undefined ? undefined : eq(triggers.tenantId, tenantId),
    type === undefined ? undefined : eq(triggers.type, type),
    resourceId === undefined ? undefined : eq(triggers.resourceId, resourceId),
    started === undefined ? undefined : hasStarted(db, started),
    payload && (isSearch(payload) ? indexed(payload) : sql`true`),
  )
}

// A run that is not marked late was made within `LATE_AFTER` of its signal. These turn the bounds of a span of runs
// into bounds for their signals.
const earliest = (from: Date): SQL => sql`${timestamp(from.getTime())} - ${LATE_AFTER}`
const latest = (to: Date): SQL => sql`${timestamp(to.getTime())} + ${LATE_AFTER}`

/**
 * A condition on the payload index's second column, which holds each signal's tenant and day. With it the index leaves
 * out the matches of other tenants and other days. It is just `true` without a tenant and a short span.
 */
function withinDays(db: Db, query: SignalQuery): SQL {
  const { tenantId, from } = query
  const to = pageEnd(query)
  if (tenantId === undefined || !from || (to ?? new Date()).getTime() - from.getTime() > LONGEST_SPAN_MS)
    return sql`true`
  const last = to ? latest(to) : sql`select max(created_at) from ${db.t.triggers}`
  return sql`${TENANT_DAY} && array(select ${tenantDay(sql`${tenantId}::text`, sql`day`)}
    from generate_series(${dayOf(earliest(from))}, ${dayOf(last)}) day)`
}

/** What to read of the signals that match. */
interface Selection<Found> {
  window: SQL | undefined
  /** How many of the newest matches `select` needs. */
  rows: number
  /** Makes the statement from a query for the matches, which has no order and no limit yet. */
  select(matches: SQL): SQL
  /** Whether further matches would change nothing. */
  isFull(found: Found[]): boolean
}

/**
 * The newest signals that match. With a payload, a sample of the newest signals decides between reading in order and
 * using the index. The planner cannot be left to choose: its estimate rests on about a hundred payloads, and often
 * takes a payload that one signal in fifty has for one that one in ten thousand has.
 */
function newestMatches<Found>(
  db: Db,
  { payload, ...query }: SignalQuery,
  { window, rows, select, isFull }: Selection<Found>,
): Promise<Found[]> {
  const span = sql`${db.t.triggers} where ${and(signalMatches(db, query), window) ?? sql`true`}`
  if (!isSearch(payload)) return db.rows<Found>(select(sql`select * from ${span}`))
  return db.transaction(async (tx) => {
    const reach = sql`select case when count(*) >= ${COMMON.matches} then ${READS_PER_MATCH * rows} else 0 end
      from (select payload from ${span} ${NEWEST_FIRST} limit ${COMMON.of}) sample where ${contains(payload)}`
    const inOrder = await tx.rows<Found>(
      select(
        sql`select * from (select * from ${span} ${NEWEST_FIRST} limit (${reach})) g where ${contains(payload)}`,
      ),
    )
    if (isFull(inOrder)) return inOrder
    // A GIN index can be read only by a bitmap scan, which a worker's connections turn off. The default
    // `random_page_cost` is that of a spinning disk, and would count against the index.
    await tx.rows(sql`set local enable_bitmapscan = on; set local random_page_cost = 1.1`)
    return tx.rows<Found>(select(sql`select * from ${span} and ${indexed(payload, withinDays(db, query))}`))
  })
}

const SIGNAL_BYTES = bytesOf('payload', 'source', 'type', 'resource_id', 'idempotency_key')

export async function listTriggers(db: Db, query: SignalQuery): Promise<Page<Row<'triggers'>>> {
  const { triggers } = db.t
  const size = listSize(query.limit)
  const rows = await newestMatches<Fitted<Row<'triggers'>>>(db, query, {
    window: pageWindow(triggers, query),
    rows: size.limit + 1,
    select: (matches) => sql`select ${fields(triggers, 'g')}, "hasMore"
      from ${fitting(matches, NEWEST_FIRST, SIGNAL_BYTES, size)} g order by place`,
    isFull: (found) => found[0]?.hasMore === true,
  })
  return newestPage(rows)
}

/** The newest matching signals that can have a run between `from` and `to`, not counting late runs. */
export function newestSignals(
  db: Db,
  query: SignalFilter & Pick<PageQuery, 'from' | 'to'>,
  rows: number,
): Promise<SignalMark[]> {
  const { from, to } = query
  const window = and(from && sql`created_at >= ${earliest(from)}`, to && sql`created_at < ${latest(to)}`)
  return newestMatches(db, query, {
    window,
    rows,
    select: (matches) =>
      sql`select id, created_at as "createdAt" from (${matches} ${NEWEST_FIRST} limit ${rows}) g ${NEWEST_FIRST}`,
    isFull: (found) => found.length === rows,
  })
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
