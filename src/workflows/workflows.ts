// Creates, changes and reads stored workflows. A workflow has one row in `definitions`, and a row in `versions` that
// never changes for each version. A save that changes the spec or the key adds a version, while enabling and disabling
// do not. Each save also sets the time of the next cron tick.
import { isDeepStrictEqual } from 'node:util'
import { name, options, parseArgument } from '../base/arguments.js'
import { type Issue, MillraceError, notFound, quote, refusal } from '../base/errors.js'
import { newId } from '../base/ids.js'
import { Json } from '../base/json.js'
import { ALL_TENANTS } from '../base/limits.js'
import { isRecord } from '../base/shapes.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { reconnecting } from '../db/errors.js'
import { refuseOlderWorkers } from '../db/older-workers.js'
import { tickAfterSave } from '../definition/cron/timing.js'
import { newerPartOf } from '../definition/newer-parts.js'
import { workflowSchema } from '../definition/schema.js'
import { type ParsedWorkflow, parseWorkflow, type WorkflowRule } from '../definition/validate.js'
import { wakeRunLimits } from '../limits/run-limits-sql.js'
import { listSize, PART_SIZE, type PageSize } from '../queries/page-size.js'
import { cursorParts, mapPage, type PageReader, toPage } from '../queries/paging.js'
import { lookupId, parsePageOptions, parseWorkflowQuery } from '../queries/parse.js'
import { type Page, present } from '../types/records.js'
import type { WorkflowDefinition, WorkflowSpec } from '../types/workflows.js'
import {
  type DefinitionName,
  type DefinitionRow,
  findDefinition,
  listDefinitions,
  listVersions,
  lockKey,
  saveDefinition,
} from './workflows-sql.js'

export function definitionView({
  id,
  tenantId,
  key,
  automationKey,
  spec,
  isEnabled,
  version,
  createdAt,
  updatedAt,
}: DefinitionRow): WorkflowDefinition {
  return {
    id,
    tenantId,
    ...present({ key, automationKey }),
    ...(spec.copy() as WorkflowSpec),
    isEnabled,
    version,
    createdAt: new Date(createdAt),
    updatedAt: new Date(updatedAt),
  }
}

type KeyedWorkflow = ParsedWorkflow & { key: string }

const byKey = options({ tenantId: name, key: name })

const VERSION_CURSOR = /^version:(\d{1,9})$/

const NO_KEY: Issue = { path: 'key', message: 'is required, since an upsert finds the workflow by it.' }
const OTHER_TENANT: Issue = {
  path: 'tenantId',
  message: 'cannot be changed. Create the workflow for the other tenant.',
}

function lastVersionIn(cursor: string | undefined): number {
  return Number(cursorParts(cursor, VERSION_CURSOR)[0] ?? 0)
}

function publishedOnly(key: string): MillraceError {
  return new MillraceError(
    'INVALID_STATE',
    `The workflow ${quote(key)} is a tenant's automation. Change it with automations(tenantId).publish().`,
  )
}

function invalid(path: string, message: string): MillraceError {
  return refusal('INVALID_DEFINITION', 'Invalid workflow', [{ path, message }])
}

/** The time of the workflow's next tick after a save. `old` may have an unreadable spec. */
function nextTickAt(
  old: DefinitionRow | undefined,
  spec: WorkflowSpec,
  isEnabled: boolean,
  now: number,
): number | null {
  if (!isEnabled || spec.cronExpression === undefined) return null
  const timing = old?.spec.shared as WorkflowSpec | null | undefined
  const pending = timing && old?.nextTickAt ? { timing, nextTickAt: old.nextTickAt } : undefined
  return tickAfterSave(spec, now, pending) ?? null
}

/**
 * Whether the run limits have changed, so that runs which wait under them may be able to start. `old` may be null,
 * since this save may be replacing a stored version that is unreadable.
 */
function changesLimits(old: WorkflowSpec | null, spec: WorkflowSpec): boolean {
  return !isDeepStrictEqual([old?.concurrency, old?.throttle], [spec.concurrency, spec.throttle])
}

