import { sql } from 'drizzle-orm'
import { bigint, boolean, check, index, integer, primaryKey, text, uniqueIndex } from 'drizzle-orm/pg-core'
import { TENANT_DAY } from '../sql-terms.js'
import { instant, json, key, type Namer } from './columns.js'

/** What users put in: workflows and signals. */
export function workflowTables({ table, name }: Namer) {
  /** A deleted workflow keeps its row, since its runs point at its versions. */
  const definitions = table(
    name('workflow_definitions'),
    {
      id: key('id').notNull(),
      tenantId: key('tenant_id').notNull(),
      key: key('key'),
      /**
       * Set on an automation, whose `key` is null. To every lookup by `key`, also that of 0.1.0, it is then a workflow
       * without one, which can neither be found nor override another.
       */
      automationKey: key('automation_key'),
      version: integer('version').notNull(),
      triggerType: key('trigger_type'),
      isEnabled: boolean('is_enabled').notNull(),
      nextTickAt: instant('next_tick_at'),
      /** As in `schedules`. */
      tickGapMs: bigint('tick_gap_ms', { mode: 'number' }),
      createdAt: instant('created_at').notNull(),
      updatedAt: instant('updated_at').notNull(),
      deletedAt: instant('deleted_at'),
    },
    (t) => [
      primaryKey({ name: name('definitions_pk'), columns: [t.id] }),
      uniqueIndex(name('definitions_key')).on(t.tenantId, t.key).where(sql`deleted_at is null`),
      index(name('definitions_by_key')).on(t.key, t.tenantId).where(sql`key is not null`),
      uniqueIndex(name('automations_key'))
        .on(t.tenantId, t.automationKey)
        .where(sql`automation_key is not null and deleted_at is null`),
      index(name('definitions_match')).on(t.triggerType, t.tenantId).where(sql`is_enabled`),
      index(name('definitions_listening')).on(t.triggerType, t.tenantId).where(sql`deleted_at is null`),
      index(name('definitions_list')).on(t.tenantId, t.createdAt, t.id),
      index(name('definitions_all')).on(t.createdAt, t.id),
      index(name('definitions_tick')).on(t.nextTickAt).where(sql`next_tick_at is not null`),
      index(name('definitions_turns')).on(t.tenantId, t.nextTickAt).where(sql`next_tick_at is not null`),
      index(name('definitions_frequent')).on(t.tickGapMs, t.nextTickAt).where(sql`tick_gap_ms is not null`),
      check(name('definitions_deleted'), sql`deleted_at is null or not is_enabled`),
      check(name('definitions_ticking'), sql`next_tick_at is null or is_enabled`),
    ],
  )

  const versions = table(
    name('workflow_versions'),
    {
      definitionId: key('definition_id').notNull(),
      version: integer('version').notNull(),
      key: key('key'),
      triggerType: key('trigger_type'),
      spec: json('spec').notNull(),
      /** Set on an automation, and then read in place of `spec`, which holds a copy that is safe in the hands of 0.1.0. */
      automationSpec: json('automation_spec'),
      createdAt: instant('created_at').notNull(),
    },
    (t) => [
      primaryKey({ name: name('versions_pk'), columns: [t.definitionId, t.version] }),
      index(name('versions_type')).on(t.triggerType),
    ],
  )

  /** Stored signals. `trigger` is the API's name for one. */
  const triggers = table(
    name('triggers'),
    {
      id: key('id').notNull(),
      /** The order of storing, which no process's clock can disturb. */
      seq: bigint('seq', { mode: 'number' }).generatedByDefaultAsIdentity({ name: name('triggers_seq') }),
      tenantId: key('tenant_id').notNull(),
      source: text('source').notNull(),
      type: key('type').notNull(),
      resourceType: text('resource_type'),
      resourceId: key('resource_id'),
      environment: text('environment'),
      payload: json('payload').notNull(),
      /**
       * A large payload is left out of the index `triggers_payload`, where each value costs the emit a few
       * microseconds.
       */
      isLarge: boolean('is_large').notNull().default(false),
      idempotencyKey: text('idempotency_key'),
      /** A digest of all that makes two emits the same. */
      dedupeKey: key('dedupe_key'),
      /**
       * Which waits can receive it: any for `live`, only those in replayed runs for `replay`, and none for `direct`,
       * which was stored only to start one run.
       */
      reach: text('reach').$type<'live' | 'replay' | 'direct'>().notNull(),
      /** The one workflow that a direct signal started, or the one whose tick this is. */
      definitionId: key('definition_id'),
      /** After this time no handler of its runs begins. */
      expiresAt: instant('expires_at'),
      /** Whether the statement that stored it also stored a run of it. Null in the rows that 0.1.0 writes. */
      madeRun: boolean('made_run'),
      createdAt: instant('created_at').notNull(),
    },
    (t) => [
      primaryKey({ name: name('triggers_pk'), columns: [t.id] }),
      uniqueIndex(name('triggers_dedupe')).on(t.dedupeKey).where(sql`dedupe_key is not null`),
      index(name('triggers_list')).on(t.createdAt, t.id),
      index(name('triggers_tenant')).on(t.tenantId, t.createdAt, t.id),
      index(name('triggers_type')).on(t.tenantId, t.type, t.seq),
      index(name('triggers_type_list')).on(t.type, t.createdAt, t.id),
      index(name('triggers_direct')).on(t.type, t.definitionId).where(sql`reach = 'direct'`),
      index(name('triggers_resource'))
        .on(t.resourceId, t.tenantId, t.seq)
        .where(sql`resource_id is not null`),
      // Every search reads all of a GIN index's pending list, so `gin_pending_list_limit` keeps that short.
      index(name('triggers_payload'))
        .using('gin', t.payload.op('jsonb_path_ops'), TENANT_DAY)
        .with({ gin_pending_list_limit: 256 })
        .where(sql`not is_large and payload <> '{}'`),
      index(name('triggers_runless')).on(t.createdAt, t.id, t.tenantId).where(sql`made_run is not true`),
      index(name('triggers_large')).on(t.tenantId, t.createdAt).where(sql`is_large`),
    ],
  )

  /** Signals that routing has not yet offered to the waits and `cancelOn` rules in `subscriptions`. */
  const unrouted = table(
    name('unrouted_signals'),
    {
      triggerId: key('trigger_id').notNull(),
      /** The caller's transaction, when the signal was emitted in one. */
      xid: text('xid'),
      /** Set on a run's ending signal, whose workflows are matched when it is routed. */
      lineage: json('lineage'),
    },
    (t) => [primaryKey({ name: name('unrouted_pk'), columns: [t.triggerId] })],
  )

  /** Why a signal started no run of some workflows that listen for it. See `signals/explain.ts`. */
  const signalOutcomes = table(
    name('signal_outcomes'),
    {
      triggerId: key('trigger_id').notNull(),
      /** The workflow whose limit decided, or `''` for the one row of all that matching decided. */
      definitionId: key('definition_id').notNull(),
      tenantId: key('tenant_id').notNull(),
      /** A list of `Miss`. */
      misses: json('misses').notNull(),
    },
    (t) => [primaryKey({ name: name('signal_outcomes_pk'), columns: [t.triggerId, t.definitionId] })],
  )

  return { definitions, versions, triggers, signalOutcomes, unrouted }
}
