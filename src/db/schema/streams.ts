import { sql } from 'drizzle-orm'
import { bigint, boolean, index, integer, primaryKey, text } from 'drizzle-orm/pg-core'
import { instant, key, type Namer, opaqueJson } from './columns.js'

/** What handlers write with `ctx.stream`. `runs/retractions.ts` describes how these tables fit together. */
export function streamTables({ table, name }: Namer) {
  /** One row for each run that has streamed. Whoever adds a chunk locks it, so positions commit in their order. */
  const streams = table(
    name('run_streams'),
    {
      runId: key('run_id').notNull(),
      tenantId: key('tenant_id').notNull(),
      /** The last position given out. Each value and each retraction takes one, whatever its stream's name. */
      position: bigint('position', { mode: 'number' }).notNull(),
      /** The size of the values that have not been retracted. */
      bytes: bigint('bytes', { mode: 'number' }).notNull(),
      createdAt: instant('created_at').notNull(),
    },
    (t) => [
      primaryKey({ name: name('streams_pk'), columns: [t.runId] }),
      index(name('streams_age')).on(t.createdAt, t.runId),
    ],
  )

  /** An attempt that has streamed, until its values are retracted. */
  const streamWriters = table(
    name('stream_writers'),
    {
      runId: key('run_id').notNull(),
      id: key('id').notNull(),
      stepSeq: integer('step_seq').notNull(),
      stepPath: key('step_path').notNull(),
      /** The claim that it writes under, which may be that of a step around its own. */
      taskId: key('task_id').notNull(),
      workerId: key('worker_id').notNull(),
      fence: bigint('fence', { mode: 'number' }).notNull(),
      /** How many batches it has stored. A batch that is sent again, after a lost reply, is known by this. */
      batches: integer('batches').notNull(),
      /** The run's count of retries when its step was last found to have succeeded by it, or -1. */
      confirmedIn: integer('confirmed_in').notNull(),
      /** It can store nothing more, and its values are about to be retracted. */
      isVoid: boolean('is_void').notNull(),
    },
    (t) => [
      primaryKey({ name: name('writers_pk'), columns: [t.runId, t.id] }),
      index(name('writers_confirmed')).on(t.runId, t.confirmedIn),
    ],
  )

  /** Some values of one writer in one stream, or the retraction of all of them. */
  const streamChunks = table(
    name('stream_chunks'),
    {
      runId: key('run_id').notNull(),
      /** Of its last value, or of the retraction. */
      position: bigint('position', { mode: 'number' }).notNull(),
      /** The position of its first value, or of the first value that it retracts. */
      since: bigint('since', { mode: 'number' }).notNull(),
      name: text('name').notNull(),
      writer: key('writer').notNull(),
      /** A list of the values, or null for a retraction. */
      items: opaqueJson('items'),
      bytes: integer('bytes').notNull(),
    },
    (t) => [
      primaryKey({ name: name('chunks_pk'), columns: [t.runId, t.position] }),
      index(name('chunks_writer')).on(t.runId, t.writer),
      index(name('chunks_retractions')).on(t.runId, t.since).where(sql`items is null`),
    ],
  )

  return { streams, streamWriters, streamChunks }
}
