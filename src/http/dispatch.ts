import type { z } from 'zod'
import { issuesOf } from '../base/arguments.js'
import { type ErrorCode, refusal } from '../base/errors.js'
import { ALL_TENANTS } from '../base/limits.js'
import { payloadFilterOf } from '../queries/parse.js'
import { authorize, confineToRun, identify, refuseCrossSite } from './access.js'
import { bodyLimit, readJson } from './body.js'
import { queryOf } from './inputs.js'
import { PRIVATE, Problem } from './problems.js'
import type { ValueFilter } from './redact.js'
import type { Route, Site } from './route.js'

function parse(
  schema: z.ZodType,
  given: unknown,
  subject: string,
  code: ErrorCode = 'INVALID_OPTIONS',
): object {
  const parsed = schema.safeParse(given)
  if (parsed.success) return parsed.data as object
  throw refusal(code, subject, issuesOf(parsed.error, []))
}

/** Refuses a filter on a redacted value, since a caller could find the value out by searching for guesses. */
function refuseProbing(filter: ValueFilter | undefined, { inspector, redactor }: Site): void {
  if (!filter) return
  // Called for its checks: it refuses a payload that is too deep, before the redactor recurses into it.
  if (filter.payload) payloadFilterOf(filter.payload, inspector.limits)
  if (redactor.isAskedBy(filter))
    throw new Problem('FORBIDDEN', 'The filter asks about a value that is redacted. Search by another field.')
}

/** Takes a request through the checks that all routes share, in the order in which they may refuse it. */
export async function dispatch(
  site: Site,
  route: Route,
  request: Request,
  params: Record<string, string>,
): Promise<Response> {
  const { inspector, settings } = site
  const identity = route.access === 'open' ? undefined : await identify(request, settings, inspector.logger)
  if (identity) confineToRun(identity, route.forOwnRun !== undefined, params.id)
  if (identity) authorize(identity, route.access)
  if (identity && route.method !== 'GET') refuseCrossSite(request, settings)
  const confinedTo = identity?.tenantId === ALL_TENANTS ? undefined : identity?.tenantId
  const engine = confinedTo === undefined ? site.engine : site.engine.forTenant(confinedTo)
  const isUnconfined = identity?.tenantId === ALL_TENANTS && identity.runId === undefined
  const redactor = isUnconfined ? site.redactor : site.confinedRedactor

  const query: object | undefined = route.query && {
    ...parse(route.query, queryOf(new URL(request.url)), 'Invalid query'),
    ...(confinedTo !== undefined && { tenantId: confinedTo }),
  }
  const { bodyCode = 'INVALID_OPTIONS' } = route
  const body =
    route.body &&
    parse(
      route.body,
      await readJson(request, bodyLimit(inspector.limits), bodyCode),
      'Invalid body',
      bodyCode,
    )
  refuseProbing(route.filterOf?.(body) ?? query, site)

  const result = await route.handle({
    ...site,
    request,
    params,
    query,
    body,
    identity,
    confinedTo,
    engine,
    redactor,
  })
  if (result instanceof Response) return result
  return Response.json(redactor.apply(result), { status: route.status ?? 200, headers: PRIVATE })
}
