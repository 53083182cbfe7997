// Takes a batch of checked signals (drafts) into the database: `match` makes their runs in memory, and `write` stores
// signals and runs in one statement. Emits, replays, cron ticks and the signals of finished runs all come through
// here. Once the statement has committed, the caller calls `afterStoring`. The emitter's batches call only
// `announceStored`, and apply run limits in batches of their own.
import { MillraceError, notFound } from '../base/errors.js'
import { publish, wakeWorkers } from '../commit/publish.js'
import { toSignal } from '../commit/rows.js'
import type { Runtime } from '../commit/runtime.js'
import { type BatchKind, POSTPONED, type Postponed } from '../commit/turn.js'
import { type Arrival, type Commit, write } from '../commit/write.js'
import type { Db } from '../db/db.js'
import { warnOfMismatch } from '../dispatch/mismatch.js'
import type { Signal } from '../interpreter/model.js'
import type { RunState } from '../interpreter/run-state.js'
import { settleRunLimits } from '../limits/run-limits.js'
import { groupOf, type RunLimitGroup } from '../limits/run-limits-sql.js'
import { findRuns } from '../queries/runs-sql.js'
import { tracedStart } from '../telemetry/tracing.js'
import type { Draft } from './drafts.js'
import { match } from './match.js'
import { findTriggers } from './signals-sql.js'

export interface Stored {
  /** For each draft, its signal or the earlier one that it repeats, why it was refused, or that it is still to be stored. */
  signals: (Signal | MillraceError | Postponed)[]
  commits: Commit[]
  /** Workflows that have new run limit entries, which `afterStoring` then decides. */
  runLimitGroups: (RunLimitGroup & { triggerId: string })[]
  anyoneWaits: boolean
}

export interface StoreOptions {
  /** By default `whole`, which postpones no draft. */
  kind?: BatchKind
  inCallersTransaction?: boolean
  hasShortLockTimeout?: boolean
  /** Locked runs whose changes commit in the same statement. */
  advanced?: RunState[]
}

/**
 * Reads the stored signal for each draft that the insert skipped. That is an earlier signal with the same idempotency
 * key, or the draft itself, stored by an earlier try whose reply was lost.
 */
async function findEarlier(db: Db, drafts: Draft[]): Promise<Map<string, Signal>> {
  const found = new Map<string, Signal>()
  const keys = drafts.flatMap(({ dedupeKey }) => dedupeKey ?? [])
  const ids = drafts.flatMap(({ dedupeKey, signal }) => (dedupeKey ? [] : signal.id))
  if (keys.length > 0)
    for (const row of await findTriggers(db, 'dedupeKey', keys)) found.set(row.dedupeKey ?? '', toSignal(row))
  if (ids.length > 0) for (const row of await findTriggers(db, 'id', ids)) found.set(row.id, toSignal(row))
  return found
}

/** Of drafts that were neither stored nor repeats, those whose handler's run no longer exists. */
async function findOrphans(db: Db, drafts: Draft[]): Promise<Set<Draft>> {
  const orphans = new Set<Draft>()
  for (const draft of drafts)
    if (draft.emittedBy && (await findRuns(db, { id: draft.emittedBy })).length === 0) orphans.add(draft)
  return orphans
}

const tried = new WeakSet<Draft>()

/**
 * `startRun` looks its workflow up before it stores the draft. When the write is retried, a failover may have come in
 * between and lost that version, so a retry looks the workflow up again.
 */
async function renewVersions({ reader }: Runtime, db: Db, drafts: Draft[]): Promise<void> {
  for (const draft of drafts) {
    if (!draft.direct) continue
    if (tried.has(draft)) {
      const keyOrId = draft.direct.definitionId
      const [version] = await reader.recordCache.workflows(db, [{ tenantId: draft.signal.tenantId, keyOrId }])
      if (!version) throw notFound('workflow', draft.direct.key ?? keyOrId)
      draft.direct = version
    }
    tried.add(draft)
  }
}

