import { z } from 'zod'
import { options } from '../../base/arguments.js'
import { notFound } from '../../base/errors.js'
import { refuseOtherTenant } from '../access.js'
import { flag, idempotencyKeyOf, name, pageQuery, signalBody, signalQuery } from '../inputs.js'
import { outputs, pageOf } from '../outputs.js'
import { route } from '../route.js'

export const signalRoutes = [
  route({
    name: 'emit',
    method: 'POST',
    path: '/api/signals',
    summary: 'Store a signal, and start the workflows that match it',
    access: 'operator',
    headers: { 'Idempotency-Key': 'A second signal with the same key, tenant and type returns the first.' },
    body: signalBody,
    bodyCode: 'INVALID_SIGNAL',
    status: 202,
    returns: outputs.Signal,
    handle({ engine, request, body, confinedTo }) {
      refuseOtherTenant(body.tenantId, confinedTo)
      const { expiresAt, ...signal } = body
      return engine.emit(
        { ...signal, idempotencyKey: idempotencyKeyOf(request, body.idempotencyKey) },
        { expiresAt },
      )
    },
  }),
  route({
    name: 'listSignals',
    method: 'GET',
    path: '/api/signals',
    summary: 'List signals, newest first',
    access: 'viewer',
    query: signalQuery,
    returns: pageOf(outputs.Signal),
    handle: ({ engine, query }) => engine.listTriggers(query),
  }),
  route({
    name: 'getSignal',
    method: 'GET',
    path: '/api/signals/:id',
    summary: 'Get a signal',
    access: 'viewer',
    returns: outputs.Signal,
    handle: async ({ engine, params: { id } }) =>
      (await engine.getTrigger(id)) ?? Promise.reject(notFound('signal', id)),
  }),
  route({
    name: 'explainSignal',
    method: 'GET',
    path: '/api/signals/:id/explain',
    summary: 'Tell, for each workflow that listened for a signal, whether it started and why not',
    access: 'viewer',
    returns: z.array(outputs.TriggerExplanation),
    handle: ({ engine, params }) => engine.explainTrigger(params.id),
  }),
  route({
    name: 'listSignalRuns',
    method: 'GET',
    path: '/api/signals/:id/runs',
    summary: 'List the runs that a signal started, replays included',
    access: 'viewer',
    query: pageQuery,
    returns: pageOf(outputs.RunListItem),
    async handle({ engine, inspector, query, params: { id } }) {
      if (!(await engine.getTrigger(id))) throw notFound('signal', id)
      return inspector.searchRuns(query, id)
    },
  }),
  route({
    name: 'replay',
    method: 'POST',
    path: '/api/signals/:id/replay',
    summary: 'Start new runs of the workflows that a signal would start today',
    access: 'operator',
    body: options({ dryRun: flag, skipDelays: flag, skipWaits: flag, definitionId: name }).partial(),
    returns: z.array(outputs.Run),
    handle: ({ engine, params, body }) => engine.replay(params.id, body),
  }),
]
