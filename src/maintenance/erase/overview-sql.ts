// Erases from the tables behind the overview, which `queries/rollups.ts` describes. They keep the latest failure of
// each cause with its message and its step's name, once for the run's tenant and once for the overview of all.
import { type SQL, sql, type Table } from 'drizzle-orm'
import { MESSAGE_KEPT } from '../../commit/write/records.js'
import type { Db } from '../../db/db.js'
import { EVERY_TENANT } from '../../db/sql-terms.js'
import { RANGES } from '../../queries/rollups.js'
import { waitForUpkeepLock } from '../upkeep.js'
import { isGone } from './remains-sql.js'
import type { Target } from './target.js'

/** True of every row. Naming the spans lets a statement use the primary keys, which begin with them. */
const IN_ANY_RANGE = sql.raw(`span_ms = any(array[${Object.values(RANGES).map(({ spanMs }) => spanMs)}])`)

const ERASED = sql.raw(`'{"message": "(erased)"}'::jsonb`)

/** A run's error message, cut as the commit statement cuts it for the overview. */
const SHORT_MESSAGE = sql.raw(
  `left(error ->> 'message', ${MESSAGE_KEPT}) || case when length(error ->> 'message') > ${MESSAGE_KEPT} then '...' else '' end`,
)

/** A function or an action can make a step's name from its data, so the name goes with the message. */
function blanked(failure: SQL): SQL {
  return sql`(${failure} - 'stepName') || ${ERASED}`
}

function isOfGoneRun({ t }: Db, failure: SQL): SQL {
  return sql`${failure} is not null and ${isGone(t.runs, sql`${failure} ->> 'runId'`)}`
}

/** Puts another of the tenant's failed runs with the same cause in the place of each that has gone, or else a blank. */
function replacing(db: Db, table: Table, column: string, where: SQL, tenantId: string): SQL {
  const failure = sql.raw(column)
  return sql`update ${table} set ${failure} = coalesce(
      (select ${blanked(failure)} || jsonb_strip_nulls(jsonb_build_object('runId', r.id, 'version', definition_version,
          'stepName', error -> 'stepName', 'message', ${SHORT_MESSAGE}))
        from ${db.t.runs} r where r.status = 'failed' and cause = ${failure} ->> 'fingerprint' and r.tenant_id = ${tenantId}
        order by created_at desc, id desc limit 1),
      ${blanked(failure)})
    where ${where} and not ${failure} @> ${ERASED} and ${isOfGoneRun(db, failure)}`
}

/**
 * Deletes the tenant's rows from the buckets or the totals, and subtracts them from the rows for all tenants. `keys`
 * are the columns of the primary key besides the scope and the subject.
 */
async function uncount(tx: Db, table: Table, keys: string[], tenantId: string): Promise<void> {
  const of = (alias: string): SQL => sql.raw(keys.map((key) => `${alias}.${key}`).join(', '))
  await tx.rows(sql`
    with gone as (
      delete from ${table}
      where ${IN_ANY_RANGE} and (scope = ${tenantId} or scope = ${EVERY_TENANT} and subject = ${`tenant:${tenantId}`})
      returning *, case when scope = ${EVERY_TENANT} then 'all' else subject end as whole
    )
    update ${table} t
    set (completed, failed, canceled) = (t.completed - g.completed, t.failed - g.failed, t.canceled - g.canceled)
    from gone g where t.scope = ${EVERY_TENANT} and t.subject = g.whole and (${of('t')}) = (${of('g')})`)
  await tx.rows(sql`delete from ${table}
    where ${IN_ANY_RANGE} and scope = ${EVERY_TENANT} and subject > 'cause:' and subject < 'cause;' and failed = 0`)
}

/**
 * A cause in the overview of all tenants shows a copy of one tenant's latest failure. Where that run has gone, and no
 * tenant's own cause still shows it, this takes the latest that one does show.
 */
function renewingSharedCauses(db: Db): SQL {
  const { totals } = db.t
  return sql`
    with shown as materialized (
      select span_ms, subject, last_failure from ${totals}
      where ${IN_ANY_RANGE} and scope = ${EVERY_TENANT} and ${isOfGoneRun(db, sql`last_failure`)}
    ), stale as materialized (
      select s.span_ms, s.subject, (array_agg(own.last_failure order by own.last_failure @> ${ERASED}, own.last_at desc))[1] as latest
      from shown s left join ${totals} own on (own.span_ms, own.subject) = (s.span_ms, s.subject) and own.scope <> ${EVERY_TENANT}
      group by 1, 2 having bool_or(own.last_failure = s.last_failure) is not true
    )
    update ${totals} t set last_failure = coalesce(latest, ${blanked(sql`last_failure`)}) from stale s
    where (t.span_ms, t.scope, t.subject) = (s.span_ms, ${EVERY_TENANT}, s.subject)`
}

/**
 * Takes the failures of erased runs out of the overview, and for a whole tenant its counts too. It holds the upkeep
 * lock, so that no worker moves a failure from one table to the next meanwhile.
 */
export async function eraseFromOverview(tx: Db, { tenantId, resourceId }: Target): Promise<void> {
  const { tallies, buckets, totals } = tx.t
  await waitForUpkeepLock(tx)
  if (resourceId === undefined) {
    await tx.rows(sql`delete from ${tallies} where tenant_id = ${tenantId}`)
    await uncount(tx, buckets, ['span_ms', 'at'], tenantId)
    await uncount(tx, totals, ['span_ms'], tenantId)
  } else {
    await tx.rows(replacing(tx, tallies, 'failure', sql`tenant_id = ${tenantId} and not folded`, tenantId))
    await tx.rows(
      replacing(tx, totals, 'last_failure', sql`${IN_ANY_RANGE} and scope = ${tenantId}`, tenantId),
    )
  }
  await tx.rows(renewingSharedCauses(tx))
}
