// Applies a caller's command, such as a cancel or a retry, to stored runs. One transaction locks the runs, has the
// interpreter apply the event, and writes the changes. After the commit, `publish` tells workers, hooks and waiting
// callers. None of this needs a worker in the process.
import { sql } from 'drizzle-orm'
import { notFound } from '../base/errors.js'
import { publish } from '../commit/publish.js'
import type { Runtime } from '../commit/runtime.js'
import { refuseTooNew, transition, writeLocked } from '../commit/transitions.js'
import type { Commit } from '../commit/write.js'
import type { Db } from '../db/db.js'
import { list } from '../db/rowset.js'
import { deliverDue } from '../interpreter/messages.js'
import type { Flow } from '../interpreter/needs.js'
import { RUN_SCOPE } from '../interpreter/paths.js'
import type { RunState } from '../interpreter/run-state.js'
import { isTooNew } from '../interpreter/too-new.js'

export interface Steered {
  runState: RunState
  commits: Commit[]
}

/** Applies one event to one run, and commits it. It also loads the run's context, so `viewOf` works on the result. */
export async function steer(
  runtime: Runtime,
  runId: string,
  tenantId: string | undefined,
  event: (runState: RunState) => Flow,
): Promise<Steered> {
  const db = await runtime.database.open()
  const steered = await db.transaction(async (tx) => {
    const runState = (await runtime.reader.load(tx, [runId], 'wait')).get(runId)
    if (!runState || (tenantId !== undefined && runState.run.tenantId !== tenantId))
      throw notFound('run', runId)
    refuseTooNew(runState)
    const flow = (function* (): Flow {
      yield* transition(runtime, runState, event(runState))
      yield* runState.readScopes([RUN_SCOPE])
    })()
    await runtime.reader.driveAll(tx, [{ runState, flow }])
    return { runState, commits: await writeLocked(tx, [runState], runtime.worker?.placer()) }
  })
  publish(runtime, db, steered.commits)
  return steered
}

/** Applies an event to many runs in one transaction. `event` returns undefined to leave a run unchanged. */
export async function steerMany(
  runtime: Runtime,
  runIds: string[],
  event: (runState: RunState) => Flow<unknown> | undefined,
): Promise<Commit[]> {
  const db = await runtime.database.open()
  const commits = await db.transaction(async (tx) => {
    const runStates = [...(await runtime.reader.load(tx, runIds, 'wait')).values()]
    const requests = runStates.flatMap((runState) => {
      const flow = event(runState)
      if (flow) refuseTooNew(runState)
      return flow ? { runState, flow: transition(runtime, runState, flow) } : []
    })
    await runtime.reader.driveAll(tx, requests)
    return writeLocked(tx, runStates, runtime.worker?.placer())
  })
  publish(runtime, db, commits)
  return commits
}

/**
 * The children of these runs that are canceled, or have a cancel message waiting. `select true … limit 1` stands in
 * for `exists`, which the planner could turn into a join over all messages.
 */
async function stoppedChildren(db: Db, parentIds: string[]): Promise<string[]> {
  const rows = await db.rows<{ id: string }>(sql`select id from ${db.t.runs} r
    where parent_run_id = any(${list('text', parentIds)}) and (status = 'canceled'
      or (select true from ${db.t.messages} where run_id = r.id and message ->> 'type' = 'cancel' limit 1))`)
  return rows.map(({ id }) => id)
}

const CHILDREN_AT_ONCE = 100

/**
 * Delivers the cancel messages that these commits sent to child runs, and then those to their children, level by
 * level. The messages are stored, so a worker would deliver them anyway, but a child could start another step first.
 */
export async function cancelChildren(runtime: Runtime, commits: Commit[]): Promise<void> {
  let ids = commits
    .flatMap(({ changes }) => changes.outgoingMessages)
    .flatMap(({ runId, message }) => (message.type === 'cancel' ? runId : []))
  while (ids.length > 0) {
    for (let from = 0; from < ids.length; from += CHILDREN_AT_ONCE)
      await steerMany(runtime, ids.slice(from, from + CHILDREN_AT_ONCE), (runState) =>
        runState.run.state.phase !== 'pending' && isTooNew(runState.version)
          ? undefined
          : deliverDue(runState),
      )
    // Ask the database for the next level. A worker may have delivered a cancel first, and then the commits above do
    // not show the messages that it sent on.
    ids = await stoppedChildren(await runtime.database.open(), ids)
  }
}
