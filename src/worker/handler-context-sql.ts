// What a handler stores with its run while it is still running: memos, artifacts and tokens.
import { and, eq, type SQL, sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import type { Claim } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { jsonParameter } from '../db/rowset.js'
import { callPrefix } from '../interpreter/functions/call-paths.js'

/** Runs the insert only while the claim stands, and returns whether it did. */
async function fenced(db: Db, { id, holder }: Claim, insert: SQL, onConflict: SQL): Promise<boolean> {
  const rows = await db.rows(sql`${insert} where (select true from ${db.t.tasks}
    where id = ${id} and worker_id = ${holder.workerId} and fence = ${holder.fence} for key share) ${onConflict} returning 1`)
  return rows.length > 0
}

export async function readValue(db: Db, runId: string, key: string): Promise<Json | undefined> {
  const { values } = db.t
  const [row] = await db.build((orm) =>
    orm
      .select()
      .from(values)
      .where(and(eq(values.runId, runId), eq(values.key, key))),
  )
  return row?.value
}

function insertValue({ t }: Db, runId: string, key: string, value: Json): SQL {
  return sql`insert into ${t.values} (run_id, key, value) select ${runId}, ${key}, ${jsonParameter(value)}::jsonb`
}

const REPLACE_VALUE = sql`on conflict (run_id, key) do update set value = excluded.value`

export function putValue(db: Db, claim: Claim, key: string, value: Json): Promise<boolean> {
  return fenced(db, claim, insertValue(db, claim.runState.run.id, key, value), REPLACE_VALUE)
}

/** In a step's own transaction, which commits only while the claim stands. Locking the task there would hold up a cancel. */
export async function putValueIn(tx: Db, runId: string, key: string, value: Json): Promise<void> {
  await tx.rows(sql`${insertValue(tx, runId, key, value)} ${REPLACE_VALUE}`)
}

export function putArtifact(db: Db, claim: Claim, name: string, bytes: Buffer): Promise<boolean> {
  const insert = sql`insert into ${db.t.artifacts} (run_id, name, bytes) select ${claim.runState.run.id}, ${name}, ${bytes}::bytea`
  return fenced(db, claim, insert, sql`on conflict (run_id, name) do update set bytes = excluded.bytes`)
}

export function putToken(db: Db, claim: Claim, hash: string, waitKey: string): Promise<boolean> {
  const { runState, step } = claim
  const insert = sql`insert into ${db.t.tokens} (hash, run_id, slot, path, epoch)
    select ${hash}, ${runState.run.id}, ${waitKey}, ${step.path}, ${step.state.epoch ?? 0}::int4`
  return fenced(db, claim, insert, sql`on conflict (hash) do update set slot = excluded.slot`)
}

/**
 * Which call of this name a token is for, as the number of calls before it: the latest one that is open, or else the
 * next that the function's body will open.
 */
export async function nextCallOf(db: Db, runId: string, name: string): Promise<number> {
  const prefix = callPrefix(name)
  const [row] = await db.rows<{ n: number }>(sql`
    select coalesce(max(n) filter (where status in ('pending', 'scheduled')),
      min(n) filter (where memory -> 'settled' is null and memory #> '{call,hasLost}' is null), max(n) + 1, 0) as n
    from (select status, memory, substr(path, ${prefix.length + 1}::int4)::int4 as n from ${db.t.steps}
      where run_id = ${runId} and scope = '' and path > ${prefix} and path < ${`${prefix}:`} and parent_seq = 1 offset 0) calls`)
  return row?.n ?? 0
}
