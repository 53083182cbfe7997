import { sql } from 'drizzle-orm'
import type { VersionId } from '../commit/record-cache.js'
import { versionStamp } from '../commit/stamps.js'
import type { Db } from '../db/db.js'
import { fields, lateRowset, list } from '../db/rowset.js'
import type { Row } from '../db/schema/index.js'
import { EVERY_TENANT, listeningFor, ownersFor } from '../db/sql-terms.js'
import { template } from '../db/template.js'

export function findTriggers(db: Db, by: 'id' | 'dedupeKey', values: string[]): Promise<Row<'triggers'>[]> {
  const { triggers } = db.t
  return db.build((orm) =>
    orm
      .select()
      .from(triggers)
      .where(sql`${triggers[by]} = any(${list('text', values)})`),
  )
}

/** Reads signals, oldest first. None of them can be deleted until the transaction ends. */
export function holdTriggers(tx: Db, ids: string[]): Promise<Row<'triggers'>[]> {
  return tx.rows(sql`select ${fields(tx.t.triggers, 'g')} from (
    select * from ${tx.t.triggers} where id = any(${list('text', ids)}) for key share) g order by created_at, seq`)
}

export interface Matches {
  now: number
  /** `n` is the position of the matched topic in the list that was given. A workflow with an `outcome` is not in force. */
  matches: (VersionId & { n: number; outcome: 'disabled' | 'overridden' | null })[]
  /** Some run, of any tenant, waits for a signal. */
  anyoneWaits: boolean
}

type Topic = { tenantId: string; type: string }

const MATCH = template<[n: number, topic: Topic][]>(
  (
    db,
  ) => sql`select ${db.now} as now, exists (select from ${db.t.subscriptions} where topic > '') as "anyoneWaits", to_json(array(
    select json_build_object('n', v.n, 'definitionId', d.id, 'version', d.version, 'stamp', ${versionStamp(db, 'd.id', 'd.version')},
      'outcome', case when d.tenant_id = ${EVERY_TENANT} and (select true from ${db.t.definitions} where tenant_id = v.tenant_id and key = d.key and deleted_at is null)
        then 'overridden' when not d.is_enabled then 'disabled' end)
    from ${lateRowset<[number, Topic]>('v', {
      n: ['int4', ([n]) => n],
      tenant_id: ['text', ([, topic]) => topic.tenantId],
      type: ['text', ([, topic]) => topic.type],
    })}, ${ownersFor('v.tenant_id')},
      lateral (select * from ${db.t.definitions} where deleted_at is null and ${listeningFor('v.type')} offset 0) d
    order by d.created_at, d.id)) as matches`,
)

/** The workflows for each tenant and type. A tenant's own workflow overrides the shared one with its key, even while it is disabled. */
export async function matchDefinitions(db: Db, topics: Topic[]): Promise<Matches> {
  const [row] = await db.fill<Matches>([MATCH([...topics.entries()])])
  return row as Matches
}
