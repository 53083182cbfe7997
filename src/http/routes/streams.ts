import { z } from 'zod'
import { options } from '../../base/arguments.js'
import { lastEventIdOf, serveEvents } from '../event-stream.js'
import { name, text } from '../inputs.js'
import { outputs } from '../outputs.js'
import { route } from '../route.js'

export const streamRoutes = [
  route({
    name: 'listStreams',
    method: 'GET',
    path: '/api/runs/:id/streams',
    summary: "List the first 100 of a run's streams by name, or of those that one step has written to",
    access: 'viewer',
    query: options({ stepId: name }).partial(),
    returns: z.array(outputs.Stream),
    handle: ({ inspector, params, query, confinedTo }) =>
      inspector.listStreams(params.id, query.stepId, confinedTo),
  }),
  route({
    name: 'readStream',
    method: 'GET',
    path: '/api/runs/:id/streams/:name',
    summary: "Follow one of a run's streams as server-sent events, until the run ends",
    access: 'viewer',
    forOwnRun: 'A caller who is confined to this run may call it.',
    headers: { 'Last-Event-ID': 'Goes on after the event with this id. It takes the place of after.' },
    // Other parameters are ignored, since an `EventSource` may have to carry its credential in one.
    query: z
      .object({ after: text.meta({ type: 'string', description: 'Goes on after the entry with this id.' }) })
      .partial(),
    noContent: 'The run has ended, and there are no more entries.',
    returns: 'text/event-stream',
    handle(call) {
      const { inspector, redactor, request, params, query, confinedTo: tenantId } = call
      const lastEventId = lastEventIdOf(request)
      const start = lastEventId ? { after: lastEventId, afterField: 'Last-Event-ID' } : { after: query.after }
      return serveEvents(
        call,
        (abortSignal) =>
          inspector.followStream(params.id, { ...start, name: params.name, tenantId, abortSignal }),
        (entry) => (entry.retracted ? entry : { ...entry, value: redactor.maskStreamed(entry.value) }),
      )
    },
  }),
]
