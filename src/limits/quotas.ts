// A quota replaces, for one tenant, the `limit` of actions' limits with one name. Workers keep no copy of it: the
// statements that read a step limit's state read the quota too, so a change applies to the very next decision.
import { type SQL, sql } from 'drizzle-orm'
import { ALL_TENANTS } from '../base/limits.js'
import type { Db } from '../db/db.js'
import { rowset } from '../db/rowset.js'
import { EVERY_TENANT } from '../db/sql-terms.js'

/** The tenant's own quota of this name, else the default for all tenants. Null without either, or without a tenant. */
export function quotaOf({ t }: Db, tenant: SQL, name: SQL): SQL {
  const of = (id: SQL): SQL => sql`(select quota from ${t.quotas} where tenant_id = ${id} and name = ${name})`
  return sql`case when ${tenant} is not null then coalesce(${of(tenant)}, ${of(EVERY_TENANT)}) end`
}

/** The quotas in force for a tenant, by name. */
export async function readQuotas(db: Db, tenantId: string): Promise<Record<string, number> | undefined> {
  const rows = await db.rows<{ name: string; quota: number }>(sql`select distinct on (name) name, quota
    from ${db.t.quotas} where tenant_id = any(array[${tenantId}::text, ${EVERY_TENANT}]) order by name, tenant_id = ${EVERY_TENANT}`)
  return rows.length === 0 ? undefined : Object.fromEntries(rows.map(({ name, quota }) => [name, quota]))
}

/** Sets the quotas that have a number, and removes those that are null. With null for all, it removes the tenant's all. */
export async function changeQuotas(
  db: Db,
  tenantId: string,
  changes: [string, number | null][] | null,
): Promise<void> {
  const { quotas } = db.t
  const given = rowset('v', changes ?? [], {
    name: ['text', ([name]) => name],
    quota: ['int4', ([, quota]) => quota],
  })
  await db.rows(sql`with given as (select * from ${given}),
    removed as (
      delete from ${quotas} where tenant_id = ${tenantId} and (${changes === null} or name in (select name from given where quota is null))
    )
    insert into ${quotas} (tenant_id, name, quota) select ${tenantId}, name, quota from given where quota is not null order by name
    on conflict (tenant_id, name) do update set quota = excluded.quota`)
}

/**
 * Makes due the held partitions that one of a tenant's quotas may govern, since one that is closed sleeps until its
 * window has room. Call it after the change has committed. It waits for a review that is under way, which may have read
 * the old quota and be about to put its partition to sleep.
 */
export async function wakeQuotaPartitions(db: Db, tenantId: string): Promise<void> {
  const { partitions } = db.t
  await db.rows(sql`update ${partitions} set wake_at = least(wake_at, ${db.now}) where lane = any(array(
    select lane from ${partitions} where lane > '' and exists (select from jsonb_array_elements(gate) g
      where g ? 'tenantId' and (${tenantId === ALL_TENANTS} or g ->> 'tenantId' = ${tenantId}))
    order by lane for update))`)
}
