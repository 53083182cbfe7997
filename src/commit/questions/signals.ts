// The queries that search the stored signals.
import { sql } from 'drizzle-orm'
import { MIB } from '../../base/limits.js'
import { list, rowset } from '../../db/rowset.js'
import { estimatedBytes, LATE_AFTER, milliseconds } from '../../db/sql-terms.js'

import { type Answerers, ASKER, byAsker, numbered } from './askers.js'

/** What one run, and what all the runs of a query, may read of signals' payloads. Each run gets at least one signal. */
const SIGNAL_BYTES_PER_READ = 4 * MIB
const SIGNAL_BYTES_PER_QUERY = 16 * MIB

interface SignalRef {
  id: string
  seq: number
  bytes: number
}

export const SIGNAL_ANSWERERS: Answerers<'signals' | 'signalSeqs'> = {
  /**
   * The next signals that a wait or a `cancelOn` rule has not yet examined. The three branches are: signals with any
   * resource, signals with one resource (each by its own index), and the one signal that a message named, if it
   * committed after the cursor had passed its number.
   *
   * A search begins after the run's own signal, or with a lookback after one that is well before `since`. Signals are
   * numbered only roughly in the order of their times, so each one's time is checked as well.
   */
  async signals(db, asked, recordCache) {
    const { triggers, values } = db.t
    const wanted = sql`tenant_id = v.tenant_id and type = v.type and (reach = 'live' or reach = 'replay' and v.is_replay)
      and (seq > own.seq or seq < own.seq and (created_at >= own.since or id = v.named and v.late))
      and v.left_out -> g.id is null and (select true from ${values} where run_id = v.run_id and key = v.taken || g.id) is null`
    const page = sql.raw('order by seq limit v.most')
    const rows = await db.hot<
      SignalRef & { n: number }
    >(sql`select v.n, g.id, g.seq, ${estimatedBytes('g.payload')} as bytes
      from ${rowset(
        'v',
        numbered(asked, (ask) => [ask]),
        {
          ...ASKER,
          tenant_id: ['text', ({ runState }) => runState.run.tenantId],
          own_id: ['text', ({ runState }) => runState.run.triggerId],
          is_replay: ['bool', ({ runState }) => runState.run.isReplay],
          type: ['text', ({ part }) => part.type],
          resource_id: ['sought', ({ part }) => part.resourceId],
          after: ['int8', ({ part }) => part.cursor],
          named: ['text', ({ part }) => part.triggerId],
          most: ['int4', ({ part }) => part.limit],
          late: ['bool', ({ part }) => part.late],
          taken: ['text', ({ part }) => part.takenPrefix],
          origin: ['int8', ({ part }) => part.origin],
          left_out: [
            'jsonb',
            ({ part }) => part.except && Object.fromEntries(part.except.map((id) => [id, true])),
          ],
          lookback_ms: ['int8', ({ part }) => part.lookbackMs || null],
        },
      )},
      lateral (select seq, since, greatest(v.after, case when since is null then seq else least(seq, coalesce((select seq from ${triggers}
          where tenant_id = any(array[v.tenant_id]) and created_at < since - ${LATE_AFTER} order by tenant_id desc, created_at desc limit 1), 0)) end) as after
        from (select coalesce(v.origin, seq) as seq, created_at - ${milliseconds(sql`v.lookback_ms`)} as since from ${triggers} where id = v.own_id limit 1) s offset 0) own,
      lateral (
        (select * from ${triggers} g where v.resource_id is null and seq > own.after and ${wanted} ${page})
        union all
        (select * from (select * from ${triggers} where resource_id = v.resource_id and tenant_id = v.tenant_id and seq > own.after order by seq offset 0) g
          where ${wanted} ${page})
        union all
        (select * from (select * from ${triggers} where id = v.named limit 1) g
          where seq <= own.after and resource_id is not distinct from coalesce(v.resource_id, resource_id) and ${wanted})
      ) g order by v.n, g.seq`)
    // Runs that search the same signals share them through the cache, so each is fetched and parsed once.
    const chosen = new Set<string>()
    let room = SIGNAL_BYTES_PER_QUERY
    const pages = byAsker(asked.length, rows).map((group, n) => {
      const refs: SignalRef[] = []
      let bytes = 0
      for (const ref of group) {
        bytes += ref.bytes
        if (!chosen.has(ref.id)) room -= ref.bytes
        if (refs.length > 0 && (bytes > SIGNAL_BYTES_PER_READ || (room < 0 && !chosen.has(ref.id)))) break
        chosen.add(ref.id)
        refs.push(ref)
      }
      return { refs, more: refs.length < group.length || group.length >= (asked[n]?.ask.limit ?? 0) }
    })
    const signals = await recordCache.signals(db, [...chosen])
    return pages.map(({ refs, more }) => ({
      more,
      items: refs.flatMap(({ id, seq }) => {
        const signal = signals.get(id)
        return signal ? { signal, seq } : []
      }),
    }))
  },

  async signalSeqs(db, asked) {
    const ids = asked.flatMap(({ ask }) => ask)
    const rows = await db.hot<{ id: string; seq: number }>(
      sql`select id, seq from ${db.t.triggers} where id = any(${list('text', ids)})`,
    )
    const seqs = new Map(rows.map(({ id, seq }) => [id, seq]))
    return asked.map(() => seqs)
  },
}
