// Reads from the database on the interpreter's behalf. The interpreter does no I/O: its generators (flows) yield a
// question, such as "the steps at these paths", and are resumed with the answer. `drive` advances many flows
// together, so that all questions of one kind in a round share a query (`questions/`).
import { sql } from 'drizzle-orm'
import type { Limits } from '../base/limits.js'
import type { Db } from '../db/db.js'
import { fields, list } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import type { Flow, Need, Questions } from '../interpreter/needs.js'
import { RunState } from '../interpreter/run-state.js'
import type { Asked } from './questions/askers.js'
import { ANSWERERS } from './questions/index.js'
import { RecordCache, versionIdOf, versionKey } from './record-cache.js'
import { toRun } from './rows.js'
import { runVersionStamp } from './stamps.js'
import { type BatchKind, heavyTenants, POSTPONED, type Postponed, Turn } from './turn.js'

type RunRow = Row<'runs'> & { versionStamp?: string }

export interface FlowRequest<Result> {
  runState: RunState
  flow: Flow<Result>
}

interface Going<Result> extends FlowRequest<Result> {
  n: number
  /** It is the first flow of its tenant. */
  isFirst: boolean
  answer?: unknown
}

/** What a signal is taken to weigh before it is read. */
const SIGNAL_BYTES = 2048

/** An estimate of what the answer to a need brings, where that can be much. */
function bytesToRead({ run, limits }: RunState, need: Need): number {
  const { kind } = need
  if (need.kind === 'signals') return need.ask.limit * SIGNAL_BYTES
  const readsResults = kind === 'scopes' || kind === 'itemResults' || kind === 'all'
  return readsResults ? Math.min(run.state.resultBytes, limits.contextBytes) : 0
}

/** `skip` leaves out a run that another transaction holds, and `wait` waits for it. */
export type Locking = 'none' | 'skip' | 'wait'

const LOCKS: Record<Locking, string> = {
  none: '',
  skip: 'for no key update skip locked',
  wait: 'for no key update',
}

export class Reader {
  readonly recordCache = new RecordCache()
  readonly heavyTenants = heavyTenants()
  readonly #limits: Limits

  constructor(limits: Limits) {
    this.#limits = limits
  }

  /** Rows are locked in the order of their ids, so that two transactions cannot wait for each other. */
  async load(db: Db, ids: string[], locking: Locking): Promise<Map<string, RunState>> {
    const rows =
      await db.hot<RunRow>(sql`select ${fields(db.t.runs, 'r')}, ${runVersionStamp(db)} from ${db.t.runs} r
      where id = any(${list('text', ids)}) order by id ${sql.raw(LOCKS[locking])}`)
    return this.runStatesOf(db, rows)
  }

  /** Leaves out a run whose signal was pruned while it was being read. */
  async runStatesOf(db: Db, rows: RunRow[]): Promise<Map<string, RunState>> {
    const versions = await this.recordCache.versions(db, rows.map(versionIdOf))
    const signals = await this.recordCache.signals(
      db,
      rows.map((row) => row.triggerId),
    )
    const runStates = new Map<string, RunState>()
    for (const row of rows) {
      const version = versions.get(versionKey(versionIdOf(row)))
      const signal = signals.get(row.triggerId)
      if (version && signal) runStates.set(row.id, new RunState(toRun(row), version, signal, this.#limits))
    }
    return runStates
  }

  turn(db: Db, kind: BatchKind): Turn {
    return new Turn(db, kind, this.heavyTenants)
  }

  /**
   * Runs the flows side by side, with one query for each kind of need in each round. A flow that throws is reported in
   * its place, and the others go on. A failed query rejects the whole call. `turn.ts` says which flows are postponed.
   */
  async driveInTurn<Result>(
    db: Db,
    requests: FlowRequest<Result>[],
    kind: BatchKind,
  ): Promise<(PromiseSettledResult<Result> | Postponed)[]> {
    const turn = this.turn(db, kind)
    const results: (PromiseSettledResult<Result> | Postponed)[] = requests.map(() => POSTPONED)
    let going = requests.map(({ runState, flow }, n): Going<Result> => {
      const isFirst = turn.isNew(runState.run.tenantId)
      runState.budget = turn.budgetOf(runState.run.tenantId)
      return { runState, flow, n, isFirst }
    })
    while (going.length > 0) {
      const needs = new Map<keyof Questions, { request: Going<Result>; need: Need }[]>()
      for (const request of going) {
        const { runState, flow, n, isFirst, answer } = request
        const { tenantId } = runState.run
        if (turn.needsRest()) await turn.rest()
        if (turn.postpones(tenantId, isFirst)) continue
        try {
          const next = turn.measure(tenantId, () => flow.next(answer))
          if (next.done) results[n] = { status: 'fulfilled', value: next.value }
          else if (turn.mayRead(tenantId, isFirst, bytesToRead(runState, next.value)))
            needs.set(next.value.kind, pushed(needs.get(next.value.kind), { request, need: next.value }))
        } catch (reason) {
          results[n] = { status: 'rejected', reason }
        }
      }
      for (const [question, askers] of needs) {
        const asked = askers.map(({ request, need }) => ({ runState: request.runState, ask: need.ask }))
        const answers = await ANSWERERS[question](db, asked as Asked<never>[], this.recordCache, (ids) =>
          this.load(db, ids, 'none'),
        )
        for (const [n, { request }] of askers.entries()) request.answer = answers[n]
      }
      going = [...needs.values()]
        .flatMap((askers) => askers.map(({ request }) => request))
        .sort((a, b) => a.n - b.n)
    }
    return results
  }

  /** As `driveInTurn`, with no flow postponed. */
  async drive<Result>(db: Db, requests: FlowRequest<Result>[]): Promise<PromiseSettledResult<Result>[]> {
    return (await this.driveInTurn(db, requests, 'whole')) as PromiseSettledResult<Result>[]
  }

  /** As `drive`, but the first flow that threw rejects the call. */
  async driveAll<Result>(db: Db, requests: FlowRequest<Result>[]): Promise<Result[]> {
    return (await this.drive(db, requests)).map((result) => {
      if (result.status === 'rejected') throw result.reason
      return result.value
    })
  }
}

function pushed<Item>(items: Item[] = [], item: Item): Item[] {
  items.push(item)
  return items
}
