// The parts of the commit statement (see `../write.ts`) that store signals, their outcomes and run limit entries.
import { type SQL, sql } from 'drizzle-orm'
import { newId } from '../../base/ids.js'
import type { Db } from '../../db/db.js'
import { type Columns, lateRowset, timeOf } from '../../db/rowset.js'
import type { Row, Tables } from '../../db/schema/index.js'
import { listeningFor, ownersFor, topicOf } from '../../db/sql-terms.js'
import type { Piece } from '../../db/template.js'
import { template } from '../../db/template.js'
import type { LimitKeys } from '../../interpreter/changes.js'
import { groupTenant } from '../../interpreter/limit-keys.js'
import type { Instant, Signal, Version } from '../../interpreter/model.js'
import type { Miss, RunLimitTerms } from '../../interpreter/stored.js'
import { fixedPart, IS_OK, OWNER, type Owned, type Part, part, RUN_ID, TENANT_ID } from './parts.js'

const RUN_SIGNAL_PREFIX = 'millrace.run.'
/** A larger payload may hold hundreds of values, so it is left out of the index of payloads. */
const IS_LARGE = sql.raw('pg_column_size(payload) > 2048')

export interface SignalWrite {
  signal: Signal
  at: Instant
  reach: Row<'triggers'>['reach']
  dedupeKey?: string
  definitionId?: string
  /** The same statement stores a run of it. */
  madeRun?: boolean
  /** The run whose handler emits it or, for a child's signal, the id that must be in `ok`. */
  owner?: string
}

/** A row of `signalOutcomes`. */
export type OutcomesWrite = Omit<Row<'signalOutcomes'>, 'misses'> & { misses: Miss[] }

export interface RunLimitEntryWrite {
  stage: 'arrived' | 'ended'
  signal: Signal
  version: Version
  keys: LimitKeys
  runId?: string
  terms?: RunLimitTerms
  dueAt: Instant
}

const SIGNAL: Columns<SignalWrite> = {
  id: ['text', ({ signal }) => signal.id],
  owner: ['text', ({ owner }) => owner],
  tenant_id: ['text', ({ signal }) => signal.tenantId],
  source: ['text', ({ signal }) => signal.source],
  type: ['text', ({ signal }) => signal.type],
  resource_type: ['text', ({ signal }) => signal.resourceType],
  resource_id: ['text', ({ signal }) => signal.resourceId],
  environment: ['text', ({ signal }) => signal.environment],
  payload: ['jsonb', ({ signal }) => signal.payload],
  idempotency_key: ['text', ({ signal }) => signal.idempotencyKey],
  dedupe_key: ['text', ({ dedupeKey }) => dedupeKey],
  reach: ['text', ({ reach }) => reach],
  definition_id: ['text', ({ definitionId }) => definitionId],
  made_run: ['bool', ({ madeRun = false }) => madeRun],
  at: ['instant', ({ at }) => at],
  expires_at: ['instant', ({ signal }) => signal.expiresAt],
}

/** Stores signals in the order given, but not one whose id or dedupe key is there already. */
function signals(name: string, filter: (t: Tables) => SQL): Part<SignalWrite> {
  return part(
    name,
    SIGNAL,
    (
      { t },
      v,
    ) => sql`insert into ${t.triggers} (id, tenant_id, source, type, resource_type, resource_id, environment, payload,
        idempotency_key, dedupe_key, reach, definition_id, made_run, expires_at, created_at, is_large)
      select id, tenant_id, source, type, resource_type, resource_id, environment, payload, idempotency_key, dedupe_key, reach,
        definition_id, made_run, ${timeOf('expires_at')}, ${timeOf('at')}, ${IS_LARGE}
      from clock, ${v} where ${filter(t)} on conflict do nothing returning id, reach`,
  )
}

/** How long `storedSignalsWithLockTimeout` waits for another transaction that holds one of its dedupe keys. */
const KEY_WAIT_MS = 25

const SHORT_LOCK_TIMEOUT = sql.raw(`select set_config('lock_timeout', '${KEY_WAIT_MS}', true)`)

/** Makes the rest of a transaction give up on a lock as soon as `storedSignalsWithLockTimeout` does. */
export async function shortenLockTimeout(tx: Db): Promise<void> {
  await tx.rows(SHORT_LOCK_TIMEOUT)
}

export const storedSignals = signals('stored', () => sql`true`)
export const storedSignalsWithLockTimeout = signals('stored', () => sql`(${SHORT_LOCK_TIMEOUT}) <> ''`)
/**
 * As `storedSignalsWithLockTimeout`, but a handler's signal is stored only while its run exists. The lock on the run
 * holds up no transition, and keeps an erasure from missing the signal.
 */
export const storedSignalsOfHandlers = signals(
  'stored',
  ({ runs }) => sql`(${SHORT_LOCK_TIMEOUT}) <> ''
    and (v.owner is null or (select true from ${runs} r where r.id = v.owner for key share))`,
)
export const childSignals = signals('child_signals', () => IS_OK)

