// The parts of the commit statement (see `../write.ts`) that write what runs keep under keys: messages, values,
// subscriptions and cached results.
import { type SQL, sql } from 'drizzle-orm'
import type { Json } from '../../base/json.js'
import type { Db } from '../../db/db.js'
import { type Columns, timeOf } from '../../db/rowset.js'
import { topicOf } from '../../db/sql-terms.js'
import type { Piece } from '../../db/template.js'
import type { AddressedMessage, CacheWrite, Subscription } from '../../interpreter/changes.js'
import {
  type Change,
  excluded,
  gather,
  IS_OK,
  OWNER,
  type Owned,
  type Part,
  part,
  RUN_ID,
  TENANT_ID,
} from './parts.js'

type Keyed<Value = unknown> = Change<[key: string, value: Value]>

const KEY: Columns<Keyed> = { owner: OWNER, run_id: RUN_ID, key: ['text', ({ item }) => item[0]] }

/** Changes the rows of a table that is keyed by `run_id` and `column`. `statement` ends before its `where`. */
function byKey(name: string, column: string, statement: (db: Db) => SQL): Part<Keyed> {
  const key = sql.raw(column)
  const variant = (narrow: SQL): Part<Keyed> =>
    part(
      name,
      KEY,
      (db, v) => sql`with keys as (select run_id, key from ${v} where ${IS_OK}) ${statement(db)}
        where run_id = any(array(select run_id from keys)) ${narrow} and ((run_id, ${key}) in (select * from keys)) is true`,
    )
  // For one run, the index can go straight to each key. For many runs, that would probe every pair of run and key,
  // which costs more than reading each run's rows.
  const ofOneRun = variant(sql`and ${key} = any(array(select key from keys))`)
  const ofManyRuns = variant(sql``)
  return (rows) =>
    (rows.every(({ runState }) => runState === rows[0]?.runState) ? ofOneRun : ofManyRuns)(rows)
}

const goneMessages = byKey('gone_messages', 'key', ({ t }) => sql`delete from ${t.messages}`)
const heldMessages = byKey('held_messages', 'key', ({ t }) => sql`update ${t.messages} set fire_at = null`)
const goneValues = byKey('gone_values', 'key', ({ t }) => sql`delete from ${t.values}`)
const goneSubscriptions = byKey('gone_subscriptions', 'path', ({ t }) => sql`delete from ${t.subscriptions}`)

/**
 * Makes the messages that a pause held back due again. It skips the given keys, since other parts change those rows,
 * and one statement cannot change a row twice.
 */
const resumedMessages = part(
  'resumed_messages',
  KEY,
  (
    { t },
    v,
  ) => sql`with keys as (select run_id, key from ${v} where ${IS_OK}) update ${t.messages} set fire_at = due_at
    where run_id = any(array(select run_id from keys)) and fire_at is null and ((run_id, key) in (select * from keys)) is false`,
)

/** A key that no message has. It puts a resumed run into the list even when the run has no key to skip. */
const NO_KEY: [string, null] = ['', null]

const newMessages = part<Change<AddressedMessage>>(
  'new_messages',
  {
    owner: OWNER,
    run_id: ['text', ({ item }) => item.runId],
    key: ['text', ({ item }) => item.key],
    tenant_id: TENANT_ID,
    message: ['jsonb', ({ item }) => item.message],
    due_at: ['instant', ({ item }) => item.dueAt],
  },
  ({ t }, v) => sql`insert into ${t.messages} (run_id, key, tenant_id, message, due_at, fire_at)
    select run_id, key, tenant_id, message, ${timeOf('due_at')}, ${timeOf('due_at')} from clock, ${v} where ${IS_OK}
    on conflict (run_id, key) do update set ${excluded('message', 'due_at', 'fire_at')}`,
)

const newValues = part<Keyed<Json | null>>(
  'new_values',
  { ...KEY, value: ['jsonb', ({ item }) => item[1]] },
  (
    { t },
    v,
  ) => sql`insert into ${t.values} (run_id, key, value) select run_id, key, value from ${v} where ${IS_OK}
    on conflict (run_id, key) do update set ${excluded('value')}`,
)

const newSubscriptions = part<Keyed<Subscription | null>>(
  'new_subscriptions',
  {
    ...KEY,
    tenant_id: TENANT_ID,
    type: ['text', ({ item }) => item[1]?.type],
    resource_id: ['sought', ({ item }) => item[1]?.resourceId],
    is_replay: ['bool', ({ runState }) => runState.run.isReplay],
  },
  ({ t }, v) => sql`insert into ${t.subscriptions} (run_id, path, topic, is_replay, snapshot)
    select run_id, key, ${topicOf('v.tenant_id', 'v.type', 'v.resource_id')}, is_replay, pg_current_snapshot()::text
    from ${v} where ${IS_OK} on conflict (run_id, path) do update set ${excluded('topic', 'snapshot')}`,
)

/**
 * Writes cached step results. An entry is dropped by expiring it. Runs share cache keys, so each key is written once,
 * and in order, which avoids deadlocks.
 */
const cached = part<Keyed<CacheWrite | null>>(
  'cached',
  {
    ...KEY,
    tenant_id: TENANT_ID,
    result: ['jsonb', ({ item }) => item[1]?.result],
    expires_at: ['instant', ({ item }) => (item[1] ? { afterMs: item[1].ttlMs } : 0)],
  },
  ({ t }, v) => sql`insert into ${t.cache} (key, result, expires_at, traced_until, tenant_id, run_id)
    select distinct on (key) key, result, ${timeOf('expires_at')}, ${timeOf('expires_at')}, tenant_id, run_id
    from clock, ${v} where ${IS_OK} order by key, 3
    on conflict (key) do update set ${excluded('result', 'expires_at', 'traced_until', 'tenant_id', 'run_id')}`,
)

function isGone({ item }: Keyed): boolean {
  return item[1] === null
}

export function noteParts(owned: Owned[]): Record<'messages' | 'others', Piece[]> {
  const messages = gather(owned, (runState) => runState.changes.messages)
  const values = gather(owned, (runState) => runState.changes.values)
  const subscriptions = gather(owned, (runState) => runState.changes.subscriptions)
  const scheduled = messages.flatMap(({ owner, runState, item: [, item] }) =>
    item === null || item === 'hold' ? [] : { owner, runState, item },
  )
  const resumed = owned.filter(({ runState }) => runState.changes.resumed)
  return {
    messages: [
      goneMessages(messages.filter(isGone)),
      newMessages([...scheduled, ...gather(owned, (runState) => runState.changes.outgoingMessages)]),
    ],
    others: [
      heldMessages(messages.filter(({ item }) => item[1] === 'hold')),
      resumedMessages(gather<Keyed['item']>(resumed, (runState) => [NO_KEY, ...runState.changes.messages])),
      goneValues(values.filter(isGone)),
      newValues(values.filter((row) => !isGone(row))),
      goneSubscriptions(subscriptions.filter(isGone)),
      newSubscriptions(subscriptions.filter((row) => !isGone(row))),
      cached(gather(owned, (runState) => runState.changes.cache)),
    ],
  }
}
