// Passes a list of items to a statement as a table. Each column travels as one array parameter and is unnested on the
// server, so the statement's text is the same for any number of rows, and can be prepared.
import { getTableColumns, SQL, type SQLChunk, StringChunk, sql, type Table } from 'drizzle-orm'
import { Json } from '../base/json.js'
import type { Instant } from '../interpreter/model.js'
import { Escapable, escapeJson } from './escape.js'

interface ColumnTypes {
  text: string
  /** Text that is only compared. If the database's encoding cannot hold it, it matches nothing. */
  sought: string
  int4: number
  int8: number
  float8: number
  bool: boolean
  /** A `Json`, or any value that the engine built. */
  jsonb: unknown
  /** The same, for a column that keeps the text as it is. */
  json: unknown
  /** Read it with `timeOf`. */
  instant: Instant
}

type Column<Item> = {
  [Type in keyof ColumnTypes]: [Type, (item: Item) => ColumnTypes[Type] | null | undefined]
}[keyof ColumnTypes]

export type Columns<Item> = Record<string, Column<Item>>

function jsonText(value: unknown): string {
  return escapeJson(value instanceof Json ? value.text : JSON.stringify(value))
}

export function jsonParameter(value: unknown): Escapable {
  return new Escapable(jsonText(value))
}

const NEEDS_ESCAPE = /["\\]/
const ESCAPED = /["\\]/g

function escaped(text: string): string {
  return NEEDS_ESCAPE.test(text) ? text.replace(ESCAPED, '\\$&') : text
}

function isAbsent(value: unknown): value is null | undefined {
  return value === null || value === undefined
}

function textArray(values: unknown[]): string {
  if (values.some(isAbsent))
    return `{${values.map((value) => (isAbsent(value) ? 'NULL' : `"${escaped(value as string)}"`)).join(',')}}`
  return values.length === 0 ? '{}' : `{"${(values as string[]).map(escaped).join('","')}"}`
}

function scalar(value: unknown): unknown {
  if (isAbsent(value)) return 'NULL'
  if (typeof value === 'boolean') return value ? 't' : 'f'
  return typeof value === 'object' ? -1 - (value as { afterMs: number }).afterMs : value
}

function scalarArray(values: unknown[]): string {
  return `{${values.map(scalar).join(',')}}`
}

/** JSON text holds no line break, so these need no quoting, which would cost a pass over each value at both ends. */
function jsonLines(values: unknown[]): Escapable {
  return new Escapable(values.map((value) => (isAbsent(value) ? '' : jsonText(value))).join('\n'))
}

/** How a column travels: what makes its parameter, and the text on either side that makes rows of it again. */
type Carrier = [encode: (values: unknown[]) => string | Escapable, before: string, after: string]

const CARRIERS: Record<keyof ColumnTypes, Carrier> = {
  text: [textArray, 'unnest(', '::text[])'],
  sought: [(values) => new Escapable(textArray(values)), 'unnest(', '::text[])'],
  int4: [scalarArray, 'unnest(', '::int4[])'],
  int8: [scalarArray, 'unnest(', '::int8[])'],
  float8: [scalarArray, 'unnest(', '::float8[])'],
  bool: [scalarArray, 'unnest(', '::bool[])'],
  instant: [scalarArray, 'unnest(', '::int8[])'],
  jsonb: [jsonLines, 'unnest(string_to_array(', ", chr(10), ''))::jsonb"],
  json: [jsonLines, 'unnest(string_to_array(', ", chr(10), ''))::json"],
}

/** Many values as one array parameter. */
export function list<Type extends 'text' | 'int4' | 'int8'>(
  type: Type,
  values: readonly (ColumnTypes[Type] | null | undefined)[],
): SQL {
  return sql`${CARRIERS[type][0](values as unknown[])}::${sql.raw(`${type}[]`)}`
}

/**
 * Trailing nulls are not sent: `unnest` pads the shorter arrays. The first column is sent whole, and so sets the row
 * count.
 */
function encodeColumn<Item>(
  items: readonly Item[],
  [type, read]: Column<Item>,
  isFirst: boolean,
): string | Escapable {
  const values = items.map(read as (item: Item) => unknown)
  let length = values.length
  while (!isFirst && length > 0 && isAbsent(values[length - 1])) length--
  values.length = length
  return CARRIERS[type][0](values)
}

/**
 * The calls of `unnest` go in a select list, where they stream. In `from`, each would first copy its rows to a tuple
 * store.
 */
function table<Item>(
  alias: string,
  columns: Columns<Item>,
  parameter: (column: Column<Item>, isFirst: boolean) => unknown,
): SQL {
  const chunks: SQLChunk[] = []
  let text = '(select '
  for (const [name, column] of Object.entries(columns)) {
    const [, before, after] = CARRIERS[column[0]]
    const value = parameter(column, chunks.length === 0)
    chunks.push(new StringChunk(text + before), value as SQLChunk)
    text = `${after} as "${name}", `
  }
  chunks.push(new StringChunk(`${text.slice(0, -2)}) as ${alias}`))
  return new SQL(chunks)
}

/** Items as a table named `alias`, with one parameter for each column, so that the statement's text is the same for any number. */
export function rowset<Item>(alias: string, items: readonly Item[], columns: Columns<Item>): SQL {
  return table(alias, columns, (column, isFirst) => encodeColumn(items, column, isFirst))
}

/** As `rowset`, for a template whose input is the items. */
export function lateRowset<Item>(alias: string, columns: Columns<Item>): SQL {
  return table(alias, columns, (column, isFirst) => (items: Item[]) => encodeColumn(items, column, isFirst))
}

/** An `instant` column as a time: from 0 up it counts from the epoch, and from -1 down it counts on from `clock.now`. */
export function timeOf(column: string): SQL {
  return sql.raw(
    `case when ${column} < 0 then clock.now + (-1 - ${column}) * interval '1 millisecond' else timestamptz 'epoch' + ${column} * interval '1 millisecond' end`,
  )
}

/** A table's columns under the names that its row type has. */
export function fields(table: Table, alias: string, except: string[] = []): SQL {
  const columns = Object.entries(getTableColumns(table)).filter(([field]) => !except.includes(field))
  return sql.raw(columns.map(([field, { name }]) => `${alias}.${name} as "${field}"`).join(', '))
}

/** Reads a table's row from an array that holds the values of `fields`, beginning at `from`. */
export function rowReader<From extends Table>(
  table: From,
): (values: unknown[], from: number) => From['$inferSelect'] {
  const blank = Object.fromEntries(
    Object.keys(getTableColumns(table)).map((field) => [field, null as unknown]),
  )
  return (values, from) => {
    const row = { ...blank }
    let at = from
    for (const field in blank) row[field] = values[at++]
    return row
  }
}