/** Matches the drafts, and stores them with their runs in one statement. */
export function storeDrafts(
  runtime: Runtime,
  db: Db,
  drafts: Draft[],
  options: StoreOptions = {},
): Promise<Stored> {
  return tracedStart(drafts, () => matchAndWrite(runtime, db, drafts, options))
}

async function matchAndWrite(
  runtime: Runtime,
  db: Db,
  drafts: Draft[],
  options: StoreOptions,
): Promise<Stored> {
  const deferred = options.inCallersTransaction === true
  await renewVersions(runtime, db, drafts)
  const { arrivals, anyoneWaits } = await match(runtime, db, drafts, deferred, options.kind ?? 'whole')
  const accepted = arrivals.filter(
    (arrival): arrival is Arrival => arrival !== POSTPONED && !(arrival instanceof MillraceError),
  )
  // No worker may be handed a task that only the caller's commit will make visible.
  const place = deferred ? undefined : runtime.worker?.placer()
  const { ok, commits } = await write(db, { arrivals: accepted, place, ...options })
  const isRepeat = ({ signal, isStored }: Draft, n: number): boolean =>
    !isStored && arrivals[n] !== POSTPONED && !ok.has(signal.id)
  const repeats = drafts.filter(isRepeat)
  const earlier = await findEarlier(db, repeats)
  const orphans = await findOrphans(
    db,
    repeats.filter(({ dedupeKey = '' }) => !earlier.has(dedupeKey)),
  )
  const signals = drafts.map((draft, n) => {
    const arrival = arrivals[n]
    if (arrival === POSTPONED) return arrival
    if (!isRepeat(draft, n)) return arrival instanceof MillraceError ? arrival : draft.signal
    const repeated = earlier.get(draft.dedupeKey ?? draft.signal.id)
    if (repeated) return repeated
    if (arrival instanceof MillraceError) return arrival
    if (orphans.has(draft))
      return new MillraceError(
        'INVALID_STATE',
        "This handler's run has been deleted, so it can store nothing more.",
      )
    return new MillraceError(
      'UNAVAILABLE',
      'The earlier signal with this idempotencyKey was pruned just now. Emit it again.',
    )
  })
  const runLimitGroups = [
    ...accepted.flatMap(({ runLimitEntries }) => runLimitEntries),
    ...commits.filter(({ changes }) => changes.runLimitEntries.length > 0).map(({ runState }) => runState),
  ].map((each) => ({ ...groupOf(each), triggerId: each.signal.id }))
  return { signals, commits, runLimitGroups, anyoneWaits }
}

/** Publishes the commits and wakes workers. Call it only after the statement has committed. */
export function announceStored(runtime: Runtime, db: Db, { commits, anyoneWaits }: Stored): void {
  if (runtime.worker) {
    for (const { runState, tasks } of commits)
      if (tasks.length > 0 && runState.run.parentRunId === null)
        runtime.reader.recordCache.remember(runState.signal)
  }
  publish(runtime, db, commits)
  if (!runtime.worker) void warnOfMismatch(runtime, db)
  if (anyoneWaits) wakeWorkers(runtime, db)
}

export function warnOfUnsettled({ throttledLogger }: Runtime, err: unknown): void {
  throttledLogger.log('warn', "A workflow's limits could not be applied at once. A worker will apply them.", {
    err,
  })
}

/** Wakes workers and applies run limits. It never rejects: the signals are stored, and a worker will do whatever fails here. */
export async function afterStoring(runtime: Runtime, db: Db, stored: Stored): Promise<void> {
  announceStored(runtime, db, stored)
  await settleRunLimits(runtime, db, stored.runLimitGroups).catch((err) => warnOfUnsettled(runtime, err))
}

/** For a batch in which nothing was postponed. */
export function signalsOrThrow({ signals }: Pick<Stored, 'signals'>): Signal[] {
  return signals.map((signal) => {
    if (signal instanceof MillraceError) throw signal
    return signal as Signal
  })
}
