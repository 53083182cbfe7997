// Keeps the counts behind `getStats` and the overview, so that neither has to count ended runs.
//
// A commit that ends runs appends rows to `tallies`. Workers regularly fold those rows into:
// - one `folded` tally for each tenant and status, which `getStats` reads;
// - `buckets`, the counts for each interval of time, kept once for each of the overview's ranges;
// - `totals`, the sum of a subject's buckets over a range, by which tenants and causes of failure are ranked;
// - `failureCounts`, all failures so far for each shared workflow, which `/metrics` gives as a counter.
//
// A subject is what is counted: all runs, one tenant, or one cause of failure. When a bucket leaves its range, it is
// deleted and subtracted from the totals.
import { type SQL, sql } from 'drizzle-orm'
import { FINGERPRINT_HALF } from '../base/fingerprint.js'
import type { Db } from '../db/db.js'
import { EVERY_TENANT } from '../db/sql-terms.js'
import type { FailureCount, OverviewRange } from '../types/reports.js'

const MINUTE = 60_000
const HOUR = 60 * MINUTE

/** The length and number of the buckets in each of the overview's ranges. The newest bucket is still filling. */
export const RANGES: Record<OverviewRange, { spanMs: number; buckets: number }> = {
  '1h': { spanMs: MINUTE, buckets: 60 },
  '24h': { spanMs: HOUR / 2, buckets: 48 },
  '7d': { spanMs: 3 * HOUR, buckets: 56 },
  '30d': { spanMs: 12 * HOUR, buckets: 60 },
}
const ROWS_PER_ROUND = 5000
const HEADS_SAMPLED = 5000

const SPANS = sql.raw(
  `(values ${Object.values(RANGES).map(({ spanMs, buckets }) => `(${spanMs}, ${buckets})`)}) spans(span_ms, buckets)`,
)

/** The start of the bucket that holds `time`, or of the one that is `back` buckets earlier. */
export function bucketOf(time: SQL, spanMs: SQL, back: SQL = sql`0`): SQL {
  return sql`to_timestamp((floor(extract(epoch from ${time}) * 1000 / ${spanMs}) - ${back}) * ${spanMs} / 1000)`
}

function rangeStart(db: Db): SQL {
  return bucketOf(db.now, sql`spans.span_ms`, sql`(spans.buckets - 1)`)
}

/**
 * The subject under which a failure is counted. It is the fingerprint with only four hex digits of its message's half,
 * which bounds the rows for one step and code. A failure under 0.1.0 has no fingerprint, and keeps that version's
 * subject, in which every word with a digit is masked.
 */
const CAUSE =
  sql.raw(String.raw`'cause:' || coalesce(left(failure ->> 'fingerprint', ${FINGERPRINT_HALF + 4}),
  left(md5((failure - '{runId,version,message}'::text[])::text), 16)
    || left(md5(regexp_replace(failure ->> 'message', '[\w.-]*\d[\w.-]*', '#', 'g')), 3))`)

/**
 * Expands each tally of ended runs into a row for every scope and subject that it counts towards. `offset 0` keeps the
 * planner from inlining the subquery, which would compute the cause's digests again at each use.
 */
export function endingsOf(tallies: SQL): SQL {
  const count = (status: string): SQL =>
    sql.raw(`case status when '${status}' then runs else 0 end as ${status}`)
  return sql`select scope, subject, ended_at, ${count('completed')}, ${count('failed')}, ${count('canceled')},
      case when subject like 'cause:%' then failure end as failure
    from (select *, ${CAUSE} as cause from ${tallies} where ended_at is not null offset 0) t, lateral (values
      (${EVERY_TENANT}, 'all'), (${EVERY_TENANT}, 'tenant:' || tenant_id), (${EVERY_TENANT}, cause), (tenant_id, cause)) v(scope, subject)
    where subject is not null`
}

/**
 * The age of the backlog, overall and for each tenant: the longest that a task at the head of the backlog has waited.
 * Each partition (the column `lane`) has one head for each tenant. The recursive query jumps from head to head in the
 * index `tasks_waiting`, so its cost does not grow with the number of tasks behind them.
 */
function queueAges(db: Db): SQL {
  const first = (where: SQL): SQL => sql`(select lane, tenant_id, ready_at from ${db.t.tasks}
    where admitted_at is null and ${where} order by lane, tenant_id, priority desc, run_created_at, run_id, seq limit 1)`
  return sql`with recursive heads as (${first(sql`true`)}
      union all select next.* from heads, lateral ${first(sql`(lane, tenant_id) > (heads.lane, heads.tenant_id)`)} next)
    select subject, max(extract(epoch from ${db.now} - ready_at) * 1000)::int8 as ms
    from (select * from heads limit ${HEADS_SAMPLED}) h, lateral (values ('all'), ('tenant:' || tenant_id)) v(subject)
    where ready_at < ${db.now} group by 1`
}

/** Counts the failures among some tallies, by the key of their workflow if all tenants share it, and else under `''`. */
function failuresByKey({ t }: Db, tallies: SQL): SQL {
  return sql`select coalesce((select key from ${t.definitions} where id = failure ->> 'definitionId' and tenant_id = ${EVERY_TENANT}), '') as workflow_key,
    sum(runs) as runs from ${tallies} where status = 'failed' and ended_at is not null group by 1`
}

/**
 * How many runs have ever failed, by `failuresByKey`. Each shared workflow has a count from the start, since Prometheus
 * sees no rise in a series' first sample. A worker of 0.1.0 folds tallies without counting them, which would make the
 * counter fall, so the unfolded ones are left out while one is up.
 */
