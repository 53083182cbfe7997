import { sql } from 'drizzle-orm'
import type { Db } from './db.js'
import { list, rowset } from './rowset.js'
import { isPaused, tenantSetting } from './rule-terms.js'
import type { Notice } from './tasks.js'

/** A tenant with nothing under way goes to the front of the queue when another has this many, and so fills it. */
const CROWD = 16

export interface LaneRequest {
  lane: string
  queue: string
  /** The tenant after which to look, so that each gets its turn when there are too many to consider at once. */
  cursor: string
  /** The most to take from this lane. */
  room: number
}

export interface AdmitRequest {
  lanes: LaneRequest[]
  /** The most to take in all. */
  limit: number
  /** The queues whose slots are being shared out, or undefined for all. */
  queues: string[] | undefined
  workerId: string
  /** Claims whose handlers have returned. Their slots are free, though their commits are still to come. */
  finishedFences: number[]
  /** A clock on which each tenant has a turn every `1 / weight`. Ties go to the next turn. */
  turn: number
  /** Tenants to consider in a lane beyond one for each slot and each tenant that holds one. */
  spareTenants: number
}

export interface LaneReport {
  lane: string
  /** Where to go on from, or `''` if every tenant was considered. */
  cursor: string
  /** It has tasks that could be admitted now. */
  more: boolean
  /** It has tasks that a pause or a tenant's cap holds back. */
  blocked: boolean
}

export interface Admission {
  admitted: Notice[]
  lanes: LaneReport[]
  /** How far that clock has moved on. */
  turned: number
  /** Set when all that waits is one tenant's, with the highest priority among it. */
  sole: { tenantId: string; priority: number } | null
}

/**
 * Chooses the tasks that get a job next. It hops through the index from tenant to tenant, reads the
 * first few tasks of each, and gives each slot to the tenant that has the fewest for its weight. Ties
 * go by turns or, among more tenants than one look covers, by lot; either in proportion to weight. The cost depends on the slots, and not on the backlog or the number of tenants.
 *
 * A single slot is held by nobody when its next step starts, so there every choice is a tie.
 *
 * The commit need not reach the disk: if it is lost, the tasks are simply in the backlog again.
 */
