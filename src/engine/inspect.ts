// Implements the `Inspector` of `inspector.ts`: what the HTTP API needs of an engine besides its public methods.
import { inBackground } from '../base/detached.js'
import { notFound } from '../base/errors.js'
import { endsWithin } from '../base/timing.js'
import type { Runtime } from '../commit/runtime.js'
import { readLostTickTotals } from '../limits/lost-ticks.js'
import { getOverview } from '../queries/overview.js'
import type { PageReader } from '../queries/paging.js'
import { lookupId } from '../queries/parse.js'
import { countFailures } from '../queries/rollups.js'
import { countRunsUpTo } from '../queries/run-lists.js'
import { countMatching, searchRuns } from '../queries/search.js'
import { countByVersion } from '../queries/stats.js'
import { RunDetails } from '../runs/details.js'
import { followRun } from '../runs/follow.js'
import { RunReads } from '../runs/read.js'
import { followStream } from '../runs/streams.js'
import { readStreamNames } from '../runs/streams-sql.js'
import type { Watchers } from '../runs/watchers.js'
import { Schedules } from '../schedules/schedules.js'
import type { Lifecycle } from '../worker/lifecycle.js'
import { Workflows } from '../workflows/workflows.js'
import type { Inspector, WholeList } from './inspector.js'

const READY_WITHIN_MS = 2000

function readerOf(runtime: Runtime, list: WholeList, id: string, tenantId?: string): PageReader<unknown> {
  const details = new RunDetails(runtime, tenantId)
  switch (list) {
    case 'steps':
      return details.allSteps(id)
    case 'logs':
      return details.allLogs(id)
    case 'timeline':
      return details.wholeTimeline(id)
    case 'versions':
      return new Workflows(runtime, tenantId).allVersions(id)
  }
}

export function inspect(runtime: Runtime, lifecycle: Lifecycle, watchers: Watchers): Inspector {
  const hasRun = async (id: string, tenantId?: string): Promise<boolean> =>
    (await countRunsUpTo(await runtime.database.open(), { id: lookupId(id), tenantId }, 1)) > 0

  async function probe(): Promise<boolean> {
    // Check the worker first, since a query would reopen the pool of a stopped engine. Looking for a run that cannot
    // exist then shows that the tables can be read.
    const checks = Promise.resolve(lifecycle.isReady && hasRun('').then(() => true))
    return (await endsWithin(checks, READY_WITHIN_MS)) && checks
  }

  // The readiness route needs no credential, so concurrent requests share one probe rather than each take a
  // connection.
  let probing: Promise<boolean> | undefined
  return {
    limits: runtime.limits,
    strict: runtime.strict,
    logger: runtime.logger,
    hasRun,
    searchRuns: (query, triggerId) => searchRuns(runtime, query, triggerId),
    countRuns: (query) => countMatching(runtime, query),
    countByVersion: async (id, tenantId) =>
      countByVersion(await runtime.database.open(), lookupId(id), tenantId),
    getLastRun: (id, tenantId) => new RunReads(runtime, tenantId).last(lookupId(id)),
    readerOf: (list, id, tenantId) => readerOf(runtime, list, id, tenantId),
    getVersion: (id, version, tenantId) => new Workflows(runtime, tenantId).version(id, version),
    followRun: (id, options) => followRun(watchers, id, options),
    async listStreams(id, stepId, tenantId) {
      if (!(await hasRun(id, tenantId))) throw notFound('run', id)
      return readStreamNames(await runtime.database.open(), id, stepId)
    },
    followStream: (id, options) => followStream(watchers, id, options),
    getOverview: (range, tenantId) => getOverview(runtime, range, tenantId),
    countFailures: async () => countFailures(await runtime.database.open()),
    listAllSchedules: (query) => new Schedules(runtime).listAll(query),
    countLostTicks: async () => readLostTickTotals(await runtime.database.open()),
    reachesRedis: () => inBackground(() => lifecycle.reachesRedis()),
    isReady: () =>
      (probing ??= inBackground(probe)
        .catch(() => false)
        .finally(() => {
          probing = undefined
        })),
  }
}
