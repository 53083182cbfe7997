import { getTableColumns, SQL, type SQLChunk, StringChunk, sql, type Table } from 'drizzle-orm'
import { Json } from '../base/json.js'
import type { Instant } from '../flow/state.js'
import { escapeJson } from './escape.js'

interface ColumnTypes {
  text: string
  int4: number
  int8: number
  float8: number
  bool: boolean
  /** A `Json`, or any value that the engine built. */
  jsonb: unknown
  /** An object that the engine built, and never null. A column of these travels as one JSON array, which needs no quoting. */
  record: object
  /** Read it with `timeOf`. */
  instant: Instant
}

type Column<Item> = {
  [Type in keyof ColumnTypes]: [Type, (item: Item) => ColumnTypes[Type] | null | undefined]
}[keyof ColumnTypes]

export type Columns<Item> = Record<string, Column<Item>>

export function jsonText(value: unknown): string {
  return escapeJson(value instanceof Json ? value.text : JSON.stringify(value))
}

function encode(type: keyof ColumnTypes, value: unknown): string {
  if (value === null || value === undefined) return 'NULL'
  if (type === 'text' || type === 'jsonb') {
    const text = type === 'text' ? (value as string) : jsonText(value)
    return `"${NEEDS_ESCAPE.test(text) ? text.replace(ESCAPED, '\\$&') : text}"`
  }
  if (typeof value === 'object') return String(-1 - (value as { afterMs: number }).afterMs)
  return String(value)
}

const NEEDS_ESCAPE = /["\\]/
const ESCAPED = /["\\]/g

function literal<Item>(
  type: keyof ColumnTypes,
  items: readonly Item[],
  read: (item: Item) => unknown,
): string {
  if (type === 'record') return jsonText(items.map(read))
  return `{${items.map((item) => encode(type, read(item))).join(',')}}`
}

const ARRAY_TYPES: Record<keyof ColumnTypes, string> = {
  text: 'text[]',
  int4: 'int4[]',
  int8: 'int8[]',
  float8: 'float8[]',
  bool: 'bool[]',
  jsonb: 'jsonb[]',
  record: 'jsonb',
  instant: 'int8[]',
}

/** The text on either side of a column's parameter. */
const EXPANSIONS = Object.fromEntries(
  Object.entries(ARRAY_TYPES).map(([type, cast]) => [
    type,
    [new StringChunk(type === 'record' ? 'jsonb_array_elements(' : 'unnest('), new StringChunk(`::${cast})`)],
  ]),
) as Record<keyof ColumnTypes, [StringChunk, StringChunk]>

const ROWS_FROM = new StringChunk('rows from (')
const COMMA = new StringChunk(', ')

/** Many values as one array parameter. */
export function list<Type extends keyof ColumnTypes>(
  type: Type,
  values: readonly (ColumnTypes[Type] | null | undefined)[],
): SQL {
  return sql`${literal(type, values, (value) => value)}::${sql.raw(ARRAY_TYPES[type])}`
}

/** Items as a table named `alias`, with one parameter for each column, so that the statement's text is the same for any number. */
export function rowset<Item>(alias: string, items: readonly Item[], columns: Columns<Item>): SQL {
  const chunks: SQLChunk[] = []
  for (const [type, read] of Object.values(columns)) {
    const [before, after] = EXPANSIONS[type]
    chunks.push(
      chunks.length === 0 ? ROWS_FROM : COMMA,
      before,
      literal(type, items, read) as unknown as SQLChunk,
      after,
    )
  }
  chunks.push(new StringChunk(`) as ${alias}(${Object.keys(columns).join(', ')})`))
  return new SQL(chunks)
}

/** An `instant` column as a time: from 0 up it counts from the epoch, and from -1 down it counts on from `clock.now`. */
export function timeOf(column: string): SQL {
  return sql.raw(
    `case when ${column} < 0 then clock.now + (-1 - ${column}) * interval '1 millisecond' else timestamptz 'epoch' + ${column} * interval '1 millisecond' end`,
  )
}

/** A table's columns under the names that its row type has. */
export function fields(table: Table, alias: string, except: string[] = [], prefix = ''): SQL {
  const columns = Object.entries(getTableColumns(table)).filter(([field]) => !except.includes(field))
  return sql.raw(columns.map(([field, { name }]) => `${alias}.${name} as "${prefix}${field}"`).join(', '))
}
