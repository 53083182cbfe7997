import type { Client } from './api.js'
import { readStream, watchRun } from './events.js'
import { readPage } from './pages.js'
import { createRunStore } from './run-store.js'
import { type ClientOptions, path, queryString, Transport } from './transport.js'
import type { ReadOptions, RunFilter } from './types.js'

function keyOf(workflow: string | { readonly key: string }): string {
  return (workflow as { key?: string } | undefined)?.key ?? (workflow as string)
}

/** The filter with the key of a built workflow in its place. */
function withKey(filter: RunFilter | undefined): RunFilter | undefined {
  return filter?.workflow ? { ...filter, workflow: keyOf(filter.workflow) } : filter
}

/**
 * Refuses a filter with a field that is `undefined` or a function. JSON would drop the field, and so widen the filter.
 */
function strict(given: RunFilter): RunFilter | undefined {
  const filter = withKey(given)
  JSON.stringify(filter, (field, value) => {
    if (typeof value === 'bigint') return null
    if (!['undefined', 'function', 'symbol'].includes(typeof value)) return value
    throw new TypeError(
      `The filter's ${field || 'value'} is ${value === undefined ? 'undefined' : `a ${typeof value}`}, which would match everything. Give it a value, or leave it out.`,
    )
  })
  return filter
}

/** A query string would drop an empty list of statuses or ids, and so match every run. */
function matchesNone(filter: RunFilter | undefined): boolean {
  return [filter?.status, filter?.ids].some((list) => Array.isArray(list) && list.length === 0)
}

/** Proxies commonly refuse a URL of more than 8 KB. */
const LONGEST_QUERY = 6000

/** Makes a client of the HTTP API, for a browser or a server. */
export function createClient(options: ClientOptions): Client {
  const transport = new Transport(options)
  const get = <Result>(where: string, read?: ReadOptions, query?: object): Promise<Result> =>
    transport.json('GET', where, { query, abortSignal: read?.abortSignal })
  const post = <Result>(where: string, body: unknown = {}): Promise<Result> =>
    transport.json('POST', where, { body })
  const findRuns = <Result>(
    where: string,
    byBody: string,
    read?: ReadOptions,
    query?: object,
  ): Promise<Result> =>
    queryString(query).length > LONGEST_QUERY
      ? transport.json('POST', byBody, { body: query, abortSignal: read?.abortSignal })
      : get(where, read, query)
  return {
    me: async (read) => get('/api/me', read),

    emit: async (signal, settings) =>
      transport.json('POST', '/api/signals', {
        body: settings ? { ...signal, ...settings } : signal,
        bodyCode: 'INVALID_SIGNAL',
      }),
    listSignals: async (query, read) => get('/api/signals', read, query),
    getSignal: async (id, read) => get(path`/api/signals/${id}`, read),
    explainSignal: async (id, read) => get(path`/api/signals/${id}/explain`, read),
    listSignalRuns: async (id, query, read) => get(path`/api/signals/${id}/runs`, read, query),
    replay: async (id, settings) => post(path`/api/signals/${id}/replay`, settings),

    startRun: async (workflow, input, { wait, abortSignal, ...settings } = {}) =>
      transport.json('POST', path`/api/workflows/${keyOf(workflow)}/runs`, {
        query: { wait },
        body: { ...input, ...settings },
        bodyCode: 'INVALID_SIGNAL',
        abortSignal,
      }),
    listRuns: async (query, read) =>
      matchesNone(query) ? { items: [] } : findRuns('/api/runs', '/api/runs/search', read, withKey(query)),
    countRuns: async (filter, read) =>
      matchesNone(filter)
        ? { count: 0, capped: false }
        : findRuns('/api/runs/count', '/api/runs/count', read, withKey(filter)),
    getRun: async (id, read) => get(path`/api/runs/${id}`, read),
    getLastRun: async (id, read) => get(path`/api/runs/${id}/last`, read),
    getRunSteps: async (id, read) => get(path`/api/runs/${id}/steps`, read),
    getRunTimeline: async (id, read) => get(path`/api/runs/${id}/timeline`, read),
    getRunLogs: async (id, read) => get(path`/api/runs/${id}/logs`, read),
    listRunSteps: async (id, query, read) => readPage(transport, path`/api/runs/${id}/steps`, query, read),
    listRunTimeline: async (id, query, read) =>
      readPage(transport, path`/api/runs/${id}/timeline`, query, read),
    listRunLogs: async (id, query, read) => readPage(transport, path`/api/runs/${id}/logs`, query, read),
    watchRun: (id, read) => watchRun(transport, id, { abortSignal: read?.abortSignal, position: {} }),
    listStreams: async (id, query, read) => get(path`/api/runs/${id}/streams`, read, query),
    readStream: (id, read) => readStream(transport, id, read),
    runStore: (id, settings) => createRunStore(transport, id, settings),
    cancelRun: async (id, reason) => post(path`/api/runs/${id}/cancel`, { reason }),
    retryRun: async (id, settings) => post(path`/api/runs/${id}/retry`, settings),
    pauseRun: async (id) => post(path`/api/runs/${id}/pause`),
    resumeRun: async (id) => post(path`/api/runs/${id}/resume`),
    resolveWait: async (id, step, payload) => post(path`/api/runs/${id}/waits/${step}`, payload),
    resolveToken: async (token, payload) => void (await post(path`/tokens/${token}`, payload)),
    retryRuns: async (filter, settings) => post('/api/runs/retry', { ...settings, filter: strict(filter) }),
    upgradeRuns: async (filter, settings) =>
      post('/api/runs/upgrade', { ...settings, filter: strict(filter) }),
    resumeRuns: async (filter) => post('/api/runs/resume', { filter: strict(filter) }),
    cancelRuns: async (filter, reason) => post('/api/runs/cancel', { filter: strict(filter), reason }),

    listWorkflows: async (query, read) => get('/api/workflows', read, query),
    getWorkflow: async (id, read) => get(path`/api/workflows/${id}`, read),
    getWorkflowVersions: async (id, read) => get(path`/api/workflows/${id}/versions`, read),
    listWorkflowVersions: async (id, query, read) =>
      readPage(transport, path`/api/workflows/${id}/versions`, query, read),
    getWorkflowVersion: async (id, version, read) =>
      get(path`/api/workflows/${id}/versions/${String(version)}`, read),
    countRunsByVersion: async (id, read) => get(path`/api/workflows/${id}/run-counts`, read),
    upsertWorkflow: async (body) =>
      transport.json('PUT', path`/api/workflows/${body.key}`, { body, bodyCode: 'INVALID_DEFINITION' }),
    enableWorkflow: async (id) => post(path`/api/workflows/${id}/enable`),
    disableWorkflow: async (id) => post(path`/api/workflows/${id}/disable`),

    upsertSchedule: async (schedule) =>
      transport.json('PUT', path`/api/schedules/${schedule.key}`, {
        body: { ...schedule, workflow: keyOf(schedule.workflow) },
      }),
    getSchedule: async ({ tenantId, key }, read) => get(path`/api/schedules/${key}`, read, { tenantId }),
    listSchedules: async (query, read) => get('/api/schedules', read, query),
    listAllSchedules: async (query, read) => get('/api/overview/schedules', read, query),
    deleteSchedule: async ({ tenantId, key }) =>
      void (await transport.json('DELETE', path`/api/schedules/${key}`, { query: { tenantId } })),

    getStats: async (query, read) => get('/api/stats', read, query),
    getOverview: async (query, read) => get('/api/overview', read, query),
  }
}
