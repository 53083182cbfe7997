// The queries that read a run's steps.
import { type SQL, sql } from 'drizzle-orm'
import type { Json } from '../../base/json.js'
import type { Db } from '../../db/db.js'
import { rowset } from '../../db/rowset.js'
import type { Step } from '../../interpreter/model.js'
import type { Questions } from '../../interpreter/needs.js'
import { scopeOf } from '../../interpreter/paths.js'
import type { RecordCache } from '../record-cache.js'
import { type StepDetail, type StepRow, stepFields, toStep, withTask } from '../rows.js'

import { type Answerers, ASKER, type Asked, byAsker, numbered } from './askers.js'

const CALLS_PER_READ = 1000

/** A range of a run's steps. `~` sorts after every character of a path. */
interface Range {
  scopes: [string, string]
  paths: [string, string]
}

const EVERYTHING: [string, string] = ['', '~']

function below(path: string): [string, string] {
  return [`${path}/`, `${path}/~`]
}

/** Runs a query whose rows are the steps `s` for each asker `v.n`. */
async function readSteps(
  db: Db,
  recordCache: RecordCache,
  askers: number,
  from: SQL,
  detail: StepDetail,
  lock = false,
): Promise<Step[][]> {
  const rows = await db.hot<StepRow & { n: number }>(
    sql`select v.n, ${stepFields(db, detail)} from ${from} ${withTask(db, lock)}`,
  )
  if (detail !== 'outline') await recordCache.completeResults(db, rows)
  return byAsker(askers, rows).map((group) => group.map(toStep))
}

/** Answers with the steps in each question's ranges that meet the condition. */
function stepsIn<Kind extends 'steps' | 'stepsWithInputs' | 'scopes' | 'live' | 'all' | 'outline'>(
  ranges: (ask: Questions[Kind]['ask']) => Range[],
  condition: SQL,
  detail: StepDetail,
  lock = false,
): (db: Db, asked: Asked<Kind>[], recordCache: RecordCache) => Promise<Step[][]> {
  return (db, asked, recordCache) => {
    const from = sql`${rowset('v', numbered(asked, ranges), {
      ...ASKER,
      scope_from: ['text', ({ part }) => part.scopes[0]],
      scope_to: ['text', ({ part }) => part.scopes[1]],
      path_from: ['text', ({ part }) => part.paths[0]],
      path_to: ['text', ({ part }) => part.paths[1]],
    })} cross join lateral (
        select * from ${db.t.steps} where v.scope_from = v.scope_to and run_id = v.run_id and scope = v.scope_from
          and path between v.path_from and v.path_to and ${condition}
        union all
        select * from ${db.t.steps} where v.scope_from <> v.scope_to and run_id = v.run_id
          and scope between v.scope_from and v.scope_to and ${condition} offset 0
      ) s`
    return readSteps(db, recordCache, asked.length, from, detail, lock)
  }
}

function inScope(scope: string, paths: [string, string]): Range {
  return { scopes: [scope, scope], paths }
}

const atPaths = (paths: string[]): Range[] => paths.map((path) => inScope(scopeOf(path), [path, path]))

const stepsAt = stepsIn<'steps'>(atPaths, sql`true`, 'light')

const wholeRun = (): Range[] => [{ scopes: EVERYTHING, paths: EVERYTHING }]

const scanScopes = stepsIn<'scopes'>(
  (scopes) => scopes.map((scope) => inScope(scope, EVERYTHING)),
  sql`in_context`,
  'light',
)

/**
 * As `scanScopes`, but passes over the iterations that show no result, so that an iteration does not pay for all those
 * before it. Each row of `walk` is a step, with the path at which its range ends. From a step the walk goes to the next
 * path in the range. From a loop or a machine that has a valid `shown` (see `StoredStepState`), it jumps past the
 * iterations, which all sort before `/q`, and opens a range for each that shows a result or has begun since.
 */
function walkScopes(db: Db, asked: Asked<'scopes'>[], recordCache: RecordCache): Promise<Step[][]> {
  const { steps } = db.t
  const scopes = rowset(
    'v',
    numbered(asked, (ask) => ask),
    {
      ...ASKER,
      scope: ['text', ({ part }) => part],
      retries: ['int4', ({ runState }) => runState.run.state.retries],
    },
  )
  const from = sql`${scopes} cross join lateral (
    with recursive walk(path, last_path, in_context, shown, begun) as (
      select '' collate "C", '~' collate "C", false, null::jsonb, 0
      union all
      select next.path, r.last_path, next.in_context,
        case when (next.memory #>> '{shown,retries}')::int4 = v.retries then next.memory -> 'shown' end,
        coalesce((next.memory ->> 'total')::int4, jsonb_array_length(next.memory -> 'route'))
      from walk w, lateral (
          select case when w.shown is null then w.path else w.path || '/q' end as after, w.last_path
          union all
          select w.path || '/p' || i || '.', w.path || '/p' || i || '.~' from (
            select jsonb_array_elements_text(w.shown -> 'iterations')::int4
            union all
            select generate_series((w.shown ->> 'before')::int4, w.begun)) iterations(i)
        ) r,
        lateral (select * from ${steps} where run_id = v.run_id and scope = v.scope and path > r.after and path < r.last_path
          order by path limit 1) next
    )
    select s.* from walk w, lateral (select * from ${steps} where run_id = v.run_id and scope = v.scope and path = w.path limit 1) s
    where w.in_context) s`
  const read = (on: Db): Promise<Step[][]> => readSteps(on, recordCache, asked.length, from, 'light')
  // The planner takes the walk for costly enough to compile, which takes most of a second. A transaction turns that off.
  return db.prepares ? read(db) : db.transaction(read)
}