export function countFailures(db: Db): Promise<FailureCount[]> {
  const { failureCounts, tallies, definitions, workers } = db.t
  const unfolded = sql`(select * from ${tallies} where not folded
    and not exists (select from ${workers} where protocol is null and lease_until > ${db.now})) unfolded`
  return db.rows(sql`select workflow_key as "workflowKey", sum(runs)::int8 as runs from (
      select workflow_key, runs from ${failureCounts}
      union all ${failuresByKey(db, unfolded)}
      union all select key, 0 from ${definitions} where tenant_id = ${EVERY_TENANT} and key is not null and deleted_at is null
      union all select '', 0
    ) counts group by 1 order by 1`)
}

const SUMS = sql`sum(completed) as completed, sum(failed) as failed, sum(canceled) as canceled`
const ADDED = sql`completed = old.completed + excluded.completed, failed = old.failed + excluded.failed, canceled = old.canceled + excluded.canceled`

/**
 * Moves a batch of new tallies into the folded tallies, the buckets and the totals, and records the backlog's age in
 * the current buckets. Returns how many tallies it took. `delete` has no `limit` and tallies have no key, so the batch
 * is chosen in a subquery and deleted by row address (`ctid`).
 */
async function fold(tx: Db): Promise<number> {
  const { tallies, buckets, totals, failureCounts } = tx.t
  const [row] = await tx.rows<{ taken: number }>(sql`
    with unfolded as (
      delete from ${tallies} where ctid = any(array(select ctid from ${tallies} where not folded limit ${ROWS_PER_ROUND})) returning *
    ),
    folded as (
      insert into ${tallies} as old (tenant_id, status, runs, folded) select tenant_id, status, sum(runs), true from unfolded group by 1, 2
      on conflict (tenant_id, status) where folded do update set runs = old.runs + excluded.runs
    ),
    counted as (
      insert into ${failureCounts} as old (workflow_key, runs) ${failuresByKey(tx, sql`unfolded`)}
      on conflict (workflow_key) do update set runs = old.runs + excluded.runs
    ),
    by_minute as (
      select tenant_id, status, failure, max(ended_at) as ended_at, sum(runs) as runs from unfolded
      group by 1, 2, 3, date_trunc('minute', ended_at)
    ),
    endings as (select * from (${endingsOf(sql`by_minute`)}) e, ${SPANS} where ended_at >= ${rangeStart(tx)}),
    bucketed as (
      insert into ${buckets} as old (span_ms, scope, subject, at, completed, failed, canceled, oldest_ready_ms)
      select span_ms, scope, subject, ${bucketOf(sql`at`, sql`span_ms`)}, ${SUMS}, max(ms) from (
        select span_ms, scope, subject, ended_at as at, completed, failed, canceled, 0 as ms from endings
        union all
        select span_ms, ${EVERY_TENANT}, subject, ${tx.now}, 0, 0, 0, ms from (${queueAges(tx)}) w, ${SPANS}
      ) news group by 1, 2, 3, 4
      on conflict (span_ms, scope, subject, at) do update set ${ADDED}, oldest_ready_ms = greatest(old.oldest_ready_ms, excluded.oldest_ready_ms)
    ),
    totalled as (
      insert into ${totals} as old (span_ms, scope, subject, completed, failed, canceled, last_at, last_failure)
      select span_ms, scope, subject, ${SUMS}, max(ended_at), (array_agg(failure order by ended_at desc) filter (where failure is not null))[1]
      from endings group by 1, 2, 3
      on conflict (span_ms, scope, subject) do update set ${ADDED}, last_at = greatest(old.last_at, excluded.last_at),
        last_failure = case when excluded.last_at >= old.last_at then excluded.last_failure else old.last_failure end
    )
    select count(*) as taken from unfolded`)
  return row?.taken ?? 0
}

/**
 * Deletes a batch of buckets that have left their range, subtracts them from the totals, and returns their number.
 * Each total is looked up by its key, in a lateral subquery whose `limit 1` keeps the planner from making it a join
 * over all totals. It is then changed by row address (`ctid`), which needs no second lookup.
 */
async function expire(tx: Db): Promise<number> {
  const { buckets, totals } = tx.t
  const [row] = await tx.rows<{ taken: number }>(sql`
    with gone as (
      delete from ${buckets} where ctid = any(array(select old.ctid from ${SPANS}, lateral (
        select ctid from ${buckets} where span_ms = spans.span_ms and at < ${rangeStart(tx)} order by at limit ${ROWS_PER_ROUND}) old))
      returning *
    ),
    rest as (
      select t.place, t.completed - g.completed as completed, t.failed - g.failed as failed, t.canceled - g.canceled as canceled
      from (select span_ms, scope, subject, ${SUMS} from gone group by 1, 2, 3) g, lateral (
        select ctid as place, * from ${totals} where (span_ms, scope, subject) = (g.span_ms, g.scope, g.subject) limit 1) t
    ),
    emptied as (delete from ${totals} where ctid = any(array(select place from rest where completed + failed + canceled = 0))),
    lessened as (
      update ${totals} t set (completed, failed, canceled) = (rest.completed, rest.failed, rest.canceled)
      from rest where t.ctid = rest.place and rest.completed + rest.failed + rest.canceled > 0
    )
    select count(*) as taken from gone`)
  return row?.taken ?? 0
}

/**
 * Folds one batch and expires one batch, and returns whether more may be left. The caller must keep calls from
 * overlapping.
 */
export async function rollUp(tx: Db): Promise<boolean> {
  return Math.max(await fold(tx), await expire(tx)) >= ROWS_PER_ROUND
}
