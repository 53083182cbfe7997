// The parts of the commit statement (see `../write.ts`) that write runs and steps. An update finds each row by its
// key in a lateral subquery, and then updates it by its physical address (`ctid`). A plain join would let the planner
// scan the table and look rows up in the batch instead.
import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../../db/db.js'
import { type Columns, timeOf } from '../../db/rowset.js'
import { LATE_AFTER } from '../../db/sql-terms.js'
import type { Piece } from '../../db/template.js'
import { isDryRun, NOW, type Step, UNREAD_INPUT } from '../../interpreter/model.js'
import { scopeOf } from '../../interpreter/paths.js'
import { errorColumn, stateColumn } from '../rows.js'
import { isStillAt } from '../stamps.js'
import { type Change, gather, IS_OK, OWNER, type Owned, part, RUN_ID, TENANT_ID } from './parts.js'

/** The columns that a transition can change, and what each is set to. */
function changing(columns: object, times: string[]): { names: SQL; values: SQL } {
  const names = Object.keys(columns)
  const values = names.map((name) => (times.includes(name) ? timeOf(`v.${name}`) : sql.raw(`v.${name}`)))
  return { names: sql.raw(names.join(', ')), values: sql.join(values, sql`, `) }
}

const RUN_STATE: Columns<Owned> = {
  status: ['text', ({ runState }) => runState.run.status],
  revision: ['int4', ({ runState }) => runState.run.revision + 1],
  current_step_index: ['int4', ({ runState }) => runState.run.currentStepIndex],
  memory: ['jsonb', ({ runState }) => stateColumn(runState.run)],
  error: ['jsonb', ({ runState }) => errorColumn(runState.run)],
  cause: ['text', ({ runState: { run } }) => (isDryRun(run) ? null : run.error?.fingerprint)],
  output: ['jsonb', ({ runState }) => runState.run.output],
  restarted_as: ['text', ({ runState }) => runState.run.restartedAs],
  cancel_reason: ['jsonb', ({ runState }) => runState.run.cancelReason],
  started_at: ['instant', ({ runState }) => runState.run.startedAt],
  ended_at: ['instant', ({ runState }) => runState.run.endedAt],
}
const RUN = changing(RUN_STATE, ['started_at', 'ended_at'])

/**
 * Advances the runs that are unlocked and still at the revision that was read, and returns their ids. An upgraded run
 * is marked `is_late`, since a search by version would not look for it at the time when it was made.
 */
export const advancedRuns = part<Owned>(
  'advanced',
  {
    id: RUN_ID,
    read_at: ['instant', ({ runState }) => runState.run.updatedAt],
    upgraded_to: [
      'int4',
      ({ runState: { run, changes } }) => (changes.upgraded ? run.definitionVersion : null),
    ],
    ...RUN_STATE,
  },
  ({ t }, v) => sql`update ${t.runs} r set (updated_at, ${RUN.names}) = (clock.now, ${RUN.values}),
      definition_version = coalesce(v.upgraded_to, r.definition_version), is_late = r.is_late or v.upgraded_to is not null
    from clock, ${v},
      lateral (select ctid as at from ${t.runs} where id = v.id and ${isStillAt('v.revision - 1', 'v.read_at')} for no key update skip locked) found
    where r.ctid = found.at returning r.id`,
)

const NEW_RUN: Columns<Owned> = {
  owner: OWNER,
  id: RUN_ID,
  tenant_id: TENANT_ID,
  definition_id: ['text', ({ runState }) => runState.run.definitionId],
  version: ['int4', ({ runState }) => runState.run.definitionVersion],
  trigger_id: ['text', ({ runState }) => runState.run.triggerId],
  parent_run_id: ['text', ({ runState }) => runState.run.parentRunId],
  first_run_id: ['text', ({ runState }) => runState.run.firstRunId],
  is_replay: ['bool', ({ runState }) => runState.run.isReplay],
  // A child's signal is stored by this same statement.
  signal_at: [
    'instant',
    ({ runState }) => (runState.run.parentRunId === null ? runState.signal.createdAt : NOW),
  ],
  priority: ['int4', ({ runState }) => runState.run.priority],
  unique_key: ['text', ({ runState }) => runState.run.uniqueKey],
  ...RUN_STATE,
}

