// Checks on the filters of bulk commands, such as `cancelRuns` and `replayMany`. A filter that matches more than its
// caller meant does harm that cannot be undone, so these are stricter than the checks on a list's filter.
import { formatPath, invalidOption } from '../base/errors.js'
import type { Json } from '../base/json.js'
import { isRecord } from '../base/shapes.js'

/** Refuses `undefined` at any depth of a filter. It is usually a variable that was never set, and would match more. */
export function refuseUndefined(given: object, root: PropertyKey[]): void {
  for (const [field, value] of Object.entries(given)) {
    const path = [...root, field]
    if (value === undefined) {
      const message = 'is undefined, which would match everything. Give it a value, or leave the field out.'
      throw invalidOption(formatPath(path), message)
    }
    if (isRecord(value) || Array.isArray(value)) refuseUndefined(value, path)
  }
}

/**
 * Refuses `[]` and `{}` inside a payload filter. Payloads match by containment, and every list or object contains
 * those.
 */
function refuseEmptyParts(container: object, root: PropertyKey[]): void {
  const isList = Array.isArray(container)
  for (const [field, value] of Object.entries(container)) {
    if (typeof value !== 'object' || value === null) continue
    const path = [...root, isList ? Number(field) : field]
    if (Object.keys(value).length === 0) {
      const kind = Array.isArray(value) ? 'list' : 'object'
      const message = `is empty, which would match every ${kind} there. Say what it must contain, or leave it out.`
      throw invalidOption(formatPath(path), message)
    }
    refuseEmptyParts(value, path)
  }
}

/**
 * Refuses a filter that has no condition. It checks the payload as serialised, since that is what the database gets.
 */
export function refuseEmpty({ payload, ...others }: { payload?: Json }): void {
  const contained = (payload?.shared ?? {}) as object
  refuseEmptyParts(contained, ['payload'])
  if (Object.keys(others).length + Object.keys(contained).length > 0) return
  const message = 'is empty, which would match everything. If that is meant, say { from: new Date(0) }.'
  throw invalidOption('filter', message)
}

/**
 * Limits a filter to the tenant that the caller is confined to. Returns undefined if the filter names another tenant:
 * such a filter must match nothing, rather than act on the caller's own tenant.
 */
export function confine<Filter extends { tenantId?: string }>(
  filter: Filter,
  confinedTo: string | undefined,
): Filter | undefined {
  if (confinedTo === undefined) return filter
  return (filter.tenantId ?? confinedTo) === confinedTo ? { ...filter, tenantId: confinedTo } : undefined
}
