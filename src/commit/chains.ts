// A function that calls `step.restart` makes a chain of runs. Each later run names the first, so the last is found in
// one lookup, however long the chain is and also when its first run has been pruned.
import { sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'

/** The id of the last run of the chain that this run is in, or nothing if no run of it has restarted. */
export async function lastOfChain(db: Db, runId: string): Promise<string | undefined> {
  const { runs } = db.t
  const [last] = await db.rows<{ id: string }>(sql`select id from ${runs}
    where first_run_id = coalesce((select first_run_id from ${runs} where id = ${runId}), ${runId}) and restarted_as is null`)
  return last?.id
}
