// The limits that a chaos run sets, and that its checker holds it to.
/** Each tenant's share of the signals. */
export const TENANTS = { acme: 8, globex: 6, 'ini:tech': 4, 42: 3, умбра: 3, capped: 1 }
export const TENANT_CAPS = { capped: 4 }
export const ACTION_CONCURRENCY = { narrow: { limit: 2 } }
export const ACTION_RATES = { rated: { limit: 10, windowMs: 200, scope: 'global' } }
export const WORKFLOW_CONCURRENCY = { limit: 2, key: '{{ trigger.payload.group }}' }
export const LEASE_MS = 1000
