import { sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import { type VersionId, versionIdOf, versionKey } from '../commit/record-cache.js'
import { toRun } from '../commit/rows.js'
import type { Runtime } from '../commit/runtime.js'
import { runSummary } from '../commit/views.js'
import type { Db } from '../db/db.js'
import { list, rowset } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import type { RunQuery } from '../types/calls.js'
import { type Page, present } from '../types/records.js'
import type { NamedRun, RunCount } from '../types/reports.js'
import { mapPage } from './paging.js'
import { parseRunQuery } from './parse.js'
import { countRunsUpTo, listRuns } from './run-lists.js'

export const COUNT_CAP = 10_000

/** Reads the fields of signals that a list of runs shows, and not their payloads. */
function triggerLabels(
  db: Db,
  ids: string[],
): Promise<Pick<Row<'triggers'>, 'id' | 'type' | 'resourceId'>[]> {
  return db.rows(
    sql`select id, type, resource_id as "resourceId" from ${db.t.triggers} where id = any(${list('text', ids)})`,
  )
}

/** The names of workflow versions, by `versionKey`. The rest of each definition stays in the database. */
export async function workflowNames(db: Db, ids: VersionId[]): Promise<Map<string, string | undefined>> {
  if (ids.length === 0) return new Map()
  const distinct = [...new Map(ids.map((id) => [versionKey(id), id])).values()]
  const rows = await db.rows<VersionId & { name: Json<string> | null }>(sql`
    select v.id as "definitionId", v.version,
      (select spec -> 'name' from ${db.t.versions} where definition_id = v.id and version = v.version) as name
    from ${rowset('v', distinct, { id: ['text', (id) => id.definitionId], version: ['int4', (id) => id.version] })}`)
  return new Map(rows.map((row) => [versionKey(row), row.name?.copy()]))
}

/** A page of `listRuns`, with each run's workflow name, signal type and resource added for display. */
export async function searchRuns(
  runtime: Runtime,
  query: RunQuery,
  triggerId?: string,
): Promise<Page<NamedRun>> {
  const filter = { ...parseRunQuery(query, runtime.limits), triggerId }
  const db = await runtime.database.open()
  const runs = mapPage(await listRuns(db, filter), (row) => runSummary(toRun(row)))
  if (runs.items.length === 0) return { items: [] }
  const names = await workflowNames(db, runs.items.map(versionIdOf))
  const labels = await triggerLabels(
    db,
    runs.items.map((run) => run.triggerId),
  )
  const signals = new Map(labels.map((label) => [label.id, label]))
  return mapPage(runs, (run) => ({
    ...run,
    workflowName: names.get(versionKey(versionIdOf(run))) ?? run.definitionId,
    triggerType: signals.get(run.triggerId)?.type ?? '',
    ...present({ resourceId: signals.get(run.triggerId)?.resourceId }),
  }))
}

export async function countMatching({ database, limits }: Runtime, query: RunQuery): Promise<RunCount> {
  const count = await countRunsUpTo(await database.open(), parseRunQuery(query, limits), COUNT_CAP + 1)
  return { count: Math.min(count, COUNT_CAP), capped: count > COUNT_CAP }
}
