// Finds the workflows that tenants name by key or by id, as a `workflow` step or `startRun` does.
import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { rowset } from '../db/rowset.js'
import { EVERY_TENANT, ownersFor } from '../db/sql-terms.js'
import { versionStamp } from './stamps.js'

/** A workflow, with the number and the stamp of its current version. */
interface Found {
  definitionId: string
  version: number
  stamp: string
  isEnabled: boolean
}

export interface WorkflowName {
  tenantId: string
  keyOrId: string
}

function numbered(names: WorkflowName[]): SQL {
  return rowset('v', [...names.entries()], {
    n: ['int4', ([n]) => n],
    tenant_id: ['text', ([, name]) => name.tenantId],
    name: ['text', ([, name]) => name.keyOrId],
  })
}

/** What each key or id means to its tenant: the tenant's own workflow, else a shared one. */
export async function findForTenant(db: Db, names: WorkflowName[]): Promise<(Found | undefined)[]> {
  const { definitions } = db.t
  const rows = await db.hot<Found & { n: number }>(sql`
    select v.n, d.id as "definitionId", d.version, ${versionStamp(db, 'd.id', 'd.version')} as stamp, d.is_enabled as "isEnabled"
    from ${numbered(names)} left join lateral (select * from ${definitions} where id = v.name limit 1) named
      on named.deleted_at is null and named.tenant_id in (v.tenant_id, ${EVERY_TENANT}),
    lateral (
      select * from (
        select * from ${definitions} where id = named.id
        union all
        select keyed.* from ${ownersFor('v.tenant_id')}, lateral (select * from ${definitions} where tenant_id = owner_id
          and deleted_at is null and key = case when named.id is null then v.name else named.key end limit 1) keyed
      ) c order by tenant_id = ${EVERY_TENANT} limit 1) d`)
  const found = new Map(rows.map((row) => [row.n, row]))
  return names.map((_, n) => found.get(n))
}

/** What each key, or else each id, means among its tenant's automations. */
export async function findAutomations(db: Db, names: WorkflowName[]): Promise<(Found | undefined)[]> {
  const { definitions } = db.t
  const rows = await db.hot<Found & { n: number }>(sql`
    select v.n, d.id as "definitionId", d.version, ${versionStamp(db, 'd.id', 'd.version')} as stamp, d.is_enabled as "isEnabled"
    from ${numbered(names)}, lateral (
      select * from (
        select * from ${definitions} where tenant_id = v.tenant_id and automation_key = v.name and deleted_at is null
        union all
        select * from (select * from ${definitions} where id = v.name limit 1) named
        where tenant_id = v.tenant_id and automation_key is not null and deleted_at is null
      ) c order by automation_key <> v.name limit 1) d`)
  const found = new Map(rows.map((row) => [row.n, row]))
  return names.map((_, n) => found.get(n))
}
