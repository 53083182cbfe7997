import { z } from 'zod'
import { notFound, quote, refusal } from '../../base/errors.js'
import { nextOccurrences } from '../../definition/cron/occurrences.js'
import type { WorkflowDefinition, WorkflowInput } from '../../types/workflows.js'
import { nothing, object, optionalPageQuery, workflowBody, workflowQuery } from '../inputs.js'
import { arrayOrPage, arrayOrPageOf } from '../long-lists.js'
import { outputs, pageOf } from '../outputs.js'
import { isRefusal, Problem } from '../problems.js'
import { type Route, route } from '../route.js'

const TICKS_SHOWN = 5

function withTicks(workflow: WorkflowDefinition): WorkflowDefinition & { nextTicks?: Date[] } {
  const { cronExpression, cronTimezone: timezone, isEnabled } = workflow
  if (cronExpression === undefined) return workflow
  return {
    ...workflow,
    nextTicks: isEnabled ? nextOccurrences(cronExpression, { timezone, count: TICKS_SHOWN }) : [],
  }
}

function switching(verb: 'enable' | 'disable', summary: string): Route {
  return route({
    name: `${verb}Workflow`,
    method: 'POST',
    path: `/api/workflows/:id/${verb}`,
    summary,
    access: 'operator',
    body: nothing,
    returns: outputs.Workflow,
    handle: ({ engine, params }) =>
      engine[`${verb}Workflow`](params.id).then(withTicks, (error) => {
        // Here `INVALID_STATE` can only mean that a confined caller tried to switch a workflow that all tenants share.
        throw isRefusal(error) && error.code === 'INVALID_STATE'
          ? new Problem('FORBIDDEN', error.message)
          : error
      }),
  })
}

export const workflowRoutes = [
  route({
    name: 'listWorkflows',
    method: 'GET',
    path: '/api/workflows',
    summary: 'List workflows, newest first',
    access: 'viewer',
    query: workflowQuery,
    returns: pageOf(outputs.Workflow),
    async handle({ engine, query }) {
      const page = await engine.listWorkflows(query)
      return { ...page, items: page.items.map(withTicks) }
    },
  }),
  route({
    name: 'getWorkflow',
    method: 'GET',
    path: '/api/workflows/:id',
    summary: 'Get a workflow',
    access: 'viewer',
    returns: outputs.Workflow,
    async handle({ engine, params: { id } }) {
      const workflow = await engine.getWorkflow(id)
      if (!workflow) throw notFound('workflow', id)
      return withTicks(workflow)
    },
  }),
  route({
    name: 'getWorkflowVersions',
    method: 'GET',
    path: '/api/workflows/:id/versions',
    summary: 'Get every version of a workflow, oldest first',
    access: 'viewer',
    query: optionalPageQuery,
    returns: arrayOrPageOf(outputs.Workflow),
    handle(call) {
      const { engine, inspector, confinedTo } = call
      const { id } = call.params
      return arrayOrPage(call, {
        page: (options) => engine.listWorkflowVersions(id, options),
        whole: inspector.readerOf('versions', id, confinedTo),
        refuseMissing: () => Promise.reject(notFound('workflow', id)),
      })
    },
  }),
  route({
    name: 'getWorkflowVersion',
    method: 'GET',
    path: '/api/workflows/:id/versions/:version',
    summary: 'Get one version of a workflow, also after the workflow was deleted',
    access: 'viewer',
    returns: outputs.Workflow,
    async handle({ inspector, confinedTo, params: { id, version } }) {
      const found = /^\d{1,9}$/.test(version) && (await inspector.getVersion(id, Number(version), confinedTo))
      if (!found)
        throw new Problem('NOT_FOUND', `There is no version ${quote(version)} of a workflow ${quote(id)}.`)
      return found
    },
  }),
  route({
    name: 'countRunsByVersion',
    method: 'GET',
    path: '/api/workflows/:id/run-counts',
    summary: "Count a workflow's unfinished and failed runs, for each version that has any",
    access: 'viewer',
    returns: z.array(z.object({ version: z.int(), unfinished: z.int(), failed: z.int() })),
    async handle({ inspector, confinedTo, params: { id } }) {
      if (!(await inspector.getVersion(id, 1, confinedTo))) throw notFound('workflow', id)
      return inspector.countByVersion(id, confinedTo)
    },
  }),
  route({
    name: 'upsertWorkflow',
    method: 'PUT',
    // The parameter is a key, but is called `id`: OpenAPI allows only one name for it, and the routes above use that.
    path: '/api/workflows/:id',
    summary: 'Create the workflow whose key stands in the path, or make a new version of it',
    access: 'unconfined operator',
    body: object,
    bodyCode: 'INVALID_DEFINITION',
    describedBody: workflowBody,
    returns: outputs.Workflow,
    async handle({ engine, params: { id: key }, body }) {
      if ((body.key ?? key) !== key) {
        const message = `${quote(body.key)} differs from the key in the path, ${quote(key)}. Leave it out.`
        throw refusal('INVALID_DEFINITION', 'Invalid workflow', [{ path: 'key', message }])
      }
      return withTicks(await engine.upsertWorkflow({ ...body, key } as WorkflowInput & { key: string }))
    },
  }),
  switching('enable', 'Let a workflow start runs'),
  switching('disable', 'Keep a workflow from starting runs; live ones go on'),
]
