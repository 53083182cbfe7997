// A holder is a run of another resource that took one of the target's signals in a wait, and keeps its copy. A wait
// marks each signal that it takes with a value of its run, whose key ends with the signal's id. When the signal is
// erased, the run gets a mark of the same form for the target as a whole. So an erasure that is repeated after an
// interruption still finds it. A whole tenant has no holders, since a wait takes only its own tenant's signals.
import { type SQL, sql } from 'drizzle-orm'
import { digest } from '../../base/ids.js'
import type { Db } from '../../db/db.js'
import { list } from '../../db/rowset.js'
import { isDueMessage, type Target } from './target.js'

/** The length of a signal's id, by which the index `values_taken` finds marks. */
const ID_LENGTH = 30

function marksOf({ t }: Db, ids: string[]): SQL {
  return sql`${t.values} where starts_with(key, 'taken:') and right(key, ${sql.raw(String(ID_LENGTH))}) = any(${list('text', ids)})`
}

function markFor({ tenantId, resourceType, resourceId }: Target): string {
  return digest('erased', tenantId, resourceType, resourceId).slice(0, ID_LENGTH)
}

/** The runs that took one of these signals, or one that an interrupted erasure has deleted. */
export async function findHolders(db: Db, target: Target, signalIds: string[]): Promise<string[]> {
  const rows = await db.rows<{ id: string }>(
    sql`select distinct run_id as id from ${marksOf(db, [...signalIds, markFor(target)])}`,
  )
  return rows.map(({ id }) => id)
}

/** The lock keeps a run from being pruned meanwhile, which would leave its mark behind. It holds up no transition. */
export async function markHolders(db: Db, target: Target, signalIds: string[]): Promise<void> {
  if (target.resourceId === undefined) return
  await db.rows(sql`insert into ${db.t.values} (run_id, key, value)
    select id, ${`taken:erased:${markFor(target)}`}::text, 'true'::jsonb from ${db.t.runs}
    where id = any(array(select run_id from ${marksOf(db, signalIds)})) for key share
    on conflict do nothing`)
}

/**
 * For signals whose erasure has committed. A wait may have read one just before, and not have committed yet. It does so
 * on a message, with its run locked, so this waits for the locks of the listening runs that have a message.
 */
export async function markLateHolders(tx: Db, target: Target, signalIds: string[]): Promise<void> {
  const { runs, messages, subscriptions } = tx.t
  await tx.rows(sql`select count(*) from (select from ${runs} where id = any(array(
    select run_id from ${messages} m where ${isDueMessage(tx, target.tenantId)}
      and (select true from ${subscriptions} where run_id = m.run_id limit 1))) order by id for share) locked`)
  await markHolders(tx, target, signalIds)
}

/** Gives the holders and forgets them, so it must be an erasure's last statement. */
export async function takeHolders(db: Db, target: Target): Promise<string[]> {
  const rows = await db.rows<{ id: string }>(
    sql`delete from ${marksOf(db, [markFor(target)])} returning run_id as id`,
  )
  return rows.map(({ id }) => id).sort()
}
