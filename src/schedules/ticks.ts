// Fires schedules, in rounds. A schedule's row holds the time of its next tick, in `next_tick_at`. A round locks some
// rows that are due, stores a signal for each tick, and moves `next_tick_at` on, all in one transaction. So no tick is
// lost or fired twice, however many workers there are.
//
// When more are due than a round takes, three rules keep that backlog from harming anyone:
//
// - A round takes the oldest, the newest, the most frequent, and a share for each of the next few tenants. So neither
//   one tenant's thousands nor thousands of tenants' midnight hold up a schedule that ticks later, or more often.
// - While the steps of several tenants wait for this worker, the backlog goes on slowly. Otherwise its runs would crowd
//   in, and every other tenant's step would draw lots with them. Ticks that fall due meanwhile still fire.
// - A tick is missed by how late it was when workers began on the backlog, and not by its wait in that backlog. That
//   time is stored, so a worker that joins or restarts halfway drops nothing.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Runtime } from '../commit/runtime.js'
import { POSTPONED } from '../commit/turn.js'
import type { Db } from '../db/db.js'
import { countTicks, dueTicks, type TickRange } from '../definition/cron/timing.js'
import { countLostTicks, saveLostTicks, type TickLoss } from '../limits/lost-ticks.js'
import type { Draft } from '../signals/drafts.js'
import { afterStoring, type Stored, storeDrafts } from '../signals/store.js'
import { type DueSchedule, PAYLOAD_BYTES_PER_ROUND, readDue } from './due.js'
import {
  beginRound,
  lockFrequent,
  lockInTurn,
  lockNewest,
  lockOldest,
  moveOn,
  type ScheduleTable,
} from './ticks-sql.js'

const TABLES = ['definitions', 'schedules'] as const
/** What a round takes of each table. Another tenant's step may have to wait for the runs of all of its tenants. */
const PER_ROUND = { oldest: 16, newest: 8, frequent: 8, inTurn: { tenants: 16, limit: 96 } }
/** A round that has this many ticks leaves the schedules that have to catch up to the next. */
const TICKS_PER_ROUND = 1000
/** Finding which ticks to drop takes about as long as firing this many. */
const TICKS_PER_DROP = 25
const ON_TIME_MS = 2000
const UNREADABLE_RETRY_MS = 60_000
/** While the worker is crowded: how often it checks that, fires new ticks, and goes on with the backlog regardless. */
const CROWDED = { checkMs: 5, newTicksMs: 100, backlogMs: 750 }

/** The time of a round, and since when workers have been at the backlog. */
type RoundTimes = Awaited<ReturnType<typeof beginRound>>

interface Tick {
  schedule: DueSchedule
  at: number
  draft: Draft
}

/** What a round is to do. */
interface Plan {
  ticks: Tick[]
  nextTicks: Map<DueSchedule, number | null>
  losses: TickLoss[]
}

function logFieldsOf({ tenantId, definitionId, key }: DueSchedule): object {
  return { tenantId, definitionId, scheduleKey: key }
}

function noteDropped({ throttledLogger }: Runtime, schedule: DueSchedule, range: TickRange): TickLoss {
  const count = countTicks(schedule.timing, range)
  const [from, to] = [range.from, range.to].map((ms) => new Date(ms).toISOString())
  throttledLogger.log(
    'warn',
    'Missed cron ticks were dropped, as cronCatchUp says.',
    { ...logFieldsOf(schedule), from, to, count },
    `dropped ${schedule.definitionId}`,
  )
  return { scheduleId: schedule.id, cause: 'dropped', count }
}

/** Decides which ticks fire, within a round's bounds. A schedule that is left out stays due. */
function planRound(runtime: Runtime, due: DueSchedule[], { now, busySince }: RoundTimes): Plan {
  const plan: Plan = { ticks: [], nextTicks: new Map(), losses: [] }
  const room = { ticks: TICKS_PER_ROUND, bytes: PAYLOAD_BYTES_PER_ROUND }
  for (const schedule of due) {
    const { id: scheduleId, tick, payloadBytes } = schedule
    if (room.ticks <= 0 && now - schedule.nextTickAt > ON_TIME_MS) continue
    try {
      const { fire, dropped, next } = dueTicks(schedule.timing, schedule.nextTickAt, now, busySince)
      const taken = fire.slice(0, Math.max(room.bytes / (payloadBytes + 1), 1))
      if (typeof tick === 'function')
        plan.ticks.push(...taken.map((at) => ({ schedule, at, draft: tick(at) })))
      else if (taken.length > 0) plan.losses.push({ scheduleId, cause: tick, count: taken.length })
      if (dropped) plan.losses.push(noteDropped(runtime, schedule, dropped))
      plan.nextTicks.set(schedule, fire[taken.length] ?? next ?? null)
      room.ticks -= taken.length + (dropped ? TICKS_PER_DROP : 0)
      room.bytes -= taken.length * payloadBytes
    } catch (err) {
      runtime.logger.error(
        { ...logFieldsOf(schedule), err },
        'A stored schedule is unreadable. Save it again.',
      )
      plan.nextTicks.set(schedule, now + UNREADABLE_RETRY_MS)
    }
  }
  return plan
}

