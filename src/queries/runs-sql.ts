// Turns a filter of runs into its SQL condition, and reads the runs that match. `run-lists.ts` pages them.
import { and, asc, type Column, eq, exists, inArray, type SQL, sql } from 'drizzle-orm'
import { type PerFilter, RUN_FILTERS, type RunFilterName } from '../base/filters.js'
import type { Json } from '../base/json.js'
import type { Db } from '../db/db.js'
import { fields, jsonParameter } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import { IS_PAUSED_BY_FAULT, timestamp } from '../db/sql-terms.js'
import type { WorkflowStatus } from '../types/records.js'
import { bytesOf, type Fitted, fitting, listSize } from './page-size.js'
import { comparedTo, NEWEST_FIRST, OLDEST_FIRST, type Position } from './paging.js'
import { type SignalFilter, signalMatches } from './signal-lists.js'
import { workflowsNamed } from './workflow-filter.js'

type Parsed = {
  name: string
  key: string
  object: Json
  time: Date
  statuses: WorkflowStatus[]
  phrase: string
  number: number
  ids: string[]
  workflow: string
  boolean: boolean
}

/** The public filters once they are parsed, and those that only the engine uses. */
export interface RunFilter extends Partial<PerFilter<typeof RUN_FILTERS, Parsed>> {
  id?: string
  triggerId?: string
  /** Only the runs of this tenant's automations. */
  automationsOf?: string
}

/**
 * A run's `cause` is stale if 0.1.0 has retried the run and failed it again, and then its error has no fingerprint. The
 * text to search for travels as JSON, so that it is escaped as the stored message is.
 */
function hasCause(by: 'fingerprint' | 'message', value: string): SQL {
  return by === 'fingerprint'
    ? sql`status = 'failed' and cause = ${value} and error -> 'fingerprint' is not null`
    : sql`status = 'failed' and strpos(error ->> 'message', ${jsonParameter(value)}::jsonb #>> '{}') > 0`
}

/** A run is made before it ends. Saying so lets a list begin at that time, and not at the newest run. */
function hasEndedWithin(bound: 'from' | 'to', date: Date): SQL {
  const time = timestamp(date.getTime())
  return bound === 'from' ? sql`ended_at >= ${time}` : sql`ended_at < ${time} and created_at < ${time}`
}

/** The condition for all of a filter but its span of time, which `pageWindow` gives. */
export function runMatches(db: Db, filter: RunFilter): SQL | undefined {
  const { runs, triggers } = db.t
  const { id, triggerId, tenantId, automationsOf } = filter
  const conditions: SQL[] = []
  const ofSignal: SignalFilter = {}
  if (id !== undefined) conditions.push(eq(runs.id, id))
  if (triggerId !== undefined) conditions.push(eq(runs.triggerId, triggerId))
  if (automationsOf !== undefined)
    conditions.push(sql`${runs.definitionId} = any(array(select d.id from ${db.t.definitions} d
      where d.tenant_id = ${automationsOf} and d.automation_key is not null))`)
  for (const [name, { matches }] of Object.entries(RUN_FILTERS)) {
    const value = filter[name as RunFilterName]
    if (value === undefined) continue
    if ('column' in matches) {
      const column: Column = runs[matches.column]
      conditions.push(Array.isArray(value) ? inArray(column, value) : eq(column, value))
    } else if ('definition' in matches) {
      conditions.push(sql`${runs.definitionId} = any(array(${workflowsNamed(db, value as string, filter)}))`)
    } else if ('failure' in matches) {
      const field = sql.raw(`'${matches.failure}'`)
      conditions.push(
        sql`${runs.status} = 'failed' and ${runs.error} -> ${field} = ${jsonParameter(value)}::jsonb`,
      )
    } else if ('cause' in matches) conditions.push(hasCause(matches.cause, value as string))
    else if ('pause' in matches)
      conditions.push(value ? IS_PAUSED_BY_FAULT : sql`not (${IS_PAUSED_BY_FAULT})`)
    else if ('ended' in matches) conditions.push(hasEndedWithin(matches.ended, value as Date))
    else if ('signal' in matches) Object.assign(ofSignal, { [matches.signal]: value })
  }
  if (Object.keys(ofSignal).length > 0) {
    const where = signalMatches(db, { tenantId, ...ofSignal })
    conditions.push(
      exists(sql`(select from ${triggers} where ${triggers.id} = ${runs.triggerId} and ${where})`),
    )
  }
  return and(...conditions)
}

/** For a filter that matches few runs, such as one on an id. They come oldest first. */
export function findRuns(db: Db, filter: RunFilter): Promise<Row<'runs'>[]> {
  const { runs } = db.t
  return db.build((orm) =>
    orm.select().from(runs).where(runMatches(db, filter)).orderBy(asc(runs.createdAt), asc(runs.id)),
  )
}

const RUNS_PER_READ = 500

/** The matching runs beyond a position, as many as can be loaded at once with their results and their signals. */
export function runsToLoad(
  db: Db,
  filter: RunFilter,
  order: 'oldest' | 'newest',
  last: Position | undefined,
): Promise<Fitted<Row<'runs'>>[]> {
  const { runs, triggers } = db.t
  const where = and(runMatches(db, filter), comparedTo(runs, order === 'oldest' ? '>' : '<', last))
  // The runs of one signal share it.
  const signalBytes =
    filter.triggerId === undefined
      ? sql`coalesce((select ${bytesOf('payload')} from ${triggers} where id = r.trigger_id), 0)`
      : sql`0`
  const page = fitting(
    sql`select * from ${runs} where ${where ?? sql`true`}`,
    order === 'oldest' ? OLDEST_FIRST : NEWEST_FIRST,
    sql`${bytesOf('memory', 'error', 'cancel_reason', 'output')} + (memory ->> 'resultBytes')::int8 + ${signalBytes}`,
    listSize(RUNS_PER_READ),
  )
  return db.rows(sql`select ${fields(runs, 'r')}, "hasMore" from ${page} r order by place`)
}
