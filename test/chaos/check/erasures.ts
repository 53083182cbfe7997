// Nothing of an erased resource or tenant is left. The tables come from the database's catalog, so a new one is searched too.
import { countOf } from '../report.js'

const SECRET = 'doomed[0-9]+x'
/** Columns that name a row's owner, and the table that must still have it. */
const OWNERS = { run_id: 'workflow_runs', trigger_id: 'triggers', schedule_id: 'schedules' }

async function readTables(pool) {
  const { rows } =
    await pool.query(`select relname as name, json_object_agg(attname, atttypid::regtype) as columns
    from pg_class c join pg_attribute on attrelid = c.oid
    where relkind = 'r' and relname like 'millrace%' and attnum > 0 and not attisdropped group by 1`)
  return rows
}

export async function erasures({ pool, notes }, object: (message: string) => void) {
  if (notes.length === 0) return
  const secrets = new Set(notes.map(({ secret }) => secret))
  const resources = notes.filter(({ all }) => !all).map(({ resourceId }) => resourceId)
  const select = async (text: string, ...values: unknown[]) => (await pool.query(text, values)).rows
  for (const { name, columns } of await readTables(pool)) {
    const bytes = Object.keys(columns).filter((column) => columns[column] === 'bytea')
    const text = `concat(t::text${bytes.map((column) => `, encode(${column}, 'escape')`).join('')})`
    for (const { row } of await select(
      `select ${text} as row from ${name} t where ${text} like '%doomed%'`,
    )) {
      const secret = row.match(new RegExp(SECRET, 'g'))?.find((found) => secrets.has(found))
      if (secret) object(`${name} still has ${secret}: ${row.slice(0, 300)}`)
    }
    if (columns.resource_id)
      for (const { id } of await select(
        `select resource_id as id from ${name} where resource_id = any($1)`,
        resources,
      ))
        object(`${name} still has the resource ${id}`)
    for (const [column, owners] of Object.entries(OWNERS).filter(([column]) => columns[column])) {
      const orphans = await select(`select distinct ${column} as id from ${name} t
        where ${column} is not null and not exists (select from millrace_${owners} where id = t.${column})`)
      for (const { id } of orphans) object(`${name} has a row of ${id}, which is gone`)
    }
  }
}

/** What was erased, and how often a fault made the application call again. */
export async function countErased(pool, notes) {
  const { rows } = await pool.query('select had_ended from chaos_erased')
  return {
    erasures: countOf(
      notes.map(({ all, calls }) => `${all ? 'tenant' : 'resource'}${calls > 1 ? '-repeated' : ''}`),
    ),
    erased: countOf(rows.map(({ had_ended }) => (had_ended ? 'ended' : 'in-flight'))),
  }
}
