// Holds a run's steps for `runStore`, and reads again only those that may have changed. Steps are listed in order of
// creation and none is ever removed, so a step keeps its position, and a cursor always leads to the same position.
//
// A step is stale if it was unfinished when it was read, or if the timeline has since told of it, of a step inside it,
// or of a retry or an upgrade. A thorough update, as at the run's end, relies on none of that: it reads every step that was read
// before the run last changed.
import type { Page } from '../types/records.js'
import { LARGEST_PAGE } from './pages.js'
import type { PageQuery, Run, Step, TimelineEntry } from './types.js'

interface Cached {
  step: Step
  /** The run's `updatedAt` just before the step was read. The step shows all that happened earlier. */
  asOf: string
  isStale: boolean
}

const UNFINISHED = ['pending', 'scheduled', 'running']

export class StepCache {
  readonly #cached: Cached[] = []
  readonly #positions = new Map<string | undefined, number>()
  /** The cursor of the page that begins at a position, where one is known. */
  readonly #cursors: (string | undefined)[] = []
  #entriesSeen = 0

  list(): Step[] {
    return this.#cached.map(({ step }) => step)
  }

  /** Brings the steps up to `run`, which was read after `timeline`. Yields between one page and the next. */
  async *update(
    run: Run,
    timeline: TimelineEntry[],
    isThorough: boolean,
    read: (query: PageQuery) => Promise<Page<Step>>,
  ): AsyncGenerator<void> {
    for (const entry of timeline.slice(this.#entriesSeen)) this.#note(entry)
    this.#entriesSeen = timeline.length
    if (isThorough) for (const cached of this.#cached) cached.isStale ||= cached.asOf !== run.updatedAt

    for (let wanted = this.#nextWanted(0); ; ) {
      let from = wanted
      while (from > 0 && this.#cursors[from] === undefined) from--
      const { items, nextCursor } = await read({ limit: this.#limitAt(from), cursor: this.#cursors[from] })
      for (const [n, step] of items.entries()) {
        this.#cached[from + n] = { step, asOf: run.updatedAt, isStale: UNFINISHED.includes(step.status) }
        this.#positions.set(step.id, from + n)
      }
      if (!nextCursor) return
      this.#cursors[from + items.length] = nextCursor
      wanted = this.#nextWanted(Math.max(wanted, from + items.length))
      yield
    }
  }

  #note({ type, stepRunId, timestamp }: TimelineEntry): void {
    const affected =
      type === 'run_retried' || type === 'run_upgraded' ? this.#cached : this.#withAncestors(stepRunId)
    for (const cached of affected) cached.isStale ||= timestamp >= cached.asOf
  }

  #withAncestors(stepId: string | undefined): Cached[] {
    const cached = this.#cached[this.#positions.get(stepId) ?? -1]
    return cached ? [cached, ...this.#withAncestors(cached.step.parentStepRunId)] : []
  }

  /** The first position from `from` on that must be read. Past the last step there may always be new ones. */
  #nextWanted(from: number): number {
    let position = from
    while (this.#cached[position]?.isStale === false) position++
    return position
  }

  /** A page that begins at `from` need go no further than the last wanted position within its reach. */
  #limitAt(from: number): number {
    let limit = LARGEST_PAGE
    while (limit > 1 && this.#cached[from + limit - 1]?.isStale === false) limit--
    return limit
  }
}