export function logWarnings(
  { logger }: Runtime,
  saved: WorkflowDefinition,
  warnings: Issue[],
): WorkflowDefinition {
  const { id: definitionId, tenantId, key, name } = saved
  for (const { path, message } of warnings)
    logger.warn(
      { definitionId, tenantId, path },
      `The workflow ${quote(key ?? name)} is saved with a probable mistake. ${path}: ${message}`,
    )
  return saved
}

interface Saving {
  id: string
  tenantId: string
  key?: string
  spec: WorkflowSpec
  isEnabled: boolean
  /** It makes no new version. */
  isSame: boolean
  automation?: { key: string; firstReleaseSpec: WorkflowSpec }
}

/** Stores a change that has been checked. The caller has locked `old`, or the key. */
export async function storeDefinition(
  tx: Db,
  old: DefinitionRow | undefined,
  { id, tenantId, key, spec, isEnabled, isSame, automation }: Saving,
): Promise<DefinitionRow> {
  const now = await tx.readClock()
  const row = {
    id,
    tenantId,
    key: key ?? null,
    automationKey: automation?.key ?? old?.automationKey ?? null,
    version: (old?.version ?? 0) + (isSame ? 0 : 1),
    triggerType: spec.triggerType ?? null,
    isEnabled,
    nextTickAt: nextTickAt(old, spec, isEnabled, now),
    tickGapMs: old?.tickGapMs ?? null,
    createdAt: old?.createdAt ?? now,
    updatedAt: now,
    deletedAt: null,
  }
  const json = Json.of(spec)
  const specs = automation
    ? { spec: Json.of(automation.firstReleaseSpec), automationSpec: json }
    : { spec: json, automationSpec: null }
  await saveDefinition(tx, row, isSame ? undefined : specs)
  if (old && !isSame && changesLimits(old.spec.shared as WorkflowSpec, spec)) await wakeRunLimits(tx, id)
  return { ...row, spec: json }
}

/**
 * Stores and reads workflows. With a `tenantId`, it changes only that tenant's, and reads those and the shared ones.
 */
export class Workflows {
  readonly #runtime: Runtime
  readonly #tenantId: string | undefined

  constructor(runtime: Runtime, tenantId?: string) {
    this.#runtime = runtime
    this.#tenantId = tenantId
  }

  /**
   * If the connection is lost, this tries again under the same id. The first try may have committed, so a caller who
   * repeated the call itself could make a second workflow.
   */
  async create(input: unknown): Promise<WorkflowDefinition> {
    const parsed = this.#parse(input)
    const id = newId('wfd')
    const create = async (tx: Db): Promise<WorkflowDefinition> => {
      // The lock waits out an earlier try whose commit is still under way.
      await lockKey(tx, parsed.tenantId, id)
      const made = await findDefinition(tx, { id })
      return made ? definitionView(made) : this.#save(tx, undefined, parsed, id)
    }
    return logWarnings(this.#runtime, await reconnecting(() => this.#change(create)), parsed.warnings)
  }

  async upsert(input: unknown): Promise<WorkflowDefinition> {
    const parsed = this.#parseKeyed(input)
    const [saved] = await this.#upsertParsed([parsed])
    return logWarnings(this.#runtime, saved as WorkflowDefinition, parsed.warnings)
  }

  /** All are stored or none. Warnings are not logged, since the caller shows them with their files and lines. */
  async upsertAll(inputs: unknown[]): Promise<WorkflowDefinition[]> {
    return this.#upsertParsed(inputs.map((input) => this.#parseKeyed(input)))
  }

  #upsertParsed(all: KeyedWorkflow[]): Promise<WorkflowDefinition[]> {
    return this.#change(async (tx) => {
      const saved: WorkflowDefinition[] = []
      for (const parsed of all) {
        await lockKey(tx, parsed.tenantId, parsed.key)
        const old = await findDefinition(tx, parsed, true)
        if (old) await this.#refuseShared(tx, old)
        saved.push(await this.#save(tx, old, parsed))
      }
      return saved
    })
  }

