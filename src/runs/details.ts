// Reads what a run has many of: its steps, logs and timeline entries. Each can be read as a page, or whole. A whole
// array is put together from pages too, so that no statement is unbounded and HTTP can send it as it is read.
import { toStep } from '../commit/rows.js'
import type { Runtime } from '../commit/runtime.js'
import { logView, stepView } from '../commit/views.js'
import { listLogs, listSteps } from '../queries/details-sql.js'
import { detailSize, PART_SIZE, type PageSize } from '../queries/page-size.js'
import { cursorParts, mapPage, type PageReader, toPage } from '../queries/paging.js'
import { lookupId, parsePageOptions } from '../queries/parse.js'
import {
  type ExecutionLog,
  type Page,
  present,
  type RunTimelineEntry,
  type WorkflowStepRun,
} from '../types/records.js'
import { Bookmark } from './bookmark.js'
import { entryView, formatPlace, type Head, parsePlace, readEntries, readHead } from './timeline.js'
import type { Tail } from './timeline-sql.js'

const STEP_CURSOR = /^step:(\d{1,9})$/
const LOG_CURSOR = /^(\d{1,13}):(\d{1,9}):(log_[0-9a-z]{26})$/

/** With a `tenantId`, other tenants' runs are treated as missing. A missing run has empty lists. */
export class RunDetails {
  readonly #runtime: Runtime
  readonly #tenantId: string | undefined

  constructor(runtime: Runtime, tenantId?: string) {
    this.#runtime = runtime
    this.#tenantId = tenantId
  }

  async stepPage(id: unknown, given: unknown): Promise<Page<WorkflowStepRun>> {
    const { limit, cursor } = parsePageOptions(given)
    return this.#steps(id, cursor, detailSize(limit))
  }

  allSteps(id: unknown): PageReader<WorkflowStepRun> {
    return (cursor) => this.#steps(id, cursor, PART_SIZE)
  }

  async logPage(id: unknown, given: unknown): Promise<Page<ExecutionLog>> {
    const { limit, cursor } = parsePageOptions(given)
    return this.#logs(id, cursor, detailSize(limit))
  }

  allLogs(id: unknown): PageReader<ExecutionLog> {
    return (cursor) => this.#logs(id, cursor, PART_SIZE)
  }

  /** Pages give each entry once, also while the run goes on, so an entry that is stored late may come out of order. */
  async timelinePage(id: unknown, given: unknown): Promise<Page<RunTimelineEntry>> {
    const runId = lookupId(id)
    const { limit, cursor } = parsePageOptions(given)
    const bookmark = Bookmark.ofCursor(cursor)
    const head = await this.#head(runId)
    if (!head) return { items: [] }
    const db = await this.#runtime.database.open()
    for (;;) {
      const stretch = bookmark.stretch(runId, head)
      const page = await readEntries(db, stretch, bookmark.place, detailSize(limit))
      const items = Array.from(bookmark.undelivered(page), (entry) => entryView(runId, entry))
      if (bookmark.hasReached(head)) return { items }
      if (items.length > 0) return { items, nextCursor: bookmark.cursor }
    }
  }

  /** The timeline as it was at the first read, and so strictly in order. */
  wholeTimeline(id: unknown): PageReader<RunTimelineEntry> {
    let head: Head | undefined
    return async (cursor) => {
      const runId = lookupId(id)
      head ??= await this.#head(runId, { from: 0, size: PART_SIZE })
      if (!head) return { items: [] }
      const db = await this.#runtime.database.open()
      const stretch = { ...head, runId, from: 0, through: head.revision }
      const { entries, next } =
        head.tail ?? (await readEntries(db, stretch, parsePlace(cursor ?? ''), PART_SIZE))
      const items = entries.map((entry) => entryView(runId, entry))
      return { items, ...present({ nextCursor: next && formatPlace(next) }) }
    }
  }

  async #head(runId: string, tail?: Tail): Promise<Head | undefined> {
    const head = await readHead(await this.#runtime.database.open(), runId, tail)
    return head?.tenantId === (this.#tenantId ?? head?.tenantId) ? head : undefined
  }

  async #steps(id: unknown, cursor: string | undefined, size: PageSize): Promise<Page<WorkflowStepRun>> {
    const [seq] = cursorParts(cursor, STEP_CURSOR)
    const query = {
      runId: lookupId(id),
      tenantId: this.#tenantId,
      after: seq === undefined ? -1 : Number(seq),
    }
    const rows = await listSteps(await this.#runtime.database.open(), query, size)
    return mapPage(
      toPage(rows, (row) => ['step', row.seq]),
      (row) => ({
        ...stepView({ id: row.runId, tenantId: row.tenantId }, toStep(row), row.heldBy),
        ...(row.item && { item: row.item.copy() }),
      }),
    )
  }

  async #logs(id: unknown, cursor: string | undefined, size: PageSize): Promise<Page<ExecutionLog>> {
    const [time, revision, logId] = cursorParts(cursor, LOG_CURSOR)
    const after = logId ? { createdAt: Number(time), revision: Number(revision), id: logId } : undefined
    const query = { runId: lookupId(id), tenantId: this.#tenantId, after }
    const rows = await listLogs(await this.#runtime.database.open(), query, size)
    return mapPage(
      toPage(rows, (row) => [row.createdAt, row.revision, row.id]),
      logView,
    )
  }
}
