// One query for each kind of question that the interpreter asks (`interpreter/needs.ts`).
import { sql } from 'drizzle-orm'
import type { Json } from '../../base/json.js'
import { MIB } from '../../base/limits.js'
import { keyHolder } from '../../db/key-terms.js'
import { list, rowset } from '../../db/rowset.js'
import { estimatedBytes } from '../../db/sql-terms.js'
import { ancestryOf } from '../../interpreter/paths.js'
import type { Message } from '../../interpreter/stored.js'
import { lastOfChain } from '../chains.js'

import { type Answerers, ASKER, byAsker, numbered } from './askers.js'
import { SIGNAL_ANSWERERS } from './signals.js'
import { STEP_ANSWERERS } from './steps.js'

const MESSAGES_PER_READ = 200

export const ANSWERERS: Answerers = {
  ...STEP_ANSWERERS,
  ...SIGNAL_ANSWERERS,

  async lastRestart(db, asked) {
    const ids: string[] = []
    for (const { runState } of asked)
      ids.push((await lastOfChain(db, runState.run.id)) ?? runState.run.restartedAs ?? '')
    return ids
  },

  async values(db, asked) {
    const rows = await db.hot<{ n: number; key: string; value: Json }>(sql`select v.n, v.key, x.value
      from ${rowset(
        'v',
        numbered(asked, (keys) => keys),
        { ...ASKER, key: ['text', ({ part }) => part] },
      )},
      lateral (select value from ${db.t.values} where run_id = v.run_id and key = v.key limit 1) x`)
    return byAsker(asked.length, rows).map((group) => new Map(group.map(({ key, value }) => [key, value])))
  },

  /** A child's message carries its output, so past the first two a read is bounded in bytes too. */
  async messages(db, asked) {
    const rows = await db.hot<{ n: number; key: string; dueAt: number; message: Json<Message> | null }>(sql`
      select v.n, m.key, m.due_at as "dueAt", m.message
      from ${rowset(
        'v',
        numbered(asked, (ask) => [ask]),
        { ...ASKER, with_held: ['bool', ({ part }) => part.withHeld] },
      )},
      lateral (select key, due_at,
          case when row_number() over w <= 2 or sum(${estimatedBytes('message')}) over w <= ${sql.raw(String(MIB))} then message end as message
        from (select * from ${db.t.messages} where run_id = v.run_id and due_at <= ${db.now} and (v.with_held or fire_at is not null)
          order by due_at, key limit ${sql.raw(String(MESSAGES_PER_READ + 1))}) due window w as (order by due_at, key)) m
      order by v.n, m.due_at, m.key`)
    return byAsker(asked.length, rows).map((group) => {
      const items = group
        .slice(0, MESSAGES_PER_READ)
        .flatMap(({ key, dueAt, message }) => (message ? { key, dueAt, message: message.shared } : []))
      return { items, more: items.length < group.length }
    })
  },

  workflow: (db, asked, recordCache) =>
    recordCache.workflows(
      db,
      asked.map(({ runState, ask }) => ({ tenantId: runState.run.tenantId, keyOrId: ask })),
    ),

  automation: (db, asked, recordCache) =>
    recordCache.workflows(
      db,
      asked.map(({ runState, ask }) => ({ tenantId: runState.run.tenantId, keyOrId: ask })),
      'automations',
    ),

  async otherRun(db, asked, recordCache, loadRuns) {
    const runStates = await loadRuns(asked.map(({ ask }) => ask.runId))
    const found = asked.flatMap(({ ask }) => {
      const runState = runStates.get(ask.runId)
      return runState ? { runState, ask: ancestryOf(ask.path) } : []
    })
    const steps = await STEP_ANSWERERS.steps(db, found, recordCache, loadRuns)
    for (const [n, { runState }] of found.entries()) runState.absorb(steps[n] ?? [])
    return asked.map(({ ask }) => runStates.get(ask.runId))
  },

  async missingRuns(db, asked) {
    const ids = asked.flatMap(({ ask }) => ask)
    const rows = await db.hot<{ id: string }>(
      sql`select id from ${db.t.runs} where id = any(${list('text', ids)}) order by id`,
    )
    const stored = new Set(rows.map(({ id }) => id))
    return asked.map(({ ask }) => ask.filter((id) => !stored.has(id)))
  },

  async keyHolder(db, asked) {
    const rows = await db.rows<{ n: number; id: string }>(sql`select v.n, r.id
      from ${rowset(
        'v',
        numbered(asked, (key) => [key]),
        {
          n: ASKER.n,
          key: ['text', ({ part }) => part],
          tenant_id: ['text', ({ runState }) => runState.run.tenantId],
          definition_id: ['text', ({ runState }) => runState.run.definitionId],
        },
      )}, lateral (${keyHolder(db, sql`v.key`, sql`v.tenant_id`, sql`v.definition_id`)}) r`)
    return byAsker(asked.length, rows).map(([holder]) => holder?.id)
  },

  pause: async (_db, asked) => asked.map(() => undefined),

  async cache(db, asked) {
    const rows = await db.hot<{ key: string; result: Json | null }>(sql`select key, result from
      (select * from ${db.t.cache} where key = any(${list(
        'text',
        asked.map(({ ask }) => ask),
      )}) offset 0) c where expires_at > ${db.now}`)
    const hits = new Map(rows.map((row) => [row.key, row]))
    return asked.map(({ ask }) => hits.get(ask))
  },
}
