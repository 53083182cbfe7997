import pg from 'pg'
import { GENERIC_PLANS, PLANNER_SETTINGS } from '../../src/db/connection.js'

const nodesOf = (plan) => [plan, ...(plan.Plans ?? []).flatMap(nodesOf)]

export const rowsRead = (node) =>
  (node['Actual Rows'] + (node['Rows Removed by Filter'] ?? 0)) * node['Actual Loops']

/** Runs the statement as a worker would, under one plan for any values, and takes it back. `meanwhile` runs once that plan is made. */
export async function scansOf(pool, { text, values }, meanwhile?: string) {
  const literals = values.map((value) => (value === null ? 'null' : pg.escapeLiteral(String(value))))
  const client = await pool.connect()
  try {
    await client.query('begin')
    for (const setting of [...PLANNER_SETTINGS, GENERIC_PLANS]) await client.query(`set local ${setting}`)
    await client.query(`prepare hot as ${text}`)
    const execute = `execute hot${values.length > 0 ? `(${literals})` : ''}`
    if (meanwhile) await client.query(`explain ${execute}; ${meanwhile}`)
    const { rows } = await client.query(`explain (analyze, buffers, format json) ${execute}`)
    return nodesOf(rows[0]['QUERY PLAN'][0].Plan).filter(
      (node) => node['Relation Name'] && node['Node Type'].endsWith('Scan'),
    )
  } finally {
    await client.query('rollback; deallocate all').finally(() => client.release())
  }
}

/** Runs a query as the application's pool would, with a plan for these very values. */
export async function customScansOf(pool, { text, values }) {
  const { rows } = await pool.query(`explain (analyze, format json) ${text}`, values)
  return nodesOf(rows[0]['QUERY PLAN'][0].Plan).filter((node) => node['Node Type'].endsWith('Scan'))
}

/** How many rows of tables a recorded statement reads when it is run again now. */
export async function rowsReadBy(pool, statement) {
  return (await scansOf(pool, statement)).reduce((rows, scan) => rows + rowsRead(scan), 0)
}
