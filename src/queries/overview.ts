// Reads the dashboard's overview: ended runs over time, the busiest and the failing tenants, and the commonest causes
// of failure. It reads the rollup tables, which `rollups.ts` explains and maintains. Only `causes.ts` counts runs.
import { type SQL, sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import { ALL_TENANTS } from '../base/limits.js'
import { versionKey } from '../commit/record-cache.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { timestamp } from '../db/sql-terms.js'
import type { Failure } from '../interpreter/stored.js'
import { present } from '../types/records.js'
import type { EndedCounts, FailureGroup, Overview, OverviewRange } from '../types/reports.js'
import { findStillFailed } from './causes.js'
import { bucketOf, endingsOf, RANGES } from './rollups.js'
import { workflowNames } from './search.js'

const TOP_TENANTS = 10
const MOST_FAILING_TENANTS = 1000
const TOP_CAUSES = 20

interface OverviewRow extends EndedCounts {
  part: 'series' | 'tenants' | 'failingTenants' | 'failures'
  subject: string
  at: number
  oldestReadyMs: number
  failure: Json<Failure> | null
}

/**
 * Reads an overview's rows in one statement. It adds the tallies that are not in the rollups yet (`news`), and
 * subtracts the buckets that have left the range and are not deleted yet (`expired`). So the counts are exact, however
 * long ago a worker last updated the rollups.
 */
function readOverview(db: Db, spanMs: number, from: number, tenantId?: string): Promise<OverviewRow[]> {
  const { tallies, buckets, totals } = db.t
  const span = sql.raw(String(spanMs))
  const start = timestamp(from)
  const own = tenantId === undefined ? 'all' : `tenant:${tenantId}`
  const isOwn = sql`scope = ${ALL_TENANTS} and subject = ${own}`
  // Matches the subjects that begin with `<kind>:`, as a range of the primary key. `;` is the character after `:`.
  const among = (scope: string, kind: string): SQL =>
    sql`scope = ${scope} and subject > ${`${kind}:`} and subject < ${`${kind};`}`
  const sums = sql`sum(completed)::int8 as completed, sum(failed)::int8 as failed, sum(canceled)::int8 as canceled`
  const summed = (where: SQL): SQL => sql`(
    select subject, max(at) as at, ${sums}, (array_agg(failure order by at desc) filter (where failure is not null))[1] as failure from (
      select subject, last_at as at, completed, failed, canceled, last_failure as failure from ${totals} where span_ms = ${span} and ${where}
      union all
      select subject, at, -completed, -failed, -canceled, null from expired where ${where}
      union all
      select subject, ended_at, completed, failed, canceled, failure from news where ${where}
    ) r group by 1 having sum(completed + failed + canceled) > 0)`
  const busiest = sql`order by completed + failed + canceled desc, subject`
  const mostFailed = sql`order by failed desc, subject`
  const unfolded = sql`(select * from ${tallies} where not folded and ended_at >= ${start}
    ${tenantId === undefined ? sql`` : sql`and tenant_id = ${tenantId}`}) unfolded`
  return db.rows(sql`
    with news as materialized (${endingsOf(unfolded)}),
    expired as materialized (select * from ${buckets} where span_ms = ${span} and at < ${start}),
    tenants as materialized ${summed(tenantId === undefined ? among(ALL_TENANTS, 'tenant') : isOwn)}
    select 'series' as part, '' as subject, at, ${sums}, max(oldest_ready_ms) as "oldestReadyMs", null::jsonb as failure from (
      select at, completed, failed, canceled, oldest_ready_ms from ${buckets} where span_ms = ${span} and ${isOwn} and at >= ${start}
      union all
      select ${bucketOf(sql`ended_at`, span)}, completed, failed, canceled, 0 from news where ${isOwn}
    ) s group by 3
    union all (
      select 'tenants', subject, at, completed, failed, canceled, 0, null from (
        (select * from tenants ${busiest} limit ${TOP_TENANTS})
        union (select * from tenants where failed > 0 ${mostFailed} limit ${MOST_FAILING_TENANTS})
      ) named ${busiest})
    union all select 'failingTenants', '', null, 0, count(*), 0, 0, null from tenants where failed > 0
    union all (
      select 'failures', subject, at, completed, failed, canceled, 0, failure
      from ${summed(among(tenantId ?? ALL_TENANTS, 'cause'))} causes ${mostFailed} limit ${TOP_CAUSES})`)
}

type Cause = Failure & Pick<OverviewRow, 'failed' | 'at'>

/** Joins the rows of one fingerprint, since a worker of 0.1.0 folds failures under subjects of its own. */
function causesIn(rows: OverviewRow[]): Cause[] {
  const causes = new Map<string, Cause>()
  for (const { subject, failure, failed, at } of rows.toSorted((a, b) => a.at - b.at)) {
    if (!failure) continue
    const latest = failure.copy()
    const key = latest.fingerprint ?? subject
    causes.set(key, { ...latest, at, failed: failed + (causes.get(key)?.failed ?? 0) })
  }
  return [...causes.values()].sort((a, b) => b.failed - a.failed || b.at - a.at)
}

function countsOf(row?: OverviewRow): EndedCounts {
  return { completed: row?.completed ?? 0, failed: row?.failed ?? 0, canceled: row?.canceled ?? 0 }
}

export async function getOverview(
  { database }: Runtime,
  range: OverviewRange,
  tenantId?: string,
): Promise<Overview> {
  const db = await database.open()
  const { spanMs, buckets } = RANGES[range]
  const now = await db.readClock()
  const from = (Math.floor(now / spanMs) - buckets + 1) * spanMs
  const rows = await readOverview(db, spanMs, from, tenantId)
  const points = new Map(rows.filter(({ part }) => part === 'series').map((row) => [row.at, row]))
  const causes = causesIn(rows.filter(({ part }) => part === 'failures'))
  const fingerprints = causes.flatMap(({ fingerprint }) => fingerprint ?? [])
  const stillFailed = await findStillFailed(db, fingerprints, from, tenantId)
  const names = await workflowNames(db, causes)
  return {
    from: new Date(from),
    to: new Date(now),
    bucketMs: spanMs,
    series: Array.from({ length: buckets }, (_, n) => {
      const point = points.get(from + n * spanMs)
      return { at: new Date(from + n * spanMs), ...countsOf(point), oldestReadyMs: point?.oldestReadyMs ?? 0 }
    }),
    tenants: rows
      .filter(({ part }) => part === 'tenants')
      .map((row) => ({ tenantId: row.subject.slice('tenant:'.length), ...countsOf(row) })),
    failingTenants: rows.find(({ part }) => part === 'failingTenants')?.failed ?? 0,
    failures: causes.map(
      (cause): FailureGroup => ({
        definitionId: cause.definitionId,
        workflowName: names.get(versionKey(cause)) ?? cause.definitionId,
        ...present({ stepName: cause.stepName, fingerprint: cause.fingerprint }),
        code: cause.code,
        message: cause.message,
        count: cause.failed,
        lastAt: new Date(cause.at),
        lastRunId: cause.runId,
        ...(stillFailed.get(cause.fingerprint ?? '') ?? { tenants: [], tenantCount: 0 }),
      }),
    ),
  }
}
