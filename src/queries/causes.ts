// What the overview tells of each cause besides its failures: the runs that are still failed with it, and whose they
// are. These are counted from the runs, so that they agree with the list that the cause's fingerprint opens.
import { sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { list } from '../db/rowset.js'
import { timestamp } from '../db/sql-terms.js'
import type { FailureGroup } from '../types/reports.js'
import { COUNT_CAP } from './search.js'

const TENANTS_NAMED = 10

export type StillFailed = Pick<FailureGroup, 'stillFailed' | 'tenants' | 'tenantCount'>

/** By fingerprint, the failed runs that ended at `from` or later. It reads only the index `runs_cause_ended`. */
export async function findStillFailed(
  db: Db,
  fingerprints: string[],
  from: number,
  tenantId: string | undefined,
): Promise<Map<string, StillFailed>> {
  if (fingerprints.length === 0) return new Map()
  const rows = await db.rows<{ fingerprint: string; runs: number } & Required<StillFailed>>(sql`
    select v.fingerprint, c.* from unnest(${list('text', fingerprints)}) v(fingerprint), lateral (
      select coalesce(sum(runs), 0)::int8 as runs, count(*) as "tenantCount",
        coalesce(json_agg(json_build_object('tenantId', tenant_id, 'count', runs) order by place) filter (where place <= ${TENANTS_NAMED}), '[]') as tenants
      from (
        select tenant_id, count(*) as runs, row_number() over (order by count(*) desc, tenant_id) as place from (
          select tenant_id from ${db.t.runs}
          where status = 'failed' and cause = v.fingerprint and ended_at >= ${timestamp(from)}
            ${tenantId === undefined ? sql`` : sql`and tenant_id = ${tenantId}`}
          order by ended_at desc limit ${COUNT_CAP + 1}) latest
        group by 1) by_tenant) c`)
  return new Map(
    rows.map(({ fingerprint, runs, tenants, tenantCount }) => [
      fingerprint,
      { stillFailed: { count: Math.min(runs, COUNT_CAP), capped: runs > COUNT_CAP }, tenants, tenantCount },
    ]),
  )
}
