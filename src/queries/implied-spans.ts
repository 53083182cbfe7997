// Runs are listed in the order of their creation, and have no index by version or by when they ended, since every run
// would pay for one. Each of those filters implies a span of time in which nearly all of its runs were made, so a list
// reads only that span. The few exceptions are in small partial indexes, and get a range of their own.
import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { IS_SLOW, SLOW_AFTER_MS, timestamp } from '../db/sql-terms.js'
import { hasEnded } from '../types/records.js'
import type { RunFilter } from './runs-sql.js'

/** Covers the time from reading a workflow's current version to storing a run of it, with a wide margin. */
const VERSION_MARGIN_MS = 3_600_000

/** Splits the condition of one range into conditions that share no run, and together match the same runs. */
type Split = (where: SQL) => SQL[]

/**
 * A run that ended at `endedFrom` or later was made shortly before that at the earliest, unless it is slow. The slow
 * ones are found in a subquery, since the planner would rather read all earlier runs in order than sort a few.
 */
function byEnding({ t }: Db, endedFrom: Date): Split {
  const earliest = timestamp(endedFrom.getTime() - SLOW_AFTER_MS)
  return (where) => [
    sql`${where} and created_at >= ${earliest}`,
    sql`id = any(array(select id from ${t.runs} where ${where} and created_at < ${earliest} and ${IS_SLOW}))`,
  ]
}

/** A run was made while its version was the current one, unless it is marked `is_late`, as an upgraded one is. */
async function byVersion(db: Db, definitionId: string, version: number): Promise<Split> {
  const [own, next] = await db.rows<{
    createdAt: number
  }>(sql`select created_at as "createdAt" from ${db.t.versions}
    where definition_id = ${definitionId} and version >= ${version} order by version limit 2`)
  if (!own) return () => []
  const bounds = [sql`true`]
  if (version > 1) bounds.push(sql`created_at >= ${timestamp(own.createdAt - VERSION_MARGIN_MS)}`)
  if (next) bounds.push(sql`created_at < ${timestamp(next.createdAt + VERSION_MARGIN_MS)}`)
  const within = sql.join(bounds, sql` and `)
  return (where) => [sql`${where} and ${within}`, sql`${where} and is_late and not (${within})`]
}

/** Narrows the ranges of a filter to the spans that it implies. */
export async function withinImpliedSpans(db: Db, filter: RunFilter, ranges: SQL[]): Promise<SQL[]> {
  const { definitionId, definitionVersion, endedFrom, status } = filter
  // These lead to few runs by themselves.
  if (filter.ids || filter.resourceId !== undefined || filter.triggerId !== undefined) return ranges
  const splits: Split[] = []
  if (definitionId !== undefined && definitionVersion !== undefined && (status?.some(hasEnded) ?? true))
    splits.push(await byVersion(db, definitionId, definitionVersion))
  if (endedFrom) splits.push(byEnding(db, endedFrom))
  return splits.reduce((parts, split) => parts.flatMap(split), ranges)
}