type StepQuestion =
  | 'steps'
  | 'stepsWithInputs'
  | 'scopes'
  | 'all'
  | 'outline'
  | 'live'
  | 'calls'
  | 'changedSteps'
  | 'itemResults'

export const STEP_ANSWERERS: Answerers<StepQuestion> = {
  steps: stepsAt,
  stepsWithInputs: stepsIn<'stepsWithInputs'>(atPaths, sql`true`, 'whole'),
  scopes: (db, asked, recordCache) =>
    (asked.some(({ runState }) => runState.run.state.longLoop) ? walkScopes : scanScopes)(
      db,
      asked,
      recordCache,
    ),
  all: stepsIn<'all'>(wholeRun, sql`true`, 'light'),
  outline: stepsIn<'outline'>(wholeRun, sql`true`, 'outline'),
  live: stepsIn<'live'>(
    (path) =>
      path === undefined
        ? wholeRun()
        : [inScope(scopeOf(path), below(path)), { scopes: below(path), paths: EVERYTHING }],
    sql`(status in ('pending', 'scheduled', 'running') or status = 'failed' and memory -> 'fallingBack' is not null)`,
    'light',
    true,
  ),

  async calls(db, asked, recordCache) {
    const from = sql`${rowset(
      'v',
      numbered(asked, (ask) => [ask]),
      { ...ASKER, after: ['text', ({ part }) => part] },
    )} cross join lateral (select * from ${db.t.steps} where run_id = v.run_id and scope = '' and path > v.after and parent_seq = 1
      order by path limit ${sql.raw(String(CALLS_PER_READ))}) s`
    return (await readSteps(db, recordCache, asked.length, from, 'light')).map((items) => ({
      items,
      more: items.length === CALLS_PER_READ,
    }))
  },

  /** Steps are indexed by `seq` only from 50 on, so an earlier one is looked for among all the steps of its run. */
  changedSteps(db, asked, recordCache) {
    const { history, steps } = db.t
    const from = sql`${rowset(
      'v',
      numbered(asked, (ask) => [ask]),
      { ...ASKER, revision: ['int4', ({ part }) => part] },
    )} cross join lateral (
        select array_agg(distinct (entry -> 'step' ->> 0)::int4) as seqs from ${history}, json_array_elements(entries) entry
        where run_id = v.run_id and revision > v.revision and (entry -> 'step' ->> 0)::int4 > 1
      ) c cross join lateral (
        select late.* from unnest(c.seqs) changed,
          lateral (select * from ${steps} where changed >= 50 and run_id = v.run_id and seq >= 50 and seq = changed limit 1) late
        union all
        select * from ${steps} where c.seqs[1] < 50 and run_id = v.run_id and seq < 50 and seq = any(c.seqs) offset 0
      ) s`
    return readSteps(db, recordCache, asked.length, from, 'light')
  },

  /** `last` has each item's last result. Nested items, whose scopes have a further `/`, are left out. */
  async itemResults(db, asked) {
    const rows = await db.hot<{
      n: number
      scope: string
      result: Json | null
    }>(sql`select v.n, last.scope, last.result
      from ${rowset(
        'v',
        numbered(asked, (ask) => [ask]),
        {
          ...ASKER,
          path: ['text', ({ part }) => part.path],
          left_out: ['jsonb', ({ part }) => Object.fromEntries(part.except.map((scope) => [scope, true]))],
          most_bytes: ['int8', ({ part }) => part.mostBytes],
        },
      )}, lateral (
        select scope, case when sum(result_bytes) over (order by scope) <= v.most_bytes then result end as result from (
          select distinct on (scope) scope, result, result_bytes from ${db.t.steps}
          where run_id = v.run_id and scope between v.path || '/' and v.path || '/~' and in_context
            and strpos(substr(scope, length(v.path) + 2), '/') = 0 and v.left_out -> scope is null
          order by scope, ordinal desc) s) last`)
    return byAsker(asked.length, rows).map((group) =>
      group.some(({ result }) => result === null)
        ? undefined
        : new Map(group.map(({ scope, result }) => [scope, result as Json])),
    )
  },
}
