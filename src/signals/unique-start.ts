// Stores a `startRun` that has a `uniqueKey`. The guarantee is a unique index over unfinished runs, so a key is free
// the moment that its run ends, whatever ends it. A start first looks for the key's holder, and then inserts its run
// with `on conflict do nothing` (see `keyedRuns`). If it lost a race in between, it looks again. No statement fails on
// a duplicate, since that would abort a caller's transaction.
import { sql } from 'drizzle-orm'
import { MillraceError } from '../base/errors.js'
import type { Runtime } from '../commit/runtime.js'
import { refuseTooNew, transition } from '../commit/transitions.js'
import { shortenLockTimeout } from '../commit/write/signals.js'
import type { Db } from '../db/db.js'
import { keyHolder } from '../db/key-terms.js'
import { cancel } from '../interpreter/control.js'
import type { RunState } from '../interpreter/run-state.js'
import { hasEnded } from '../types/records.js'
import type { Draft } from './drafts.js'
import { type Stored, type StoreOptions, storeDrafts } from './store.js'

const REPLACED = 'Replaced by a newer run with the same uniqueKey.'

export interface Started {
  /** Finds the run that the caller is given. */
  run: { id: string } | { triggerId: string }
  /** Absent if that run was there already. */
  stored?: Stored
}

interface Found {
  /** The signal of this same start: an earlier call with its idempotency key, or an earlier try whose reply was lost. */
  triggerId: string | null
  holderId: string | null
}

async function lookUp(tx: Db, { signal, dedupeKey, uniqueKey, direct }: Draft): Promise<Found> {
  const { triggers } = tx.t
  const [found] = await tx.hot<Found>(sql`select
    coalesce((select id from ${triggers} where dedupe_key = ${dedupeKey ?? null}),
      (select id from ${triggers} where id = ${signal.id})) as "triggerId",
    (${keyHolder(tx, sql`${uniqueKey}::text`, sql`${signal.tenantId}::text`, sql`${direct?.definitionId}::text`)}) as "holderId"`)
  return found as Found
}

/** Locks a run and cancels it in memory. Gives nothing if it has ended meanwhile. */
async function cancelHolder(runtime: Runtime, tx: Db, id: string): Promise<RunState | undefined> {
  const runState = (await runtime.reader.load(tx, [id], 'wait')).get(id)
  if (!runState || hasEnded(runState.run.status)) return undefined
  refuseTooNew(runState)
  await runtime.reader.driveAll(tx, [
    { runState, flow: transition(runtime, runState, cancel(runState, REPLACED)) },
  ])
  return runState
}

/** The signal of a start that lost the key has been stored without its run. */
async function dropSignal(tx: Db, id: string): Promise<void> {
  await tx.rows(sql`delete from ${tx.t.triggers}
    where id = ${id} and (select true from ${tx.t.runs} where trigger_id = ${id} limit 1) is null`)
}

/** Starts the draft's run, unless another has its key. To replace that one, it cancels it in the same statement. */
export async function storeUnique(
  runtime: Runtime,
  tx: Db,
  draft: Draft,
  onDuplicate: 'keep' | 'replace',
  options: StoreOptions,
): Promise<Started> {
  const { signal } = draft
  for (;;) {
    const { triggerId, holderId } = await lookUp(tx, draft)
    if (triggerId !== null) return { run: { triggerId } }
    const advanced: RunState[] = []
    if (holderId !== null) {
      if (onDuplicate === 'keep') return { run: { id: holderId } }
      if (options.hasShortLockTimeout) await shortenLockTimeout(tx)
      const holder = await cancelHolder(runtime, tx, holderId)
      if (!holder) continue
      advanced.push(holder)
    }
    const stored = await storeDrafts(runtime, tx, [draft], { ...options, advanced })
    const own = stored.commits.find(({ runState }) => runState.run.triggerId === signal.id)
    if (own) return { run: { id: own.runState.run.id }, stored }
    if (stored.signals[0] === signal)
      throw new MillraceError(
        'INVALID_STATE',
        'The workflow is unreadable, and started no run. Save it again.',
      )
    await dropSignal(tx, signal.id)
  }
}
