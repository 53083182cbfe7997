// SQL fragments that many statements share. Constants are written into the text, since a prepared plan cannot look at
// a parameter to choose a partial index.
//
// The engine's statements use a few idioms to keep one plan right for any size of table. None of them is redundant:
//
//   key > ''            lets the planner read a whole small table by its index, since sequential scans are off
//   offset 0, limit 1   keep a subquery from being merged into its parent, so it stays one index lookup for each row
//   (x in (…)) is true  keeps the test a hashed lookup, where a bare `in` would become a join
//   unnest(…), lateral  seeks each value by itself. Given `= any(…)` on an index's later column, the planner may only filter
//   = any(array[x])     stands for `=` where an `order by` that column must keep the planner on an index that begins with it
//   ctid                updates the row that a subquery found by its physical address, with no join to reorder
import { type SQL, sql } from 'drizzle-orm'
import { ALL_TENANTS, MIB } from '../base/limits.js'
import { LIVE_STATUSES } from '../types/records.js'

export const EVERY_TENANT: SQL = sql.raw(`'${ALL_TENANTS}'`)

/** Rows for a tenant and for `ALL_TENANTS`, as the column `owner_id`, so that each gets an index lookup of its own. */
export function ownersFor(tenant: string): SQL {
  return sql`unnest(array[nullif(${sql.raw(tenant)}, ${EVERY_TENANT}), ${EVERY_TENANT}]) owner_id`
}

/**
 * The last conditions and the order of a query for the workflows of `owner_id` that listen for a type. By an index that
 * begins with the tenant, the planner would read all of that tenant's workflows.
 */
export function listeningFor(type: string): SQL {
  return sql.raw(`trigger_type = any(array[${type}]) and tenant_id = owner_id order by trigger_type`)
}

/** Of a run's row: it has not ended. */
export const IS_LIVE: SQL = sql.raw(`status in (${LIVE_STATUSES.map((status) => `'${status}'`).join(', ')})`)

/** A run made further than this from its signal is stored as `is_late`. Stored rows rely on it, so it may never shrink. */
export const LATE_AFTER_MS = 60_000
export const LATE_AFTER: SQL = sql.raw(`interval '${LATE_AFTER_MS} ms'`)

/** A run that lasted longer than this is in the index `runs_slow`, whose predicate is `IS_SLOW`. */
export const SLOW_AFTER_MS = 600_000
export const IS_SLOW: SQL = sql.raw(`ended_at - created_at > interval '${SLOW_AFTER_MS} ms'`)

export const dayOf = (time: SQL): SQL => sql`(((${time}) at time zone 'UTC')::date - date '1970-01-01')`
export const tenantDay = (tenantId: SQL, day: SQL): SQL => sql`${day}::text || '/' || ${tenantId}`

/** Of a signal's row, as the index of payloads has it. It is an array because GIN cannot index plain text without an extension. */
export const TENANT_DAY: SQL = sql`(array[${tenantDay(sql`tenant_id`, dayOf(sql`created_at`))}])`

// Times and durations are milliseconds in the code. These write them as SQL.

export function milliseconds(ms: number | SQL): SQL {
  return sql`(${ms}::float8 * interval '1 millisecond')`
}

/** The server's time, or the one that a test engine gives. */
export function clock(standIn?: () => number): SQL {
  if (!standIn) return sql`date_trunc('milliseconds', statement_timestamp())`
  return sql`(${() => new Date(standIn()).toISOString()}::timestamptz)`
}

export function timestamp(epochMs: number): SQL {
  return sql`${new Date(epochMs).toISOString()}::timestamptz`
}

/** As `timestamp`, for a column that holds the milliseconds. */
export function fromEpoch(column: string): SQL {
  return sql`timestamptz 'epoch' + ${milliseconds(sql.raw(column))}`
}

/** A fixed-length key for the signals of a tenant and type, with this resource or, given null, with any. */
export function topicOf(tenant: string, type: string, resourceId: string): SQL {
  return sql.raw(
    `encode(sha256(convert_to(json_build_array(${tenant}::text, ${type}::text, ${resourceId}::text)::text, 'UTF8')), 'base64')`,
  )
}

/** An upper estimate of a `jsonb` column's size that does not read it. A value may have been compressed a hundredfold. */
export function estimatedBytes(column: string): SQL {
  return sql.raw(
    `(case when pg_column_compression(${column}) is null then pg_column_size(${column}) else greatest(pg_column_size(${column}), least(pg_column_size(${column}) * 100::int8, ${MIB})) end)`,
  )
}

/** A version's definition, as it was saved. See the column `automation_spec`. */
export const SPEC = sql.raw('coalesce(automation_spec, spec)')

/** Matches the runs that have a `pauseReason`. */
export const IS_PAUSED_BY_FAULT: SQL = sql.raw(`status = 'paused' and memory -> 'pauseReason' is not null`)
