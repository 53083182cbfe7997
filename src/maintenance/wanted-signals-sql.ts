// The statements that find out which stored signals a run may still receive (see `wanted-signals.ts`). The column
// `memory` holds a run's state (`StoredRunState`).
import { sql } from 'drizzle-orm'
import type { VersionId } from '../commit/record-cache.js'
import type { Db } from '../db/db.js'
import { NEWEST_FIRST, type Position } from '../queries/paging.js'
import { inIndexOrder, nextRuns } from '../queries/scan.js'
import { RUN_STATUSES } from '../types/records.js'

const RUNS_PER_READ = 2000
/** A failed or canceled run listens again once it is retried. */
const MAY_GO_ON = RUN_STATUSES.filter((status) => status !== 'completed')

/**
 * A tenant's runs of one workflow version. `seq` is that of the earliest signal that started one of them. They can
 * receive only signals that were stored after it, or within a `lookbackMs` before its time, `signalAt`.
 */
export interface Listeners extends VersionId {
  tenantId: string
  seq: number
  signalAt: number
  /** An action of theirs has returned a wait as a dynamic step, so the workflow does not tell what they listen for. */
  dynamic: boolean
  /** For runs that `step.restart` began, the earlier signals that they may still take. See `StoredRunState`. */
  awaited?: [type: string, after: number][] | null
}

/**
 * Yields, in batches, the runs that may still receive a signal, and the signals that wait under a run limit for their
 * run. The latter are read first, so that one whose run is made during the scan is seen at least once.
 */
export async function* scanListeners(db: Db, tenantId: string | undefined): AsyncGenerator<Listeners[]> {
  const earliest = sql`min((select seq from ${db.t.triggers} where id = r.trigger_id)) as seq,
    min((select created_at from ${db.t.triggers} where id = r.trigger_id)) as "signalAt"`
  // An entry under a global limit does not name its tenant.
  const tenant = sql`(select tenant_id from ${db.t.triggers} where id = r.trigger_id)`
  yield await db.rows(sql`select ${tenant} as "tenantId", definition_id as "definitionId", version, false as dynamic, ${earliest}
    from ${db.t.runLimitEntries} r where run_id is null group by 1, 2, 3`)
  for (let after: Position | undefined; ; ) {
    const groups: (Listeners & Position)[] = await inIndexOrder(
      db,
      sql`with r as materialized ${nextRuns(db, { tenantId, status: MAY_GO_ON }, after, RUNS_PER_READ)}
        select * from (select id, created_at as "createdAt" from r ${NEWEST_FIRST} limit 1) last, (
          select tenant_id as "tenantId", definition_id as "definitionId", definition_version as version,
            memory -> 'dynamicWait' is not null as dynamic, to_json(array(select jsonb_array_elements(awaited))) as awaited, ${earliest}
          from r, lateral (select memory #> '{inherits,awaited}' as awaited) i group by 1, 2, 3, 4, i.awaited) groups`,
    )
    after = groups[0]
    if (!after) return
    yield groups
  }
}

/**
 * For each tenant and type, the earliest signal that is still being delivered to waits. A signal from a slow
 * transaction can be older than the run that receives it, so `Listeners.seq` alone would not protect it. The lateral
 * subquery's `limit 1` keeps it a lookup by primary key, which the planner cannot turn into a join.
 */
export function signalsUnderWay(db: Db): Promise<{ tenantId: string; type: string; seq: number }[]> {
  const { triggers, unrouted, fanOuts, messages } = db.t
  return db.rows(sql`select g.tenant_id as "tenantId", g.type, min(g.seq) as seq from (
      select trigger_id as id from ${unrouted} where xid is not null
      union all
      select id from ${fanOuts}, unnest(trigger_ids, xids) s(id, xid) where xid is not null
      union all
      select message ->> 'triggerId' from ${messages} where key like 'look:%'
    ) v, lateral (select * from ${triggers} where id = v.id limit 1) g group by 1, 2`)
}
