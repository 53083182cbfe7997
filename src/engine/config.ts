import type { Cluster, Redis } from 'ioredis'
import type { Pool } from 'pg'
import { destination, type Logger, pino } from 'pino'
import { z } from 'zod'
import { callback, duration, expected, name, options, parseArgument, whole } from '../base/arguments.js'
import { DEFAULT_LIMITS, type Limits } from '../base/limits.js'
import { DEFAULT_TABLE_PREFIX } from '../db/schema/index.js'
import type { AutomationLimits } from '../types/automations.js'
import type {
  LifecycleHook,
  Middleware,
  NoServices,
  RunCompleteEvent,
  StepCompleteEvent,
} from '../types/handlers.js'
import type { Duration } from '../types/workflows.js'

/** Options of `createEngine`. */
export interface EngineConfig<Services = NoServices> {
  /** The application's pool, which the engine never closes, or a connection string. */
  db: Pool | string
  /** An ioredis client, which the engine copies and never uses itself, or a URL. Without it, workers take steps straight from PostgreSQL. */
  redis?: Redis | Cluster | string
  /** `'millrace_'` by default. Engines with different prefixes see nothing of each other. */
  tablePrefix?: string
  /** The PostgreSQL schema of the tables. By default the connection's. */
  schema?: string
  /** The prefix of the Redis keys. `'millrace'` by default. */
  queuePrefix?: string
  /** Handlers running at once in this process. 5 by default. */
  concurrency?: number
  /** How many steps of a run a worker may take in a row without a trip through the queue. 1 by default. */
  stepsPerJob?: number
  /** How long a silent worker keeps its steps. 15 s by default, and 1 s at least. */
  leaseMs?: Duration
  /** How long a step waits for a worker that has its handler. 5 minutes by default. */
  missingHandlerGraceMs?: Duration
  /** While this process is a worker, it prunes what is older than this. By default nothing is deleted. */
  retention?: { olderThanMs: Duration }
  limits?: Partial<Limits>
  /** Bounds each tenant's automations. */
  automations?: AutomationLimits
  /** Refuses what is probably a mistake, where by default it is accepted with a warning in the log. */
  strict?: boolean
  /** By default pino at the level `warn`, on stderr. */
  logger?: Logger
  /** Handed to handlers as `ctx.services`. */
  services?: Services
  /** Wraps every handler. The first is outermost. */
  middleware?: Middleware<Services>[]
  /** Called once a step is completed, failed for good or skipped. */
  onStepComplete?: LifecycleHook<StepCompleteEvent>
  /** Called once a run is completed, failed or canceled. */
  onRunComplete?: LifecycleHook<RunCompleteEvent>
}

/** PostgreSQL cuts names at 63 bytes, and the engine adds up to 23 to the prefix. */
const TABLE_PREFIX = /^[\w-]{0,40}$/
/** `idle_in_transaction_session_timeout`, which follows the lease, is a 32-bit number. */
const MAX_LEASE_MS = 86_400_000
/** Validation and serialisation recurse, so these bounds keep them within the stack. */
const LIMIT_MAXIMA: Partial<Limits> = { valueDepth: 1000, stepDepth: 64 }

function has(value: unknown, ...methods: string[]): boolean {
  return methods.every((method) => typeof (value as Record<string, unknown> | null)?.[method] === 'function')
}

/**
 * The schema of an option that is a URL or a client. Its message does not quote the value, which may hold a password.
 */
function server<Client>(
  what: string,
  isUrl: (text: string) => boolean,
  isClient: (value: unknown) => boolean,
): z.ZodType<Client | string> {
  return z.custom<Client | string>(
    (value) => (typeof value === 'string' ? isUrl(value) : isClient(value)),
    `must be ${what}.`,
  )
}

const configSchema = options({
  db: server<Pool>(
    'a pg.Pool, or a connection string such as postgres://user@host/database',
    (text) => /^(postgres(ql)?:\/\/|pg:\/\/|socket:|\/)/.test(text),
    (value) => has(value, 'connect', 'query') && 'totalCount' in (value as object),
  ).refine(
    (db) => !(db as { options?: { binary?: boolean } }).options?.binary,
    'is a pool with binary: true, whose results the engine cannot read. Give it a pool without that.',
  ),
  redis: server<Redis | Cluster>(
    'an ioredis client, or a URL such as redis://host:6379',
    (text) => /^rediss?:\/\//.test(text) && URL.canParse(text),
    (value) => has(value, 'duplicate', 'defineCommand'),
  ).optional(),
  tablePrefix: expected<string>(
    'up to 40 letters, digits, underscores and hyphens',
    (value) => typeof value === 'string' && TABLE_PREFIX.test(value),
  ).default(DEFAULT_TABLE_PREFIX),
  schema: name
    .refine((text) => Buffer.byteLength(text) <= 63, 'is longer than the 63 bytes that PostgreSQL allows.')
    .optional(),
  queuePrefix: name.default('millrace'),
  concurrency: whole(1).default(5),
  stepsPerJob: whole(1).default(1),
  leaseMs: duration(1000)
    .refine((ms) => ms <= MAX_LEASE_MS, 'is longer than a day.')
    .default(15_000),
  missingHandlerGraceMs: duration().default(300_000),
  retention: options({ olderThanMs: duration() }).optional(),
  limits: options(
    Object.fromEntries(
      Object.keys(DEFAULT_LIMITS).map((limit) => [
        limit,
        whole(1, LIMIT_MAXIMA[limit as keyof Limits]).default(DEFAULT_LIMITS[limit as keyof Limits]),
      ]),
    ),
  )
    .prefault({})
    .transform((limits) => limits as unknown as Limits),
  automations: options({
    maxWorkflows: whole(0).default(100),
    maxSteps: whole(1).default(100),
    minIntervalMs: duration().default(60_000),
  }).prefault({}),
  strict: expected<boolean>('true or false', (value) => typeof value === 'boolean').default(false),
  logger: expected<Logger>('a pino logger', (value) => has(value, 'warn', 'error', 'child')).default(() =>
    pino({ name: 'millrace', level: 'warn' }, destination({ dest: 2, sync: true })),
  ),
  services: z.unknown().default(() => ({})),
  middleware: z.array(callback, 'must be a list of functions.').default([]),
  onStepComplete: callback.optional(),
  onRunComplete: callback.optional(),
})

export type Settings = Omit<
  z.output<typeof configSchema>,
  'middleware' | 'onStepComplete' | 'onRunComplete'
> &
  Pick<EngineConfig, 'onStepComplete' | 'onRunComplete'> & { middleware: Middleware[] }

export function parseConfig(config: unknown): Settings {
  return parseArgument(configSchema, config) as Settings
}
