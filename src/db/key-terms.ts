import { type SQL, sql } from 'drizzle-orm'
import type { Db } from './db.js'

/**
 * A query for the id of the unfinished run that has a unique key. It seeks in the order of the index of unfinished runs.
 * Given three `=`, the planner may take the index of all runs with a key, and read each that has ever had this one.
 */
export function keyHolder({ t }: Db, key: SQL, tenantId: SQL, definitionId: SQL): SQL {
  const columns = sql`unique_key, tenant_id, definition_id`
  const sought = sql`(${key}, ${tenantId}, ${definitionId})`
  return sql`select id from (select id, ${columns} from ${t.runs} where unique_key is not null and ended_at is null
    and (${columns}) >= ${sought} order by ${columns} limit 1) h where (${columns}) = ${sought}`
}
