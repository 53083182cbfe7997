// The statements of an erasure for what lies outside runs and signals. Before those are erased, the things that make
// more of them are stopped. Afterwards, copies are found by their owner being gone, which also takes the copies of
// runs that were pruned earlier, and those that an interrupted erasure has left.
import { type SQL, sql, type Table } from 'drizzle-orm'
import type { Db } from '../../db/db.js'
import { EVERY_TENANT } from '../../db/sql-terms.js'
import { hasWaiting } from '../../limits/step-limits-sql.js'
import { deletionsOfStreams } from '../prune-sql.js'
import { belongsTo, isDueMessage, type Target } from './target.js'

const ROWS_PER_BATCH = 500
/** Each of these may own much: a workflow its versions, and a run its streams. */
const OWNERS_PER_BATCH = 50

/** A statement that takes a bounded number of rows and returns one for each. It is repeated until it returns none. */
export type Sweep = SQL

const IS_PICKED = sql.raw('ctid = any(array(select ctid from picked))')

/**
 * `update` and `delete` have no `limit`, so `parts` find their rows by the addresses (`ctid`) in `picked`. They miss a
 * row that was changed while its lock was waited for. It is returned all the same, so that the sweep is repeated.
 */
function sweepOf(table: Table, where: SQL, parts: SQL, limit = ROWS_PER_BATCH): Sweep {
  return sql`with picked as materialized (select ctid from ${table} t where ${where} limit ${limit} for update), ${parts}
    select 1 from picked`
}

function deleting(table: Table, where: SQL): Sweep {
  return sweepOf(table, where, sql`gone as (delete from ${table} where ${IS_PICKED})`)
}

export function isGone(owners: Table, id: SQL): SQL {
  return sql`(select true from ${owners} where id = ${id}) is null`
}

/** Deletes the target's schedules, and switches a whole tenant's workflows off. */
export function sweepsBefore(db: Db, target: Target): Sweep[] {
  const { schedules, lostTicks, definitions } = db.t
  const ofSchedules = sweepOf(
    schedules,
    belongsTo(target),
    sql`gone as (delete from ${schedules} where ${IS_PICKED} returning id),
      uncounted as (delete from ${lostTicks} where schedule_id = any(array(select id from gone)))`,
  )
  const ofWorkflows = sweepOf(
    definitions,
    sql`tenant_id = ${target.tenantId} and deleted_at is null`,
    sql`stopped as (update ${definitions} set is_enabled = false, next_tick_at = null, deleted_at = ${db.now} where ${IS_PICKED})`,
  )
  return target.resourceId === undefined ? [ofSchedules, ofWorkflows] : [ofSchedules]
}

/**
 * Deletes the tenant's workflows and settings. A workflow stays if it has a run or a run limit entry, which only a
 * signal that came during the erasure can have given it.
 */
function sweepsOfTenant(db: Db, ofTenant: SQL, tenantId: string): Sweep[] {
  const { t } = db
  const isUnused = sql`${ofTenant} and deleted_at is not null
    and (select true from ${t.runs} where definition_id = t.id limit 1) is null
    and id <> all(array(select distinct definition_id from ${t.runLimitEntries} where tenant_id in (${tenantId}, ${EVERY_TENANT})))`
  return [
    sweepOf(
      t.definitions,
      isUnused,
      sql`gone as (delete from ${t.definitions} where ${IS_PICKED} returning id),
        history as (delete from ${t.versions} where definition_id = any(array(select id from gone)))`,
      OWNERS_PER_BATCH,
    ),
    ...[t.lostTicks, t.fanOuts, t.quotas].map((table) => deleting(table, ofTenant)),
    deleting(t.rules, sql`kind = 'tenant' and name = ${tenantId}`),
  ]
}

export function sweepsAfter(db: Db, { tenantId, resourceId }: Target): Sweep[] {
  const { cache, streams, signalOutcomes, messages, partitions, tasks, runs, triggers } = db.t
  const ofTenant = sql`tenant_id = ${tenantId}`
  const hasNoRun = isGone(runs, sql`t.run_id`)
  const isEmpty = sql`not ${hasWaiting(db, sql`t.lane`)}
    and lane <> all(array(select distinct lane from ${tasks} where admitted_at is not null))`
  return [
    // 0.1.0 records no owner for a cached result, and leaves an earlier owner in place when it replaces one.
    deleting(cache, sql`tenant_id is null`),
    deleting(cache, sql`${ofTenant} and (traced_until <> expires_at or ${hasNoRun})`),
    // 0.1.0 leaves these two behind when it prunes a run or a signal.
    sql`with gone as (select run_id as id from ${streams} t where ${ofTenant} and ${hasNoRun} limit ${OWNERS_PER_BATCH}),
      ${deletionsOfStreams(db)} select 1 from gone`,
    deleting(signalOutcomes, sql`${ofTenant} and ${isGone(triggers, sql`t.trigger_id`)}`),
    // A message to a run that has gone would stay until a worker takes it.
    deleting(messages, sql`${isDueMessage(db, tenantId)} and ${hasNoRun}`),
    // A held partition can name the tenant, and the queue and handler of a dynamic step, which an action may have made
    // from its data. A worker would remove an empty one only when it is due.
    deleting(partitions, isEmpty),
    ...(resourceId === undefined ? sweepsOfTenant(db, ofTenant, tenantId) : []),
  ]
}
