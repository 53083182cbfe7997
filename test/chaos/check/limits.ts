import { ACTION_CONCURRENCY, ACTION_RATES, TENANT_CAPS, THROTTLE, WORKFLOW_CONCURRENCY } from '../limits.js'
import type { Objection, RunRecord } from './record.js'
import { livesOf } from './rollback.js'

/** Gathers the spans of time in which each limit's places were held, and counts those that overlap. */
export class Occupancy {
  readonly #limits = new Map<string, { limit: number; changes: [number, number][] }>()

  noteClaim({ tenantId, handler, startedAt, endedAt }) {
    const name = handler.slice(handler.indexOf(':') + 1)
    const rate = ACTION_RATES[name]
    this.#hold(`the cap of ${tenantId}`, TENANT_CAPS[tenantId], startedAt, endedAt)
    this.#hold(
      `the concurrency of ${name} for ${tenantId}`,
      ACTION_CONCURRENCY[name]?.limit,
      startedAt,
      endedAt,
    )
    this.#hold(`the rate of ${name}`, rate?.limit, startedAt, startedAt + rate?.windowMs)
  }

  noteRun({ definition, payload, entries }: RunRecord, tenantId: string) {
    for (const life of livesOf(entries)) {
      const first = life.find(({ type }) => type === 'step_scheduled')
      if (definition.throttle && first)
        this.#hold(`the throttle of ${payload.group}`, THROTTLE.limit, first.at, first.at + THROTTLE.windowMs)
      if (!definition.concurrency) continue
      const last = life.find(({ type }) => /^run_(completed|failed|canceled)$/.test(type))
      const what = `the concurrency of ${definition.triggerType} for ${tenantId} and ${payload.group}`
      if (first && last) this.#hold(what, WORKFLOW_CONCURRENCY.limit, first.at, last.at)
    }
  }

  /** Returns how many of the limits were reached at some time. */
  check(object: Objection) {
    let reached = 0
    for (const [what, { limit, changes }] of this.#limits) {
      let held = 0
      let most = { held, at: 0 }
      for (const [at, change] of changes.sort((a, b) => a[0] - b[0] || a[1] - b[1])) {
        held += change
        if (held > most.held) most = { held, at }
      }
      if (most.held > limit) object('limit', `${what} is ${limit}, but it had ${most.held} at ${most.at}`)
      if (most.held >= limit) reached++
    }
    return { reached, used: this.#limits.size }
  }

  #hold(what: string, limit: number | undefined, from: number, to: number) {
    if (limit === undefined || to <= from) return
    if (!this.#limits.has(what)) this.#limits.set(what, { limit, changes: [] })
    this.#limits.get(what).changes.push([from, 1], [to, -1])
  }
}
