// Runs the engine's statements through another library. Each library binds and parses values in its own way, and
// agrees with the others only on text. So every parameter is sent as text, and cast on the server. The whole result
// comes back as one text value, which holds the columns' names and types and the rows as PostgreSQL prints them. The
// engine's own parsers then make of it just what they would make of a reply through `pg`.
import type { QueryResult } from 'pg'
import { invalidOption } from '../base/errors.js'
import { type Statement, TYPES } from './connection.js'
import { type Token, tokensOf } from './sql-text.js'

export type Execute = (text: string, params: (string | null)[]) => PromiseLike<unknown>

const VERBS = new Set(['select', 'insert', 'update', 'delete'])

/**
 * `shape` is one row of nulls with the result's columns. Its JSON gives their names. Its binary form is the only way
 * to get their types without naming them: a count, and then each column's type and length, in four bytes each.
 */
const READ_RESULT = `select json_build_array(
    array(select json_object_keys(to_json(millrace_shape))), encode(record_send(millrace_shape), 'hex'),
    array(select millrace_result::text from millrace_result))::text as result
  from (select millrace_result.* from (select) one left join millrace_result on false) millrace_shape`

type Encoded = [names: string[], shape: string, rows: string[]]

/** The cast that makes a text parameter what the statement expects. A string with no cast of its own needs none. */
function castFor(value: unknown, isCast: boolean): string {
  if (isCast) return '::text'
  if (typeof value === 'boolean') return '::text::bool'
  if (typeof value !== 'number') return ''
  if (!Number.isSafeInteger(value)) return '::text::float8'
  return Math.abs(value) < 2 ** 31 ? '::text::int4' : '::text::int8'
}

function withCasts(text: string, values: unknown[]): string {
  let cast = ''
  let from = 0
  for (const token of tokensOf(text)) {
    if (!token.text.startsWith('$')) continue
    const value = values[Number(token.text.slice(1)) - 1]
    cast += text.slice(from, token.end) + castFor(value, text.startsWith('::', token.end))
    from = token.end
  }
  return cast + text.slice(from)
}

/**
 * Makes a statement give its rows as one value, unless it has none to give. Named queries that write must stay at
 * the top level, so the main query becomes the last of them.
 */
function withOneResult(text: string): string | undefined {
  const words = tokensOf(text).filter(({ depth }) => depth === 0)
  const isVerb = (word: Token): boolean => VERBS.has(word.text)
  const hasNamedQueries = words[0]?.text === 'with'
  const main = hasNamedQueries ? words.find(isVerb) : words[0]
  const givesRows = main?.text === 'select' || words.some((word) => word.text === 'returning')
  if (!givesRows && !text.trimStart().startsWith('(')) return undefined
  const cut = hasNamedQueries ? (main?.start ?? 0) : 0
  const before = cut > 0 ? `${text.slice(0, cut)},` : 'with'
  return `${before} millrace_result as materialized (${text.slice(cut)}\n) ${READ_RESULT}`
}

/** Reads a row such as `(1,,"a ""b""")`. An empty field is null, and a quoted one doubles its quotes and backslashes. */
function fieldsOf(row: string): (string | null)[] {
  const fields: (string | null)[] = []
  for (let start = 1; start < row.length; ) {
    let end: number
    if (row[start] === '"') {
      end = row.indexOf('"', start + 1) + 1
      while (row[end] === '"') end = row.indexOf('"', end + 1) + 1
      fields.push(row.slice(start + 1, end - 1).replace(/(["\\])\1/g, '$1'))
    } else {
      end = row.indexOf(',', start)
      if (end < 0) end = row.length - 1
      fields.push(row.slice(start, end) || null)
    }
    start = end + 1
  }
  return fields
}

function decode([names, shape, rows]: Encoded, rowMode: Statement['rowMode']): unknown[] {
  const header = Buffer.from(shape, 'hex')
  const parsers = names.map((_, n) => TYPES.getTypeParser(header.readUInt32BE(4 + 8 * n)))
  return rows.map((row) => {
    const fields = fieldsOf(row)
    const values = parsers.map((parse, n) => (typeof fields[n] === 'string' ? parse(fields[n]) : null))
    return rowMode ? values : Object.fromEntries(names.map((name, n) => [name, values[n]]))
  })
}

export async function runAsText(execute: Execute, statement: Statement): Promise<QueryResult> {
  const { values = [], rowMode } = statement
  const text = withCasts(statement.text, values)
  const params = values.map((value) => (value === null || value === undefined ? null : String(value)))
  const reading = withOneResult(text)
  const rows = await execute(reading ?? text, params)
  if (reading === undefined) return { rows: [] as unknown[] } as QueryResult
  // The library may have renamed the column, or given the row as a list.
  const [result] = Array.isArray(rows) ? Object.values(rows[0] ?? {}) : []
  if (typeof result !== 'string')
    throw invalidOption('client', "its execute method does not resolve with the statement's rows, as a list.")
  return { rows: decode(JSON.parse(result), rowMode) } as QueryResult
}
