// A handler may change its session: take another role, set a tenant's id for row-level security, make temporary
// tables. The next handler on that connection may be another tenant's, so each session is put back as it was
// before its first handler. `RESET ALL` alone would also undo what the application's `connect` listeners and a
// pooler have set, so those settings are read once, and set again after it.
import pg from 'pg'
import type { Connection } from './connection.js'
import { takeSetupQueries } from './pools.js'

/** A setting that lasts as long as a handler's transaction, so it is gone if there is none, or the handler has ended it. */
export const IN_STEP = 'millrace.in_step'

/** The settings that decide what a statement may do, and how its text and times are read. */
export interface Identity {
  authorization: string
  role: string
  dateStyle: string
  encoding: string
}

export const READ_IDENTITY = `select current_setting('session_authorization') as authorization, current_setting('role') as role,
  current_setting('DateStyle') as "dateStyle", current_setting('client_encoding') as encoding`

/** Lasts until the transaction ends. Setting the authorization clears the role, so it comes first. */
export function assume({ authorization, role, dateStyle, encoding }: Identity): string {
  const set = (name: string, value: string): string =>
    `set_config('${name}', ${pg.escapeLiteral(value)}, true)`
  return `select ${set('session_authorization', authorization)}, ${set('role', role)}, ${set('DateStyle', dateStyle)}, ${set('client_encoding', encoding)}`
}

export interface Baseline {
  identity: Identity
  /** Statements that put the session back. They go in one query with the commit or rollback, so that a pooler sends them to the same server. */
  reset: string
}

/** PostgreSQL does not list custom settings such as `app.region`, so their names are looked for in the setup's SQL. */
const CUSTOM_SETTING = /[a-z_][\w$]*(?:\.[a-z_][\w$]*)+/gi

const baselines = new WeakMap<object, Baseline>()

/** Call it outside a transaction, before a handler has the connection. */
export async function baselineOf(connection: Connection): Promise<Baseline> {
  const known = baselines.get(connection.client)
  if (known) return known
  const customNames = takeSetupQueries(connection.client).join(' ').replaceAll('"', '').match(CUSTOM_SETTING)
  const { rows } = await connection.run({
    text: `select *, pg_my_temp_schema() <> 0 as "hasTemporary", to_json(array(
        select format('select set_config(%L, %L, false)', name, current_setting(name)) from (
          select name, 0 as place from pg_settings where source = 'session'
            and name not in ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable')
          union select name, 0 from unnest($1::text[]) name where current_setting(name, true) <> ''
          union select 'session_authorization', 1 union select 'role', 2
        ) names order by place)) as settings
      from (${READ_IDENTITY}) identity`,
    values: [customNames ?? []],
  })
  const { settings, hasTemporary, ...identity } = rows[0] as Identity & {
    settings: string[]
    hasTemporary: boolean
  }
  const reset = [
    'close all',
    'reset session authorization',
    'reset all',
    ...settings,
    'discard sequences',
    ...(hasTemporary ? [] : ['discard temp']),
    // Behind a pooler, the session's locks may be another client's.
    ...(connection.isDirect ? ['select pg_advisory_unlock_all()'] : []),
  ].join('; ')
  const baseline = { identity, reset }
  baselines.set(connection.client, baseline)
  return baseline
}