  async update(id: unknown, changes: unknown): Promise<WorkflowDefinition> {
    if (!isRecord(changes)) throw invalid('', `${quote(changes)} is not an object of changes.`)
    const given = Object.entries(changes).filter(([, value]) => value !== undefined)
    // A warning about the stored workflow must not keep anyone from switching it off or on.
    const onlySwitches = given.every(([field]) => field === 'isEnabled')
    const { saved, warnings } = await this.#change(async (tx) => {
      const old = await this.#lock(tx, id)
      const { tenantId, key, automationKey } = old
      if (automationKey !== null) {
        if (!onlySwitches || typeof changes.isEnabled !== 'boolean') throw publishedOnly(automationKey)
        return { saved: await this.#switch(tx, old, changes.isEnabled), warnings: [] }
      }
      const found = (changes.tenantId ?? tenantId) === tenantId ? [] : [OTHER_TENANT]
      const merged = Object.entries({
        key,
        ...(old.spec.copy() as object),
        ...Object.fromEntries(given),
        tenantId,
      })
      // `null` clears a field, but only a known one: a misspelt field is kept so that validation refuses it. Clearing
      // `cronExpression` also clears the time zone and catch-up policy, which mean nothing without it.
      const isCleared = ([field, value]: [string, unknown]): boolean =>
        (value === null && Object.hasOwn(workflowSchema.shape, field)) ||
        (changes.cronExpression === null && (field === 'cronTimezone' || field === 'cronCatchUp'))
      const input = Object.fromEntries(merged.filter((entry) => !isCleared(entry)))
      const { limits, strict } = this.#runtime
      const parsed = parseWorkflow(input, limits, { rule: () => found, strict: strict && !onlySwitches })
      return { saved: await this.#save(tx, old, parsed), warnings: parsed.warnings }
    })
    return onlySwitches ? saved : logWarnings(this.#runtime, saved, warnings)
  }

  setEnabled(id: unknown, isEnabled: boolean): Promise<WorkflowDefinition> {
    return this.#change(async (tx) => this.#switch(tx, await this.#lock(tx, id), isEnabled))
  }

  #switch(tx: Db, old: DefinitionRow, isEnabled: boolean): Promise<WorkflowDefinition> {
    const spec = old.spec.copy() as WorkflowSpec
    return this.#save(tx, old, { tenantId: old.tenantId, key: old.key ?? undefined, isEnabled, spec })
  }