/**
 * Lists the new signals for routing. In the caller's transaction it records the transaction's id: see
 * `signals/routing.ts`.
 */
function unrouted(xid: SQL): Piece {
  return fixedPart(
    'unrouted',
    ({ t }) =>
      sql`insert into ${t.unrouted} (trigger_id, xid) select id, ${xid} from stored where reach <> 'direct'`,
  )
}

export const UNROUTED = unrouted(sql`null`)
export const UNROUTED_IN_TRANSACTION = unrouted(sql`pg_current_xact_id()::text`)

const ENDING: Columns<Owned> = {
  owner: OWNER,
  id: ['text', () => newId('trg')],
  run_id: RUN_ID,
  tenant_id: TENANT_ID,
  type: ['text', ({ runState }) => RUN_SIGNAL_PREFIX + runState.changes.ending],
  environment: ['text', ({ runState }) => runState.signal.environment],
  payload: [
    'json',
    ({ runState: { run, version } }) => ({
      runId: run.id,
      definitionId: run.definitionId,
      key: version.key,
      // Tenants' workflows read this payload, so it has no details.
      error: run.error ? { ...run.error, details: undefined } : undefined,
    }),
  ],
}

const endings = template<Owned[]>(
  ({ t }) => sql`, heard as (
    select v.* from ${lateRowset('v', ENDING)} where ${IS_OK} and (
      (select true from ${ownersFor('v.tenant_id')},
        lateral (select from ${t.definitions} where is_enabled and ${listeningFor('v.type')} limit 1) d limit 1)
      or exists (select from ${t.subscriptions} where topic > '') and (select true from ${t.subscriptions} s
        where s.topic = any(array[${topicOf('v.tenant_id', 'v.type', 'null')}, ${topicOf('v.tenant_id', 'v.type', 'v.run_id')}]) limit 1))
  ), endings as (
    insert into ${t.triggers} (id, tenant_id, source, type, resource_type, resource_id, environment, payload, reach, made_run, created_at)
    select id, tenant_id, 'millrace', type, 'run', run_id, environment, payload::jsonb, 'live', false, clock.now from clock, heard
  ), unrouted_endings as (
    insert into ${t.unrouted} (trigger_id, lineage) select id, jsonb_build_object('depth', 1, 'quiet', true) from heard
  )`,
)

/**
 * Stores a `millrace.run.*` signal for each run that ended, if a workflow or a wait listens for it. The signal's runs
 * are made when it is routed. They start again at depth 1, so that a run which `limits.chainDepth` stopped is
 * reported too. They are also marked `quiet`, which means that their own endings send no signal, so no loop can form.
 */
export function endingsPart(owned: Owned[]): Piece {
  return endings(
    owned.filter(({ runState: { run, changes } }) => changes.ending && !run.isReplay && !run.state.quiet),
  )
}

const OUTCOMES: Columns<OutcomesWrite & { owner: string }> = {
  owner: OWNER,
  trigger_id: ['text', ({ triggerId }) => triggerId],
  definition_id: ['text', ({ definitionId }) => definitionId],
  tenant_id: ['text', ({ tenantId }) => tenantId],
  misses: ['jsonb', ({ misses }) => misses],
}

/** Stores the rows that `source` gives, whose columns are named as the table's. */
export function addingOutcomes({ t }: Db, source: SQL): SQL {
  return sql`insert into ${t.signalOutcomes} (trigger_id, definition_id, tenant_id, misses)
    select trigger_id, definition_id, tenant_id, misses from ${source} on conflict do nothing`
}

export const newOutcomes = part('outcomes', OUTCOMES, (db, v) => addingOutcomes(db, sql`${v} where ${IS_OK}`))

export const newRunLimitEntries = part<RunLimitEntryWrite & { owner: string }>(
  'new_tickets',
  {
    owner: OWNER,
    tenant_id: ['text', ({ signal, version }) => groupTenant(version, signal.tenantId)],
    definition_id: ['text', ({ version }) => version.definitionId],
    version: ['int4', ({ version }) => version.version],
    trigger_id: ['text', ({ signal }) => signal.id],
    run_id: ['text', ({ runId }) => runId],
    stage: ['text', ({ stage }) => stage],
    concurrency_key: ['text', ({ keys }) => keys.concurrency],
    throttle_key: ['text', ({ keys }) => keys.throttle],
    debounce_key: ['text', ({ keys }) => keys.debounce],
    terms: ['jsonb', ({ terms }) => terms],
    due_at: ['instant', ({ dueAt }) => dueAt],
  },
  (
    { t },
    v,
  ) => sql`insert into ${t.runLimitEntries} (tenant_id, definition_id, version, trigger_id, run_id, stage, concurrency_key, throttle_key,
      debounce_key, terms, created_at, due_at)
    select tenant_id, definition_id, version, trigger_id, run_id, stage, concurrency_key, throttle_key, debounce_key, terms,
      ${timeOf('due_at')}, ${timeOf('due_at')}
    from clock, ${v} where ${IS_OK}`,
)
