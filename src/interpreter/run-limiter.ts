// Decides which runs may start under a workflow's `debounce`, `concurrency` and `throttle`. Each signal or run that
// is subject to them has a run limit entry, which goes through these stages and skips those that do not apply:
//
//   arrived     not yet looked at
//   debouncing  waits for its debounce key to go quiet; a later signal with that key replaces it
//   queued      waits for a place under its concurrency key
//   throttled   has that place, and waits for room in the throttle's window
//   holding     its run has started, and keeps the place until it ends
//
// When a run ends, it adds an entry with the stage `ended`, which removes the run's earlier entries. The `queued` or
// `throttled` entries of one key form a line, oldest first. An entry is looked at when its `dueAt` comes, or when the
// line ahead of it moves. This file does no I/O: `limits/run-limits.ts` loads the entries and applies the verdicts.
import type { WorkflowSpec } from '../types/workflows.js'
import type { Miss, RunLimitTerms } from './stored.js'

export const RUN_LIMIT_STAGES = ['arrived', 'debouncing', 'queued', 'throttled', 'holding', 'ended'] as const

/** A signal's or a run's place under its workflow's limits. */
export interface RunLimitEntry {
  seq: number
  stage: (typeof RUN_LIMIT_STAGES)[number]
  /** The tenant of its group. See `groupTenant`. */
  tenantId: string
  definitionId: string
  version: number
  triggerId: string
  runId: string | null
  concurrencyKey: string | null
  throttleKey: string | null
  debounceKey: string | null
  terms: RunLimitTerms
  /** For a debounced entry, the time of the first signal that it replaced. `maxWaitMs` counts from here. */
  createdAt: number
  dueAt: number | null
}

/** At most this many entries of one line are read at a time. */
export const LINE_READ = 200

/** The starts that still count against one throttle key, and when the oldest of them stops counting. */
export interface Window {
  starts: number
  firstExpiry: number | null
}

/** The limits of the workflow's current version. They also apply to entries that were made under earlier versions. */
export type Rules = Pick<WorkflowSpec, 'concurrency' | 'throttle' | 'debounce'> & { isEnabled: boolean }

export type Verdict = 'wait' | 'start' | 'replace' | 'refuse'

/** Decides the due entries of one workflow and tenant. It must also be given the entries that share their keys. */
export class RunLimiter {
  /**
   * What to do with each entry's run, in order. `wait` makes a pending run if the entry has none, `start` starts the
   * run, `replace` cancels it in favour of a newer one, and `refuse` turns it away under `onLimit: 'skip'`.
   */
  readonly verdicts: [RunLimitEntry, Verdict][] = []
  readonly changed = new Set<RunLimitEntry>()
  readonly removed = new Set<RunLimitEntry>()
  /** The entries that will start no run, and why. */
  readonly misses: [RunLimitEntry, Pick<Miss, 'outcome' | 'detail'>][] = []
  /** The starts that count against a throttle. */
  readonly starts: { key: string; windowMs: number }[] = []

  readonly #rules: Rules
  readonly #entries: RunLimitEntry[]
  readonly #windows: Map<string, Window>
  /**
   * The last entry that was read of each line which may be longer than `LINE_READ`. A line that moves up stops at
   * that entry and makes it due, so that the next round reads on from there.
   */
  readonly #edges: Set<RunLimitEntry>
  readonly #now: number

  constructor(
    rules: Rules,
    runLimitEntries: RunLimitEntry[],
    edges: Set<RunLimitEntry>,
    windows: Map<string, Window>,
    now: number,
  ) {
    this.#rules = rules
    this.#entries = runLimitEntries.toSorted((a, b) => a.seq - b.seq)
    this.#edges = edges
    this.#windows = windows
    this.#now = now
  }

  handle(entry: RunLimitEntry): void {
    if (this.removed.has(entry) || entry.dueAt === null || entry.dueAt > this.#now) return
    if (entry.stage === 'ended') {
      for (const own of this.#find((other) => other.runId === entry.runId && other.seq <= entry.seq)) {
        this.removed.add(own)
        this.#advance(own)
      }
    } else if (entry.stage === 'arrived' && entry.debounceKey !== null) {
      this.#debounce(entry)
    } else if (entry.stage === 'arrived' || entry.stage === 'debouncing') {
      this.#arrive(entry)
    } else {
      this.#move(entry, entry.stage)
      this.#edges.delete(entry)
      this.#advance(entry)
    }
  }

  #find(test: (entry: RunLimitEntry) => boolean): RunLimitEntry[] {
    return this.#entries.filter((entry) => test(entry) && !this.removed.has(entry))
  }