  delete(id: unknown): Promise<void> {
    return this.#change(async (tx) => {
      const { spec: _, ...old } = await this.#lock(tx, id)
      await saveDefinition(tx, {
        ...old,
        isEnabled: false,
        nextTickAt: null,
        deletedAt: await tx.readClock(),
      })
    })
  }

  async get(idOrKey: unknown): Promise<WorkflowDefinition | null> {
    const names = isRecord(idOrKey) ? this.#namesOfKey(idOrKey) : [{ id: lookupId(idOrKey) }]
    const db = await this.#runtime.database.open()
    for (const each of names) {
      const row = await findDefinition(db, each)
      if (row) return this.#sees(row) ? definitionView(row) : null
    }
    return null
  }

  /** A key means the tenant's own workflow, and else the shared one, as it does to `startRun`. */
  #namesOfKey(given: Record<string, unknown>): DefinitionName[] {
    const { tenantId, key } = parseArgument(byKey, { ...given, tenantId: given.tenantId ?? this.#tenantId })
    // Whether another tenant has such a workflow must not show.
    if (!this.#sees({ tenantId })) return []
    return [...new Set([tenantId, ALL_TENANTS])].map((owner) => ({ tenantId: owner, key }))
  }

  async version(id: unknown, version: number): Promise<WorkflowDefinition | undefined> {
    const { items } = await this.#versionsAfter(id, version - 1, listSize(1))
    return items.find((each) => each.version === version)
  }

  async versionPage(id: unknown, given: unknown): Promise<Page<WorkflowDefinition>> {
    const { limit, cursor } = parsePageOptions(given)
    return this.#versionsAfter(id, lastVersionIn(cursor), listSize(limit))
  }

  allVersions(id: unknown): PageReader<WorkflowDefinition> {
    return (cursor) => this.#versionsAfter(id, lastVersionIn(cursor), PART_SIZE)
  }

  async list(query: unknown): Promise<Page<WorkflowDefinition>> {
    const { tenantId, ...others } = parseWorkflowQuery(query)
    const tenants = this.#tenantId === undefined ? tenantId && [tenantId] : [this.#tenantId, ALL_TENANTS]
    return mapPage(
      await listDefinitions(await this.#runtime.database.open(), tenants || undefined, others),
      definitionView,
    )
  }

  async #versionsAfter(id: unknown, after: number, size: PageSize): Promise<Page<WorkflowDefinition>> {
    const rows = await listVersions(await this.#runtime.database.open(), lookupId(id), after, size)
    const visible = rows.filter((row) => this.#sees(row))
    return mapPage(
      toPage(visible, (row) => ['version', row.version]),
      definitionView,
    )
  }

  #parse(input: unknown, rule?: WorkflowRule): ParsedWorkflow {
    const confined =
      this.#tenantId !== undefined && isRecord(input) ? { ...input, tenantId: this.#tenantId } : input
    return parseWorkflow(confined, this.#runtime.limits, { rule, strict: this.#runtime.strict })
  }

  #parseKeyed(input: unknown): KeyedWorkflow {
    return this.#parse(input, ({ key }) => (key === undefined ? [NO_KEY] : [])) as KeyedWorkflow
  }

  #sees({ tenantId }: { tenantId: string }): boolean {
    return this.#tenantId === undefined || tenantId === this.#tenantId || tenantId === ALL_TENANTS
  }

  async #change<Result>(work: (tx: Db) => Promise<Result>): Promise<Result> {
    const db = await this.#runtime.database.open()
    return db.transaction(work)
  }

  async #lock(tx: Db, id: unknown): Promise<DefinitionRow> {
    const row = await findDefinition(tx, { id: lookupId(id) }, true)
    if (!row || !this.#sees(row)) throw notFound('workflow', id)
    await this.#refuseShared(tx, row)
    return row
  }

  /** A tenant must not be able to switch off, or replace, what the application runs for everyone. */
  async #refuseShared(tx: Db, { tenantId, key }: { tenantId: string; key?: string | null }): Promise<void> {
    if (this.#tenantId === undefined) return
    if (tenantId === ALL_TENANTS || (key && (await findDefinition(tx, { tenantId: ALL_TENANTS, key })))) {
      const which = key ? `The workflow ${quote(key)}` : 'This workflow'
      throw new MillraceError(
        'INVALID_STATE',
        `${which} is defined for all tenants, so one tenant can neither change it nor take its key.`,
      )
    }
  }

  async #save(
    tx: Db,
    old: DefinitionRow | undefined,
    { tenantId, key, spec, ...given }: Omit<ParsedWorkflow, 'warnings'>,
    id = old?.id ?? newId('wfd'),
  ): Promise<WorkflowDefinition> {
    const isEnabled = given.isEnabled ?? old?.isEnabled ?? true
    const keepsKey = old !== undefined && old.key === (key ?? null)
    const isSame = keepsKey && isDeepStrictEqual(old.spec.shared, Json.of(spec).copy())
    if (isSame && isEnabled === old.isEnabled) return definitionView(old)
    if (key !== undefined && !keepsKey) {
      await this.#refuseShared(tx, { tenantId, key })
      await lockKey(tx, tenantId, key)
      if (await findDefinition(tx, { tenantId, key })) {
        throw invalid(
          'key',
          `${quote(key)} is taken by another workflow of this tenant. Choose another, or use upsertWorkflow.`,
        )
      }
    }
    const newerPart = isSame ? undefined : newerPartOf(spec)
    if (newerPart) await refuseOlderWorkers(tx, 2, `The workflow's ${newerPart}`)
    return definitionView(await storeDefinition(tx, old, { id, tenantId, key, spec, isEnabled, isSame }))
  }
}
