// Lists and counts runs without reading more rows as the tables grow. A filter is split into "ranges": conditions
// whose rows an index can give newest first, such as one for each status. A page is merged from the head of each.
//
// A run's row holds neither its signal's type nor its payload. A filter on the type becomes a range for each workflow
// that the type starts. A filter on the payload finds the signals first if few match, and otherwise checks the signal
// of each run.
//
// Nearly every run is made within `LATE_AFTER_MS` of its signal, so a span of time on runs also bounds their signals.
// The others, such as replays, are marked `is_late` and get a range of their own.
import { and, eq, type SQL, sql } from 'drizzle-orm'
import { RUN_FILTERS, type RunFilterName, SIGNAL_FILTERS } from '../base/filters.js'
import { ALL_TENANTS } from '../base/limits.js'
import type { Db } from '../db/db.js'
import { fields, list } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import { LATE_AFTER_MS } from '../db/sql-terms.js'
import type { Page } from '../types/records.js'
import { withinImpliedSpans } from './implied-spans.js'
import { bytesOf, type Fitted, fitting, listSize, type PageSize } from './page-size.js'
import { NEWEST_FIRST, newestPage, type PageQuery, pageEnd, pageWindow } from './paging.js'
import { type RunFilter, runMatches } from './runs-sql.js'
import { newestSignals, type SignalFilter, type SignalMark, signalMatches } from './signal-lists.js'
import { splitByWorkflow } from './workflow-filter.js'

/** With more workflows than this for one type of signal, planning a range for each costs more than it saves. */
const MOST_RANGES = 16
/** With up to this many signals that match a payload, runs are looked up by their signals' ids. */
const FEW_SIGNALS = 500
/** Signals read beyond the size of a page, to make up for those that started no run or lie at an edge of the span. */
const SPARE_SIGNALS = 16
const ONLY_OF_RUNS = Object.keys(RUN_FILTERS).filter((name) => !(name in SIGNAL_FILTERS)) as RunFilterName[]

type RunQuery = RunFilter & PageQuery

interface StartedWorkflow {
  id: string
  /** Every version of the workflow has had this trigger type, so nearly all of its runs will match. */
  isOnlyType: boolean
}

/**
 * The workflows that signals of a type may have started, or undefined if there are more than `MOST_RANGES`. Those are
 * the workflows with a version of that trigger type, and those that `startRun` started with such a signal. The
 * recursive query finds the latter by jumping from one workflow id to the next in the index `triggers_direct`.
 */
async function startedBy(
  db: Db,
  type: string,
  tenantId: string | undefined,
): Promise<StartedWorkflow[] | undefined> {
  const { definitions, versions, triggers } = db.t
  const nextDirect = (after: SQL): SQL => sql`(select definition_id from ${triggers}
    where reach = 'direct' and type = ${type} and definition_id > ${after} order by 1 limit 1)`
  const rows = await db.rows<StartedWorkflow>(sql`
    with recursive direct(id) as (${nextDirect(sql`''`)} union all select ${nextDirect(sql`direct.id`)} from direct where id is not null)
    select id, (select every(trigger_type is not distinct from ${type}) from ${versions} where definition_id = d.id) as "isOnlyType"
    from ${definitions} d
    where id = any(array(select id from direct union all select definition_id from ${versions} where trigger_type = ${type}))
      ${tenantId === undefined ? sql`` : sql`and tenant_id in (${tenantId}, ${ALL_TENANTS})`}
    limit ${MOST_RANGES + 1}`)
  return rows.length > MOST_RANGES ? undefined : rows
}

/**
 * The condition that a run's signal matches the filter. It is a scalar subquery, so that the signal of each run is
 * looked up in turn. Given a join or `exists`, the planner may trust a bad estimate and read all runs or all signals.
 */
function signalOfEach(db: Db, filter: SignalFilter): SQL {
  const { runs, triggers } = db.t
  return sql`(select ${signalMatches(db, filter)} from ${triggers} where id = ${runs.triggerId})`
}

/** Runs are not indexed by their signal's type, so they are looked for in each workflow that the type starts. */
async function byWorkflow(db: Db, filter: RunFilter): Promise<(SQL | undefined)[]> {
  const { triggerType: type, definitionId, resourceId, tenantId } = filter
  const started = type !== undefined && resourceId === undefined && (await startedBy(db, type, tenantId))
  if (!started) return [runMatches(db, filter)]
  return started
    .filter(({ id }) => id === (definitionId ?? id))
    .map(({ id, isOnlyType }) =>
      isOnlyType
        ? and(
            runMatches(db, { ...filter, definitionId: id, triggerType: undefined }),
            signalOfEach(db, { type }),
          )
        : runMatches(db, { ...filter, definitionId: id }),
    )
}

/**
 * The newest signals that match the filter's payload. Returns undefined if the filter has no payload, or has a
 * resource or a signal's id, which is a quicker way to the runs.
 */
async function withPayload(db: Db, filter: RunQuery, most: number): Promise<SignalMark[] | undefined> {
  const { payload, triggerType: type, tenantId, resourceId, triggerId, from, to } = filter
  if (!payload || resourceId !== undefined || triggerId !== undefined) return undefined
  return newestSignals(db, { tenantId, type, payload, from, to }, most)
}