  #move(entry: RunLimitEntry, stage: RunLimitEntry['stage'], dueAt: number | null = null): void {
    entry.stage = stage
    entry.dueAt = dueAt
    this.changed.add(entry)
  }

  #drop(entry: RunLimitEntry, outcome: Miss['outcome'], detail?: string): void {
    this.removed.add(entry)
    this.misses.push([entry, { outcome, detail }])
  }

  #debounce(entry: RunLimitEntry): void {
    const { windowMs = 0, maxWaitMs = Number.POSITIVE_INFINITY } = this.#rules.debounce ?? {}
    // A signal from a caller's transaction may have committed long after it was stored, so its window starts now.
    if (entry.terms.deferred) entry.createdAt = this.#now
    const arrivedAt = entry.createdAt
    let quietAt = arrivedAt + windowMs
    for (const earlier of this.#find(
      ({ stage, debounceKey }) => stage === 'debouncing' && debounceKey === entry.debounceKey,
    )) {
      if ((earlier.dueAt ?? 0) <= arrivedAt) {
        this.#arrive(earlier)
      } else {
        entry.createdAt = earlier.createdAt
        // Of two concurrent emits the older may commit last, and it must not bring the due time forward. The cap at
        // `now + windowMs` lets a change that shortened the window take effect.
        quietAt = Math.max(quietAt, Math.min(earlier.dueAt ?? 0, this.#now + windowMs))
        this.#drop(earlier, 'debounced', `The signal ${entry.triggerId} took its place.`)
      }
    }
    this.#move(entry, 'debouncing', Math.min(quietAt, entry.createdAt + maxWaitMs))
  }

  #members(key: string | null, stages: RunLimitEntry['stage'][]): RunLimitEntry[] {
    return key === null
      ? []
      : this.#find(({ concurrencyKey, stage }) => concurrencyKey === key && stages.includes(stage))
  }

  #throttled(key: string): RunLimitEntry[] {
    return this.#find(({ throttleKey, stage }) => throttleKey === key && stage === 'throttled')
  }

  #window(key: string): Window {
    const window = this.#windows.get(key) ?? { starts: 0, firstExpiry: null }
    this.#windows.set(key, window)
    return window
  }

  #arrive(entry: RunLimitEntry): void {
    // A debounced signal has no run yet, and a workflow that is switched off makes none.
    if (entry.debounceKey !== null && !this.#rules.isEnabled) {
      this.#drop(entry, 'disabled')
      return
    }
    // `onLimit` does not apply to a retried run: it is not refused and replaces no other, but waits for its turn.
    const { concurrency, throttle } = entry.terms.retried ? ({} as Rules) : this.#rules
    const { throttleKey } = entry
    const members = this.#members(entry.concurrencyKey, ['queued', 'throttled', 'holding'])
    const excess = concurrency ? members.length + 1 - concurrency.limit : 0
    const isThrottled =
      throttle?.onLimit === 'skip' &&
      throttleKey !== null &&
      this.#window(throttleKey).starts + this.#throttled(throttleKey).length >= throttle.limit
    if (isThrottled || (excess > 0 && concurrency?.onLimit === 'skip')) {
      this.#drop(entry, isThrottled ? 'throttled' : 'concurrency')
      this.verdicts.push([entry, 'refuse'])
      return
    }
    const replaced = concurrency?.onLimit === 'replace' ? members.slice(0, Math.max(excess, 0)) : []
    for (const oldest of replaced) {
      this.removed.add(oldest)
      this.verdicts.push([oldest, 'replace'])
    }
    this.verdicts.push([entry, 'wait'])
    if (entry.concurrencyKey === null) this.#place(entry)
    else this.#move(entry, 'queued')
    for (const moved of [...replaced, entry]) this.#advance(moved)
  }

  /** Moves up the throttle's line and the concurrency line for this entry's keys, as far as there is room. */
  #advance({ concurrencyKey, throttleKey }: RunLimitEntry): void {
    if (throttleKey !== null) this.#advanceThrottle(throttleKey)
    const limit = this.#rules.concurrency?.limit ?? Number.POSITIVE_INFINITY
    const room = limit - this.#members(concurrencyKey, ['throttled', 'holding']).length
    for (const next of this.#members(concurrencyKey, ['queued']).slice(0, Math.max(room, 0))) {
      if (this.#edges.has(next)) {
        this.#move(next, 'queued', this.#now)
        return
      }
      this.#place(next)
    }
  }

  /** Takes an entry that has its place under `concurrency`, or needs none, on to the throttle or to its start. */
  #place(entry: RunLimitEntry): void {
    if (entry.throttleKey === null) {
      this.#start(entry)
      return
    }
    this.#move(entry, 'throttled')
    this.#advanceThrottle(entry.throttleKey)
  }

  #advanceThrottle(key: string): void {
    const { limit = Number.POSITIVE_INFINITY, windowMs = 0 } = this.#rules.throttle ?? {}
    const window = this.#window(key)
    for (const next of this.#throttled(key)) {
      if (window.starts >= limit || this.#edges.has(next)) {
        this.#move(next, 'throttled', window.starts >= limit ? window.firstExpiry : this.#now)
        return
      }
      window.starts++
      window.firstExpiry ??= this.#now + windowMs
      this.starts.push({ key, windowMs })
      this.#start(next)
    }
  }

  #start(entry: RunLimitEntry): void {
    this.verdicts.push([entry, 'start'])
    if (entry.concurrencyKey === null) this.removed.add(entry)
    else this.#move(entry, 'holding')
  }
}
