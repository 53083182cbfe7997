import { setTimeout as sleep } from 'node:timers/promises'
import { endsWithin } from '../../src/base/timing.js'
import { queryOnce } from '../support/database.js'
import type { Dice } from './dice.js'
import { LEASE_MS } from './limits.js'

/**
 * How many of each are in a round, and what each acts on. Faults on different things overlap. One that `isNew`
 * is more than 0.1.0 can bear.
 */
export const FAULTS = {
  kill: { share: 5, on: 'worker' },
  freeze: { share: 5, on: 'worker' },
  'redis-flush': { share: 3, on: 'redis' },
  'redis-restart': { share: 2, on: 'redis' },
  'redis-outage': { share: 1, on: 'redis' },
  'postgres-disconnect': { share: 2, on: 'postgres' },
  'postgres-restart': { share: 1, on: 'postgres' },
  'postgres-crash': { share: 1, on: 'postgres' },
  'postgres-failover': { share: 1, on: 'postgres', isNew: true },
  'pooler-errors': { share: 2, on: 'pooler', isNew: true },
}

export type FaultKind = keyof typeof FAULTS

const TAKE_BACK_WITHIN_MS = 6000
/** Long enough that whole runs, and other faults, come and go while Redis is away. */
const SHORTEST_OUTAGE_MS = 5000

/** A broken protocol, a shutdown, an internal error, and a code that otherwise means bad data. */
const POOLER_CODES = ['08P01', '57P01', 'XX000', '22000']
const DISCONNECT = `select pg_terminate_backend(pid) from pg_stat_activity where backend_type = 'client backend' and pid <> pg_backend_pid()`

/** Shuffled rounds, after one of each kind, so that a short run meets them all. */
export function planFaults(dice: Dice, kinds: FaultKind[], count: number) {
  const plan: FaultKind[] = []
  while (plan.length < count) {
    const round =
      plan.length === 0 ? [...kinds] : kinds.flatMap((kind) => Array(FAULTS[kind].share).fill(kind))
    while (round.length > 0) plan.push(...round.splice(dice.between(0, round.length - 1), 1))
  }
  return plan.slice(0, count).map((kind) => ({ kind, ms: dice.between(0, 600) }))
}

/** Carries out faults, and undoes each after a while. */
export class Saboteur {
  readonly done = new Map<FaultKind, number>()
  readonly #busy = new Set<string>()
  readonly #world
  readonly #traffic

  constructor(world, traffic) {
    this.#world = world
    this.#traffic = traffic
  }

  /** One worker is always spared, so that there is somebody to take a lease back. */
  canStrike(kind: FaultKind) {
    const { on } = FAULTS[kind]
    return on === 'worker' ? this.#world.fleet.ready.size > 1 : !this.#busy.has(on)
  }

  async strike({ kind, ms }: { kind: FaultKind; ms: number }) {
    const { on } = FAULTS[kind]
    this.#busy.add(on)
    await this.#carryOut(kind, ms)
    this.#busy.delete(on)
    this.done.set(kind, (this.done.get(kind) ?? 0) + 1)
  }

  async #carryOut(kind: FaultKind, ms: number) {
    const { fleet, redis, postgres, settings } = this.#world
    switch (kind) {
      case 'kill':
        // A kill at a chance moment may find the worker idle, and then no safeguard is missed.
        return fleet.replace(this.#victim(), { inStep: settings.without.length > 0 })
      case 'freeze':
        return this.#freeze(this.#victim(), ms)
      case 'redis-flush':
        return redis.send('flushall')
      case 'redis-restart':
        return redis.restart(ms)
      case 'redis-outage':
        return redis.restart(SHORTEST_OUTAGE_MS + ms * 20)
      case 'postgres-disconnect':
        return queryOnce(postgres.url, DISCONNECT)
      case 'postgres-failover':
        return this.#failOver()
      case 'pooler-errors':
        return this.#answerFatally(ms)
      default:
        await postgres.down(kind === 'postgres-crash' ? 'crash' : 'shutdown')
        await sleep(ms)
        return postgres.up()
    }
  }

  /** For a while, the pooler ends every few statements' sessions with an error, and loses some replies to commits. */
  async #answerFatally(ms: number) {
    const { pooler } = this.#world
    for (let n = 0; n < 10; n++) {
      pooler.answerFatally(/./, { code: POOLER_CODES[(ms + n) % POOLER_CODES.length], times: 3 })
      if (n % 3 === 0) void pooler.loseCommitReply(/insert/)
      await sleep(20 + ms / 5)
    }
    pooler.answerFatally(/./, { times: 0 })
  }

  /**
   * The sessions that exist turn read-only, as on a fenced primary, and new ones can write. That lasts until a new run
   * has come and gone. Then all sessions are ended, since the new ones could not be made read-only by the next failover.
   */
  async #failOver() {
    const { postgres, settings } = this.#world
    const setting = 'default_transaction_read_only'
    const execute = async (...statements: string[]) => {
      for (const statement of statements) await queryOnce(postgres.url, statement)
    }
    await execute(
      `alter database postgres set ${setting} = off`,
      `alter system set ${setting} = on`,
      'select pg_reload_conf()',
    )
    await sleep(100)
    const { surprises } = this.#traffic.app.ledger
    const probing = this.#traffic.probe().catch((error) => surprises.push(`After a failover: ${error.stack}`))
    if (!(await endsWithin(probing, settings.patience * 1000)))
      surprises.push('No run ended after a failover.')
    await execute(
      `alter system reset ${setting}`,
      'select pg_reload_conf()',
      `alter database postgres reset ${setting}`,
      DISCONNECT,
    )
  }

  /** The worker that has gone longest without a fault. */
  #victim() {
    const { ready } = this.#world.fleet
    const [worker] = ready
    ready.delete(worker)
    return worker
  }

  /** Most wake to find their steps taken. The rest wake just as their lease runs out. */
  async #freeze(worker, ms: number) {
    const { fleet, pool } = this.#world
    const deadline = Date.now() + TAKE_BACK_WITHIN_MS
    const stillHolds = () =>
      pool
        .query(
          'select from millrace_tasks k join millrace_workers w on w.id = k.worker_id where lease_until < now() limit 1',
        )
        .then(
          ({ rowCount }) => rowCount > 0,
          () => true,
        )
    worker.kill('SIGSTOP')
    await sleep(LEASE_MS - 100 + ms)
    while (ms > 150 && Date.now() < deadline && (await stillHolds())) await sleep(100)
    worker.kill('SIGCONT')
    fleet.ready.add(worker)
  }
}
