import { type SQL, sql } from 'drizzle-orm'
import { scopeOf } from '../flow/paths.js'
import type { Step } from '../flow/state.js'
import type { Tree } from '../flow/tree.js'
import type { Db } from './db.js'
import { type Columns, rowset, timeOf } from './rowset.js'
import { gather, IS_OK, OWNER, type Owned, RUN_ID } from './write-parts.js'

// The parts of the commit statement that write runs and steps. An update finds its row by key in a
// subquery and then goes by its address, which leaves the planner no join to turn around.

/** The columns that a transition can change, and what each is set to. */
function changing(columns: object, times: string[]): { names: SQL; values: SQL } {
  const names = Object.keys(columns)
  const values = names.map((name) => (times.includes(name) ? timeOf(`v.${name}`) : sql.raw(`v.${name}`)))
  return { names: sql.raw(names.join(', ')), values: sql.join(values, sql`, `) }
}

const RUN_STATE: Columns<{ tree: Tree }> = {
  status: ['text', ({ tree }) => tree.run.status],
  revision: ['int4', ({ tree }) => tree.run.revision + 1],
  current_step_index: ['int4', ({ tree }) => tree.run.currentStepIndex],
  memory: ['record', ({ tree }) => tree.run.memory],
  error: ['jsonb', ({ tree }) => tree.run.error],
  output: ['jsonb', ({ tree }) => tree.run.output],
  cancel_reason: ['jsonb', ({ tree }) => tree.run.cancelReason],
  started_at: ['instant', ({ tree }) => tree.run.startedAt],
  ended_at: ['instant', ({ tree }) => tree.run.endedAt],
}
const RUN = changing(RUN_STATE, ['started_at', 'ended_at'])

/** Advances the runs that are unlocked and still at the revision that was read, and returns their ids. */
export function advancedRunsPart({ t }: Db, trees: Tree[]): SQL {
  const rows = trees.map((tree) => ({ tree }))
  return sql`update ${t.runs} r set (updated_at, ${RUN.names}) = (clock.now, ${RUN.values})
    from clock, ${rowset('v', rows, { id: ['text', ({ tree }) => tree.run.id], ...RUN_STATE })},
      lateral (select ctid as at from ${t.runs} where id = v.id and revision = v.revision - 1 for no key update skip locked) found
    where r.ctid = found.at returning r.id`
}

export function newRunsPart({ t }: Db, owned: Owned[]): SQL | undefined {
  const rows = owned.filter(({ tree }) => tree.run.revision === 0)
  if (rows.length === 0) return undefined
  return sql`insert into ${t.runs} (id, tenant_id, definition_id, definition_version, trigger_id, parent_run_id, is_replay, priority,
      created_at, updated_at, ${RUN.names})
    select id, tenant_id, definition_id, version, trigger_id, parent_run_id, is_replay, priority, clock.now, clock.now, ${RUN.values}
    from clock, ${rowset<Owned>('v', rows, {
      owner: OWNER,
      id: RUN_ID,
      tenant_id: ['text', ({ tree }) => tree.run.tenantId],
      definition_id: ['text', ({ tree }) => tree.run.definitionId],
      version: ['int4', ({ tree }) => tree.run.definitionVersion],
      trigger_id: ['text', ({ tree }) => tree.run.triggerId],
      parent_run_id: ['text', ({ tree }) => tree.run.parentRunId],
      is_replay: ['bool', ({ tree }) => tree.run.isReplay],
      priority: ['int4', ({ tree }) => tree.run.priority],
      ...RUN_STATE,
    })} where ${IS_OK}`
}

type StepWrite = Owned & { item: [step: Step, isNew: boolean] }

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
  input: ['jsonb', ({ item }) => item[0].input],
  result: ['jsonb', ({ item }) => item[0].result],
  result_bytes: ['int4', ({ item }) => item[0].result?.bytes ?? 0],
  in_context: ['bool', ({ item }) => item[0].inContext],
  error: ['jsonb', ({ item }) => item[0].error],
  ordinal: ['int4', ({ item }) => item[0].ordinal],
  memory: ['record', ({ item }) => item[0].memory],
  scheduled_for: ['instant', ({ item }) => item[0].scheduledFor],
  started_at: ['instant', ({ item }) => item[0].startedAt],
  completed_at: ['instant', ({ item }) => item[0].completedAt],
}
const STEP = changing(STEP_STATE, ['scheduled_for', 'started_at', 'completed_at'])

const CHANGED_STEP: Columns<StepWrite> = { ...STEP_KEY, ...STEP_STATE }
const ADDED_STEP: Columns<StepWrite> = {
  ...CHANGED_STEP,
  seq: ['int4', ({ item }) => item[0].seq],
  parent_seq: ['int4', ({ item }) => item[0].parentSeq],
  tenant_id: ['text', ({ tree }) => tree.run.tenantId],
}

export function stepsParts({ t }: Db, owned: Owned[]): (SQL | undefined)[] {
  const rows = gather(owned, (tree) => tree.changes.steps)
  const added = rows.filter(({ item }) => item[1])
  const changed = rows.filter(({ item }) => !item[1])
  return [
    added.length === 0
      ? undefined
      : sql`insert into ${t.steps} (run_id, scope, path, seq, parent_seq, tenant_id, created_at, ${STEP.names})
          select run_id, scope, path, seq, parent_seq, tenant_id, clock.now, ${STEP.values}
          from clock, ${rowset('v', added, ADDED_STEP)} where ${IS_OK}`,
    changed.length === 0
      ? undefined
      : sql`update ${t.steps} s set (${STEP.names}) = (${STEP.values})
          from clock, ${rowset('v', changed, CHANGED_STEP)},
            lateral (select ctid as at from ${t.steps} where run_id = v.run_id and scope = v.scope and path = v.path limit 1) found
          where s.ctid = found.at and ${IS_OK}`,
  ]
}
