import { type SQL, sql, type Table } from 'drizzle-orm'
import type { Db } from './db.js'

/** When the earliest tick of any schedule is due, those on workflows included. Null if there is none. */
export function earliestTick({ t }: Db): SQL {
  const of = (table: Table): SQL =>
    sql`(select min(next_tick_at) from ${table} where next_tick_at is not null)`
  return sql`least(${of(t.definitions)}, ${of(t.schedules)})`
}
