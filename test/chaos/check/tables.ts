// Reads the evidence from the tables, some thousands of runs at a time.

const RUNS_PER_READ = 4000

export const ms = (column: string) => `floor(extract(epoch from ${column}) * 1000)::float8`

export async function readRuns(pool) {
  const { rows } =
    await pool.query(`select r.id, r.tenant_id as "tenantId", r.definition_id as "definitionId",
      trigger_id as "triggerId", parent_run_id as "parentId", status, error ->> 'code' as code, error ->> 'message' as message, started_at is not null as "isStarted", payload,
      definition_version as version, is_replay as "isReplay", first_run_id as "firstId", restarted_as as "restartedAs", unique_key as "uniqueKey",
      case when payload ? 'program' then output end as output, source, resource_id as "resourceId", idempotency_key as "idempotencyKey",
      ${ms('r.created_at')} as "createdAt", json_build_object('from', ${ms('taken_at')}, 'to', ${ms('freed_at')}) as held
    from millrace_workflow_runs r left join millrace_triggers t on t.id = trigger_id left join chaos_keys k on k.run_id = r.id order by r.id`)
  return rows
}

/** The application's signals, and how many each step's `ctx.emit` or `step.emit` stored. */
export async function readSignals(pool) {
  const { rows } = await pool.query(
    `select id, type, source, idempotency_key, coalesce(payload ->> 'by', resource_id) as key from millrace_triggers where source in ('chaos', 'step')`,
  )
  const echoes = new Map<string, number>()
  for (const { source, key } of rows) if (source === 'step') echoes.set(key, (echoes.get(key) ?? 0) + 1)
  return { signals: rows.filter(({ source }) => source !== 'step'), echoes }
}

/** Gives each run with its rows. Ids sort by time, so a parent usually comes before its children. */
export async function* withRows(pool, runs) {
  for (let from = 0; from < runs.length; from += RUNS_PER_READ) {
    const page = runs.slice(from, from + RUNS_PER_READ)
    async function byRun(fields: string, table: string, order = '') {
      const text = `select run_id, ${fields} from ${table} where run_id between $1 and $2 ${order}`
      const groups = new Map(page.map(({ id }) => [id, []]))
      for (const { run_id, ...row } of (await pool.query(text, [page[0].id, page.at(-1).id])).rows)
        groups.get(run_id)?.push(row)
      return groups
    }
    const [steps, history, claims, writes] = await Promise.all([
      byRun(
        `path, seq, name, type, status, attempt, result, error ->> 'code' as code, memory #>> '{child,runId}' as child,
          memory ? 'void' as "isSetAside", memory ->> 'settled' = 'true' as "hasOutcome", error ->> 'message' as message,
          coalesce((memory #>> '{call,place}')::int, case when memory ->> 'settled' = 'true' then ordinal end) as place,
          ${ms('created_at')} as "createdAt", ${ms('completed_at')} as "endedAt"`,
        'millrace_workflow_step_runs',
      ),
      byRun(`entries, ${ms('created_at')} as at`, 'millrace_run_history', 'order by run_id, revision'),
      byRun(
        `seq, tenant_id as "tenantId", handler, ${ms('started_at')} as "startedAt", ${ms('ended_at')} as "endedAt"`,
        'chaos_claims',
      ),
      byRun('step, key', 'chaos_writes'),
    ])
    for (const run of page) {
      const entries = history
        .get(run.id)
        .flatMap((row) => row.entries.map((entry) => ({ at: row.at, ...entry })))
      yield {
        ...run,
        steps: steps.get(run.id),
        entries,
        claims: claims.get(run.id),
        writes: writes.get(run.id),
      }
    }
  }
}
