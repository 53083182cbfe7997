// Counts the ticks that started no run. The ticker finds most of them, and a workflow's limits skip the others, which
// is why this file lies below both.
import { type SQL, sql } from 'drizzle-orm'
import { groupBy } from '../base/group-by.js'
import type { Db } from '../db/db.js'
import { rowset } from '../db/rowset.js'
import { instruments, labelsOf } from '../telemetry/metrics.js'
import type { LostTickTotals, SkipCause } from '../types/schedules.js'

export interface TickLoss {
  /** The id of a schedule, or of a workflow that has its own. */
  scheduleId: string
  cause: 'dropped' | SkipCause
  count: number
}

function totalsOf(losses: TickLoss[]): LostTickTotals {
  const totals = { dropped: 0, skipped: 0 }
  for (const { cause, count } of losses) totals[cause === 'dropped' ? 'dropped' : 'skipped'] += count
  return totals
}

/**
 * Adds the losses to their schedules, in the transaction that decided them. A schedule that has been deleted gets no
 * row. Rows are written in the order of their ids, so that two transactions cannot wait for each other.
 */
export async function saveLostTicks(tx: Db, losses: TickLoss[]): Promise<void> {
  if (losses.length === 0) return
  const { lostTicks, schedules, definitions } = tx.t
  const rows = Array.from(
    groupBy(losses, ({ scheduleId }) => scheduleId),
    ([id, own]) => ({ id, ...totalsOf(own), cause: own.findLast(({ cause }) => cause !== 'dropped')?.cause }),
  )
  const latest = (column: string): SQL => sql.raw(`${column} = coalesce(excluded.${column}, l.${column})`)
  await tx.hot(sql`insert into ${lostTicks} as l
      (schedule_id, tenant_id, dropped, last_dropped_at, skipped, last_skipped_at, last_skip_cause)
    select v.id, owner.tenant_id, dropped, case when dropped > 0 then ${tx.now} end,
      skipped, case when skipped > 0 then ${tx.now} end, cause
    from ${rowset('v', rows, {
      id: ['text', ({ id }) => id],
      dropped: ['int8', ({ dropped }) => dropped],
      skipped: ['int8', ({ skipped }) => skipped],
      cause: ['text', ({ cause }) => cause],
    })}, lateral (select tenant_id from ${schedules} where id = v.id
      union all select tenant_id from ${definitions} where id = v.id limit 1) owner
    order by v.id
    on conflict (schedule_id) do update set dropped = l.dropped + excluded.dropped, skipped = l.skipped + excluded.skipped,
      ${latest('last_dropped_at')}, ${latest('last_skipped_at')}, ${latest('last_skip_cause')}`)
}

/**
 * Adds committed losses to the metrics. All workers write the row of totals, so this is a statement by itself, which
 * holds its lock only for a moment. It never rejects, since the ticks' own transaction has succeeded.
 */
export async function countLostTicks(db: Db, losses: TickLoss[]): Promise<void> {
  if (losses.length === 0) return
  const { dropped, skipped } = totalsOf(losses)
  const labels = labelsOf(db.installation)
  if (dropped > 0) instruments()?.droppedTicks.add(dropped, labels)
  if (skipped > 0) instruments()?.skippedTicks.add(skipped, labels)
  await db
    .hot(sql`insert into ${db.t.ticker} as k (id, dropped, skipped) values (true, ${dropped}, ${skipped})
      on conflict (id) do update set dropped = k.dropped + excluded.dropped, skipped = k.skipped + excluded.skipped`)
    .catch(() => {})
}

export async function readLostTickTotals(db: Db): Promise<LostTickTotals> {
  const [totals] = await db.rows<LostTickTotals>(sql`select dropped, skipped from ${db.t.ticker} where id`)
  return totals ?? { dropped: 0, skipped: 0 }
}
