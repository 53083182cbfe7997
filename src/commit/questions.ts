// One query for each kind of question that the interpreter asks (`interpreter/needs.ts`). Each query answers any
// number of runs at once: its input rows carry the asker's position `n`, by which the results are sorted out again.
import { type SQL, sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import { MIB } from '../base/limits.js'
import type { Db } from '../db/db.js'
import { list, rowset } from '../db/rowset.js'
import { estimatedBytes, LATE_AFTER, milliseconds } from '../db/sql-terms.js'
import type { Step } from '../interpreter/model.js'
import type { Questions } from '../interpreter/needs.js'
import { ancestryOf, scopeOf } from '../interpreter/paths.js'
import type { RunState } from '../interpreter/run-state.js'
import type { Message } from '../interpreter/stored.js'
import { lastOfChain } from './chains.js'
import type { RecordCache } from './record-cache.js'
import { type StepDetail, type StepRow, stepFields, toStep, withTask } from './rows.js'

const MESSAGES_PER_READ = 200
const CALLS_PER_READ = 1000
/** What one run, and what all the runs of a query, may read of signals' payloads. Each run gets at least one signal. */
const SIGNAL_BYTES_PER_READ = 4 * MIB
const SIGNAL_BYTES_PER_QUERY = 16 * MIB

interface SignalRef {
  id: string
  seq: number
  bytes: number
}

export interface Asked<Kind extends keyof Questions> {
  runState: RunState
  ask: Questions[Kind]['ask']
}

type Answerer<Kind extends keyof Questions> = (
  db: Db,
  asked: Asked<Kind>[],
  recordCache: RecordCache,
  loadRuns: (ids: string[]) => Promise<Map<string, RunState>>,
) => Promise<Questions[Kind]['answer'][]>

/** Every question, or every part of one, as a row that carries the number of its asker. */
function numbered<Ask, Part>(
  asked: { runState: RunState; ask: Ask }[],
  parts: (ask: Ask) => Part[],
): { n: number; runState: RunState; part: Part }[] {
  return asked.flatMap(({ runState, ask }, n) => parts(ask).map((part) => ({ n, runState, part })))
}

const ASKER = {
  n: ['int4', ({ n }) => n],
  run_id: ['text', ({ runState }) => runState.run.id],
} satisfies {
  n: ['int4', (row: { n: number }) => number]
  run_id: ['text', (row: { runState: RunState }) => string]
}

function byAsker<Found extends { n: number }>(askers: number, rows: Found[]): Found[][] {
  const groups = Array.from({ length: askers }, (): Found[] => [])
  for (const row of rows) groups[row.n]?.push(row)
  return groups
}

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

export const ANSWERERS: { [Kind in keyof Questions]: Answerer<Kind> } = {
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
        select * from ${steps} where run_id = v.run_id and seq >= 50 and seq = any(c.seqs)
        union all
        select * from ${steps} where c.seqs[1] < 50 and run_id = v.run_id and seq < 50 and seq = any(c.seqs) offset 0
      ) s`
    return readSteps(db, recordCache, asked.length, from, 'light')
  },

  async lastRestart(db, asked) {
    const ids: string[] = []
    for (const { runState } of asked)
      ids.push((await lastOfChain(db, runState.run.id)) ?? runState.run.restartedAs ?? '')
    return ids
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

  async values(db, asked) {
    const rows = await db.hot<{ n: number; key: string; value: Json }>(sql`select v.n, v.key, x.value
      from ${rowset(
        'v',
        numbered(asked, (keys) => keys),
        { ...ASKER, key: ['text', ({ part }) => part] },
      )},
      lateral (select value from ${db.t.values} where run_id = v.run_id and key = v.key limit 1) x`)
    return byAsker(asked.length, rows).map((group) => new Map(group.map(({ key, value }) => [key, value])))
  },

  /** A child's message carries its output, so past the first two a read is bounded in bytes too. */
  async messages(db, asked) {
    const rows = await db.hot<{ n: number; key: string; dueAt: number; message: Json<Message> | null }>(sql`
      select v.n, m.key, m.due_at as "dueAt", m.message
      from ${rowset(
        'v',
        numbered(asked, (ask) => [ask]),
        { ...ASKER, with_held: ['bool', ({ part }) => part.withHeld] },
      )},
      lateral (select key, due_at,
          case when row_number() over w <= 2 or sum(${estimatedBytes('message')}) over w <= ${sql.raw(String(MIB))} then message end as message
        from (select * from ${db.t.messages} where run_id = v.run_id and due_at <= ${db.now} and (v.with_held or fire_at is not null)
          order by due_at, key limit ${sql.raw(String(MESSAGES_PER_READ + 1))}) due window w as (order by due_at, key)) m
      order by v.n, m.due_at, m.key`)
    return byAsker(asked.length, rows).map((group) => {
      const items = group
        .slice(0, MESSAGES_PER_READ)
        .flatMap(({ key, dueAt, message }) => (message ? { key, dueAt, message: message.shared } : []))
      return { items, more: items.length < group.length }
    })
  },

  workflow: (db, asked, recordCache) =>
    recordCache.workflows(
      db,
      asked.map(({ runState, ask }) => ({ tenantId: runState.run.tenantId, keyOrId: ask })),
    ),

  automation: (db, asked, recordCache) =>
    recordCache.workflows(
      db,
      asked.map(({ runState, ask }) => ({ tenantId: runState.run.tenantId, keyOrId: ask })),
      'automations',
    ),

  async otherRun(db, asked, recordCache, loadRuns) {
    const runStates = await loadRuns(asked.map(({ ask }) => ask.runId))
    const found = asked.flatMap(({ ask }) => {
      const runState = runStates.get(ask.runId)
      return runState ? { runState, ask: ancestryOf(ask.path) } : []
    })
    const steps = await stepsAt(db, found, recordCache)
    for (const [n, { runState }] of found.entries()) runState.absorb(steps[n] ?? [])
    return asked.map(({ ask }) => runStates.get(ask.runId))
  },

  async missingRuns(db, asked) {
    const ids = asked.flatMap(({ ask }) => ask)
    const rows = await db.hot<{ id: string }>(
      sql`select id from ${db.t.runs} where id = any(${list('text', ids)})`,
    )
    const stored = new Set(rows.map(({ id }) => id))
    return asked.map(({ ask }) => ask.filter((id) => !stored.has(id)))
  },

  async keyHolder(db, asked) {
    const rows = await db.rows<{ n: number; id: string }>(sql`select v.n, r.id
      from ${rowset(
        'v',
        numbered(asked, (key) => [key]),
        {
          n: ASKER.n,
          key: ['text', ({ part }) => part],
          tenant_id: ['text', ({ runState }) => runState.run.tenantId],
          definition_id: ['text', ({ runState }) => runState.run.definitionId],
        },
      )}, lateral (select id from ${db.t.runs}
        where unique_key = v.key and tenant_id = v.tenant_id and definition_id = v.definition_id and ended_at is null limit 1) r`)
    return byAsker(asked.length, rows).map(([holder]) => holder?.id)
  },

  /**
   * The next signals that a wait or a `cancelOn` rule has not yet examined. The three branches are: signals with any
   * resource, signals with one resource (each by its own index), and the one signal that a message named, if it
   * committed after the cursor had passed its number.
   *
   * A search begins after the run's own signal, or with a lookback after one that is well before `since`. Signals are
   * numbered only roughly in the order of their times, so each one's time is checked as well.
   */
  async signals(db, asked, recordCache) {
    const { triggers, values } = db.t
    const wanted = sql`tenant_id = v.tenant_id and type = v.type and (reach = 'live' or reach = 'replay' and v.is_replay)
      and (seq > own.seq or seq < own.seq and (created_at >= own.since or id = v.named and v.late))
      and v.left_out -> g.id is null and (select true from ${values} where run_id = v.run_id and key = v.taken || g.id) is null`
    const page = sql.raw('order by seq limit v.most')
    const rows = await db.hot<
      SignalRef & { n: number }
    >(sql`select v.n, g.id, g.seq, ${estimatedBytes('g.payload')} as bytes
      from ${rowset(
        'v',
        numbered(asked, (ask) => [ask]),
        {
          ...ASKER,
          tenant_id: ['text', ({ runState }) => runState.run.tenantId],
          own_id: ['text', ({ runState }) => runState.run.triggerId],
          is_replay: ['bool', ({ runState }) => runState.run.isReplay],
          type: ['text', ({ part }) => part.type],
          resource_id: ['sought', ({ part }) => part.resourceId],
          after: ['int8', ({ part }) => part.cursor],
          named: ['text', ({ part }) => part.triggerId],
          most: ['int4', ({ part }) => part.limit],
          late: ['bool', ({ part }) => part.late],
          taken: ['text', ({ part }) => part.takenPrefix],
          origin: ['int8', ({ part }) => part.origin],
          left_out: [
            'jsonb',
            ({ part }) => part.except && Object.fromEntries(part.except.map((id) => [id, true])),
          ],
          lookback_ms: ['int8', ({ part }) => part.lookbackMs || null],
        },
      )},
      lateral (select seq, since, greatest(v.after, case when since is null then seq else least(seq, coalesce((select seq from ${triggers}
          where tenant_id = v.tenant_id and created_at < since - ${LATE_AFTER} order by created_at desc limit 1), 0)) end) as after
        from (select coalesce(v.origin, seq) as seq, created_at - ${milliseconds(sql`v.lookback_ms`)} as since from ${triggers} where id = v.own_id limit 1) s offset 0) own,
      lateral (
        (select * from ${triggers} g where v.resource_id is null and seq > own.after and ${wanted} ${page})
        union all
        (select * from (select * from ${triggers} where resource_id = v.resource_id and tenant_id = v.tenant_id and seq > own.after order by seq offset 0) g
          where ${wanted} ${page})
        union all
        (select * from (select * from ${triggers} where id = v.named limit 1) g
          where seq <= own.after and resource_id is not distinct from coalesce(v.resource_id, resource_id) and ${wanted})
      ) g order by v.n, g.seq`)
    // Runs that search the same signals share them through the cache, so each is fetched and parsed once.
    const chosen = new Set<string>()
    let room = SIGNAL_BYTES_PER_QUERY
    const pages = byAsker(asked.length, rows).map((group, n) => {
      const refs: SignalRef[] = []
      let bytes = 0
      for (const ref of group) {
        bytes += ref.bytes
        if (!chosen.has(ref.id)) room -= ref.bytes
        if (refs.length > 0 && (bytes > SIGNAL_BYTES_PER_READ || (room < 0 && !chosen.has(ref.id)))) break
        chosen.add(ref.id)
        refs.push(ref)
      }
      return { refs, more: refs.length < group.length || group.length >= (asked[n]?.ask.limit ?? 0) }
    })
    const signals = await recordCache.signals(db, [...chosen])
    return pages.map(({ refs, more }) => ({
      more,
      items: refs.flatMap(({ id, seq }) => {
        const signal = signals.get(id)
        return signal ? { signal, seq } : []
      }),
    }))
  },

  async signalSeqs(db, asked) {
    const ids = asked.flatMap(({ ask }) => ask)
    const rows = await db.hot<{ id: string; seq: number }>(
      sql`select id, seq from ${db.t.triggers} where id = any(${list('text', ids)})`,
    )
    const seqs = new Map(rows.map(({ id, seq }) => [id, seq]))
    return asked.map(() => seqs)
  },

  pause: async (_db, asked) => asked.map(() => undefined),

  async cache(db, asked) {
    const rows = await db.hot<{ key: string; result: Json | null }>(sql`select key, result from
      (select * from ${db.t.cache} where key = any(${list(
        'text',
        asked.map(({ ask }) => ask),
      )}) offset 0) c where expires_at > ${db.now}`)
    const hits = new Map(rows.map((row) => [row.key, row]))
    return asked.map(({ ask }) => hits.get(ask))
  },
}
