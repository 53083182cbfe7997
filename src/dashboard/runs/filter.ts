import type { RunFilter, WorkflowStatus } from '../../client/index.js'
import { criteriaOf, picked } from '../ui/filters.js'

export function statusesOf(params: URLSearchParams): WorkflowStatus[] {
  // Statuses are not checked here, since the API refuses an unknown one and names it.
  return (params.get('status')?.split(',').filter(Boolean) ?? []) as WorkflowStatus[]
}

export function runFilterOf(params: URLSearchParams): RunFilter {
  const status = statusesOf(params)
  return {
    ...criteriaOf(params),
    ...picked(params, 'definitionId', 'uniqueKey', 'triggerType', 'errorCode', 'failedStep'),
    ...(status.length > 0 && { status }),
  }
}