/** The stored ticks that their own workflow has neither made a run for, nor handed to its limits. */
function unstarted(ticks: Tick[], { signals, commits, runLimitGroups }: Stored): TickLoss[] {
  const taken = new Set(
    [...commits.map(({ runState }) => runState.run), ...runLimitGroups].map(
      ({ triggerId, definitionId }) => `${triggerId} ${definitionId}`,
    ),
  )
  return ticks
    .filter(
      ({ draft, schedule }, n) =>
        signals[n] !== POSTPONED && !taken.has(`${draft.signal.id} ${schedule.definitionId}`),
    )
    .map(({ schedule }) => ({ scheduleId: schedule.id, cause: 'filter', count: 1 }))
}

async function fire(
  runtime: Runtime,
  tx: Db,
  due: DueSchedule[],
  times: RoundTimes,
): Promise<{ stored: Stored; losses: TickLoss[] }> {
  const { ticks, nextTicks, losses } = planRound(runtime, due, times)
  const drafts = ticks.map(({ draft }) => draft)
  const stored = await storeDrafts(runtime, tx, drafts, { kind: 'heavy' })
  // A schedule goes on from the first of its ticks that was postponed.
  for (const { schedule, at } of ticks.filter((_, n) => stored.signals[n] === POSTPONED).reverse())
    nextTicks.set(schedule, at)
  for (const table of TABLES) {
    const moves = [...nextTicks].flatMap(([{ table: own, id, definitionId }, nextTickAt]) =>
      own === table ? { id, definitionId, nextTickAt } : [],
    )
    await moveOn(tx, table, moves)
  }
  losses.push(...unstarted(ticks, stored))
  await saveLostTicks(tx, losses)
  return { stored, losses }
}

/** Fires the due ticks of one worker, round by round. */
export class Ticker {
  readonly #runtime: Runtime
  readonly #db: Db
  readonly #isCrowded: () => boolean
  /** For each table, the last tenant that has had its turn. */
  readonly #cursors: Record<ScheduleTable, string> = { definitions: '', schedules: '' }
  /** Set when a round has left a backlog: that round's time by the database, and its end by this process's clock. */
  #backlog: { now: number; endedAt: number } | undefined

  constructor(runtime: Runtime, db: Db, isCrowded: () => boolean) {
    this.#runtime = runtime
    this.#db = db
    this.#isCrowded = isCrowded
  }

  /** Returns whether more may be due. */
  async fireRound(): Promise<boolean> {
    const newSince = await this.#giveWay()
    const times = await beginRound(this.#db)
    const { now } = times
    const round = await this.#db.transaction(async (tx) => {
      const due: DueSchedule[] = []
      let isFull = false
      for (const table of TABLES) {
        const ids = await (newSince === undefined
          ? this.#lockSome(tx, table, now)
          : lockNewest(tx, table, { after: newSince, now }, PER_ROUND.newest))
        isFull ||= ids.length >= PER_ROUND.oldest
        due.push(...(await readDue(this.#runtime, tx, table, ids)))
      }
      return due.length === 0 ? undefined : { isFull, ...(await fire(this.#runtime, tx, due, times)) }
    })
    if (round) {
      await afterStoring(this.#runtime, this.#db, round.stored)
      await countLostTicks(this.#db, round.losses)
    }
    if (newSince !== undefined) return true
    this.#backlog = round?.isFull ? { now, endedAt: performance.now() } : undefined
    return round !== undefined
  }

  /**
   * Between two rounds of a backlog, waits a little for a crowded worker to catch up. If it has not, gives a time: the
   * next round is then only for ticks that have fallen due since.
   */
  async #giveWay(): Promise<number | undefined> {
    if (!this.#backlog) return undefined
    const { now, endedAt } = this.#backlog
    const mustWait = (): boolean => this.#isCrowded() && performance.now() < endedAt + CROWDED.backlogMs
    const until = performance.now() + CROWDED.newTicksMs
    while (mustWait() && performance.now() < until) await sleep(CROWDED.checkMs)
    return mustWait() ? now : undefined
  }

  async #lockSome(tx: Db, table: ScheduleTable, now: number): Promise<string[]> {
    const oldest = await lockOldest(tx, table, now, PER_ROUND.oldest)
    if (oldest.length < PER_ROUND.oldest) return oldest
    const newest = await lockNewest(tx, table, { after: 0, now }, PER_ROUND.newest)
    const frequent = await lockFrequent(tx, table, now, PER_ROUND.frequent)
    const inTurn = await lockInTurn(tx, table, { cursor: this.#cursors[table], now }, PER_ROUND.inTurn)
    this.#cursors[table] = inTurn.cursor
    return [...new Set([...oldest, ...newest, ...frequent, ...inTurn.ids])]
  }
}
