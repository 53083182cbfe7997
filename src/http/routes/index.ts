import { z } from 'zod'
import { describe } from '../openapi.js'
import { PRIVATE } from '../problems.js'
import type { Redactor } from '../redact.js'
import { type Route, route } from '../route.js'
import { inboundRoutes } from './inbound.js'
import { runRoutes } from './runs.js'
import { scheduleRoutes } from './schedules.js'
import { signalRoutes } from './signals.js'
import { startRoutes } from './starts.js'
import { statusRoutes } from './status.js'
import { steeringRoutes } from './steering.js'
import { streamRoutes } from './streams.js'
import { workflowRoutes } from './workflows.js'

/** A handler's document depends on what it redacts. */
const documents = new WeakMap<Redactor, object>()

/** Every route. Of two that fit a request, the earlier takes it. */
export const routes: Route[] = [
  ...signalRoutes,
  ...startRoutes,
  ...runRoutes,
  ...streamRoutes,
  ...steeringRoutes,
  ...workflowRoutes,
  ...scheduleRoutes,
  ...statusRoutes,
  ...inboundRoutes,
  route({
    name: 'getOpenApi',
    method: 'GET',
    path: '/openapi.json',
    summary: 'Get this document',
    access: 'viewer',
    returns: z.record(z.string(), z.unknown()),
    handle({ request, redactor }) {
      const document = documents.get(redactor) ?? describe(routes, redactor)
      documents.set(redactor, document)
      const url = new URL('.', request.url).pathname.replace(/(.)\/$/, '$1')
      return Response.json({ ...document, servers: [{ url }] }, { headers: PRIVATE })
    },
  }),
]
