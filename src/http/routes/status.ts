import { z } from 'zod'
import { options } from '../../base/arguments.js'
import { ALL_TENANTS } from '../../base/limits.js'
import { choice, name, tenantQuery } from '../inputs.js'
import { outputs } from '../outputs.js'
import { PRIVATE, Problem } from '../problems.js'
import { PROMETHEUS_TYPE, toPrometheus } from '../prometheus.js'
import { route } from '../route.js'

const ok = z.object({ status: z.literal('ok') })

export const statusRoutes = [
  route({
    name: 'me',
    method: 'GET',
    path: '/api/me',
    summary: 'Tell who the caller is taken for',
    access: 'viewer',
    returns: outputs.Caller,
    handle: ({ identity }) => identity,
  }),
  route({
    name: 'getStats',
    method: 'GET',
    path: '/api/stats',
    summary: 'Count runs and steps and, for an unconfined caller, list the live workers',
    access: 'viewer',
    query: tenantQuery,
    returns: outputs.Stats,
    handle: ({ engine, query }) => engine.getStats(query),
  }),
  route({
    name: 'getOverview',
    method: 'GET',
    path: '/api/overview',
    summary:
      'Get throughput, queue age, the busiest and the failing tenants and the causes of failure, by default over 24 hours',
    access: 'viewer',
    query: options({ range: choice(['1h', '24h', '7d', '30d']), tenantId: name }).partial(),
    returns: outputs.Overview,
    handle: ({ inspector, query: { range = '24h', tenantId } }) =>
      inspector.getOverview(range, tenantId === ALL_TENANTS ? undefined : tenantId),
  }),
  route({
    name: 'getMetrics',
    method: 'GET',
    path: '/metrics',
    summary: 'Get gauges and the count of failed runs for Prometheus',
    access: 'unconfined viewer',
    returns: 'text/plain',
    handle: async ({ engine, inspector }) =>
      new Response(
        toPrometheus(
          await engine.getStats(),
          await inspector.countFailures(),
          await inspector.countLostTicks(),
          await inspector.reachesRedis(),
        ),
        {
          headers: { ...PRIVATE, 'content-type': PROMETHEUS_TYPE },
        },
      ),
  }),
  route({
    name: 'checkHealth',
    method: 'GET',
    path: '/healthz',
    summary: 'Tell that the process answers',
    access: 'open',
    returns: ok,
    handle: () => ({ status: 'ok' }),
  }),
  route({
    name: 'checkReadiness',
    method: 'GET',
    path: '/readyz',
    summary: 'Tell whether the process can do its work; 503 if not',
    access: 'open',
    returns: ok.extend({ redis: z.literal('unavailable').optional() }),
    async handle({ inspector }) {
      const [isReady, reachesRedis] = await Promise.all([inspector.isReady(), inspector.reachesRedis()])
      if (!isReady) return new Problem('UNAVAILABLE', 'This process is not ready.').toResponse()
      // A worker that cannot reach Redis takes steps straight from PostgreSQL, so it is ready.
      return reachesRedis === false ? { status: 'ok', redis: 'unavailable' } : { status: 'ok' }
    },
  }),
]
