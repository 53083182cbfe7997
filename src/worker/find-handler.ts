// Chooses the code for a claimed step. A task's handler id nearly always settles that. The exception is a plain
// name in a tenant's workflow: 0.1.0 stored those for the tenant's own handlers, and a tenant's copy of a shared
// definition uses them for the shared handlers. Only such cases read the database.

import { sql } from 'drizzle-orm'
import { ALL_TENANTS } from '../base/limits.js'
import type { VersionId } from '../commit/record-cache.js'
import type { Claim } from '../commit/tasks.js'
import type { Db } from '../db/db.js'
import { EVERY_TENANT } from '../db/sql-terms.js'
import type { ActionResult, WorkflowContext } from '../types/handlers.js'
import type { WorkflowSpec } from '../types/workflows.js'
import { handlerUses, isScoped, type Owner, scopedId, splitHandlerId } from '../workflows/handler-names.js'
import type { Handler, Registry } from '../workflows/registry.js'
import { findDefinition } from '../workflows/workflows-sql.js'
import type { WorkerContext } from './worker-context.js'

/** The handler to call, or else the id of the handler that the step has to wait for. */
export type Found = Handler | string

/** Gives the step's handler where this process can tell by itself which it is. */
export function knownHandler(
  { registry }: WorkerContext,
  { handler: id, runState }: Claim,
): Handler | undefined {
  const { key, definitionId } = runState.version
  const own = registry.deployment(runState.run.tenantId, key)
  if (own?.definitionId === definitionId && own.handlers.has(id)) return own.handlers.get(id)
  const named = registry.named(id)
  const mayBeOverridden =
    named?.owner?.tenantId === ALL_TENANTS &&
    named.owner.key === key &&
    registry.deployment(ALL_TENANTS, key)?.definitionId !== definitionId
  return mayBeOverridden ? undefined : named
}

/** Puts a test's mock in the place of an action's code. The action keeps its options, and need not be registered. */
export function withMock({ mocks }: Registry, { runState: { version }, step }: Claim, found: Found): Found {
  if (mocks.size === 0 || step.type !== 'action' || step.state.call?.kind === 'emit') return found
  const mock = mocks.get(version.key ?? '')?.get(step.name) ?? mocks.get(version.definitionId)?.get(step.name)
  if (!mock) return found
  const call = async (ctx: WorkflowContext): Promise<ActionResult> => ({
    success: true,
    data: await mock(ctx),
  })
  if (typeof found !== 'string') return { ...found, call }
  return { ...splitHandlerId(found), id: found, call, options: {}, isLimited: false }
}

/** Chooses where `knownHandler` cannot. */
export async function findHandler(workerContext: WorkerContext, claim: Claim): Promise<Found> {
  const { registry } = workerContext
  const { handler: id, runState } = claim
  const { tenantId } = runState.run
  const { key } = runState.version
  if (key !== undefined && isScoped({ tenantId, key }, id))
    return registeredByHand(workerContext, { tenantId, key }, id)
  const deployed = (registry.named(id) ?? registry.ofAnyTenant(id))?.owner
  if (!deployed) return id
  const own = registry.deployment(tenantId, deployed.key)?.handlers.get(id)
  if (deployed.key === key) return inSameKey(workerContext, claim, { tenantId, key }, own)
  // Another workflow calls a deployed step by name. That means the shared deployment's step if there is one.
  return own ?? ((await isShared(workerContext, deployed.key)) ? undefined : registry.ofAnyTenant(id)) ?? id
}

/**
 * A program may deploy in one process, and register what `compile()` gives in another. Where the key
 * also has a shared workflow, handlers that were registered so may be the shared ones, and are not used.
 */
async function registeredByHand(workerContext: WorkerContext, owner: Owner, id: string): Promise<Found> {
  const { registry } = workerContext
  const handler = registry.byHandUnder(owner.key).find((plain) => scopedId(owner, plain.id) === id)
  if (!handler) return id
  if (registry.deployment(owner.tenantId, owner.key)) return handler
  return registry.hasDeployed(owner.key) || (await isShared(workerContext, owner.key)) ? id : handler
}

async function isShared({ db }: WorkerContext, key: string): Promise<boolean> {
  return (await findDefinition(db, { tenantId: ALL_TENANTS, key })) !== undefined
}

interface Ownership extends VersionId {
  /** The workflow is defined for all tenants. */
  isShared: boolean
  /** A worker has registered the handler that was asked about. */
  isRegistered: boolean
}

/** Reads whose a workflow is, with its latest version, and whether any worker has the handler `handlerId`. */
async function readOwnership(db: Db, definitionId: string, handlerId: string): Promise<Ownership> {
  const [row] = await db.rows<Ownership>(sql`
    select id as "definitionId", version, tenant_id = ${EVERY_TENANT} as "isShared",
      exists (select from ${db.t.workers} where id > '' and ${handlerId} = any(handlers)) as "isRegistered"
    from ${db.t.definitions} where id = ${definitionId}`)
  if (!row) throw new Error(`The workflow ${definitionId} is missing`)
  return row
}

/** Chooses for a plain name, when this process has deployed the run's key but not the run's own workflow. */
async function inSameKey(
  workerContext: WorkerContext,
  claim: Claim,
  owner: Owner,
  own: Handler | undefined,
): Promise<Found> {
  const { db, registry, runtime } = workerContext
  const { handler: id, runState } = claim
  const scoped = scopedId(owner, id)
  const shared = registry.named(id) ?? id
  const tenants = registry.named(scoped) ?? scoped
  const uses = scopedUses(owner, runState.version.spec)
  if (uses) return uses.has(scoped) ? tenants : shared

  const ownership = await readOwnership(db, runState.version.definitionId, scoped)
  if (ownership.isShared) {
    // A workflow that was only registered learns its id here, so that `knownHandler` can choose for its later steps.
    const deployment = registry.deployment(ALL_TENANTS, owner.key)
    if (deployment) deployment.definitionId ??= ownership.definitionId
    return shared
  }
  if (own || ownership.isRegistered) return tenants
  const [latest] = (await runtime.reader.recordCache.versions(db, [ownership])).values()
  const latestUses = latest && scopedUses(owner, latest.spec)
  return latestUses && !latestUses.has(id) ? tenants : shared
}

/** The ids of the handlers that a version calls, if a deployment for that tenant stored it with scoped names. */
function scopedUses(owner: Owner, spec: WorkflowSpec): Set<string> | undefined {
  const ids = Array.from(handlerUses(spec), ({ id }) => id)
  return ids.some((id) => isScoped(owner, id)) ? new Set(ids) : undefined
}
