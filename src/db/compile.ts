import { SQL, type SQLChunk, StringChunk, Table } from 'drizzle-orm'
import { PgDialect } from 'drizzle-orm/pg-core'
import { LRUCache } from 'lru-cache'
import { Escapable } from './escape.js'

const dialect = new PgDialect()
const tableNames = new WeakMap<Table, string>()

function nameOf(table: Table): string {
  const name = tableNames.get(table) ?? dialect.sqlToQuery(table.getSQL()).sql
  tableNames.set(table, name)
  return name
}

/** A parameter whose value is worked out each time that its statement runs. */
type Late<Input> = (input: Input) => unknown

/**
 * Turns Drizzle's `sql` into text and values, whose numbers go on from `before`. The engine's statements are
 * made only of text, tables and values, and walking those directly is several times quicker than the dialect.
 */
export function compile(query: SQL, before = 0): { text: string; values: unknown[] } {
  let text = ''
  const values: unknown[] = []
  const walk = (chunk: SQLChunk): boolean => {
    if (chunk instanceof StringChunk) text += chunk.value.length === 1 ? chunk.value[0] : chunk.value.join('')
    else if (chunk instanceof SQL) return chunk.queryChunks.every(walk)
    else if (chunk instanceof Table) text += nameOf(chunk)
    else if (
      chunk === null ||
      chunk instanceof Escapable ||
      (typeof chunk !== 'object' && chunk !== undefined)
    )
      text += `$${before + values.push(chunk)}`
    else return false
    return true
  }
  if (walk(query)) return { text, values }
  if (before > 0) throw new TypeError('A template may hold only text, tables and values')
  const { sql, params } = dialect.sqlToQuery(query)
  return { text: sql, values: params }
}

/** A template with the input that fills its parameters. */
export interface PieceFor<Target> {
  template: { id: number; build(db: Target): SQL }
  input: unknown
}

interface Compiled {
  text: string
  /** Each parameter, with the place of the piece that it belongs to. */
  parameters: [place: number, value: unknown][]
}

const MOST_SHAPES = 200

/** The statements that one installation has made of templates. */
export class Statements {
  readonly #compiled = new LRUCache<string, Compiled>({ max: MOST_SHAPES })

  /** Joins the pieces, in order, into one statement. */
  fill<Target>(db: Target, pieces: PieceFor<Target>[]): { text: string; values: unknown[] } {
    const shape = pieces.map(({ template }) => template.id).join()
    const { text, parameters } = this.#compiled.get(shape) ?? this.#compile(db, pieces, shape)
    const values = parameters.map(([place, value]) =>
      typeof value === 'function' ? (value as Late<unknown>)(pieces[place]?.input) : value,
    )
    return { text, values }
  }

  #compile<Target>(db: Target, pieces: PieceFor<Target>[], shape: string): Compiled {
    const parameters: Compiled['parameters'] = []
    const texts = pieces.map(({ template }, place) => {
      const { text, values } = compile(template.build(db), parameters.length)
      for (const value of values) parameters.push([place, value])
      return text
    })
    const compiled = { text: texts.join(' '), parameters }
    this.#compiled.set(shape, compiled)
    return compiled
  }
}
