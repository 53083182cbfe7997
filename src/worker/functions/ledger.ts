// The calls of one function's run as its body sees them: what is recorded, which calls the body is waiting for, and
// which outcome it gets next. That is always the earliest recorded one among the calls that it has made, so every
// execution of the body sees its outcomes in the same order.
import { callPath } from '../../interpreter/functions/call-paths.js'
import { hasOutcome, orderOf, positionOf } from '../../interpreter/functions/calls.js'
import type { Step } from '../../interpreter/model.js'
import type { CallKind } from '../../interpreter/stored.js'
import type { CallRequest } from './requests.js'

/** A call that the body has made. */
export interface Call {
  path: string
  name: string
  kind: CallKind
  /** Left out if the call had its outcome already. */
  request?: CallRequest
  /** See `StoredCall`. */
  after: number
  /** `waiting` until it has been given its outcome, or has lost a race. */
  status: 'waiting' | 'settled' | 'stopped'
  /** Its place in the order of outcomes, once it has one. */
  order?: number
  resolve(value: unknown): void
  reject(error: Error): void
}

export class Ledger {
  /** The stored steps of the calls, by path. One is dropped once the body has had its outcome. */
  readonly records = new Map<string, Step>()
  readonly waiting = new Map<string, Call>()
  /** The highest `ordinal` among the outcomes that the body has had. */
  after = 0
  /** The path of the latest recorded call, until the body has come back to it. */
  ahead: string | undefined
  readonly #counts = new Map<string, number>()
  /** The waiting calls that have a place in the order, the latest first. */
  readonly #line: Call[] = []
  /** The waiting calls with no outcome that are new, or whose steps have changed. */
  #unsettled = new Set<Call>()
  #highestPositionCalled = 0

  /** Takes in a stored step, as it was when its run's counter of endings was at `endings`. */
  record(step: Step, endings: number): void {
    const state = { ...step.state, call: step.state.call && { ...step.state.call } }
    const record = { ...step, state, input: null, task: null }
    // It was read after its run. An earlier outcome may have been missed, so this one must come with the next read.
    if (step.ordinal > endings) {
      state.settled = undefined
      record.status = 'scheduled'
    }
    this.records.set(step.path, record)
    const call = this.waiting.get(step.path)
    if (call) this.#place(call, record)
  }

  /** Finds the latest recorded call that the body has yet to come back to. `missed` overrides it. */
  lookAhead(missed: string | undefined): void {
    let highest = this.#highestPositionCalled
    let latest: string | undefined
    for (const record of this.records.values()) {
      const { void: isForgotten, call } = record.state
      if (isForgotten || call?.isDetour || positionOf(record) <= highest) continue
      highest = positionOf(record)
      latest = record.path
    }
    this.ahead = missed ?? latest
  }

  /** The path of the next call of this name. */
  nextPath(name: string): string {
    const count = this.#counts.get(name) ?? 0
    this.#counts.set(name, count + 1)
    return callPath(name, count)
  }

  /** A call that was refused is not added, so the body has not come back to its record. */
  add(call: Call): void {
    if (call.path === this.ahead) this.ahead = undefined
    this.waiting.set(call.path, call)
    this.#place(call, this.records.get(call.path))
  }

  stop(call: Call): void {
    call.status = 'stopped'
    this.waiting.delete(call.path)
  }

  /** The next call in the order. While it runs afresh, or its offer is being checked, all later ones wait for it. */
  #first(): Call | undefined {
    while (this.#line.length > 0 && this.#line.at(-1)?.status !== 'waiting') this.#line.pop()
    return this.#line.at(-1)
  }

  #hasOutcome(call: Call): boolean {
    return hasOutcome(this.records.get(call.path) as Step)
  }

  get hasNext(): boolean {
    const first = this.#first()
    return first !== undefined && this.#hasOutcome(first)
  }

  /** The next call in the order, if it has no outcome yet. */
  get holdUp(): Call | undefined {
    return this.hasNext ? undefined : this.#first()
  }

  /** Gives up on the calls that hold up the order. For a rollback, which runs none of them. */
  passOverHoldUps(): void {
    while (this.holdUp) this.#line.pop()
  }

  /** Takes the next outcome for the body. */
  takeNext(): { call: Call; record: Step } | undefined {
    const call = this.hasNext ? this.#line.pop() : undefined
    if (!call) return undefined
    const record = this.records.get(call.path) as Step
    call.status = 'settled'
    this.waiting.delete(call.path)
    this.records.delete(call.path)
    this.after = Math.max(this.after, record.ordinal)
    return { call, record }
  }

  /** Has `takeUnsettled` give this call again. */
  revisit(call: Call): void {
    this.#unsettled.add(call)
  }

  /** Takes the calls that have no outcome, and are new or have changed since they were last taken. */
  takeUnsettled(): Call[] {
    if (this.#unsettled.size === 0) return []
    const calls = [...this.#unsettled]
    this.#unsettled = new Set()
    return calls.filter(({ status, path }) => status === 'waiting' && !this.records.get(path)?.state.settled)
  }

  #place(call: Call, record: Step | undefined): void {
    if (!record || !hasOutcome(record)) this.#unsettled.add(call)
    if (!record) return
    if (!record.state.void)
      this.#highestPositionCalled = Math.max(this.#highestPositionCalled, positionOf(record))
    const order = orderOf(record)
    if (order === call.order) return
    // A wait gives up its place when its offer is refused.
    const index = call.order === undefined ? -1 : this.#line.lastIndexOf(call)
    if (index >= 0) this.#line.splice(index, 1)
    call.order = order
    if (order === undefined) return
    let [low, high] = [0, this.#line.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if ((this.#line[middle]?.order ?? 0) > order) low = middle + 1
      else high = middle
    }
    this.#line.splice(low, 0, call)
  }
}
