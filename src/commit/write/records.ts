// The parts of the commit statement that record what happened: timelines, logs and counts.
import { sql } from 'drizzle-orm'
import { timeOf } from '../../db/rowset.js'
import type { Piece } from '../../db/template.js'
import { isDryRun, type LogEntry, type Run, type Step } from '../../interpreter/model.js'
import { placeOf } from '../../interpreter/paths.js'
import type { Failure } from '../../interpreter/stored.js'
import { type Change, gather, IS_OK, OWNER, type Owned, part, RUN_ID, TENANT_ID } from './parts.js'

/** One row of timeline entries for each transition. */
const history = part<Owned>(
  'history',
  {
    owner: OWNER,
    run_id: RUN_ID,
    revision: ['int4', ({ runState }) => runState.run.revision + 1],
    entries: ['json', ({ runState }) => runState.changes.entries],
  },
  ({ t }, v) => sql`insert into ${t.history} (run_id, revision, entries, created_at)
    select run_id, revision, entries, clock.now from clock, ${v} where ${IS_OK}`,
)

/** A batch of logs may be sent twice when a reply is lost, so a repeated id is skipped. */
const logs = part<Change<LogEntry & { step: Step }>>(
  'logs',
  {
    owner: OWNER,
    run_id: RUN_ID,
    id: ['text', ({ item }) => item.id],
    revision: ['int4', ({ runState }) => runState.run.revision + 1],
    tenant_id: TENANT_ID,
    step_seq: ['int4', ({ item }) => item.step.seq],
    step: ['jsonb', ({ item: { step } }) => [step.seq, placeOf(step.path).index, step.name, step.type]],
    level: ['text', ({ item }) => item.level],
    message: ['jsonb', ({ item }) => item.message],
    data: ['jsonb', ({ item }) => item.data],
    at: ['instant', ({ item }) => item.at],
  },
  (
    { t },
    v,
  ) => sql`insert into ${t.logs} (run_id, id, revision, tenant_id, step_seq, step, level, message, data, created_at)
    select run_id, id, revision, tenant_id, step_seq, step, level, message, data, least(${timeOf('at')}, clock.now)
    from clock, ${v} where ${IS_OK} on conflict do nothing`,
)

export const MESSAGE_KEPT = 300

function failureOf({ id, status, error, definitionId, definitionVersion }: Run): Failure | undefined {
  if (status !== 'failed' || !error) return undefined
  const { code, stepName, fingerprint } = error
  const message =
    error.message.length > MESSAGE_KEPT
      ? `${error.message.slice(0, MESSAGE_KEPT).toWellFormed()}…`
      : error.message
  return { runId: id, definitionId, version: definitionVersion, code, message, stepName, fingerprint }
}

/**
 * Counts the runs that ended, and takes back the count of one that was retried. `queries/rollups.ts` sums these rows.
 * Only a row that `is_rated` gets a time, and so counts in the overview. A dry run counts only as a stored run.
 */
const tallies = part<Change<{ status: string; runs: number; isRated: boolean }>>(
  'tallies',
  {
    owner: OWNER,
    tenant_id: TENANT_ID,
    status: ['text', ({ item }) => item.status],
    runs: ['int4', ({ item }) => item.runs],
    is_rated: ['bool', ({ item }) => item.isRated],
    failure: ['jsonb', ({ runState, item }) => (item.isRated ? failureOf(runState.run) : undefined)],
  },
  ({ t }, v) => sql`insert into ${t.tallies} (tenant_id, status, ended_at, failure, runs, folded)
    select tenant_id, status, case when is_rated then clock.now end, failure, sum(runs), false
    from clock, ${v} where ${IS_OK} group by 1, 2, 3, 4`,
)

export function recordParts(owned: Owned[]): Record<'history' | 'logs' | 'tallies', Piece> {
  const counted = owned.filter(({ runState: { changes } }) => changes.ending ?? changes.reopenedFrom)
  return {
    history: history(owned.filter(({ runState }) => runState.changes.entries.length > 0)),
    logs: logs(gather(owned, (runState) => runState.changes.logs)),
    tallies: tallies(
      gather(counted, ({ run, changes: { ending, reopenedFrom } }) => [
        ...(ending ? [{ status: ending, runs: 1, isRated: !isDryRun(run) }] : []),
        ...(reopenedFrom ? [{ status: reopenedFrom, runs: -1, isRated: false }] : []),
      ]),
    ),
  }
}
