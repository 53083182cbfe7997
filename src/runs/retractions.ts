// Decides which writers' values stand, and retracts the rest. A writer is one attempt of one step, and the streams of
// a run are one log of chunks, in the order of their positions.
//
// Whether a writer stands follows from what the engine stores anyway: it does while its claim is held, and afterwards
// only if its step's row names it, as a success makes it do. So it makes no difference which process, of which
// version, takes back a lost claim or has a step run afresh. A review then brings the log into line. It deletes the
// chunks of each writer that has fallen, and appends a retraction. An attempt asks for a review before its first value,
// so that a retraction precedes what replaces it, and again after its outcome. A reader asks for one that is overdue.
import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../db/db.js'
import { COMMITTED_WRITER } from '../interpreter/committed-result.js'

/** Of a writer `w`: its task is still in the name of the worker and the fence that it writes under. */
export function holdsClaim({ t }: Db): SQL {
  return sql`(select worker_id = w.worker_id and fence = w.fence from ${t.tasks} where id = w.task_id) is true`
}

/**
 * The writers `w` of a run `r` that are not known to have succeeded. Only a retry of the run can undo a success, so
 * after one they all are in doubt again. The column `memory` holds a run's state.
 */
export function writersInDoubt({ t }: Db): SQL {
  return sql`${t.streamWriters} w where w.run_id = r.id and w.confirmed_in < (r.memory ->> 'retries')::int4`
}

/**
 * Of a writer `w`: its step's row names it. The pattern is `scopeOf`, which completes the step's primary key. A step
 * that has moved to another path is found by its number, which is indexed only from 50 up.
 */
function hasSucceeded({ t }: Db): SQL {
  const namesWriter = (which: SQL): SQL =>
    sql`(select memory ->> 'writer' = w.id from ${t.steps} where run_id = w.run_id and ${which} limit 1) is true`
  return sql`(${namesWriter(sql`path = w.step_path and scope = coalesce(substring(w.step_path from '^.*/i[0-9]+[.]'), '')`)}
    or case when w.step_seq >= 50 then ${namesWriter(sql`seq >= 50 and seq = w.step_seq`)}
      else ${namesWriter(sql`seq = w.step_seq`)} end)`
}

/** Of a writer `w` of a run `r`: the application's transaction has committed its success, which no row may show yet. */
function hasCommitted({ t }: Db): SQL {
  return sql`(select value = r.memory -> 'retries' from ${t.values}
    where run_id = w.run_id and key = ${sql.raw(`'${COMMITTED_WRITER}'`)} || w.id) is true`
}

/**
 * What an attempt knows that the tasks do not show, since several attempts can run under one claim. Each is a
 * writer's id.
 */
interface WriterNews {
  /** It is about to write, so the earlier writers of its step have ended. */
  begun?: string
  /** Its outcome has been committed. */
  ended?: string
}

/**
 * Confirms or voids each writer that has ended, and returns whether any is void. Locking a writer waits for a batch that
 * it is storing, so a later statement sees all of its chunks.
 */
async function judgeWriters(db: Db, runId: string, { begun = '', ended = '' }: WriterNews): Promise<boolean> {
  const { runs, streamWriters } = db.t
  const begunPath = sql`(select step_path from ${streamWriters} where run_id = ${runId} and id = ${begun})`
  const [row] = await db.hot<{ hasVoid: boolean }>(sql`
    with judged as materialized (
      select w.*, (r.memory ->> 'retries')::int4 as retries from ${runs} r, lateral (
        select id, not is_void and (${hasSucceeded(db)} or ${hasCommitted(db)}) as stands from ${writersInDoubt(db)}
          and (is_void or id = ${ended} or id <> ${begun} and step_path = ${begunPath} or not ${holdsClaim(db)})
        order by id for no key update) w
      where r.id = ${runId}
    ), confirmed as (
      update ${streamWriters} set confirmed_in = (select max(retries) from judged)
      where run_id = ${runId} and id = any(array(select id from judged where stands))
    ), voided as (
      update ${streamWriters} set is_void = true, confirmed_in = -1
      where run_id = ${runId} and id = any(array(select id from judged where not stands))
    )
    select exists (select from judged where not stands) as "hasVoid"`)
  return row?.hasVoid === true
}

/**
 * Replaces the chunks of the void writers with one retraction for each writer and stream. The lock on the run keeps
 * it from being deleted meanwhile, which would leave those behind.
 */
async function retractVoidWriters(db: Db, runId: string): Promise<void> {
  const { runs, streams, streamWriters, streamChunks } = db.t
  await db.hot(sql`
    with gone as (
      delete from ${streamWriters} where run_id = ${runId} and confirmed_in = -1 and is_void
        and (select true from ${runs} where id = ${runId} for key share) returning id
    ), dropped as (
      delete from ${streamChunks} where ctid = any(array(select at from gone,
        lateral (select ctid as at from ${streamChunks} where run_id = ${runId} and writer = gone.id offset 0) c))
      returning writer, name, since, bytes
    ), retractions as (
      select writer, name, min(since) as since, row_number() over (order by min(since) desc) - 1 as from_end
      from dropped group by 1, 2
    ), head as (
      update ${streams} set position = position + (select count(*) from retractions), bytes = bytes - (select sum(bytes) from dropped)
      where run_id = ${runId} and exists (select from dropped) returning position
    )
    insert into ${streamChunks} (run_id, position, since, name, writer, bytes)
    select ${runId}, position - from_end, since, name, writer, 0 from head, retractions`)
}

/** Retracts the values of every writer of the run that has fallen. It is safe to repeat, and to break off. */
export async function reviewWriters(db: Db, runId: string, news: WriterNews = {}): Promise<void> {
  if (await judgeWriters(db, runId, news)) await retractVoidWriters(db, runId)
}
