// The limits that a chaos run sets, and that its checker holds it to.
/** Each tenant's share of the signals. */
export const TENANTS = { acme: 8, globex: 6, 'ini:tech': 4, 42: 3, умбра: 3, capped: 1 }
export const TENANT_CAPS = { capped: 4 }
export const ACTION_CONCURRENCY = { narrow: { limit: 2 } }
export const ACTION_RATES = { rated: { limit: 10, windowMs: 200, scope: 'global' } }
export const WORKFLOW_CONCURRENCY = { limit: 2, key: '{{ trigger.payload.group }}' }
export const LEASE_MS = 1000
export const THROTTLE = { limit: 2, windowMs: 300 }
export const DEBOUNCE_MS = 1000
export const BREAKER = { failures: 2, resetMs: 1000 }
export const CACHE_MS = 1500
export const TICK_MS = 1000
/** The options of each function, by its key. */
export const FUNCTIONS = {
  function: {},
  'function-limited': { concurrency: WORKFLOW_CONCURRENCY },
  'function-timed': { timeoutMs: 1500 },
  'function-halted': { cancelOn: [{ signal: 'halt', resourceId: '{{ trigger.resourceId }}' }] },
}
