// Building blocks for the parts of the commit statement (see `../write.ts`). Each part is an insert, an upsert, or a
// change to a list of keys, so that the planner has no join order to get wrong.
import { type SQL, sql } from 'drizzle-orm'
import type { Db } from '../../db/db.js'
import { type Columns, lateRowset } from '../../db/rowset.js'
import { type Piece, template } from '../../db/template.js'
import type { RunState } from '../../interpreter/run-state.js'

/** A run with its `owner`: the id that must be in `ok` for the run's changes to be written. */
export interface Owned {
  owner: string
  runState: RunState
}

/** One of a run's changes. */
export type Change<Item> = Owned & { item: Item }

/** `is true` keeps this a hashed lookup, where a bare `in` would become a join. */
export const IS_OK: SQL = sql.raw('(v.owner in (select id from ok)) is true')

export const OWNER: ['text', (row: { owner: string }) => string] = ['text', ({ owner }) => owner]
export const RUN_ID: ['text', (row: Owned) => string] = ['text', ({ runState }) => runState.run.id]
export const TENANT_ID: ['text', (row: Owned) => string] = ['text', ({ runState }) => runState.run.tenantId]

/** One row for each item that `pick` finds in a run's changes. */
export function gather<Item>(
  owned: Owned[],
  pick: (runState: RunState) => Iterable<Item> & ({ length: number } | { size: number }),
): Change<Item>[] {
  const rows: Change<Item>[] = []
  for (const { owner, runState } of owned) {
    const items = pick(runState)
    // Nearly all of these collections are empty, and making an iterator for each is measurably slow.
    if (('size' in items ? items.size : items.length) === 0) continue
    for (const item of items) rows.push({ owner, runState, item })
  }
  return rows
}

/** A named query of the statement, which reads its rows as `v`. */
export type Part<Row> = (rows: Row[]) => Piece

export function part<Row>(name: string, columns: Columns<Row>, body: (db: Db, v: SQL) => SQL): Part<Row> {
  return template<Row[]>((db) => sql`, ${sql.raw(name)} as (${body(db, lateRowset('v', columns))})`)
}

export function hasRows({ input }: Piece): boolean {
  return Array.isArray(input) && input.length > 0
}

/** A named query that takes no rows. */
export function fixedPart(name: string, body: (db: Db) => SQL): Piece {
  return template<void>((db) => sql`, ${sql.raw(name)} as (${body(db)})`)()
}

export function excluded(...columns: string[]): SQL {
  return sql.raw(columns.map((column) => `${column} = excluded.${column}`).join(', '))
}