export async function admit(
  db: Db,
  { lanes, limit, queues, workerId, finishedFences, turn, spareTenants }: AdmitRequest,
): Promise<Admission> {
  const { tasks, workers } = db.t
  const waiting = sql`from ${tasks} where admitted_at is null and lane = w.lane`
  const [admission] = await db.hot<Admission>(sql`
    with recursive asked as (select ${limit}::int4 as slots, ${turn}::float8 as turn,
      (select sum(concurrency) = 1 from ${workers} where id > '' and lease_until > ${db.now}) as is_one_slot, set_config('synchronous_commit', 'off', true)),
    flying as (
      select coalesce(jsonb_object_agg(tenant_id, jsonb_build_array(here, anywhere)), '{}') as counts, count(*) as tenants, max(here) as most from (
        select tenant_id, count(*) as anywhere,
          count(*) filter (where ${queues === undefined} or queue = any(${list('text', queues ?? [])})) as here
        from ${tasks} where admitted_at is not null
          and (worker_id = ${workerId} and fence = any(${list('int8', finishedFences)})) is not true
        group by tenant_id) f
    ),
    walk as (
      select lane, room, cursor collate "C" as cursor, cursor collate "C" as tenant, 0 as n, ${isPaused(db, 'queue', sql`v.queue`)} as paused
      from ${rowset('v', lanes, {
        lane: ['text', ({ lane }) => lane],
        queue: ['text', ({ queue }) => queue],
        cursor: ['text', ({ cursor }) => cursor],
        room: ['int4', ({ room }) => room],
      })}
      union all
      select w.lane, w.room, w.cursor,
        case when w.n > 0 and w.tenant <= w.cursor
          then (select tenant_id ${waiting} and tenant_id > w.tenant and tenant_id <= w.cursor order by tenant_id limit 1)
          else coalesce((select tenant_id ${waiting} and tenant_id > w.tenant order by tenant_id limit 1),
            (select tenant_id ${waiting} and tenant_id <= w.cursor order by tenant_id limit 1)) end,
        w.n + 1, w.paused
      from walk w where w.tenant is not null and not w.paused
        and w.n < (select slots from asked) + least((select tenants from flying), 200) + ${spareTenants}::int4
    ),
    tenants as materialized (
      select lane, room, cursor, tenant, coalesce(${tenantSetting(db, 'weight', sql`tenant`)}, 1) as weight,
        coalesce((counts -> tenant ->> 0)::int4, 0) as held,
        case when ${isPaused(db, 'tenant', sql`tenant`)} then 0 else
          ${tenantSetting(db, 'concurrency', sql`tenant`)} - coalesce((counts -> tenant ->> 1)::int4, 0) end as allowed
      from walk, flying where n > 0 and tenant is not null
    ),
    shares as materialized (
      select *, least(room, slots, allowed, 1 + ceil(2 * slots * weight / sum(weight) over ()))::int4 as share,
        case when cursor <> '' then -ln(1 - random()) else ceil(turn * weight + phase) - (turn * weight + phase) end as wait
      from tenants, asked, lateral (select hashtext(tenant) / 4294967296::float8 as phase) p where allowed is null or allowed > 0
    ),
    candidates as materialized (
      select w.lane, w.room, w.share, w.allowed, w.weight, w.held, w.tenant, k.id, k.priority, w.wait, w.is_one_slot,
        row_number() over (partition by w.tenant order by k.priority desc, k.run_created_at, k.run_id, k.seq) as place,
        count(*) over (partition by w.lane, w.tenant) as found
      from shares w, lateral (select id, priority, run_created_at, run_id, seq ${waiting} and tenant_id = w.tenant
        order by priority desc, run_created_at, run_id, seq limit w.share) k
    ),
    chosen as (
      select array_agg(id order by load, draw) as ids, array_agg(id) filter (where is_first) as firsts, max(draw) as turned from (
        select * from (
          select id, room, load, draw, held = 0 and place = 1 as is_first, row_number() over (partition by lane order by load, draw) as in_lane
          from candidates, lateral (select case when is_one_slot then 0 else (held + place - 1) / weight end as load,
            (wait + place - 1) / weight as draw) r
          where allowed is null or place <= allowed) c
        where in_lane <= room order by load, draw limit (select slots from asked)) c
    ),
    admitted as (
      update ${tasks} set admitted_at = ${db.now} where id = any(array(
        select id from ${tasks} where id = any((select ids from chosen)::text[]) and coalesce(admitted_at, 'epoch') = 'epoch' for update skip locked))
      returning id, handler
    )
    select to_json(array(select json_build_object('id', id, 'handler', handler,
        'jumps', id = any(firsts) and most >= ${sql.raw(String(CROWD))} and tenants < most) from admitted, chosen, flying order by array_position(ids, id))) as admitted,
      coalesce((select turned from chosen), 0) as turned,
      to_json(array(select json_build_object('lane', w.lane, 'cursor', case when w.paused then '' else coalesce(w.tenant, '') end,
        'more', exists (select from candidates c where c.lane = w.lane
          and (c.found = c.share and c.share is distinct from c.allowed or (c.id in (select id from admitted)) is false)),
        'blocked', w.paused or exists (select from tenants x where x.lane = w.lane and x.allowed is not null))
      from (select distinct on (lane) * from walk order by lane, n desc) w)) as lanes,
      (select json_build_object('tenantId', min(tenant), 'priority', max(priority)) from candidates
        having count(*) > 0 and (select count(*) = 1 and bool_and(allowed is null) from tenants)) as sole`)
  return admission as Admission
}
