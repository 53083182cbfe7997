import { getTableName, sql } from 'drizzle-orm'
import { getTableConfig } from 'drizzle-orm/pg-core'
import { quote } from '../base/errors.js'
import type { Db } from '../db/db.js'
import { list } from '../db/rowset.js'

/**
 * Vacuums the tables of unfinished work. Every task leaves dead index entries at the head of its partition, which each
 * admission must step over. Autovacuum comes once a minute at best, so a busy worker clears them itself. The tables
 * are small, so this is quick.
 */
export async function vacuumWork(db: Db): Promise<void> {
  const { tasks, unrouted, messages } = db.t
  await db.rows(sql`vacuum (skip_locked, index_cleanup on, truncate off) ${tasks}, ${unrouted}, ${messages}`)
}

// PostgreSQL skips a table that the role may not vacuum, with a warning and no error. The functions below detect that
// case from the catalog, so that `start()` and `millrace doctor` can report it.

export interface SkippedVacuum {
  role: string
  tables: string[]
  /** Whether autovacuum is on for the server and for each of those tables. */
  isAutomatic: boolean
}

/** Those of the roles that may not run `vacuumWork`. Null stands for the role of this connection. */
export function findSkippedVacuums(db: Db, roles: (string | null)[]): Promise<SkippedVacuum[]> {
  const { tasks, unrouted, messages } = db.t
  const names = [tasks, unrouted, messages].map((table) => getTableName(table))
  const named = roles.filter((role) => role !== null)
  // The owner of a table or of the database may vacuum, and from PostgreSQL 17 so may a role with MAINTAIN.
  return db.rows(sql`select rolname as role, json_agg(relname order by relname) as tables,
      current_setting('autovacuum')::bool and bool_and(is_automatic) as "isAutomatic"
    from pg_roles r, pg_database d, pg_namespace n join pg_class c on c.relnamespace = n.oid,
      coalesce((select option_value::bool from pg_options_to_table(reloptions) where option_name = 'autovacuum_enabled'), true) is_automatic
    where (rolname = any(${list('text', named)}) or ${roles.includes(null)} and rolname = current_user)
      and datname = current_database() and nspname = ${getTableConfig(tasks).schema} and relname = any(${list('text', names)})
      and not pg_has_role(r.oid, relowner, 'usage') and not pg_has_role(r.oid, datdba, 'usage')
      and case when current_setting('server_version_num')::int >= 170000 then not has_table_privilege(r.oid, c.oid, 'maintain') else true end
    group by 1 order by 1`)
}

export function describeSkippedVacuum({ role, tables, isAutomatic }: SkippedVacuum): string {
  const effect = isAutomatic
    ? 'Autovacuum cleans them instead, though less often.'
    : 'Autovacuum is off for them too, so they will grow and steps will slow down. Turn it on.'
  return `Workers' VACUUM is skipped, because the role ${quote(role)} does not own the tables ${tables.join(', ')}. ${effect} To let workers vacuum, make the role a member of the tables' owner or, from PostgreSQL 17, grant it MAINTAIN on them.`
}
