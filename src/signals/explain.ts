// Tells what a signal did for each workflow that listened for it. A start needs no record, since its run is one, and
// nor does a signal that a run limit entry still holds. Every other outcome is stored as a `Miss`, by the commit that
// decides it: in `match.ts`, or in a round of `limits/run-limits.ts`.
//
// 0.1.0 stores no misses. So the workflows that listened at the time are also worked out from their versions, and
// one with no other trace is `unknown`.
import { type SQL, sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import type { Db } from '../db/db.js'
import { EVERY_TENANT } from '../db/sql-terms.js'
import { present } from '../types/records.js'
import type { TriggerExplanation, TriggerOutcome } from '../types/reports.js'

// Each of these queries gives `(definition_id, version, outcome, run_id, detail)` for the signal `g`.

function misses({ t }: Db): SQL {
  return sql`select miss ->> 'definitionId', (miss ->> 'version')::int4, miss ->> 'outcome', miss ->> 'runId', miss -> 'detail'
    from ${t.signalOutcomes} o, jsonb_array_elements(o.misses) miss where o.trigger_id = g.id`
}

function held({ t }: Db): SQL {
  return sql`select definition_id, version, 'pending', null, null::jsonb
    from ${t.runLimitEntries} where trigger_id = g.id and run_id is null`
}

/**
 * The signal's own runs, which are replays only if a replay sent the signal. `startAt` holds a run by a message or a
 * run limit entry that is due later than the run was made.
 */
function runs({ t }: Db): SQL {
  return sql`select distinct on (definition_id) definition_id, definition_version,
      case when status in ('pending', 'paused') and started_at is null and r.created_at < greatest(
        (select due_at from ${t.messages} where run_id = r.id and key = 'start'),
        (select max(due_at) from ${t.runLimitEntries} where run_id = r.id and stage = 'arrived')
      ) then 'pending' else 'started' end, id, null::jsonb
    from ${t.runs} r where trigger_id = g.id
      and case g.reach when 'live' then not is_replay when 'direct' then definition_id = g.definition_id else true end
    order by definition_id, created_at, id`
}

/** The workflow of a signal that was stored only to start it, in case its run is gone. */
const DIRECT = sql`select g.definition_id, null::int4, case when g.made_run then 'started' else 'unknown' end, null, null::jsonb
  where g.reach = 'direct'`

/**
 * The workflows whose outcome may have gone unrecorded. For a signal that 0.1.0 stored, those are all that listened.
 * For any other they are the ones whose limits a worker of 0.1.0 may have applied. The signal of a run's ending is
 * matched a moment after it is stored, and is `pending` until then.
 */
function listeners({ t }: Db): SQL {
  return sql`select d.id, v.version, case when is_unmatched then 'pending' else 'unknown' end, null, null::jsonb
    from ${t.definitions} d,
      lateral (select * from ${t.versions} where definition_id = d.id and created_at <= g.created_at order by version desc limit 1) v,
      (select exists (select from ${t.unrouted} where trigger_id = g.id and lineage is not null) as is_unmatched) u
    where g.reach <> 'direct' and d.tenant_id = any(array[g.tenant_id, ${EVERY_TENANT}]) and v.trigger_type = g.type
      and (d.deleted_at is null or d.deleted_at > g.created_at)
      and (g.definition_id is null or g.definition_id = d.id or v.spec -> 'cronExpression' is null)
      and (g.made_run is null or is_unmatched or v.created_at < g.created_at
        and (v.spec -> 'debounce' is not null or 'skip' in (v.spec #>> '{concurrency,onLimit}', v.spec #>> '{throttle,onLimit}')))`
}

interface OutcomeRow {
  definitionId: string
  key: string | null
  outcome: TriggerOutcome
  runId: string | null
  detail: Json<string> | null
}

/** It is one statement, so that a signal is seen once while a run limit entry turns into a run or a miss. */
export async function explainSignal(db: Db, id: string): Promise<TriggerExplanation[]> {
  const { triggers, definitions, versions } = db.t
  // Of several traces of one workflow, the one that is first in this list counts.
  const traces = [misses(db), held(db), runs(db), DIRECT, listeners(db)].map(
    (trace, rank) => sql`select ${sql.raw(String(rank))}, * from (${trace}) trace`,
  )
  const rows = await db.rows<OutcomeRow>(sql`
    select distinct on (f.definition_id) f.definition_id as "definitionId", f.outcome, f.run_id as "runId", f.detail,
      case when f.version is null then (select key from ${definitions} where id = f.definition_id)
        else (select key from ${versions} where definition_id = f.definition_id and version = f.version) end as key
    from ${triggers} g, lateral (${sql.join(traces, sql` union all `)}) f(rank, definition_id, version, outcome, run_id, detail)
    where g.id = ${id} order by f.definition_id, f.rank`)
  return rows.map(({ definitionId, key, outcome, runId, detail }) => ({
    definitionId,
    ...present({ key }),
    outcome,
    ...present({ runId, detail: detail?.copy() }),
  }))
}
