// A run's timeout and its expiry are messages that the sweep delivers, and a step can be claimed before that.
// So a worker looks for itself before it calls a handler, but only when a deadline may have passed.

import { sql } from 'drizzle-orm'
import type { Claim } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { earliestDeadline, expiryOf } from '../interpreter/deadline.js'
import { isBody } from '../interpreter/functions/calls.js'
import { deliverDue } from '../interpreter/messages.js'
import { retryDuringOutage, type WorkerContext } from './worker-context.js'

/** Covers the time that a claim's reply takes to reach the worker, which the worker's estimate of the clock leaves out. */
const MARGIN_MS = 1000

export function isNearDeadline({ runState, step }: Claim, now: number): boolean {
  return now + MARGIN_MS >= earliestDeadline(runState, step.path)
}

/** A function's body that has begun may go on, since each of its steps is checked by itself. */
export function isNearExpiry({ runState, step }: Claim, now: number): boolean {
  if (isBody(runState, step) && step.startedAt !== null) return false
  return (
    runState.run.state.phase === 'main' && now + MARGIN_MS >= (expiryOf(runState) ?? Number.POSITIVE_INFINITY)
  )
}

/** Asks the database's clock, since the worker's estimate is not exact. */
export async function hasExpired({ db, gone }: WorkerContext, { runState }: Claim): Promise<boolean> {
  const now = await retryDuringOutage(gone, () => db.readClock())
  return now >= (expiryOf(runState) ?? Number.POSITIVE_INFINITY)
}

interface RunAbove {
  id: string
  /** Its timeout, or a cancel from its parent, is due and has not been delivered. */
  mustStop: boolean
  /** The claim that was asked about has been aborted or taken away. It is the same in every row. */
  isClaimStopped: boolean
}

/**
 * Reads a claim's run and the ancestors that wait for it, topmost first. A stop travels down that line by messages
 * and ends by aborting the task, so one statement sees it wherever it has got to. A paused run's timeout waits.
 */
function readRunsAbove(db: Db, claim: Claim): Promise<RunAbove[]> {
  const { runs, messages, tasks } = db.t
  return db.rows(sql`with recursive line as (
      select id, parent_run_id, status, memory -> 'caller' as caller, 0 as height from ${runs} where id = ${claim.runState.run.id}
      union all
      select p.id, p.parent_run_id, p.status, p.memory -> 'caller', c.height + 1
      from line c, lateral (select * from ${runs} where id = c.parent_run_id limit 1) p
      where c.caller is not null and c.caller ->> 'detached' is distinct from 'true'
    )
    select id, (select aborted from ${tasks} where id = ${claim.id}) is not false as "isClaimStopped",
      (select true from ${messages} where run_id = line.id and due_at <= ${db.now}
        and (key = 'timeout' and line.status <> 'paused' or message ->> 'type' = 'cancel') limit 1) is not null as "mustStop"
    from line order by height desc`)
}

/** Delivers a due timeout of the claim's run or of an ancestor, and says whether the handler must not be called. */
export async function stopIfOverdue({ db, committer, gone }: WorkerContext, claim: Claim): Promise<boolean> {
  const line = await retryDuringOutage(gone, () => readRunsAbove(db, claim))
  const first = line.findIndex(({ mustStop }) => mustStop)
  if (first < 0) return line[0]?.isClaimStopped ?? true
  for (const { id: runId } of line.slice(first))
    await retryDuringOutage(gone, () =>
      committer.submit({ runId, tenantId: claim.runState.run.tenantId, apply: deliverDue }),
    )
  return true
}
