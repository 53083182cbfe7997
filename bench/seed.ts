import type pg from 'pg'

// Makes a long history quickly, by copying the rows of real runs in SQL. Tables and columns come from the
// catalogue, so only those whose values must differ from copy to copy are named here.

const PREFIX = 'millrace_'
const COPIES_PER_STATEMENT = 50_000

export interface History {
  count: number
  /** Ended runs without children. Each copy is of one of these, so repeating an id makes it commoner. */
  runIds: string[]
  /** Each copy belongs to one of these, in the same way. */
  tenants: string[]
  /** The copies are spread evenly from here up to `to`. */
  from: Date
  to: Date
  /** Leaves out steps, history and all else that a run owns, which no list reads. */
  bare?: boolean
}

type Columns = { name: string; type: string }[]

async function catalogue(client: pg.ClientBase): Promise<Map<string, Columns>> {
  const { rows } = await client.query(
    `select table_name, json_agg(json_build_object('name', column_name, 'type', udt_name) order by ordinal_position) as columns
    from information_schema.columns
    where table_schema = current_schema() and starts_with(table_name, $1) and is_identity = 'NO' and is_generated = 'NEVER' group by 1`,
    [PREFIX],
  )
  return new Map(rows.map((row) => [row.table_name.slice(PREFIX.length), row.columns]))
}

/** The originals are read once, so that no statement has to search the table that it is filling. */
function copying(table: string, columns: Columns, by: string, changes: Record<string, string>): string {
  const copyOf = ({ name, type }: Columns[number]): string =>
    changes[name] ??
    (name === 'tenant_id' ? 'c.tenant_id' : `o."${name}"${type === 'timestamptz' ? ' + c.shift' : ''}`)
  const [own, theirs] = by.split(' = ')
  return `with o as materialized (select * from ${PREFIX}${table} where ${own} = any(array(select distinct ${theirs} from copies)))
    insert into ${PREFIX}${table} (${columns.map(({ name }) => `"${name}"`)})
    select ${columns.map(copyOf)} from copies c join o on o.${own} = c.${theirs} order by c.n`
}

const pick = (list: string, salt: number): string =>
  `(${list}::text[])[1 + abs(hashint8extended(n, ${salt}) % cardinality(${list}::text[]))]`

const PLAN = `create temporary table copies on commit drop as
  select n, tenant_id, r.id as original_run, r.trigger_id as original_signal, at - r.created_at as shift,
    'run_' || suffix as run_id, 'trg_' || suffix as trigger_id
  from (
    select n, ${pick('$1', 1)} as id, ${pick('$2', 2)} as tenant_id, date_trunc('milliseconds', $3::timestamptz + ($4 - $3) * (n::float8 / $5)) as at
    from generate_series($6::int8, $7::int8) n
  ) c join (select id, trigger_id, created_at from ${PREFIX}workflow_runs where id = any($1)) r using (id),
  concat(lpad(to_hex((extract(epoch from at) * 1000)::int8), 12, '0'), left(md5(n || tenant_id || $3), 14)) suffix`

/** As the runs' endings would have left them, with those that no bucket could tell apart summed. */
const TALLIES = `insert into ${PREFIX}run_tallies (tenant_id, status, ended_at, failure, runs, folded)
  select r.tenant_id, status, max(ended_at), case when status = 'failed' then error::jsonb
      || jsonb_build_object('runId', r.id, 'definitionId', definition_id, 'version', definition_version) end, count(*), false
  from copies c join ${PREFIX}workflow_runs r on r.id = c.run_id
  group by 1, 2, 4, floor(extract(epoch from ended_at) / case when ended_at > now() - interval '2 hours' then 60 else 1800 end)`

/**
 * Adds ended runs, each with a signal of its own whose payload has `n`, its number, and `lot`, one of 200 values.
 * A signal about a resource gets `_<n>` after the resource's id. A worker folds their tallies within a minute or
 * two of its start.
 */
export async function copyRuns(
  pool: pg.Pool,
  { count, runIds, tenants, from, to, bare }: History,
): Promise<void> {
  const client = await pool.connect()
  try {
    const tables = await catalogue(client)
    const owned = [...tables].filter(([, columns]) => !bare && columns.some(({ name }) => name === 'run_id'))
    const statements = [
      copying('triggers', tables.get('triggers') ?? [], 'id = original_signal', {
        id: 'c.trigger_id',
        dedupe_key: 'null',
        resource_id: "o.resource_id || '_' || c.n",
        payload: "o.payload::jsonb || jsonb_build_object('n', c.n, 'lot', c.n % 200)",
      }),
      copying('workflow_runs', tables.get('workflow_runs') ?? [], 'id = original_run', {
        id: 'c.run_id',
        trigger_id: 'c.trigger_id',
      }),
      ...owned.map(([table, columns]) =>
        copying(table, columns, 'run_id = original_run', { run_id: 'c.run_id' }),
      ),
      TALLIES,
    ]
    for (let first = 0; first < count; first += COPIES_PER_STATEMENT) {
      await client.query('begin; set local synchronous_commit = off; set local jit = off')
      await client.query(PLAN, [
        runIds,
        tenants,
        from,
        to,
        count,
        first,
        Math.min(first + COPIES_PER_STATEMENT, count) - 1,
      ])
      await client.query(['analyze copies', ...statements, 'commit'].join('; '))
    }
    await client.query(`vacuum analyze ${[...tables.keys()].map((table) => PREFIX + table)}`)
  } finally {
    client.release(true)
  }
}
