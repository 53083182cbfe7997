import { z } from 'zod'
import { callback, expected, options, parseArgument } from '../base/arguments.js'
import { redactPaths } from './redact-paths.js'
import { type Webhook, webhooksOption } from './webhooks/options.js'

/** What `createHandler` returns. It never rejects. */
export type Handler = (request: Request) => Promise<Response>

/** Who a request comes from. */
export interface Identity {
  /** A viewer only reads. */
  role: 'viewer' | 'operator'
  /** The one tenant that the caller may see, or `ALL_TENANTS`. A missing or empty one lets nobody in. */
  tenantId: string
  /**
   * Confines the caller to one run of that tenant, whatever its role. It reaches that run's streams, and its `id`,
   * `status`, `output` and error code.
   */
  runId?: string
}

/** Options of `createHandler`. */
export interface HandlerOptions {
  /** Tells who a request comes from, or gives `null` for a 401. It must leave the body unread. */
  authenticate(request: Request): Identity | null | undefined | Promise<Identity | null | undefined>
  /** The path under which requests arrive, such as `'/millrace'`. */
  basePath?: string
  /** Each is received at `POST /webhooks/<name>`. */
  webhooks?: Record<string, Webhook>
  /** Paths such as `'payload.card.number'`, whose values are masked wherever a response holds them. */
  redact?: readonly string[]
  /** Other origins, such as `'https://app.example.com'`, whose pages may change things. CORS is the application's to set up. */
  trustedOrigins?: readonly string[]
}

const basePath = expected<string>(
  'a path such as "/millrace"',
  (value) => typeof value === 'string' && /^\/?(?:(?!\.\.?(?:\/|$))[^/?#*:\\\s]+(?:\/|$))*$/.test(value),
).transform((path) => new URL(path, 'http://base/').pathname.replace(/\/$/, ''))

const origin = expected<string>(
  'an origin such as "https://app.example.com", with no path',
  (value) => typeof value === 'string' && URL.canParse(value) && new URL(value).origin === value,
)

const handlerOptions = options({
  authenticate: expected<HandlerOptions['authenticate']>(
    'a function that gives { role, tenantId } for a request, or null to refuse it',
    (value) => callback.safeParse(value).success,
  ),
  basePath: basePath.default(''),
  webhooks: webhooksOption.optional(),
  redact: redactPaths.default([]),
  trustedOrigins: z.array(origin, 'is not a list of origins.').default([]),
})

export type Settings = z.output<typeof handlerOptions>

export function parseOptions(given: unknown): Settings {
  return parseArgument(handlerOptions, given ?? {})
}
