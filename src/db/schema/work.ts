import { sql } from 'drizzle-orm'
import {
  bigint,
  boolean,
  check,
  doublePrecision,
  index,
  integer,
  primaryKey,
  smallint,
  text,
} from 'drizzle-orm/pg-core'
import { RUN_LIMIT_STAGES } from '../../interpreter/run-limiter.js'
import { instant, json, key, keys, type Namer, oneOf } from './columns.js'

/** What is due, and who is doing it. These tables hold only unfinished work, so they stay small and quick to vacuum. */
export function workTables({ table, name }: Namer) {
  /** A step that waits for a worker or is on one. Tasks that are not admitted yet are the backlog. */
  const tasks = table(
    name('tasks'),
    {
      /** See `taskId`. */
      id: key('id').notNull(),
      runId: key('run_id').notNull(),
      seq: integer('seq').notNull(),
      tenantId: key('tenant_id').notNull(),
      queue: key('queue').notNull(),
      handler: key('handler').notNull(),
      /**
       * The partition of the backlog that it waits in: its queue's, or that of the limit or missing handler which
       * holds it. `lane` is its stored name.
       */
      partition: key('lane').notNull(),
      priority: smallint('priority').notNull(),
      runCreatedAt: instant('run_created_at').notNull(),
      readyAt: instant('ready_at').notNull(),
      /**
       * Workers have crashed while running it, so it must run with no other step beside it. `alone` is its stored
       * name.
       */
      quarantined: boolean('alone').notNull(),
      /** The keys of its step limits, once a worker has computed them. `gates` is the stored name. */
      stepLimits: keys('gates'),
      /** What it waits for in a held partition: the kind of a step limit, or `handler`. */
      heldBy: text('held_by'),
      /** Set when admission takes it from the backlog, to be delivered to a worker. */
      admittedAt: instant('admitted_at'),
      workerId: key('worker_id'),
      /**
       * Tells this claim from the worker's other claims, so that the outcome of a claim that was taken back is
       * refused.
       */
      fence: bigint('fence', { mode: 'number' }),
      /**
       * Set when its handler may start. A claim under a limit is only a reservation until it has acquired its limits.
       */
      startedAt: instant('started_at'),
      aborted: boolean('aborted').notNull(),
      /** The slots that a function's body holds beside its own, for the steps that it runs side by side. */
      extraSlots: integer('extra_slots').notNull().default(0),
    },
    (t) => [
      primaryKey({ name: name('tasks_pk'), columns: [t.id] }),
      index(name('tasks_waiting'))
        .on(t.partition, t.tenantId, t.priority.desc().nullsFirst(), t.runCreatedAt, t.runId, t.seq)
        .where(sql`admitted_at is null`),
      index(name('tasks_admitted')).on(t.admittedAt).where(sql`admitted_at is not null`),
      check(
        name('tasks_claim'),
        sql`(worker_id is null) = (fence is null) and (worker_id is null or admitted_at is not null)`,
      ),
      check(name('tasks_start'), sql`started_at is null or worker_id is not null`),
    ],
  )

  /** Timers, and what one run tells another. */
  const messages = table(
    name('run_messages'),
    {
      runId: key('run_id').notNull(),
      key: key('key').notNull(),
      message: json('message').notNull(),
      dueAt: instant('due_at').notNull(),
      /** When a worker next tries to deliver it. Null while the pause of its run holds it back. */
      fireAt: instant('fire_at'),
      /** Its run's tenant, by which messages take turns. It is empty in the rows that 0.1.0 writes. */
      tenantId: key('tenant_id').notNull().default(''),
    },
    (t) => [
      primaryKey({ name: name('messages_pk'), columns: [t.runId, t.key] }),
      index(name('messages_fire')).on(t.fireAt).where(sql`fire_at is not null`),
      index(name('messages_tenant')).on(t.tenantId, t.fireAt).where(sql`fire_at is not null`),
    ],
  )

  /** Waits and `cancelOn` rules that listen for a signal. */
  const subscriptions = table(
    name('subscriptions'),
    {
      runId: key('run_id').notNull(),
      path: key('path').notNull(),
      /** See `topicOf`. */
      topic: key('topic').notNull(),
      isReplay: boolean('is_replay').notNull(),
      /** `pg_current_snapshot()` at its start, which tells routing whether a signal had committed by then. */
      snapshot: text('snapshot').notNull(),
    },
    (t) => [
      primaryKey({ name: name('subscriptions_pk'), columns: [t.runId, t.path] }),
      index(name('subscriptions_of_topic')).on(t.topic, t.runId, t.path),
    ],
  )

  /** Signals of a topic with many subscriptions, which are offered to a few of those at a time. See `signals/fan-out.ts`. */
  const fanOuts = table(
    name('fan_outs'),
    {
      tenantId: key('tenant_id').notNull(),
      seq: bigint('seq', { mode: 'number' }).generatedByDefaultAsIdentity({ name: name('fan_outs_seq') }),
      topic: key('topic').notNull(),
      triggerIds: keys('trigger_ids').notNull(),
      /** For each signal, the caller's transaction if it was emitted in one. */
      xids: keys('xids').notNull(),
      /** The last subscription that has been offered them. */
      runId: key('run_id').notNull().default(''),
      path: key('path').notNull().default(''),
    },
    (t) => [primaryKey({ name: name('fan_outs_pk'), columns: [t.tenantId, t.seq] })],
  )

  /** A worker's row is the lease on all of its claims. */
  const workers = table(
    name('workers'),
    {
      id: key('id').notNull(),
      leaseMs: bigint('lease_ms', { mode: 'number' }).notNull(),
      leaseUntil: instant('lease_until').notNull(),
      /** Null for all queues. */
      queues: keys('queues'),
      handlers: keys('handlers').notNull(),
      concurrency: integer('concurrency').notNull(),
      /** Names the Redis server, or other transport, that delivers its steps. It holds no credentials. */
      transport: text('transport').notNull(),
      /** The name of the BullMQ queue that it shares with workers like it. */
      jobQueue: text('job_queue').notNull(),
      startedAt: instant('started_at').notNull(),
      /** The version of its package. Workers of 0.1.0 leave this and the next two null. */
      version: text('version'),
      /** See `PROTOCOL`. */
      protocol: integer('protocol'),
      /** The PostgreSQL role that it connects as. */
      dbRole: text('db_role'),
    },
    (t) => [primaryKey({ name: name('workers_pk'), columns: [t.id] })],
  )

  /** Settings of a tenant or a queue. */
  const rules = table(
    name('rules'),
    {
      kind: key('kind').$type<'tenant' | 'queue'>().notNull(),
      name: key('name').notNull(),
      weight: doublePrecision('weight'),
      concurrency: integer('concurrency'),
      paused: boolean('paused').notNull(),
    },
    (t) => [
      primaryKey({ name: name('rules_pk'), columns: [t.kind, t.name] }),
      check(name('rules_positive'), sql`weight > 0 and concurrency > 0`),
    ],
  )

  /** What replaces the `limit` of actions' limits with this name, for one tenant or as the default of all. */
  const quotas = table(
    name('quotas'),
    { tenantId: key('tenant_id').notNull(), name: key('name').notNull(), quota: integer('quota').notNull() },
    (t) => [primaryKey({ name: name('quotas_pk'), columns: [t.tenantId, t.name] })],
  )

  /**
   * One key of one step limit, with the state of its breaker. A worker locks the row while it acquires the limit for a
   * step. `gates` is the table's stored name.
   */
  const stepLimits = table(
    name('gates'),
    {
      key: key('key').notNull(),
      failures: integer('failures').notNull(),
      closedUntil: instant('closed_until'),
      usedAt: instant('used_at').notNull(),
    },
    (t) => [primaryKey({ name: name('gates_pk'), columns: [t.key] })],
  )

  /** Starts that still count against a rate limit or a throttle. It has no key, so its replica identity is the whole row. */
  const starts = table(
    name('starts'),
    { key: key('key').notNull(), expiresAt: instant('expires_at').notNull() },
    (t) => [index(name('starts_key')).on(t.key, t.expiresAt)],
  )

  /** Running totals of a key's `starts`, which spare counting them all. See `limits/starts.ts`. */
  const startTotals = table(
    name('start_totals'),
    {
      key: key('key').notNull(),
      expiresAt: instant('expires_at').notNull(),
      total: bigint('total', { mode: 'number' }).notNull(),
    },
    (t) => [primaryKey({ name: name('start_totals_pk'), columns: [t.key, t.expiresAt] })],
  )

  /**
   * A held partition of the backlog: tasks that wait for a step limit, or for a worker with their handler. A queue's
   * own partition has no row. `lanes` and `lane` are the stored names.
   */
  const partitions = table(
    name('lanes'),
    {
      partition: key('lane').notNull(),
      queue: key('queue').notNull(),
      handler: key('handler').notNull(),
      /**
       * The step limits that it waits for (see `awaitedLimits`), or null if it waits for a handler. Stored as `gate`.
       */
      stepLimit: json('gate'),
      wakeAt: instant('wake_at').notNull(),
    },
    (t) => [
      primaryKey({ name: name('lanes_pk'), columns: [t.partition] }),
      index(name('lanes_wake')).on(t.wakeAt),
    ],
  )

  /** A signal's or a run's place under its workflow's concurrency, throttle or debounce. Stored as `tickets`. */
  const runLimitEntries = table(
    name('tickets'),
    {
      seq: bigint('seq', { mode: 'number' }).generatedByDefaultAsIdentity({ name: name('tickets_seq') }),
      /** `ALL_TENANTS` if its workflow has a global limit (see `groupTenant`). Its signal always has the real tenant. */
      tenantId: key('tenant_id').notNull(),
      definitionId: key('definition_id').notNull(),
      version: integer('version').notNull(),
      triggerId: key('trigger_id').notNull(),
      runId: key('run_id'),
      stage: text('stage', { enum: RUN_LIMIT_STAGES }).notNull(),
      concurrencyKey: key('concurrency_key'),
      throttleKey: key('throttle_key'),
      debounceKey: key('debounce_key'),
      /** What is needed to make its run, while it has none. See `RunLimitTerms`. */
      terms: json('terms'),
      createdAt: instant('created_at').notNull(),
      /** When `RunLimiter` must next decide on it. Null while only a change to another entry can move it on. */
      dueAt: instant('due_at'),
    },
    (t) => [
      primaryKey({ name: name('tickets_pk'), columns: [t.seq] }),
      index(name('tickets_due')).on(t.dueAt).where(sql`due_at is not null`),
      index(name('tickets_workflow')).on(t.definitionId, t.tenantId, t.dueAt).where(sql`due_at is not null`),
      index(name('tickets_run')).on(t.runId).where(sql`run_id is not null`),
      index(name('tickets_trigger')).on(t.triggerId).where(sql`run_id is null`),
      index(name('tickets_concurrency'))
        .on(t.concurrencyKey, t.stage, t.seq)
        .where(sql`concurrency_key is not null`),
      index(name('tickets_throttle')).on(t.throttleKey, t.seq).where(sql`stage = 'throttled'`),
      index(name('tickets_debounce')).on(t.debounceKey).where(sql`stage = 'debouncing'`),
      check(name('tickets_known_stage'), oneOf(t.stage, RUN_LIMIT_STAGES)),
    ],
  )

  return {
    tasks,
    messages,
    subscriptions,
    fanOuts,
    workers,
    rules,
    quotas,
    stepLimits,
    starts,
    startTotals,
    partitions,
    runLimitEntries,
  }
}
