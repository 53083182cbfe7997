import { and, eq, getTableColumns, inArray, isNull, type SQL, sql } from 'drizzle-orm'
import type { Json } from '../base/json.js'
import type { Db } from '../db/db.js'
import { fields } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import { IS_LIVE, SPEC } from '../db/sql-terms.js'
import { bytesOf, type Fitted, fitting, listSize, type PageSize } from '../queries/page-size.js'
import { NEWEST_FIRST, newestPage, type PageQuery, pageWindow } from '../queries/paging.js'
import type { Page } from '../types/records.js'

export type DefinitionRow = Row<'definitions'> & { spec: Json }

function selectCurrent(db: Db, where: SQL | undefined): Promise<DefinitionRow[]> {
  const { definitions, versions } = db.t
  return db.build((orm) =>
    orm
      .select({ ...getTableColumns(definitions), spec: sql<Json>`${SPEC}` })
      .from(definitions)
      .innerJoin(
        versions,
        and(eq(versions.definitionId, definitions.id), eq(versions.version, definitions.version)),
      )
      .where(and(isNull(definitions.deletedAt), where)),
  )
}

export type DefinitionName =
  { id: string } | { tenantId: string; key: string } | { tenantId: string; automationKey: string }

function isNamed({ t: { definitions } }: Db, name: DefinitionName): SQL | undefined {
  if ('id' in name) return eq(definitions.id, name.id)
  const hasKey =
    'key' in name ? eq(definitions.key, name.key) : eq(definitions.automationKey, name.automationKey)
  return and(eq(definitions.tenantId, name.tenantId), hasKey)
}

/**
 * Finds a workflow that is not deleted. With `lock`, no tick or other change can touch it until the transaction ends.
 */
export async function findDefinition(
  db: Db,
  name: DefinitionName,
  lock = false,
): Promise<DefinitionRow | undefined> {
  const { definitions } = db.t
  const where = isNamed(db, name)
  if (lock) {
    await db.build((orm) =>
      orm
        .select({ id: definitions.id })
        .from(definitions)
        .where(and(isNull(definitions.deletedAt), where))
        .for('update'),
    )
  }
  return (await selectCurrent(db, where))[0]
}

export async function listDefinitions(
  db: Db,
  tenantIds: string[] | undefined,
  { search, ...query }: PageQuery & { search?: string },
): Promise<Page<DefinitionRow>> {
  const { definitions, versions } = db.t
  const name = sql`(select v.spec ->> 'name' from ${versions} v
    where v.definition_id = ${definitions.id} and v.version = ${definitions.version})`
  const isFoundIn = (text: SQL): SQL => sql`strpos(lower(${text}), lower(${search}::text)) > 0`
  const where = and(
    isNull(definitions.deletedAt),
    // Keys are stored in the collation "C", whose `lower` knows only ASCII.
    search === undefined
      ? undefined
      : sql`(${isFoundIn(sql`coalesce(key, automation_key) collate "default"`)} or ${isFoundIn(name)})`,
    tenantIds && inArray(definitions.tenantId, tenantIds),
    pageWindow(definitions, query),
  )
  const current = sql`from ${versions} where definition_id = r.id and version = r.version`
  const page = fitting(
    sql`select * from ${definitions} where ${where}`,
    NEWEST_FIRST,
    sql`(select ${bytesOf('spec')} ${current})`,
    listSize(query.limit),
  )
  const rows = await db.rows<Fitted<DefinitionRow>>(sql`select ${fields(definitions, 'r')}, spec, "hasMore"
    from ${page} r, lateral (select ${SPEC} as spec ${current} limit 1) v order by place`)
  return newestPage(rows)
}

/** The versions after `after`, oldest first, of a workflow that may have been deleted. */
export function listVersions(
  db: Db,
  id: string,
  after: number,
  size: PageSize,
): Promise<Fitted<DefinitionRow>[]> {
  const { definitions, versions } = db.t
  const rows = sql`select * from ${versions} where definition_id = ${id} and version > ${after}`
  return db.rows(sql`select ${fields(definitions, 'd', ['version', 'key', 'updatedAt'])},
      v.version, v.key, ${SPEC} as spec, v.created_at as "updatedAt", "hasMore"
    from ${definitions} d, ${fitting(rows, sql`order by version`, bytesOf('spec'), size)} v
    where d.id = ${id} order by place`)
}

/** Takes an advisory lock on a tenant's workflow key. A row lock would not do, since the row may not exist yet. */
export async function lockKey(db: Db, tenantId: string, key: string): Promise<void> {
  await db.rows(
    sql`select pg_advisory_xact_lock(hashtextextended(${JSON.stringify([db.installation.id, tenantId, key])}, 0))`,
  )
}

/** Inserts or updates a workflow's row. With `specs`, it also stores that as the version which the row names. */
export async function saveDefinition(
  db: Db,
  row: Row<'definitions'>,
  specs?: Pick<Row<'versions'>, 'spec' | 'automationSpec'>,
): Promise<void> {
  const { definitions, versions } = db.t
  await db.build((orm) =>
    orm.insert(definitions).values(row).onConflictDoUpdate({ target: definitions.id, set: row }),
  )
  if (!specs) return
  const { id: definitionId, version, key, triggerType, updatedAt: createdAt } = row
  await db.build((orm) =>
    orm.insert(versions).values({ definitionId, version, key, triggerType, ...specs, createdAt }),
  )
}

/** The versions that unfinished runs follow, with the count of each: those of one workflow, or of all. */
export function versionsInUse(
  db: Db,
  definitionId?: string,
): Promise<{ definitionId: string; version: number; runs: number }[]> {
  return db.rows(sql`select definition_id as "definitionId", definition_version as version, count(*)::int4 as runs
    from ${db.t.runs} where ${IS_LIVE} ${definitionId === undefined ? sql`` : sql`and definition_id = ${definitionId}`}
    group by 1, 2 order by 1, 2`)
}
