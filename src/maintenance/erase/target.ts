// What an erasure is aimed at. It cannot be undone, so its options are read strictly: no slip may widen it.
import { type SQL, sql } from 'drizzle-orm'
import { expected, flag, longKey, name, oneTenant, options, parseArgument } from '../../base/arguments.js'
import { invalidOption } from '../../base/errors.js'
import { ALL_TENANTS } from '../../base/limits.js'
import type { Db } from '../../db/db.js'
import { confine, refuseUndefined } from '../../queries/filters.js'

/** One resource of a tenant or, without `resourceId`, the whole tenant. */
export interface Target {
  tenantId: string
  resourceType?: string
  resourceId?: string
}

const NO_PATTERN = `"${ALL_TENANTS}" is not allowed here. To erase a whole tenant, use all: true.`

const eraseOptions = options({
  tenantId: oneTenant,
  resourceType: name.refine((type) => type !== ALL_TENANTS, NO_PATTERN),
  resourceId: longKey
    .refine((id) => id !== ALL_TENANTS, NO_PATTERN)
    .refine((id) => id !== '', 'is empty. Name a resource.'),
  all: expected<true>('true', (value) => value === true),
  dryRun: flag,
}).partial()

/** Gives no target if the options name another tenant than the one that the caller is confined to. */
export function parseErasure(given: unknown, confinedTo?: string): { target?: Target; dryRun?: boolean } {
  const { dryRun, ...parsed } = parseArgument(eraseOptions, given)
  refuseUndefined(parsed, [])
  const { all, ...named } = parsed
  if (all && (named.resourceId ?? named.resourceType) !== undefined)
    throw invalidOption('all', 'cannot be combined with a resource. Remove one of them.')
  if (!all && named.resourceId === undefined)
    throw invalidOption(
      'resourceId',
      'is required. Name a resource, or use all: true to erase the whole tenant.',
    )
  const tenantId = parseArgument(oneTenant, named.tenantId ?? confinedTo, ['tenantId'])
  return { target: confine({ ...named, tenantId }, confinedTo), dryRun }
}

/** The condition for the target's rows in a table of signals or of schedules. */
export function belongsTo({ tenantId, resourceType, resourceId }: Target): SQL {
  return sql`tenant_id = ${tenantId}
    ${resourceId === undefined ? sql`` : sql`and resource_id = ${resourceId}`}
    ${resourceType === undefined ? sql`` : sql`and resource_type = ${resourceType}`}`
}

/** The condition for a tenant's messages that are due. It includes those that a worker has taken, and so put off a little. */
export function isDueMessage(db: Db, tenantId: string): SQL {
  // 0.1.0 stores messages with an empty tenant.
  return sql`tenant_id in (${tenantId}, '') and fire_at <= ${db.now} + interval '5 seconds'`
}
