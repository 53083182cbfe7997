import { sql } from 'drizzle-orm'
import { LRUCache } from 'lru-cache'
import type { Json } from '../base/json.js'
import { MIB } from '../base/limits.js'
import type { Db } from '../db/db.js'
import { fields, list, rowset } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import { EVERY_TENANT, SPEC } from '../db/sql-terms.js'
import type { Signal, Version } from '../interpreter/model.js'
import { scopeOf } from '../interpreter/paths.js'
import type { WorkflowSpec } from '../types/workflows.js'
import { findAutomations, findForTenant, type WorkflowName } from './find-workflows.js'
import { type StepRow, toSignal } from './rows.js'
import { STAMP } from './stamps.js'

export interface VersionId {
  definitionId: string
  version: number
  /** See `STAMP`. A statement that brings it along spares the cache a query. */
  stamp?: string
}

export function versionKey({ definitionId, version }: VersionId): string {
  return `${definitionId}@${version}`
}

export function versionIdOf(run: {
  definitionId: string
  definitionVersion: number
  versionStamp?: string
}): VersionId {
  return { definitionId: run.definitionId, version: run.definitionVersion, stamp: run.versionStamp }
}

/** Stands in for the memory that an entry takes besides its JSON. */
const ENTRY_BYTES = 500

/** Looks in the cache first. What is fetched is returned even when it is too large to keep. */
async function through<Id, Value extends object>(
  cache: LRUCache<string, Value>,
  ids: Id[],
  keyOf: (id: Id) => string,
  fetch: (missing: Id[]) => Promise<[key: string, value: Value, bytes: number][]>,
): Promise<Map<string, Value>> {
  const found = new Map<string, Value>()
  const missing = new Map<string, Id>()
  for (const id of ids) {
    const key = keyOf(id)
    const value = cache.get(key)
    if (value) found.set(key, value)
    else missing.set(key, id)
  }
  if (missing.size === 0) return found
  for (const [key, value, bytes] of await fetch([...missing.values()])) {
    found.set(key, value)
    cache.set(key, value, { size: bytes + ENTRY_BYTES })
  }
  return found
}

/**
 * Caches workflow versions, signals and step results, none of which change once stored. A restore or a failover can
 * lose a row, though, and its key may then be used again. So a cached version is used only while its row has the same
 * stamp, and a result's key includes its times. A signal's id is random, so it is never reused.
 */
export class RecordCache {
  readonly #versions = new LRUCache<string, { stamp: string; version: Version }>({ maxSize: 16 * MIB })
  readonly #signals = new LRUCache<string, Signal>({ maxSize: 12 * MIB })
  readonly #results = new LRUCache<string, Json>({ maxSize: 20 * MIB })

  async versions(db: Db, ids: VersionId[]): Promise<Map<string, Version>> {
    const found = new Map<string, Version>()
    const unsure = new Map<string, VersionId & { kept?: Version }>()
    for (const { definitionId, version, stamp } of ids) {
      const key = versionKey({ definitionId, version })
      const cached = this.#versions.get(key)
      if (cached && cached.stamp === stamp) found.set(key, cached.version)
      else unsure.set(key, { definitionId, version, stamp: cached?.stamp, kept: cached?.version })
    }
    if (unsure.size === 0) return found
    // The spec is sent only if it is not the one that is cached.
    const rows = await db.hot<
      Required<VersionId> & {
        key: string | null
        isShared: boolean
        isAutomation: boolean
        spec: Json | null
      }
    >(sql`
      select v.id as "definitionId", v.version, w.key, w."isAutomation", w.stamp, case when w.stamp is distinct from v.stamp then w.spec end as spec,
        (select tenant_id = ${EVERY_TENANT} from ${db.t.definitions} where id = v.id) as "isShared"
      from ${rowset('v', [...unsure.values()], {
        id: ['text', (id) => id.definitionId],
        version: ['int4', (id) => id.version],
        stamp: ['text', (id) => id.stamp],
      })}, lateral (select key, ${SPEC} as spec, automation_spec is not null as "isAutomation", ${STAMP} as stamp
        from ${db.t.versions} where definition_id = v.id and version = v.version limit 1) w`)
    for (const { definitionId, version: number, key, isShared, isAutomation, stamp, spec } of rows) {
      const cacheKey = versionKey({ definitionId, version: number })
      const version = spec
        ? {
            definitionId,
            version: number,
            key: key ?? undefined,
            isShared,
            isAutomation,
            spec: spec.copy() as WorkflowSpec,
          }
        : (unsure.get(cacheKey)?.kept as Version)
      if (spec) this.#versions.set(cacheKey, { stamp, version }, { size: spec.text.length + ENTRY_BYTES })
      found.set(cacheKey, version)
    }
    return found
  }

  /** The current version of the workflow that each key or id means to its tenant. */
  async workflows(
    db: Db,
    names: WorkflowName[],
    among: 'workflows' | 'automations' = 'workflows',
  ): Promise<((Version & { isEnabled: boolean }) | undefined)[]> {
    const found =
      names.length === 0 ? [] : await (among === 'workflows' ? findForTenant : findAutomations)(db, names)
    const versions = await this.versions(
      db,
      found.filter((row) => row !== undefined),
    )
    return found.map((row) => {
      const version = row && versions.get(versionKey(row))
      return version && { ...version, isEnabled: row.isEnabled }
    })
  }

  signals(db: Db, ids: string[]): Promise<Map<string, Signal>> {
    return through(this.#signals, ids, String, async (missing) => {
      const rows = await db.hot<Row<'triggers'>>(
        sql`select ${fields(db.t.triggers, 'g')} from ${db.t.triggers} g where id = any(${list('text', missing)})`,
      )
      return rows.map((row) => [row.id, toSignal(row), row.payload.text.length])
    })
  }

  remember(signal: Signal): void {
    this.#signals.set(signal.id, signal, { size: signal.payload.text.length + ENTRY_BYTES })
  }

  /** Fills in the results that were too large to come with their rows. */
  async completeResults(db: Db, rows: StepRow[]): Promise<void> {
    const large = rows.filter((row) => row.result === null && row.resultBytes > 0)
    const keyOf = (row: StepRow): string =>
      `${row.runId}/${row.path}@${row.ordinal} ${row.startedAt} ${row.completedAt} ${row.resultBytes}`
    const results = await through(this.#results, large, keyOf, async (missing) => {
      const fetched = await db.hot<{ key: string; result: Json }>(sql`select v.key, s.result
        from ${rowset('v', missing, {
          key: ['text', keyOf],
          run_id: ['text', (row) => row.runId],
          scope: ['text', (row) => scopeOf(row.path)],
          path: ['text', (row) => row.path],
          ordinal: ['int4', (row) => row.ordinal],
        })}, lateral (select result from ${db.t.steps} where run_id = v.run_id and scope = v.scope and path = v.path
          and ordinal = v.ordinal and result is not null limit 1) s`)
      return fetched.map(({ key, result }) => [key, result, result.text.length])
    })
    for (const row of large) row.result = results.get(keyOf(row)) ?? null
  }
}
