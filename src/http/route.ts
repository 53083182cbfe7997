import type { z } from 'zod'
import type { ThrottledLogger } from '../base/throttled-logger.js'
import type { Engine, TenantEngine } from '../engine/api.js'
import type { Inspector } from '../engine/inspector.js'
import type { Access } from './access.js'
import type { Identity, Settings } from './options.js'
import type { Redactor, ValueFilter } from './redact.js'

/** What one handler's routes share. */
export interface Site {
  engine: TenantEngine & Pick<Engine, 'forTenant'>
  inspector: Inspector
  settings: Settings
  redactor: Redactor
  /** For a caller who may not see every tenant. It leaves out stacks too. */
  confinedRedactor: Redactor
  throttledLogger: ThrottledLogger
}

type ParamsOf<Path> = Path extends `${string}:${infer Name}/${infer Rest}`
  ? Name | ParamsOf<Rest>
  : Path extends `${string}:${infer Name}`
    ? Name
    : never

/** A request that has passed its route's checks. */
export interface Call<Path = string, Query = unknown, Body = unknown>
  extends Omit<Site, 'engine' | 'confinedRedactor'> {
  request: Request
  params: Record<ParamsOf<Path>, string>
  /** A confined caller's `tenantId` is already in it. */
  query: Query
  body: Body
  /** Absent on an open route. */
  identity?: Identity
  /** The one tenant that the caller may see. */
  confinedTo?: string
  /** Confined as the caller is. */
  engine: TenantEngine
}

/** All that is known of a route. The app, its checks and the OpenAPI document are made from this. */
export interface Route<Path extends string = string, Query = unknown, Body = unknown> {
  /** The operation's id. */
  name: string
  method: 'GET' | 'POST' | 'PUT' | 'DELETE'
  path: Path
  summary: string
  access: Access
  /**
   * Opens it to a caller who is confined to the run whose id is the path's `:id`, and says what that caller gets. A
   * route without this is closed to such a caller.
   */
  forOwnRun?: string
  /** Optional request headers that it honours, with what each is for. */
  headers?: Record<string, string>
  query?: z.ZodType<Query>
  body?: z.ZodType<Body>
  /** The code with which a body that does not fit is refused. */
  bodyCode?: 'INVALID_SIGNAL' | 'INVALID_DEFINITION'
  /** Describes the body in place of `body`, where the engine does the checking. */
  describedBody?: z.ZodType
  /** Picks the filter out of the body, so that it is refused if it asks about a redacted value, as a query would be. */
  filterOf?(body: Body): ValueFilter
  status?: 202
  /** When a route whose `status` is 202 answers 200, if it ever does. */
  finished?: string
  /** When it answers 204 with no body, if it ever does. */
  noContent?: string
  /** The schema of a JSON answer, or the media type of any other. */
  returns: z.ZodType | string
  /** Anything but a `Response` is redacted and sent as JSON. */
  handle(call: Call<Path, Query, Body>): unknown
}

export function route<Path extends string, Query, Body>(definition: Route<Path, Query, Body>): Route {
  return definition as Route
}
