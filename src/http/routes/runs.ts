import { notFound } from '../../base/errors.js'
import type { PageOptions } from '../../types/calls.js'
import type { Page, WorkflowStepRun } from '../../types/records.js'
import { lastEventIdOf, serveEvents } from '../event-stream.js'
import { countQuery, optionalPageQuery, runFilter, runQuery, runSearch } from '../inputs.js'
import { arrayOrPage, arrayOrPageOf } from '../long-lists.js'
import { outputs, pageOf, runCount } from '../outputs.js'
import { redactItems } from '../redact-items.js'
import { type Call, route } from '../route.js'

const PAGE_METHODS = { steps: 'listRunSteps', logs: 'listRunLogs', timeline: 'listRunTimeline' } as const

function listOfRun(list: keyof typeof PAGE_METHODS, call: Call<':id', PageOptions>): Promise<unknown> {
  const { engine, inspector, confinedTo } = call
  const { id } = call.params
  const whole = inspector.readerOf(list, id, confinedTo)
  const masked = (page: Page<unknown>): Page<unknown> | Promise<Page<unknown>> =>
    list === 'steps' ? redactItems(call, page as Page<WorkflowStepRun>) : page
  return arrayOrPage(call, {
    page: async (options) => masked(await engine[PAGE_METHODS[list]](id, options)),
    whole: async (cursor) => masked(await whole(cursor)),
    async refuseMissing() {
      if (!(await inspector.hasRun(id, confinedTo))) throw notFound('run', id)
    },
  })
}

export const runRoutes = [
  route({
    name: 'listRuns',
    method: 'GET',
    path: '/api/runs',
    summary: 'List runs, newest first',
    access: 'viewer',
    query: runQuery,
    returns: pageOf(outputs.RunListItem),
    handle: ({ inspector, query }) => inspector.searchRuns(query),
  }),
  route({
    name: 'countRuns',
    method: 'GET',
    path: '/api/runs/count',
    summary: 'Count runs, up to 10,000',
    access: 'viewer',
    query: countQuery,
    returns: runCount,
    handle: ({ inspector, query }) => inspector.countRuns(query),
  }),
  route({
    name: 'listRunsByBody',
    method: 'POST',
    path: '/api/runs/search',
    summary: 'List runs by a filter that is too long for a URL',
    access: 'viewer',
    body: runSearch,
    filterOf: (body) => body,
    returns: pageOf(outputs.RunListItem),
    handle: ({ inspector, body, confinedTo }) =>
      inspector.searchRuns({ ...body, tenantId: confinedTo ?? body.tenantId }),
  }),
  route({
    name: 'countRunsByBody',
    method: 'POST',
    path: '/api/runs/count',
    summary: 'Count runs by a filter that is too long for a URL',
    access: 'viewer',
    body: runFilter,
    filterOf: (body) => body,
    returns: runCount,
    handle: ({ inspector, body, confinedTo }) =>
      inspector.countRuns({ ...body, tenantId: confinedTo ?? body.tenantId }),
  }),
  route({
    name: 'getRun',
    method: 'GET',
    path: '/api/runs/:id',
    summary: 'Get a run',
    access: 'viewer',
    forOwnRun: 'A caller who is confined to this run gets only its id, status, output and error.code.',
    returns: outputs.Run,
    async handle({ engine, identity, params: { id } }) {
      const run = await engine.getRun(id)
      if (!run) throw notFound('run', id)
      if (identity?.runId === undefined) return run
      const { status, output, error } = run
      return { id, status, output, error: error && { code: error.code } }
    },
  }),
  route({
    name: 'getLastRun',
    method: 'GET',
    path: '/api/runs/:id/last',
    summary: 'Get the last run of the chain that a function has made by restarting, or else the run itself',
    access: 'viewer',
    returns: outputs.Run,
    handle: async ({ inspector, confinedTo, params: { id } }) =>
      (await inspector.getLastRun(id, confinedTo)) ?? Promise.reject(notFound('run', id)),
  }),
  route({
    name: 'getRunSteps',
    method: 'GET',
    path: '/api/runs/:id/steps',
    summary: "Get a run's steps, in order of creation",
    access: 'viewer',
    query: optionalPageQuery,
    returns: arrayOrPageOf(outputs.Step),
    handle: (call) => listOfRun('steps', call),
  }),
  route({
    name: 'getRunTimeline',
    method: 'GET',
    path: '/api/runs/:id/timeline',
    summary: 'Get all that has happened in a run, in causal order',
    access: 'viewer',
    query: optionalPageQuery,
    returns: arrayOrPageOf(outputs.TimelineEntry),
    handle: (call) => listOfRun('timeline', call),
  }),
  route({
    name: 'getRunLogs',
    method: 'GET',
    path: '/api/runs/:id/logs',
    summary: "Get what a run's handlers logged",
    access: 'viewer',
    query: optionalPageQuery,
    returns: arrayOrPageOf(outputs.Log),
    handle: (call) => listOfRun('logs', call),
  }),
  route({
    name: 'watchRun',
    method: 'GET',
    path: '/api/runs/:id/events',
    summary: "Follow a run's timeline as server-sent events, until it ends",
    access: 'viewer',
    headers: {
      'Last-Event-ID': "Goes on after the event with this id, or from a timeline page's nextCursor.",
    },
    noContent: 'The run has ended, and there are no more events.',
    returns: 'text/event-stream',
    handle(call) {
      const { inspector, redactor, request, params, confinedTo: tenantId } = call
      return serveEvents(
        call,
        (abortSignal) =>
          inspector.followRun(params.id, { tenantId, after: lastEventIdOf(request), abortSignal }),
        (entry) => redactor.apply(entry),
      )
    },
  }),
]
