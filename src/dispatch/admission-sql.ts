// Admission chooses which tasks of the backlog get a free slot. It is one statement, and all of fairness is in it.
//
// The backlog is split into partitions (the column `lane`). Within a partition its index is ordered by tenant and
// then by urgency. The statement hops through that index from tenant to tenant, reads the first few tasks of each,
// and gives each slot to the tenant that holds the fewest for its weight. So its cost follows the number of slots,
// and not the size of the backlog or the number of tenants. Tenants that tie take turns. When there are more tenants
// than one statement examines, ties are drawn by lot. Either way a tenant's chance is in proportion to its weight.
//
// The named parts of the statement are defined below, in the order in which they depend on each other.
import { type SQL, sql } from 'drizzle-orm'
import { admittedTasks, type InFlightPosition, QUEUE_PARTITION } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { list, rowset } from '../db/rowset.js'
import { isPaused, tenantSetting } from '../db/rule-terms.js'
import { TOOK_MS } from '../db/scan-position.js'
import { fromEpoch } from '../db/sql-terms.js'
import type { Job } from './claim.js'

/**
 * Tenants that already hold slots rarely get the next one, so the walk visits one more tenant for each, up to this
 * many.
 */
const MOST_HOLDERS_SKIPPED = 200

export interface PartitionRequest {
  partition: string
  queue: string
  /** The tenant after which to look, so that each gets its turn when there are too many to consider at once. */
  cursor: string
  /** The most to take from this partition. */
  room: number
}

export interface AdmitRequest {
  partitions: PartitionRequest[]
  /** The most to take in all. */
  limit: number
  /** The queues whose slots are being shared out, or undefined for all. */
  queues: string[] | undefined
  /**
   * A virtual time, in which each tenant has a turn every `1 / weight`. A tie goes to the tenant whose turn comes
   * next.
   */
  turn: number
  /** How many tenants to consider in a partition, beyond one for each slot and one for each tenant that holds a slot. */
  spareTenants: number
  /** In queues' partitions, tasks of runs made before this time are passed over. See `db/scan-position.ts`. */
  from: number
  inFlight: InFlightPosition | undefined
}

interface PartitionReport {
  partition: string
  /** Where to go on from, or `''` if every tenant was considered. */
  cursor: string
  /** It has tasks that could be admitted now. */
  more: boolean
  /** It has tasks that a pause or a tenant's limit may hold back. */
  blocked: boolean
}

export interface Admission {
  admitted: Job[]
  partitions: PartitionReport[]
  /** How far `AdmitRequest.turn` has advanced. */
  turned: number
  /** Set when every waiting task belongs to one tenant: that tenant, and the highest priority among them. */
  sole: { tenantId: string; priority: number } | null
  /** When the oldest run among the candidates of queues was made, or else the present. */
  oldest: number
  /** How many tenants and tasks it read. */
  visited: number
  tookMs: number
}

/** The backlog of the partition `w.lane`. */
function backlog({ t }: Db): SQL {
  return sql`from ${t.tasks} where admitted_at is null and lane = w.lane and run_created_at >= w.since`
}

/** One row: for each tenant, the slots that it holds in these queues, and in all. */
function holders(db: Db, { queues, inFlight }: AdmitRequest): SQL {
  return sql`select coalesce(jsonb_object_agg(tenant_id, jsonb_build_array(here, anywhere)), '{}') as counts, count(*) as tenants from (
    select tenant_id, sum(1 + extra_slots) as anywhere,
      sum(1 + extra_slots) filter (where ${queues === undefined} or queue = any(${list('text', queues ?? [])})) as here
    from ${admittedTasks(db, inFlight)} group by tenant_id) f`
}

/**
 * Visits each partition's tenants, from its cursor round to its cursor, with one index lookup for each. It goes
 * backwards, and so meets each tenant at its newest task. The dead index entries are at the other end.
 */
function walk(db: Db, { partitions, spareTenants, from }: AdmitRequest): SQL {
  const first = (where: SQL): SQL =>
    sql`(select tenant_id ${backlog(db)} and ${where} order by tenant_id desc limit 1)`
  return sql`select lane, ${fromEpoch('since')} as since, room, cursor collate "C" as cursor, cursor collate "C" as tenant, 0 as n, ${isPaused(db, 'queue', sql`v.queue`)} as paused
    from ${rowset('v', partitions, {
      lane: ['text', ({ partition }) => partition],
      queue: ['text', ({ queue }) => queue],
      cursor: ['text', ({ cursor }) => cursor],
      room: ['int4', ({ room }) => room],
      since: ['int8', ({ partition }) => (partition.startsWith(QUEUE_PARTITION) ? from : 0)],
    })}
    union all
    select w.lane, w.since, w.room, w.cursor,
      case when w.n > 0 and w.tenant >= w.cursor then ${first(sql`tenant_id < w.tenant and tenant_id >= w.cursor`)}
        else coalesce(${first(sql`tenant_id < w.tenant`)}, ${first(sql`tenant_id >= w.cursor`)}) end,
      w.n + 1, w.paused
    from walk w where w.tenant is not null and not w.paused
      and w.n < (select slots from asked) + least((select tenants from holders), ${sql.raw(String(MOST_HOLDERS_SKIPPED))}) + ${spareTenants}::int4`
}

