// Decides whether claimed steps may start. A step that may be subject to a limit is first only reserved by its
// worker. One transaction then locks the limits of a batch of such claims, and checks each claim against pauses, its
// tenant's concurrency and its action's limits. A claim that passes is started. Any other is given up, and its task
// goes back to the backlog, in a held partition if a step limit or a missing handler stopped it (see
// `held-partitions.ts`).
//
// Admission looks at limits too, but only to avoid claims that would be given up here. No counter of running steps is
// stored: they are counted from the started tasks, so a crash cannot leak a place under a limit.
import type { Claim } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { roomAt, type StepLimitState } from '../interpreter/step-limits.js'
import type { StepLimit } from '../interpreter/stored.js'
import { extendTotals } from './starts.js'
import {
  applyDecisions,
  type Decision,
  heldPartition,
  lockStepLimits,
  readClaimStatuses,
  readStepLimits,
  tenantLockKey,
} from './step-limits-sql.js'

export interface AcquireRequest {
  claim: Claim
  stepLimits: StepLimit[]
  /** This worker does not have the step's handler, so the step must wait for a worker that does. */
  unhandled?: boolean
}

/** Returns, for each request, the time at which its step started, or `undefined` if the claim was given up or lost. */
export function acquire(db: Db, requests: AcquireRequest[]): Promise<(number | undefined)[]> {
  return db.transaction(async (tx) => {
    const tenantOf = ({ claim }: AcquireRequest): string => claim.runState.run.tenantId
    const partitions = requests.flatMap(({ claim, stepLimits }) =>
      stepLimits.map((stepLimit) => ({
        partition: heldPartition(claim, stepLimits, stepLimit),
        ...stepLimit,
      })),
    )
    await lockStepLimits(tx, [
      ...requests.map((request) => tenantLockKey(tenantOf(request))),
      ...partitions.map(({ key }) => key),
    ])
    const statuses = new Map(
      (
        await readClaimStatuses(
          tx,
          requests.map(({ claim }) => claim),
        )
      ).map((row) => [row.id, row]),
    )
    const read =
      partitions.length > 0
        ? await readStepLimits(tx, [
            ...new Map(
              partitions.map((partition) => [partition.partition + partition.key, partition]),
            ).values(),
          ])
        : []
    await extendTotals(tx, read)
    const states = new Map<string, StepLimitState>(read.map((state) => [state.key, state]))
    const occupied = new Set(read.filter(({ hasWaiting }) => hasWaiting).map(({ partition }) => partition))
    const now = read[0]?.now ?? 0
    const tenantStarts = new Map<string, number>()

    const decisions = requests.flatMap((request): Decision | [] => {
      const { claim, stepLimits, unhandled } = request
      const status = statuses.get(claim.id)
      if (!status || status.startedAt !== null) return []
      if (unhandled) return { claim, stepLimits, verdict: 'handler' }
      const started = tenantStarts.get(tenantOf(request)) ?? 0
      if (status.paused || status.tenantRunning + started >= (status.cap ?? Number.POSITIVE_INFINITY)) {
        return { claim, stepLimits, verdict: 'requeue' }
      }
      const stateOf = ({ key }: StepLimit): StepLimitState => states.get(key) as StepLimitState
      // A task that has not been held before waits behind those that are held already, even if the limit has room.
      // Otherwise new tasks could overtake them for ever.
      const isNew = claim.heldBy === undefined
      const closed =
        stepLimits.find((stepLimit) => roomAt(stepLimit, stateOf(stepLimit), now) <= 0) ??
        stepLimits.find((stepLimit) => isNew && occupied.has(heldPartition(claim, stepLimits, stepLimit)))
      if (closed) return { claim, stepLimits, verdict: closed }
      tenantStarts.set(tenantOf(request), started + 1)
      for (const state of stepLimits.map(stateOf)) {
        state.running++
        state.starts++
      }
      return { claim, stepLimits, verdict: 'start' }
    })

    const startedAt = await applyDecisions(tx, decisions)
    const started = new Set(decisions.filter(({ verdict }) => verdict === 'start').map(({ claim }) => claim))
    return requests.map(({ claim }) =>
      started.has(claim) ? startedAt : (statuses.get(claim.id)?.startedAt ?? undefined),
    )
  })
}
