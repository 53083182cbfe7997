// After a commit, a process sends the workers a hint that there is work. A hint only saves time: each worker's
// heartbeat would find the same work within 250 ms. Hints go by NOTIFY, and by Redis for workers behind a pooler.

import { sql } from 'drizzle-orm'
import { inBackground } from '../base/detached.js'
import type { WorkerNotifier } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import type { QueueAddress } from '../types/queue-address.js'
import { hintChannel } from './address.js'
import type { HintPublisher } from './redis-hints.js'

/** Queue names can be long, and a notification holds 8,000 bytes. */
const MOST_QUEUES = 4

/** Workers of every version read this, as JSON. */
export interface Hint {
  /** The engine that sent it, which ignores its own. */
  from: string
  /** Queues that have gained a backlog. */
  queues: string[]
  /** Something else is due, which a heartbeat will find. */
  due: boolean
}

export function parseHint(payload: string | undefined): Hint | undefined {
  try {
    const hint = JSON.parse(payload ?? '')
    return Array.isArray(hint.queues) ? hint : undefined
  } catch {
    return undefined
  }
}

async function notifyWorkers(db: Db, payload: string): Promise<void> {
  await db.hot(sql`select pg_notify(${channelOf(db)}, ${payload})`)
}

export function channelOf(db: Db): string {
  return `millrace_${db.installation.id}`
}

/** Sends hints over one transport, one at a time. Hints that come while one is in flight are merged into the next. */
class HintSender {
  readonly #from: string
  readonly #deliver: (db: Db, payload: string) => Promise<void>
  readonly #queues = new Set<string>()
  #isDue = false
  #isSending = false

  constructor(from: string, deliver: (db: Db, payload: string) => Promise<void>) {
    this.#from = from
    this.#deliver = deliver
  }

  send(db: Db, queues: string[], isDue: boolean): void {
    for (const queue of queues) this.#queues.add(queue)
    this.#isDue ||= isDue
    if (!this.#isSending) void inBackground(() => this.#flush(db))
  }

  async #flush(db: Db): Promise<void> {
    this.#isSending = true
    while (this.#isDue || this.#queues.size > 0) {
      const queues = [...this.#queues]
      const due = this.#isDue || queues.length > MOST_QUEUES
      const hint: Hint = { from: this.#from, queues: queues.slice(0, MOST_QUEUES), due }
      this.#queues.clear()
      this.#isDue = false
      await this.#deliver(db, JSON.stringify(hint)).catch(() => {})
    }
    this.#isSending = false
  }
}

export class Notifier implements WorkerNotifier {
  readonly #senders: HintSender[]
  #publisher: Promise<HintPublisher> | undefined

  constructor(from: string, address: QueueAddress) {
    // NOTIFY is a statement of its own. Inside a commit, it would hold a lock on the whole server until that was on disk.
    this.#senders = [new HintSender(from, notifyWorkers)]
    const { redis } = address
    if (redis === undefined) return
    const publish = async (db: Db, payload: string): Promise<void> => {
      // A process that sends no hint never loads ioredis.
      this.#publisher ??= import('./redis-hints.js').then(({ HintPublisher }) => new HintPublisher(redis))
      await (await this.#publisher).publish(hintChannel(address, db.installation.id), payload)
    }
    this.#senders.push(new HintSender(from, publish))
  }

  send(db: Db, queues: string[], isDue: boolean): void {
    if (isDue || queues.length > 0) for (const sender of this.#senders) sender.send(db, queues, isDue)
  }

  /** A later hint connects again. */
  async close(): Promise<void> {
    await this.#publisher?.then((publisher) => publisher.close()).catch(() => {})
  }
}
