// The statements by which attempts write to streams. `runs/retractions.ts` describes what they write.
import { sql } from 'drizzle-orm'
import { Batcher, fulfilled } from '../base/batcher.js'
import { Json } from '../base/json.js'
import { MIB } from '../base/limits.js'
import type { Claim } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { affectsWholeBatch } from '../db/errors.js'
import { rowset } from '../db/rowset.js'
import { holdsClaim } from '../runs/retractions.js'

/** Stands in for what a batch costs besides its values. */
const BATCH_BYTES = 4096

/** Values for one stream, each as JSON text. */
export interface NewChunk {
  name: string
  values: string[]
  bytes: number
}

/** What one writer stores at a time: all of it, or nothing. */
export interface StreamBatch {
  tenantId: string
  runId: string
  writer: string
  /** Counts the writer's batches, from 1. */
  number: number
  chunks: NewChunk[]
}

export type Appended =
  /** By this statement, or by an earlier one whose reply was lost. */
  | 'stored'
  /** Another statement holds a row that it needs, so it must be sent again. */
  | 'busy'
  /** It would take its run past `limits.streamBytes`. */
  | 'full'
  /** The writer has lost its claim. */
  | 'lost'

/**
 * Records a writer, if its claim stands. Here and in `append`, the lock on the run keeps it from being deleted
 * meanwhile, which would leave the new rows behind. It holds up no transition.
 */
export async function addWriter(
  db: Db,
  { id, holder, runState, step }: Claim,
  writer: string,
): Promise<void> {
  const { runs, streams, streamWriters } = db.t
  await db.hot(sql`
    with held as (
      select r.id as run_id, r.tenant_id, w.*
      from ${runs} r, (select ${id}::text as task_id, ${holder.workerId}::text as worker_id, ${holder.fence}::int8 as fence) w
      where r.id = ${runState.run.id} and ${holdsClaim(db)} for key share of r
    ), head as (
      insert into ${streams} (run_id, tenant_id, position, bytes, created_at)
      select run_id, tenant_id, 0, 0, ${db.now} from held
      where (select true from ${streams} where run_id = held.run_id) is null on conflict do nothing
    )
    insert into ${streamWriters} (run_id, id, step_seq, step_path, task_id, worker_id, fence, batches, confirmed_in, is_void)
    select run_id, ${writer}, ${step.seq}::int4, ${step.path}, task_id, worker_id, fence, 0, -1, false from held
    on conflict do nothing`)
}

function bytesOf({ chunks }: StreamBatch): number {
  return chunks.reduce((sum, { bytes }) => sum + bytes, 0)
}

/**
 * Stores batches of any runs in one statement. It takes each run's next positions from the run's row of `streams`,
 * which stays locked until the commit. So a reader who sees a position also sees every earlier one. It waits for no
 * lock, so that one run holds up no other. Its parts:
 *
 *   standing   the batches whose writers still hold their claims
 *   heads      those runs' rows of `streams`, locked
 *   locked     the batches that are not stored yet, with their writers locked, and whether each fits the limit
 *   placed     the chunks of those that fit, with their positions
 */
async function append(db: Db, batches: StreamBatch[], mostBytes: number): Promise<Appended[]> {
  const { runs, streams, streamWriters, streamChunks } = db.t
  const asked = rowset('v', [...batches.entries()], {
    n: ['int4', ([n]) => n],
    run_id: ['text', ([, { runId }]) => runId],
    writer: ['text', ([, { writer }]) => writer],
    number: ['int4', ([, { number }]) => number],
    bytes: ['int8', ([, batch]) => bytesOf(batch)],
  })
  const chunks = rowset(
    'c',
    batches.flatMap((batch, n) => batch.chunks.map((chunk, place) => ({ ...chunk, n, place }))),
    {
      n: ['int4', ({ n }) => n],
      place: ['int4', ({ place }) => place],
      name: ['text', ({ name }) => name],
      length: ['int4', ({ values }) => values.length],
      bytes: ['int4', ({ bytes }) => bytes],
      items: ['json', ({ values }) => new Json(`[${values.join(',')}]`)],
    },
  )
  const rows = await db.hot<{ n: number; result: Appended }>(sql`
    with standing as materialized (
      select v.*, batches >= number as is_repeat from ${asked}, lateral (
        select batches from ${streamWriters} w where run_id = v.run_id and id = v.writer and not is_void and ${holdsClaim(db)} limit 1) w
    ), heads as materialized (
      select h.* from (select distinct run_id from standing) s,
        lateral (select from ${runs} where id = s.run_id for key share skip locked) r,
        lateral (select run_id, position, bytes from ${streams} where run_id = s.run_id for no key update skip locked) h
    ), locked as materialized (
      select s.*, h.position, h.bytes + sum(s.bytes) over (partition by s.run_id order by n) <= ${mostBytes}::int8 as fits
      from standing s join heads h using (run_id), lateral (
        select from ${streamWriters} where run_id = s.run_id and id = s.writer and batches = s.number - 1 and not is_void
        for no key update skip locked) w
    ), placed as materialized (
      select l.run_id, l.writer, c.*, l.position + sum(length) over (partition by l.run_id order by n, place) as position
      from locked l join ${chunks} using (n) where fits
    ), counted as (
      update ${streamWriters} set batches = batches + 1
      where run_id = any(array(select run_id from placed)) and id = any(array(select writer from placed))
    ), advanced as (
      update ${streams} h set (position, bytes) = (select max(p.position), h.bytes + sum(p.bytes) from placed p where p.run_id = h.run_id)
      where run_id = any(array(select run_id from placed))
    ), added as (
      insert into ${streamChunks} (run_id, position, since, name, writer, items, bytes)
      select run_id, position, position - length + 1, name, writer, items, bytes from placed
    )
    select n, case when s.is_repeat or fits then 'stored' when not fits then 'full' else 'busy' end as result
    from standing s left join locked using (n)`)
  const results = new Map(rows.map(({ n, result }) => [n, result]))
  return batches.map((_, n) => results.get(n) ?? 'lost')
}

/** Stores the batches of all of a worker's attempts on one connection, with tenants taking turns. */
export function streamAppender(db: Db, streamBytes: number): Batcher<StreamBatch, Appended> {
  return new Batcher({
    maxInFlight: 1,
    maxWeight: MIB,
    weigh: (batch) => BATCH_BYTES + bytesOf(batch),
    keyOf: ({ tenantId }) => tenantId,
    isShared: affectsWholeBatch,
    run: async (batches) => (await append(db, batches, streamBytes)).map(fulfilled),
  })
}
