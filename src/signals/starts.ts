// Stores the draft of a `startRun`. Most go through the emitter's batches, as a signal does. Two kinds need a
// transaction of their own: a start with a unique key (`unique-start.ts`), and one that its workflow's limits may
// refuse, which must then store nothing.
import { MillraceError } from '../base/errors.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { maySkip } from '../interpreter/limit-keys.js'
import type { Signal, Version } from '../interpreter/model.js'
import { countLostTicks, type TickLoss } from '../limits/lost-ticks.js'
import { SKIPPED_BY_LIMIT, settleRound } from '../limits/run-limits.js'
import { groupOf } from '../limits/run-limits-sql.js'
import { cancelChildren } from '../runs/steer.js'
import type { Draft, ParsedStartOptions } from './drafts.js'
import type { Emitter } from './emitter.js'
import { findTriggers } from './signals-sql.js'
import { afterStoring, type Stored, signalsOrThrow, storeDrafts } from './store.js'
import { type Started, storeUnique } from './unique-start.js'

/** The start that this one repeats by its idempotency key. */
export async function earlierStart(db: Db, { dedupeKey }: Draft): Promise<Started['run'] | undefined> {
  const [signal] = dedupeKey ? await findTriggers(db, 'dedupeKey', [dedupeKey]) : []
  return signal && { triggerId: signal.id }
}

async function storePlain(runtime: Runtime, tx: Db, draft: Draft): Promise<Started> {
  const stored = await storeDrafts(runtime, tx, [draft])
  return { run: { triggerId: (signalsOrThrow(stored)[0] as Signal).id }, stored }
}

/** Applies the workflow's limits now, adding their commits to `stored`, and throws if they refuse the draft's run. */
async function applyLimits(
  runtime: Runtime,
  tx: Db,
  { signal, direct }: Draft,
  stored: Stored,
): Promise<TickLoss[]> {
  const group = groupOf({ signal, version: direct as Version })
  const losses: TickLoss[] = []
  stored.runLimitGroups = []
  for (let more = true; more; ) {
    const round = await settleRound(runtime, tx, [group])
    const own = round.commits.find(({ runState }) => runState.run.triggerId === signal.id)?.runState.run
    if (own?.status === 'failed' && own.startedAt === null)
      throw new MillraceError('LIMIT_EXCEEDED', `No run was started. ${SKIPPED_BY_LIMIT}`)
    stored.commits.push(...round.commits)
    losses.push(...round.losses)
    more = round.outcomes[0] === 'more'
  }
  return losses
}

/** Stores a draft whose `direct` is set, and gives the filter that finds its run. */
export async function storeStart(
  { runtime, emitter }: { runtime: Runtime; emitter: Emitter },
  db: Db,
  draft: Draft,
  { client, onDuplicate = 'keep' }: ParsedStartOptions,
): Promise<Started['run']> {
  const isUnique = draft.uniqueKey !== undefined
  const isRefusable = !client && maySkip(draft.direct as Version)
  if (!isUnique && !isRefusable) return { triggerId: (await emitter.one(draft, client)).id }
  if (client) {
    const store = (tx: Db): Promise<Started> =>
      storeUnique(runtime, tx, draft, onDuplicate, { inCallersTransaction: true })
    return (await emitter.withClient(client, store)).run
  }

  const store = async (tx: Db): Promise<Started & { losses: TickLoss[] }> => {
    const { run, stored } = await (isUnique
      ? storeUnique(runtime, tx, draft, onDuplicate, { hasShortLockTimeout: true })
      : storePlain(runtime, tx, draft))
    return { run, stored, losses: stored && isRefusable ? await applyLimits(runtime, tx, draft, stored) : [] }
  }
  const { run, stored, losses } = await (isUnique
    ? emitter.withTransaction(draft.signal.tenantId, true, store)
    : db.transaction(store))
  if (!stored) return run
  await countLostTicks(db, losses)
  await afterStoring(runtime, db, stored)
  // The start has committed, and a worker delivers whichever of the replaced run's cancels this leaves.
  if (isUnique) await cancelChildren(runtime, stored.commits).catch(() => {})
  return run
}
