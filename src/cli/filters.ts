import { notFound } from '../base/errors.js'
import { type Filter, RUN_FILTERS } from '../base/filters.js'
import type { RunQuery } from '../types/calls.js'
import { present } from '../types/records.js'
import type { Connection } from './connect.js'
import { UsageError } from './failures.js'
import { filterOptions } from './flags.js'

/** The flags that a command reads itself. The others reach the engine through `filterOf`. */
export interface FilterFlags {
  tenant?: string
  workflow?: string
  from?: Date
  to?: Date
  endedFrom?: Date
  endedTo?: Date
}

/** The values of the flags that were given, under their filters' names. The engine checks them. */
export function filterOf(filters: Record<string, Filter>, flags: FilterFlags): object {
  const { from, to, endedFrom, endedTo } = flags
  if (from && to && from >= to) throw new UsageError('--from is not before --to, so nothing can match.')
  if (endedFrom && endedTo && endedFrom >= endedTo)
    throw new UsageError('--ended-from is not before --ended-to, so nothing can match.')
  const given: Record<string, unknown> = { ...flags }
  const entries = [...filterOptions(filters)].map(([name, option]) => [name, given[option.attributeName()]])
  return present(Object.fromEntries(entries))
}

/** The id that `--workflow` stands for. Each tenant may have its own workflow under a key. */
export async function workflowId(
  { runtime }: Connection,
  { workflow, tenant }: FilterFlags,
): Promise<string | undefined> {
  if (workflow === undefined || workflow.startsWith('wfd_')) return workflow
  if (tenant === undefined)
    throw new UsageError('--workflow with a key needs --tenant. Add it, or use the id.')
  const db = await runtime.database.open()
  const [found] = await runtime.reader.recordCache.workflows(db, [{ tenantId: tenant, keyOrId: workflow }])
  if (!found) throw notFound('workflow', workflow)
  return found.definitionId
}

/** The filter of runs that the flags give. Without a tenant, a key in `--workflow` stands for every workflow that has it. */
export async function runFilterOf(connection: Connection, flags: FilterFlags): Promise<RunQuery> {
  const { definitionId: _, ...filter }: RunQuery = filterOf(RUN_FILTERS, flags)
  const named =
    flags.tenant === undefined
      ? { workflow: flags.workflow }
      : { definitionId: await workflowId(connection, flags) }
  return { ...filter, ...present(named) }
}
