// The runs of one tenant's automations, deleted ones included. Any other run is treated as missing.
import { notFound } from '../base/errors.js'
import { toRun } from '../commit/rows.js'
import type { Runtime } from '../commit/runtime.js'
import { runSummary } from '../commit/views.js'
import { mapPage, readAll } from '../queries/paging.js'
import { lookupId, parseRunQuery } from '../queries/parse.js'
import { listRuns } from '../queries/run-lists.js'
import { findRuns } from '../queries/runs-sql.js'
import { RunCommands } from '../runs/commands.js'
import { RunDetails } from '../runs/details.js'
import { readRuns } from '../runs/read.js'
import type { Automations } from '../types/automations.js'

type RunMethods = Pick<Automations, 'listRuns' | 'getRun' | 'getRunSteps' | 'cancelRun' | 'retryRun'>

export function automationRuns(runtime: Runtime, tenantId: string): RunMethods {
  const { database, limits } = runtime
  const own = { tenantId, automationsOf: tenantId }
  const commands = new RunCommands(runtime, tenantId)

  async function isOwn(id: unknown): Promise<boolean> {
    const filter = { ...own, id: lookupId(id) }
    return (await findRuns(await database.open(), filter)).length > 0
  }

  async function ownId(id: unknown): Promise<unknown> {
    if (await isOwn(id)) return id
    throw notFound('run', id)
  }

  return {
    async listRuns(filter) {
      const query = { ...parseRunQuery(filter, limits), ...own }
      return mapPage(await listRuns(await database.open(), query), (row) => runSummary(toRun(row)))
    },
    async getRun(id) {
      const filter = { ...own, id: lookupId(id) }
      return (await readRuns(runtime, await database.open(), filter))[0] ?? null
    },
    getRunSteps: async (id) =>
      (await isOwn(id)) ? readAll(new RunDetails(runtime, tenantId).allSteps(id)) : [],
    cancelRun: async (id, reason) => commands.cancel(await ownId(id), reason),
    retryRun: async (id) => commands.retry(await ownId(id), undefined),
  }
}