/** `is_late` marks a run made long after its signal, which a search by the signal's time must look for separately. */
function insertRuns({ t }: Db, v: SQL, filter: SQL): SQL {
  return sql`insert into ${t.runs} (id, tenant_id, definition_id, definition_version, trigger_id, parent_run_id, first_run_id, is_replay, priority,
      unique_key, is_late, created_at, updated_at, ${RUN.names})
    select id, tenant_id, definition_id, version, trigger_id, parent_run_id, first_run_id, is_replay, priority,
      unique_key, ${timeOf('signal_at')} not between clock.now - ${LATE_AFTER} and clock.now + ${LATE_AFTER}, clock.now, clock.now, ${RUN.values}
    from clock, ${v} where ${filter}`
}

const newRuns = part('new_runs', NEW_RUN, (db, v) => insertRuns(db, v, IS_OK))

/** Whether the run comes from a `startRun` with a `uniqueKey`. A run that another hands its key on to does not. */
export function claimsKey({ owner, runState: { run } }: Owned): boolean {
  return run.uniqueKey !== null && owner === run.triggerId
}

/**
 * Inserts the runs of stored signals whose unique keys are free, and returns the ids of those signals. Counting
 * `advanced` makes that part run first, so that a run which it ends has given up its key by then.
 */
export const keyedRuns = part('keyed', NEW_RUN, (db, v) => {
  const filter = sql`(v.owner in (select id from stored)) is true and (select count(*) from advanced) >= 0`
  return sql`${insertRuns(db, v, filter)} on conflict do nothing returning trigger_id as id`
})

type StepWrite = Change<[step: Step, isNew: boolean]>

const STEP_KEY: Columns<StepWrite> = {
  owner: OWNER,
  run_id: RUN_ID,
  scope: ['text', ({ item }) => scopeOf(item[0].path)],
  path: ['text', ({ item }) => item[0].path],
}

const STEP_STATE: Columns<StepWrite> = {
  name: ['text', ({ item }) => item[0].name],
  type: ['text', ({ item }) => item[0].type],
  status: ['text', ({ item }) => item[0].status],
  attempt: ['int4', ({ item }) => item[0].attempt],
  result: ['jsonb', ({ item }) => item[0].result],
  result_bytes: ['int4', ({ item }) => item[0].result?.bytes ?? 0],
  in_context: ['bool', ({ item }) => item[0].inContext],
  error: ['jsonb', ({ item }) => errorColumn(item[0])],
  ordinal: ['int4', ({ item }) => item[0].ordinal],
  memory: ['jsonb', ({ item }) => stateColumn(item[0])],
  scheduled_for: ['instant', ({ item }) => item[0].scheduledFor],
  started_at: ['instant', ({ item }) => item[0].startedAt],
  completed_at: ['instant', ({ item }) => item[0].completedAt],
}
const STEP = changing(STEP_STATE, ['scheduled_for', 'started_at', 'completed_at'])

const INPUT: ['jsonb', (row: StepWrite) => unknown] = ['jsonb', ({ item }) => item[0].input]

/** A function's inline call may have started before its row is made. */
const newSteps = part<StepWrite>(
  'new_steps',
  {
    ...STEP_KEY,
    ...STEP_STATE,
    input: INPUT,
    seq: ['int4', ({ item }) => item[0].seq],
    parent_seq: ['int4', ({ item }) => item[0].parentSeq],
    tenant_id: TENANT_ID,
  },
  (
    { t },
    v,
  ) => sql`insert into ${t.steps} (run_id, scope, path, seq, parent_seq, tenant_id, input, created_at, ${STEP.names})
    select run_id, scope, path, seq, parent_seq, tenant_id, input, least(clock.now, ${timeOf('v.started_at')}), ${STEP.values}
    from clock, ${v} where ${IS_OK}`,
)

const changedSteps = part<StepWrite>(
  'changed_steps',
  {
    ...STEP_KEY,
    ...STEP_STATE,
    input: INPUT,
    keeps_input: ['bool', ({ item }) => item[0].input === UNREAD_INPUT || null],
  },
  ({ t }, v) => sql`update ${t.steps} s set (${STEP.names}) = (${STEP.values}),
      input = case when v.keeps_input then s.input else v.input end
    from clock, ${v},
      lateral (select ctid as at from ${t.steps} where run_id = v.run_id and scope = v.scope and path = v.path limit 1) found
    where s.ctid = found.at and ${IS_OK}`,
)

export function runParts(owned: Owned[]): Record<'newRuns' | 'newSteps' | 'changedSteps', Piece> {
  const steps = gather(owned, (runState) => runState.changes.steps)
  return {
    newRuns: newRuns(owned.filter((each) => each.runState.run.revision === 0 && !claimsKey(each))),
    newSteps: newSteps(steps.filter(({ item }) => item[1])),
    changedSteps: changedSteps(steps.filter(({ item }) => !item[1])),
  }
}
