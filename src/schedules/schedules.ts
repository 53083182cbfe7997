// Saves, reads and deletes the schedules of `upsertSchedule`. `ticks.ts` fires them.
import { isDeepStrictEqual } from 'node:util'
import { sql } from 'drizzle-orm'
import { type MillraceError, notFound, quote } from '../base/errors.js'
import { newId } from '../base/ids.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { reconnecting } from '../db/errors.js'
import { payloadSchemaOf } from '../definition/builder/startable.js'
import { tickAfterSave } from '../definition/cron/timing.js'
import type { Version } from '../interpreter/model.js'
import { mapPage } from '../queries/paging.js'
import { refuseMismatch } from '../signals/payload-schemas.js'
import type { Page } from '../types/records.js'
import type { Schedule, ScheduleSummary } from '../types/schedules.js'
import { type ParsedSchedule, parseSchedule, parseScheduleName, parseScheduleQuery } from './input.js'
import { type ScheduleRow, scheduleView, summaryView, timingOf, typeOfTicks } from './rows.js'
import {
  deleteSchedules,
  type FoundSchedule,
  findSchedule,
  insertSchedule,
  listAllSchedules,
  listSchedules,
  updateSchedule,
} from './schedules-sql.js'

/** The columns that a caller sets. */
type Settings = Omit<ScheduleRow, 'id' | 'nextTickAt' | 'tickGapMs' | 'createdAt' | 'updatedAt' | 'isEnabled'>

const NO_LOSSES = {
  dropped: null,
  lastDroppedAt: null,
  skipped: null,
  lastSkippedAt: null,
  lastSkipCause: null,
}

export function noSuchSchedule(key: unknown): MillraceError {
  return notFound('schedule', key, 'Check the key and its tenant.')
}

function settingsOf(parsed: ParsedSchedule, workflow: string, { definitionId }: Version): Settings {
  const { tenantId, key, payload } = parsed
  return {
    tenantId,
    key,
    workflow,
    definitionId,
    payload,
    cronExpression: parsed.cronExpression ?? null,
    cronTimezone: parsed.cronTimezone ?? null,
    cronCatchUp: parsed.cronCatchUp ?? null,
    everyMs: parsed.everyMs ?? null,
    jitterMs: parsed.jitterMs ?? null,
    startAt: parsed.startAt ?? null,
    endAt: parsed.endAt ?? null,
    resourceType: parsed.resourceType ?? null,
    resourceId: parsed.resourceId ?? null,
  }
}

function isUnchanged(old: ScheduleRow, { payload, ...others }: Settings): boolean {
  return (
    Object.entries(others).every(([column, value]) => old[column as keyof Settings] === value) &&
    isDeepStrictEqual(old.payload.shared, payload.shared)
  )
}

async function save(tx: Db, settings: Settings, given: boolean | undefined): Promise<FoundSchedule> {
  const old = await findSchedule(tx, settings, true)
  const isEnabled = given ?? old?.isEnabled ?? true
  if (old?.isEnabled === isEnabled && isUnchanged(old, settings)) return old
  // The clock is read after the lock, so that a tick which fired meanwhile lies in the past.
  const now = await tx.readClock()
  const pending = old?.nextTickAt ? { timing: timingOf(old), nextTickAt: old.nextTickAt } : undefined
  const row = {
    ...settings,
    id: old?.id ?? newId('sch'),
    isEnabled,
    nextTickAt: isEnabled ? (tickAfterSave(timingOf(settings), now, pending) ?? null) : null,
    tickGapMs: old?.tickGapMs ?? null,
    createdAt: old?.createdAt ?? now,
    updatedAt: now,
  }
  if (old) await updateSchedule(tx, row)
  else if (!(await insertSchedule(tx, row))) return save(tx, settings, given)
  return { ...(old ?? NO_LOSSES), ...row }
}

/** The schedules of all tenants, or of one. */
export class Schedules {
  readonly #runtime: Runtime
  readonly #tenantId: string | undefined

  constructor(runtime: Runtime, tenantId?: string) {
    this.#runtime = runtime
    this.#tenantId = tenantId
  }

  async upsert(input: unknown): Promise<Schedule> {
    const { database, reader, limits } = this.#runtime
    const parsed = parseSchedule(input, limits, this.#tenantId)
    const { tenantId, workflow } = parsed
    const keyOrId = typeof workflow === 'string' ? workflow : workflow.key
    const db = await database.open()
    const [version] = await reader.recordCache.workflows(db, [{ tenantId, keyOrId }])
    if (!version)
      throw notFound('workflow', keyOrId, 'Deploy or save it before its schedules, and check its tenant.')
    await this.#checkPayload(parsed, version)
    const settings = settingsOf(parsed, keyOrId, version)
    return scheduleView(
      await reconnecting(() => db.transaction((tx) => save(tx, settings, parsed.isEnabled))),
    )
  }

  async get(given: unknown): Promise<Schedule | null> {
    const name = parseScheduleName(given, this.#tenantId)
    const row = await findSchedule(await this.#runtime.database.open(), name)
    return row ? scheduleView(row) : null
  }

  async list(given: unknown): Promise<Page<Schedule>> {
    const query = parseScheduleQuery(given, this.#tenantId)
    return mapPage(await listSchedules(await this.#runtime.database.open(), query), scheduleView)
  }

  /** As `list`, with the schedules on workflows too. */
  async listAll(given: unknown): Promise<Page<ScheduleSummary>> {
    const query = parseScheduleQuery(given, this.#tenantId)
    return mapPage(await listAllSchedules(await this.#runtime.database.open(), query), summaryView)
  }

  async delete(given: unknown): Promise<void> {
    const { tenantId, key } = parseScheduleName(given, this.#tenantId)
    const db = await this.#runtime.database.open()
    if ((await deleteSchedules(db, sql`tenant_id = ${tenantId} and key = ${key}`)) === 0)
      throw noSuchSchedule(key)
  }

  /**
   * Checks the payload now, since a tick has no caller to refuse. A schema may require `scheduledFor`, or forbid what it
   * does not list, so the payload has to fit either with that field or without it.
   */
  async #checkPayload({ tenantId, workflow, givenPayload }: ParsedSchedule, version: Version): Promise<void> {
    const schema = typeof workflow === 'string' ? undefined : payloadSchemaOf(workflow)
    const check = async (payload: object): Promise<void> => {
      if (schema) await refuseMismatch(schema, `Invalid payload for ${quote(version.key)}`, payload, [])
      await this.#runtime.payloadSchemas.checkEmit(
        { tenantId, type: typeOfTicks(version) },
        { payload },
        [],
        true,
      )
    }
    await check({ ...givenPayload, scheduledFor: new Date().toISOString() }).catch((error) =>
      check(givenPayload).catch(() => Promise.reject(error)),
    )
  }
}
