// The `workflow` filter of runs. One key can name many workflows: a shared one, each tenant's own, and those that have
// been deleted. Runs are indexed by their workflow's id, so where there are few, each gets a filter of its own.
import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { EVERY_TENANT } from '../db/sql-terms.js'

const MOST_SPLIT = 16

interface WorkflowFilter {
  workflow?: string
  definitionId?: string
  tenantId?: string
  uniqueKey?: string
  automationsOf?: string
}

/** A query for the ids of the workflows that have this key or id. With `automationsOf`, the key is an automation's. */
export function workflowsNamed({ t }: Db, keyOrId: string, { tenantId, automationsOf }: WorkflowFilter): SQL {
  const ofTenant =
    tenantId === undefined ? sql`` : sql`and tenant_id = any(array[${tenantId}::text, ${EVERY_TENANT}])`
  const key = sql.raw(automationsOf === undefined ? 'key' : 'automation_key')
  return sql`select id from ${t.definitions} where ${key} = ${keyOrId} ${ofTenant}
    union select id from ${t.definitions} where id = ${keyOrId}`
}

/** Filters that together match the same runs as this one. A `definitionId` or a `uniqueKey` has an index already. */
export async function splitByWorkflow<Filter extends WorkflowFilter>(
  db: Db,
  filter: Filter,
): Promise<Filter[]> {
  const { workflow, definitionId, uniqueKey } = filter
  if (workflow === undefined || definitionId !== undefined || uniqueKey !== undefined) return [filter]
  const rows = await db.rows<{ id: string }>(
    sql`${workflowsNamed(db, workflow, filter)} limit ${MOST_SPLIT + 1}`,
  )
  if (rows.length > MOST_SPLIT) return [filter]
  return rows.map(({ id }) => ({ ...filter, workflow: undefined, definitionId: id }))
}
