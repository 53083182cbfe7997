import { sql } from 'drizzle-orm'
import {
  bigint,
  boolean,
  check,
  index,
  integer,
  primaryKey,
  smallint,
  text,
  uniqueIndex,
} from 'drizzle-orm/pg-core'
import { type LogLevel, RUN_STATUSES, STEP_STATUSES } from '../../types/records.js'
import type { StepType } from '../../types/workflows.js'
import { IS_SLOW } from '../sql-terms.js'
import { bytes, instant, json, key, type Namer, oneOf, opaqueJson } from './columns.js'

/**
 * The statuses that are also indexed by tenant and by workflow. A run that completes without stopping never has one of
 * them, and so costs those indexes nothing.
 */
const HALTED = ['waiting', 'paused', 'failed', 'canceled']

/**
 * Runs and all that they own. There are no foreign keys: transitions write a run's rows, and pruning deletes them
 * together.
 */
export function runTables({ table, name }: Namer) {
  const runs = table(
    name('workflow_runs'),
    {
      id: key('id').notNull(),
      tenantId: key('tenant_id').notNull(),
      definitionId: key('definition_id').notNull(),
      definitionVersion: integer('definition_version').notNull(),
      triggerId: key('trigger_id').notNull(),
      parentRunId: key('parent_run_id'),
      /** The run that `step.restart` began in this one's place. */
      restartedAs: key('restarted_as'),
      /** Set on a run that `step.restart` began: the first run of that chain. */
      firstRunId: key('first_run_id'),
      isReplay: boolean('is_replay').notNull(),
      /**
       * Made more than `LATE_AFTER_MS` from its signal's time, as by a replay or a debounce. Searches rely on every
       * other run being close in time to its signal, and to its version. So an upgrade sets it too.
       */
      isLate: boolean('is_late').notNull().default(false),
      priority: smallint('priority').notNull(),
      /** From `startRun`. It stays on a run that has ended, which no longer holds it. */
      uniqueKey: key('unique_key'),
      status: text('status', { enum: RUN_STATUSES }).notNull(),
      revision: integer('revision').notNull(),
      currentStepIndex: integer('current_step_index').notNull(),
      /** See `StoredRunState`. `memory` is its stored name. */
      state: json('memory').notNull(),
      error: json('error'),
      /**
       * The fingerprint of a failed run, unless it is a dry run. `error` has it too, but only a column can be counted
       * from an index alone.
       */
      cause: key('cause'),
      output: json('output'),
      cancelReason: json('cancel_reason'),
      createdAt: instant('created_at').notNull(),
      updatedAt: instant('updated_at').notNull(),
      startedAt: instant('started_at'),
      endedAt: instant('ended_at'),
    },
    (t) => [
      primaryKey({ name: name('runs_pk'), columns: [t.id] }),
      index(name('runs_trigger')).on(t.triggerId),
      index(name('runs_list')).on(t.createdAt, t.id),
      // The workflow is the last column, so that the index alone can pick out a tenant's runs of one shared workflow.
      index(name('runs_tenant')).on(t.tenantId, t.createdAt, t.id, t.definitionId),
      index(name('runs_definition')).on(t.definitionId, t.createdAt, t.id),
      index(name('runs_status')).on(t.status, t.createdAt, t.id).where(sql`status <> 'completed'`),
      index(name('runs_tenant_status'))
        .on(t.tenantId, t.status, t.createdAt, t.id, t.definitionId)
        .where(oneOf(t.status, HALTED)),
      index(name('runs_workflow_status'))
        .on(t.definitionId, t.status, t.createdAt, t.id)
        .where(oneOf(t.status, HALTED)),
      index(name('runs_error_code'))
        .on(sql`(error -> 'code')`, t.createdAt, t.id)
        .where(sql`status = 'failed'`),
      index(name('runs_failed_step'))
        .on(sql`(error -> 'stepName')`, t.createdAt, t.id)
        .where(sql`status = 'failed'`),
      index(name('runs_cause'))
        .on(t.cause, t.createdAt, t.id, t.tenantId)
        .where(sql`status = 'failed' and cause is not null`),
      index(name('runs_cause_ended'))
        .on(t.cause, t.endedAt, t.tenantId)
        .where(sql`status = 'failed' and cause is not null`),
      index(name('runs_slow')).on(t.endedAt, t.createdAt).where(IS_SLOW),
      uniqueIndex(name('runs_key_holder'))
        .on(t.uniqueKey, t.tenantId, t.definitionId)
        .where(sql`unique_key is not null and ended_at is null`),
      index(name('runs_unique_key'))
        .on(t.uniqueKey, t.tenantId, t.createdAt, t.id)
        .where(sql`unique_key is not null`),
      index(name('runs_parent')).on(t.parentRunId).where(sql`parent_run_id is not null`),
      index(name('runs_chain'))
        .on(t.firstRunId)
        .where(sql`first_run_id is not null and restarted_as is null`),
      index(name('runs_late')).on(t.createdAt, t.id, t.tenantId).where(sql`is_late`),
      check(name('runs_known_status'), oneOf(t.status, RUN_STATUSES)),
      check(
        name('runs_ended'),
        sql`(ended_at is not null) = (${oneOf(t.status, ['completed', 'failed', 'canceled'])})`,
      ),
    ],
  )

  /** No indexed column ever changes, so PostgreSQL can update a step without touching the index (a HOT update). */
  const steps = table(
    name('workflow_step_runs'),
    {
      runId: key('run_id').notNull(),
      /**
       * The `foreach` item that the step is in, or `''` (see `scopeOf`). It precedes the path in the primary key, so
       * that the steps of one scope are one range of it.
       */
      scope: key('scope').notNull(),
      path: key('path').notNull(),
      seq: integer('seq').notNull(),
      parentSeq: integer('parent_seq'),
      tenantId: key('tenant_id').notNull(),
      name: text('name').notNull(),
      type: text('type').$type<StepType>().notNull(),
      /**
       * A claim writes only to the task, so a running step stays `pending` here until a transition records its start.
       */
      status: text('status', { enum: STEP_STATUSES }).notNull(),
      attempt: integer('attempt').notNull(),
      input: json('input'),
      result: json('result'),
      resultBytes: integer('result_bytes').notNull(),
      inContext: boolean('in_context').notNull(),
      error: json('error'),
      ordinal: integer('ordinal').notNull(),
      /** See `StoredStepState`. `memory` is its stored name. */
      state: json('memory').notNull(),
      createdAt: instant('created_at').notNull(),
      scheduledFor: instant('scheduled_for'),
      startedAt: instant('started_at'),
      completedAt: instant('completed_at'),
    },
    (t) => [
      primaryKey({ name: name('steps_pk'), columns: [t.runId, t.scope, t.path] }),
      // For paging. A short run is paged by its primary key, and pays nothing for this.
      index(name('steps_order')).on(t.runId, t.seq).where(sql`seq >= 50`),
      check(name('steps_known_status'), oneOf(t.status, STEP_STATUSES)),
    ],
  )

  /** One row for each transition, holding its timeline entries. */
  const history = table(
    name('run_history'),
    {
      runId: key('run_id').notNull(),
      revision: integer('revision').notNull(),
      entries: opaqueJson('entries').notNull(),
      createdAt: instant('created_at').notNull(),
    },
    (t) => [primaryKey({ name: name('history_pk'), columns: [t.runId, t.revision] })],
  )

  const logs = table(
    name('execution_logs'),
    {
      runId: key('run_id').notNull(),
      id: key('id').notNull(),
      revision: integer('revision').notNull(),
      tenantId: key('tenant_id').notNull(),
      stepSeq: integer('step_seq').notNull(),
      /** The step's index, name and type, for the timeline. */
      step: json('step').notNull(),
      level: text('level').$type<LogLevel>().notNull(),
      message: json('message').notNull(),
      data: json('data'),
      createdAt: instant('created_at').notNull(),
    },
    (t) => [
      primaryKey({ name: name('logs_pk'), columns: [t.runId, t.id] }),
      index(name('logs_order')).on(t.runId, t.createdAt, t.revision, t.id),
    ],
  )

  /** Items of a foreach, memos, early answers and other values that are read one at a time. */
  const values = table(
    name('run_values'),
    { runId: key('run_id').notNull(), key: key('key').notNull(), value: json('value').notNull() },
    (t) => [
      primaryKey({ name: name('values_pk'), columns: [t.runId, t.key] }),
      // Finds the runs whose waits have taken a signal. The key of that mark ends with the signal's id.
      index(name('values_taken')).on(sql`right(key, 30)`).where(sql`starts_with(key, 'taken:')`),
    ],
  )

  const artifacts = table(
    name('run_artifacts'),
    { runId: key('run_id').notNull(), name: key('name').notNull(), bytes: bytes('bytes').notNull() },
    (t) => [primaryKey({ name: name('artifacts_pk'), columns: [t.runId, t.name] })],
  )

  const tokens = table(
    name('wait_tokens'),
    {
      hash: key('hash').notNull(),
      runId: key('run_id').notNull(),
      /** The key of the wait that the token answers. `slot` is its stored name. */
      waitKey: text('slot').notNull(),
      /**
       * The path of the step that made the token. The token lapses once that step runs afresh, which raises its
       * `epoch`.
       */
      path: text('path').notNull(),
      epoch: integer('epoch').notNull(),
    },
    (t) => [
      primaryKey({ name: name('tokens_pk'), columns: [t.hash] }),
      index(name('tokens_run')).on(t.runId),
    ],
  )

  const cache = table(
    name('step_cache'),
    {
      key: key('key').notNull(),
      result: json('result'),
      expiresAt: instant('expires_at').notNull(),
      /** With `runId`, whose result this is, so that erasure can find it. 0.1.0 writes neither. */
      tenantId: key('tenant_id'),
      runId: key('run_id'),
      /** A copy of `expiresAt`. When the two differ, 0.1.0 has replaced the result, and `runId` is out of date. */
      tracedUntil: instant('traced_until'),
    },
    (t) => [
      primaryKey({ name: name('cache_pk'), columns: [t.key] }),
      index(name('cache_expiry')).on(t.expiresAt),
      index(name('cache_tenant')).on(t.tenantId, t.key),
    ],
  )

  /**
   * Counts of ended runs. Transitions only append rows, so that none waits for another's lock, and workers later merge
   * them into one `folded` row for each tenant and status. It has no key, so its replica identity is the whole row.
   */
  const tallies = table(
    name('run_tallies'),
    {
      tenantId: key('tenant_id').notNull(),
      status: text('status', { enum: RUN_STATUSES }).notNull(),
      runs: bigint('runs', { mode: 'number' }).notNull(),
      folded: boolean('folded').notNull(),
      /**
       * Set on a row that counts new endings, which go into the rollups too. Null on the negative row of a retry or a
       * prune, and on the row of a dry run.
       */
      endedAt: instant('ended_at'),
      /** See `Failure`. */
      failure: json('failure'),
    },
    (t) => [
      uniqueIndex(name('tallies_folded')).on(t.tenantId, t.status).where(sql`folded`),
      index(name('tallies_new')).on(t.tenantId).where(sql`not folded`),
    ],
  )

  return { runs, steps, history, logs, values, artifacts, tokens, cache, tallies }
}