/**
 * The ranges for the runs of these signals. If the query has a span of time, only signals near that span were read, so
 * a second range finds the late runs, whose signals may lie outside it.
 */
function bySignals(db: Db, { payload, triggerType: type, ...ofRun }: RunQuery, signals: SignalMark[]): SQL[] {
  const where = and(runMatches(db, ofRun), pageWindow(db.t.runs, ofRun)) ?? sql`true`
  const ids = signals.map(({ id }) => id)
  const ofThese = sql`${where} and trigger_id = any(${list('text', ids)})`
  if (!ofRun.from && !ofRun.to) return [ofThese]
  return [
    sql`${ofThese} and not is_late`,
    sql`${where} and is_late and ${signalOfEach(db, { type, payload })}`,
  ]
}

/** Splits a filter into a range for each workflow and status, so that an index can give each range in order. */
async function byIndex(db: Db, { status, payload, ...filter }: RunQuery): Promise<SQL[]> {
  const { runs } = db.t
  const window = pageWindow(runs, filter)
  const statuses = status ? [...new Set(status)].map((each) => eq(runs.status, each)) : [undefined]
  const ofPayload = payload && signalOfEach(db, { payload })
  const ranges: SQL[] = []
  for (const each of await splitByWorkflow(db, filter)) {
    const own = (await byWorkflow(db, each)).flatMap((where) =>
      statuses.map((ofStatus) => and(where, ofStatus, window, ofPayload) ?? sql`true`),
    )
    ranges.push(...(await withinImpliedSpans(db, { ...each, status }, own)))
  }
  return ranges
}

/**
 * Chooses the ranges for a filter. If few signals have its payload, their runs are looked up directly. For a common
 * payload it is quicker to read runs in order, and check each one's signal, until the page is full.
 */
async function rangesOf(db: Db, filter: RunQuery): Promise<SQL[]> {
  const signals = await withPayload(db, filter, FEW_SIGNALS + 1)
  return signals && signals.length <= FEW_SIGNALS ? bySignals(db, filter, signals) : byIndex(db, filter)
}

async function newestRuns(db: Db, ranges: SQL[], size: PageSize): Promise<Fitted<Row<'runs'>>[]> {
  if (ranges.length === 0) return []
  const { runs } = db.t
  const heads = ranges.map(
    (where) => sql`(select * from ${runs} where ${where} ${NEWEST_FIRST} limit ${size.limit + 1})`,
  )
  const merged = sql`select * from (${sql.join(heads, sql` union all `)}) heads`
  return db.rows(sql`select ${fields(runs, 'r', ['output'])}, null as output, "hasMore"
    from ${fitting(merged, NEWEST_FIRST, bytesOf('memory', 'error', 'cancel_reason'), size)} r order by place`)
}

/**
 * A shortcut for a payload within a span of time: it reads only about as many of the newest matching signals as the
 * page has rows, and takes their runs. Returns undefined if that does not give the whole page. It is not tried with a
 * filter that only runs have, such as a status, which would usually drop too many of those runs.
 */
async function fromNewestSignals(
  db: Db,
  query: RunQuery,
  size: PageSize,
): Promise<Fitted<Row<'runs'>>[] | undefined> {
  if (!(query.from ?? query.to) || ONLY_OF_RUNS.some((name) => query[name] !== undefined)) return undefined
  const rows = size.limit + 1
  const most = rows + SPARE_SIGNALS
  const to = pageEnd(query)
  const signals = await withPayload(db, { ...query, to }, most)
  if (!signals) return undefined
  const oldest = signals[most - 1]
  if (!oldest) return newestRuns(db, bySignals(db, query, signals), size)
  // Older signals were left unread. A run of theirs that was made at `from` or later is marked late, and `bySignals`
  // finds those too, so the result is complete from that time on.
  const from = oldest.createdAt + LATE_AFTER_MS + 1
  const within = signals.filter(({ createdAt }) => createdAt >= from && (!to || createdAt < to.getTime()))
  if (within.length < rows) return undefined
  const found = await newestRuns(db, bySignals(db, { ...query, from: new Date(from) }, signals), size)
  return found[0]?.hasMore ? found : undefined
}

export async function listRuns(db: Db, query: RunQuery): Promise<Page<Row<'runs'>>> {
  const size = listSize(query.limit)
  return newestPage(
    (await fromNewestSignals(db, query, size)) ?? (await newestRuns(db, await rangesOf(db, query), size)),
  )
}

export async function countRunsUpTo(db: Db, filter: RunQuery, most: number): Promise<number> {
  const ranges = (await rangesOf(db, filter)).map(
    (where) => sql`(select from ${db.t.runs} where ${where} limit ${most})`,
  )
  if (ranges.length === 0) return 0
  const [row] = await db.rows<{ runs: number }>(
    sql`select count(*) as runs from (select from (${sql.join(ranges, sql` union all `)}) ranges limit ${most}) r`,
  )
  return row?.runs ?? 0
}
