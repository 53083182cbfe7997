import type { RunFilter, RunListItem, WorkflowStatus } from '../../client/index.js'
import { api, useCaller } from '../app/session.js'
import { criteriaOf, flagIn, picked } from '../ui/filters.js'

const TEXT_FILTERS = [
  'definitionId',
  'workflow',
  'uniqueKey',
  'triggerType',
  'errorCode',
  'failedStep',
  'errorMessage',
  'fingerprint',
  'endedFrom',
  'endedTo',
] as const

/** The parameters of the list of the runs that have a `pauseReason`. */
export const PAUSED_BY_FAULT = { status: 'paused', pausedByFault: 'true' }

/** A command names a confined caller's tenant, so that it does nothing if the cookie changes to another. */
export function useCallersFilter(): RunFilter {
  const { isConfined, tenantId } = useCaller()
  return isConfined ? { tenantId } : {}
}

function listIn(params: URLSearchParams, name: string): string[] {
  return params.get(name)?.split(',').filter(Boolean) ?? []
}

export function statusesOf(params: URLSearchParams): WorkflowStatus[] {
  // Statuses are not checked here, since the API refuses an unknown one and names it.
  return listIn(params, 'status') as WorkflowStatus[]
}

/** It throws for a value that it cannot read. */
export function runFilterOf(params: URLSearchParams): RunFilter {
  const [status, ids] = [statusesOf(params), listIn(params, 'ids')]
  const version = params.get('definitionVersion')
  if (version && !/^\d+$/.test(version)) throw new Error(`"${version}" is not a version. Give its number.`)
  return {
    ...criteriaOf(params),
    ...picked(params, ...TEXT_FILTERS),
    ...flagIn(params, 'pausedByFault'),
    ...(version && { definitionVersion: Number(version) }),
    ...(status.length > 0 && { status }),
    ...(ids.length > 0 && { ids }),
  }
}

/** The newest matches, up to `most`. Large runs make short pages, so this may take several. */
export async function newestRuns(
  filter: RunFilter,
  most: number,
): Promise<{ runs: RunListItem[]; hasMore: boolean }> {
  const runs: RunListItem[] = []
  let cursor: string | undefined
  do {
    const page = await api.listRuns({ ...filter, limit: most - runs.length, cursor })
    runs.push(...page.items)
    cursor = page.nextCursor
  } while (cursor && runs.length < most)
  return { runs, hasMore: cursor !== undefined }
}
