// The Drizzle schema. The tables are made by a function, since each installation has its own prefix and schema. Some
// tables and columns are stored under older names than the code uses, such as `lane` for a partition. Those names
// stay, because workers of earlier versions use them during an upgrade.
import { PgSchema, pgTable } from 'drizzle-orm/pg-core'
import type { Namer } from './columns.js'
import { rollupTables } from './rollups.js'
import { runTables } from './runs.js'
import { scheduleTables } from './schedules.js'
import { streamTables } from './streams.js'
import { workTables } from './work.js'
import { workflowTables } from './workflows.js'

/** The prefix in `migrations/`, which the migrator replaces with the user's. */
export const DEFAULT_TABLE_PREFIX = 'millrace_'

/** Without a schema, names are left bare, as the migrations have them. */
export function defineTables(prefix: string, schema?: string) {
  const namer: Namer = {
    table: schema === undefined ? pgTable : new PgSchema(schema).table,
    name: (suffix) => prefix + suffix,
  }
  return {
    ...workflowTables(namer),
    ...runTables(namer),
    ...workTables(namer),
    ...scheduleTables(namer),
    ...streamTables(namer),
    ...rollupTables(namer),
  }
}

export type Tables = ReturnType<typeof defineTables>

export type Row<Name extends keyof Tables> = Tables[Name]['$inferSelect']
