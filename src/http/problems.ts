import { STATUS_CODES } from 'node:http'
import type { ErrorCode, Issue, MillraceError } from '../base/errors.js'

const STATUSES = {
  INVALID_OPTIONS: 400,
  INVALID_DEFINITION: 400,
  INVALID_SIGNAL: 400,
  INVALID_JSON: 400,
  RAW_BODY_MISSING: 400,
  UNAUTHENTICATED: 401,
  INVALID_SIGNATURE: 401,
  FORBIDDEN: 403,
  CROSS_SITE: 403,
  NOT_FOUND: 404,
  METHOD_NOT_ALLOWED: 405,
  INVALID_STATE: 409,
  CONFLICT: 409,
  RUN_FAILED: 409,
  RUN_CANCELED: 409,
  LIMIT_EXCEEDED: 413,
  UNSUPPORTED_MEDIA_TYPE: 415,
  INTERNAL: 500,
  NOT_MIGRATED: 503,
  UNAVAILABLE: 503,
  TIMEOUT: 504,
} satisfies Record<ErrorCode, number> & Record<string, number>

type ProblemCode = keyof typeof STATUSES

/**
 * Messages that replace the engine's own for these codes. Those name hosts, roles and tables, so they are only logged.
 */
const DISCREET: Partial<Record<ProblemCode, string>> = {
  UNAVAILABLE: 'The database is unavailable. Try again shortly.',
  NOT_MIGRATED: 'The tables are missing or out of date. Call engine.migrate(), or run "millrace migrate".',
}

const MOST_ISSUES = 100

/** A refusal whose message is fit for the caller to read. */
export class Problem extends Error {
  readonly code: ProblemCode
  readonly issues: Issue[]

  constructor(code: ProblemCode, message: string, issues: Issue[] = []) {
    super(message)
    this.code = code
    this.issues = issues
  }

  get status(): number {
    return STATUSES[this.code]
  }

  /** As RFC 9457 lays it out. */
  toResponse(headers: Record<string, string> = {}): Response {
    const { status, code, message: detail } = this
    const issues = this.issues.length > 0 ? this.issues.slice(0, MOST_ISSUES) : undefined
    const body = { type: 'about:blank', title: STATUS_CODES[status], status, code, detail, issues }
    return new Response(JSON.stringify(body), {
      status,
      headers: {
        ...PRIVATE,
        'content-type': 'application/problem+json',
        ...(code === 'UNAUTHENTICATED' && { 'www-authenticate': 'Bearer' }),
        ...(status === 503 && { 'retry-after': '5' }),
        ...headers,
      },
    })
  }
}

/** Headers of every response but the dashboard's files. */
export const PRIVATE = { 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' }

/** Whether this is a `MillraceError`. It goes by name, since the engine may come from another copy of this package. */
export function isRefusal(error: unknown): error is MillraceError {
  return error instanceof Error && error.name === 'MillraceError' && (error as MillraceError).code in STATUSES
}

export function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error
  if (isRefusal(error)) return new Problem(error.code, DISCREET[error.code] ?? error.message, error.issues)
  return new Problem('INTERNAL', "The request failed unexpectedly. The cause is in the server's log.")
}
