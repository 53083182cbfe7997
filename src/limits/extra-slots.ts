// A function's body has one task, however many steps it runs side by side. So that admission and the tenant's
// `concurrency` count those steps too, the task's row says how many slots the body holds beside its own.
import { sql } from 'drizzle-orm'
import type { Claim } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { rowset } from '../db/rowset.js'
import { isPaused, tenantSetting } from '../db/rule-terms.js'
import { claimRows, lockStepLimits, runningCounts, tenantLockKey } from './step-limits-sql.js'

export interface SlotRequest {
  claim: Claim
  extraSlots: number
}

export interface SlotGrant {
  extraSlots: number
  now: number
}

interface Standing extends SlotGrant {
  id: string
  /** How many more handlers the tenant may start, or null for any number. */
  room: number | null
}

/** Locks the tasks whose claims stand. One that a commit has locked is left out, so this never waits for a transition. */
function readStandings(tx: Db, claims: Claim[]): Promise<Standing[]> {
  const { tasks, runs } = tx.t
  return tx.hot(sql`with ${runningCounts(tx)}
    select k.id, k.extra_slots as "extraSlots", ${tx.now} as now,
      case when k.aborted or (select status from ${runs} where id = k.run_id) = 'paused'
          or ${isPaused(tx, 'tenant', sql`k.tenant_id`)} or ${isPaused(tx, 'queue', sql`k.queue`)} then 0
        else ${tenantSetting(tx, 'concurrency', sql`k.tenant_id`)} - coalesce(((select by_tenant from running) ->> k.tenant_id)::int4, 0)
      end as room
    from ${claimRows(claims)}, lateral (select * from ${tasks} where id = v.id and worker_id = v.worker_id and fence = v.fence
      limit 1 for no key update skip locked) k`)
}

/**
 * Sets how many extra slots each body holds: as many as it asks for, or as pauses and its tenant's limit allow. A
 * request gets nothing if its task is locked or lost. Like admission, the commit does not wait for the disk.
 */
export function setExtraSlots(db: Db, requests: SlotRequest[]): Promise<(SlotGrant | undefined)[]> {
  const claims = requests.map(({ claim }) => claim)
  return db.transaction(async (tx) => {
    await lockStepLimits(
      tx,
      claims.map(({ runState }) => tenantLockKey(runState.run.tenantId)),
    )
    const standings = new Map((await readStandings(tx, claims)).map((standing) => [standing.id, standing]))
    const added = new Map<string, number>()
    const grants = requests.map(({ claim, extraSlots: wanted }) => {
      const standing = standings.get(claim.id)
      if (!standing) return undefined
      const { tenantId } = claim.runState.run
      const room = Math.max((standing.room ?? Number.POSITIVE_INFINITY) - (added.get(tenantId) ?? 0), 0)
      const extraSlots = Math.min(wanted, standing.extraSlots + room)
      added.set(tenantId, (added.get(tenantId) ?? 0) + Math.max(extraSlots - standing.extraSlots, 0))
      return { id: claim.id, extraSlots, now: standing.now }
    })
    const granted = rowset(
      'v',
      grants.filter((grant) => grant !== undefined),
      { id: ['text', ({ id }) => id], extra_slots: ['int4', ({ extraSlots }) => extraSlots] },
    )
    await tx.hot(sql`with granted as (select *, set_config('synchronous_commit', 'off', true) from ${granted})
      update ${tx.t.tasks} k set extra_slots = (select extra_slots from granted where granted.id = k.id)
      where id = any(array(select id from granted))`)
    return grants
  })
}