/** Each tenant that the walk met, with its weight, the slots that it holds, and how many more it is allowed. Null is no limit. */
function tenants(db: Db): SQL {
  return sql`select lane, since, room, cursor, tenant, coalesce(${tenantSetting(db, 'weight', sql`tenant`)}, 1) as weight,
      coalesce((counts -> tenant ->> 0)::int4, 0) as held,
      case when ${isPaused(db, 'tenant', sql`tenant`)} then 0
        else ${tenantSetting(db, 'concurrency', sql`tenant`)} - coalesce((counts -> tenant ->> 1)::int4, 0) end as allowed
    from walk, holders where n > 0 and tenant is not null`
}

/**
 * For each tenant that may run: its `share`, which is how many of its tasks to read (about twice its fair part of the
 * slots), and its `wait` until its next turn. A hash of its id spreads the tenants' turns. When a cursor shows that
 * not all tenants were visited, the wait is drawn from an exponential distribution instead.
 */
const SHARES = sql`select *, least(room, slots, allowed, 1 + ceil(2 * slots * weight / sum(weight) over ()))::int4 as share,
    case when cursor <> '' then -ln(1 - random()) else ceil(turn * weight + phase) - (turn * weight + phase) end as wait
  from tenants, asked, lateral (select hashtext(tenant) / 4294967296::float8 as phase) p where allowed is null or allowed > 0`

/** Each tenant's most urgent tasks, with the `place` of each among that tenant's. */
function candidates(db: Db, { from }: AdmitRequest): SQL {
  const ofTenant = sql`select id, priority, run_created_at, run_id, seq ${backlog(db)} and tenant_id = w.tenant`
  const first = sql`order by priority desc, run_created_at, run_id, seq limit w.share`
  // The index can jump to a position only within one priority.
  const mostUrgent =
    from === 0
      ? sql`${ofTenant} ${first}`
      : sql`select k.* from generate_series(10, 1, -1) p, lateral (${ofTenant} and priority = p ${first}) k limit w.share`
  return sql`select k.run_created_at, w.lane, w.room, w.share, w.allowed, w.weight, w.held, w.tenant, k.id, k.priority, w.wait,
      row_number() over (partition by w.tenant order by k.priority desc, k.run_created_at, k.run_id, k.seq) as place,
      count(*) over (partition by w.lane, w.tenant) as found
    from shares w, lateral (${mostUrgent}) k`
}

/**
 * Ranks the candidates by the `load` (slots for its weight) that each would bring its tenant to, and then by turn. It
 * keeps as many as each partition, and the worker, has room for.
 */
const CHOSEN = sql`select array_agg(id order by load, draw) as ids, max(draw) as turned from (
  select * from (
    select id, room, load, draw, row_number() over (partition by lane order by load, draw) as in_lane
    from candidates, lateral (select (held + place - 1) / weight as load, (wait + place - 1) / weight as draw) r
    where allowed is null or place <= allowed) c
  where in_lane <= room order by load, draw limit (select slots from asked)) c`

/**
 * Marks the chosen tasks as admitted, skipping any that another worker is admitting. The `coalesce` means
 * `admitted_at is null`, which written plainly would lead the planner to the backlog's index in place of the primary
 * key.
 */
function admitted(db: Db): SQL {
  return sql`update ${db.t.tasks} set admitted_at = ${db.now} where id = any(array(
      select id from ${db.t.tasks} where id = any((select ids from chosen)::text[]) and coalesce(admitted_at, 'epoch') = 'epoch'
      for update skip locked))
    returning id, handler`
}

/** A `PartitionReport` for each partition, from the last step of its walk. A tenant that filled its share may have more behind it. */
const PARTITION_REPORTS = sql`select json_build_object('partition', w.lane, 'cursor', case when w.paused then '' else coalesce(w.tenant, '') end,
    'more', exists (select from candidates c where c.lane = w.lane
      and (c.found = c.share and c.share is distinct from c.allowed or (c.id in (select id from admitted)) is false)),
    'blocked', w.paused or exists (select from tenants x where x.lane = w.lane and x.allowed is not null))
  from (select distinct on (lane) * from walk order by lane, n desc) w`

/**
 * Runs the statement. Its commit does not wait for the disk: if a crash loses it, the tasks are in the backlog again.
 * A claim must be durable, so it must never be added to this statement.
 */
export async function admit(db: Db, request: AdmitRequest): Promise<Admission> {
  const [admission] = await db.hot<Admission>(sql`with recursive
    asked as (select ${request.limit}::int4 as slots, ${request.turn}::float8 as turn, set_config('synchronous_commit', 'off', true)),
    holders as (${holders(db, request)}),
    walk as (${walk(db, request)}),
    tenants as materialized (${tenants(db)}),
    shares as materialized (${SHARES}),
    candidates as materialized (${candidates(db, request)}),
    chosen as (${CHOSEN}),
    admitted as (${admitted(db)})
    select to_json(array(select json_build_object('id', id, 'handler', handler) from admitted, chosen order by array_position(ids, id))) as admitted,
      coalesce((select turned from chosen), 0) as turned,
      to_json(array(${PARTITION_REPORTS})) as partitions,
      (select json_build_object('tenantId', min(tenant), 'priority', max(priority)) from candidates
        having count(*) > 0 and (select count(*) = 1 and bool_and(allowed is null) from tenants)) as sole,
      coalesce((select min(run_created_at) from candidates where lane like ${sql.raw(`'${QUEUE_PARTITION}%'`)}), ${db.now}) as oldest,
      (select count(*) from candidates) + (select count(*) from tenants) as visited, ${TOOK_MS}`)
  return admission as Admission
}
