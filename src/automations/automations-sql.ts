import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { fields } from '../db/rowset.js'
import { SPEC } from '../db/sql-terms.js'
import type { DefinitionRow } from '../workflows/workflows-sql.js'

function ofTenant(tenantId: string): SQL {
  return sql`tenant_id = ${tenantId} and automation_key is not null and deleted_at is null`
}

export interface AutomationName {
  id: string
  key: string
  isEnabled: boolean
}

export function listNames(db: Db, tenantId: string): Promise<AutomationName[]> {
  return db.rows(sql`select id, automation_key as key, is_enabled as "isEnabled" from ${db.t.definitions}
    where ${ofTenant(tenantId)}`)
}

/** Up to `limit` of a tenant's automations, in the order of their keys, beginning after the key `after`. */
export function listAutomations(
  db: Db,
  tenantId: string,
  after: string,
  limit: number,
): Promise<DefinitionRow[]> {
  const { definitions, versions } = db.t
  return db.rows(sql`select ${fields(definitions, 'd')},
      (select ${SPEC} from ${versions} where definition_id = d.id and version = d.version) as spec
    from ${definitions} d where ${ofTenant(tenantId)} and automation_key > ${after}
    order by automation_key limit ${limit}`)
}

/** Has the changes to one tenant's automations take turns, so that they can be counted. */
export async function lockAutomations(tx: Db, tenantId: string): Promise<void> {
  await tx.rows(
    sql`select pg_advisory_xact_lock(hashtextextended(${JSON.stringify([tx.installation.id, tenantId])}, 7))`,
  )
}
