import { ALL_TENANTS } from '../../base/limits.js'
import type { Workflow } from '../../client/index.js'

export function tenantWord(tenantId: string): string {
  return tenantId === ALL_TENANTS ? 'all tenants' : tenantId
}

export function scheduleOf({ cronExpression, cronTimezone = 'UTC' }: Workflow): string | undefined {
  return cronExpression && `${cronExpression} ${cronTimezone}`
}

const AT_THE_LIMIT: Record<string, string> = {
  skip: '; more are skipped',
  replace: '; a new run cancels an older one',
}

/** How a limit on runs counts, and what it does with a run that finds no room. It follows the limit's number. */
export function termsOf(limit: { key?: unknown; scope?: string; onLimit?: string }): string {
  const { key, scope, onLimit = '' } = limit
  return [
    key !== undefined && ' for each key',
    scope === 'global' && ', over all tenants',
    AT_THE_LIMIT[onLimit],
  ]
    .filter(Boolean)
    .join('')
}
