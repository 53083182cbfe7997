import type { Logger } from 'pino'
import { notFound } from '../base/errors.js'
import { ALL_TENANTS } from '../base/limits.js'
import { nameFault } from '../base/names.js'
import type { Identity, Settings } from './options.js'
import { Problem } from './problems.js'

/**
 * Who may call a route. An `open` route skips `authenticate`: it has a credential of its own, or reveals nothing.
 * `unconfined` means that the caller must be allowed to see every tenant.
 */
export type Access = 'open' | 'viewer' | 'operator' | 'unconfined viewer' | 'unconfined operator'

export async function identify(
  request: Request,
  { authenticate }: Settings,
  logger: Logger,
): Promise<Identity> {
  const given = await authenticate(request)
  if (given) {
    const { role, tenantId, runId } = given
    const names = runId === undefined ? [tenantId] : [tenantId, runId]
    if ((role === 'viewer' || role === 'operator') && names.every((name) => nameFault(name) === undefined))
      return { role, tenantId, runId }
    logger.warn(
      "A request was refused, since authenticate must give null or { role: 'viewer' | 'operator', tenantId }. For a caller who may see every tenant, tenantId is ALL_TENANTS. A runId, if it has one, is a run's id.",
    )
  }
  throw new Problem('UNAUTHENTICATED', 'The request has no valid credential. Sign in, or send a token.')
}

export function authorize({ role, tenantId }: Identity, access: Access): void {
  if (access.endsWith('operator') && role !== 'operator')
    throw new Problem('FORBIDDEN', 'A viewer only reads. This takes the role of an operator.')
  if (access.startsWith('unconfined') && tenantId !== ALL_TENANTS)
    throw new Problem('FORBIDDEN', 'This is not for a caller who is confined to one tenant.')
}

/**
 * Refuses a change that names another tenant than the caller's. Making it in the caller's own tenant instead would
 * start workflows, or replace a schedule, that nobody asked for.
 */
export function refuseOtherTenant(named: string | null | undefined, confinedTo: string | undefined): void {
  if (confinedTo !== undefined && (named ?? confinedTo) !== confinedTo) throw notFound('tenant', named)
}

/** Keeps a caller who is confined to a run away from every route that is not open to it, and from every other run. */
export function confineToRun({ runId }: Identity, isOpenToIt: boolean, askedId: string | undefined): void {
  if (runId === undefined) return
  if (!isOpenToIt) throw new Problem('FORBIDDEN', 'This is not for a caller who is confined to one run.')
  if (askedId !== runId) throw notFound('run', askedId)
}

/**
 * Refuses a request that a page of another origin made a browser send (CSRF). It goes by headers that no page can set.
 * `Sec-Fetch-Site` is right behind any proxy, but is sent only to HTTPS and loopback, so `Origin` is the fallback. A
 * caller that sends neither is not a browser, and is let through.
 */
export function refuseCrossSite({ headers, url }: Request, { trustedOrigins }: Settings): void {
  const site = headers.get('sec-fetch-site')
  const origin = headers.get('origin')
  if (origin !== null && trustedOrigins.includes(origin)) return
  const hosts = [
    new URL(url).host,
    headers.get('host'),
    headers.get('x-forwarded-host')?.split(',')[0]?.trim(),
  ]
  const isOwn =
    site === null
      ? origin === null || (URL.canParse(origin) && hosts.includes(new URL(origin).host))
      : site === 'same-origin' || site === 'none'
  if (!isOwn)
    throw new Problem(
      'CROSS_SITE',
      'A page of another origin may change nothing here. If that origin is yours, list it in trustedOrigins.',
    )
}
