import type { ErrorDetails, WorkflowRun } from '../types/records.js'

/** Why a call was refused. Later releases may add codes. */
export type ErrorCode =
  | 'INVALID_OPTIONS'
  | 'INVALID_DEFINITION'
  | 'INVALID_SIGNAL'
  | 'INVALID_STATE'
  | 'CONFLICT'
  | 'NOT_FOUND'
  | 'LIMIT_EXCEEDED'
  | 'NOT_MIGRATED'
  | 'UNAVAILABLE'
  | 'TIMEOUT'
  | 'RUN_FAILED'
  | 'RUN_CANCELED'

/** Why a step or a run failed. Later releases may add codes. */
export type FailureCode =
  | 'HANDLER_FAILED'
  | 'HANDLER_MISSING'
  | 'STEP_TIMEOUT'
  | 'WORKER_LOST'
  | 'INVALID_RESULT'
  | 'INVALID_INPUT'
  | 'EXPRESSION_FAILED'
  | 'WAIT_TIMEOUT'
  | 'RUN_TIMEOUT'
  | 'CHILD_FAILED'
  | 'LIMIT_EXCEEDED'

/** One fault in a value, with the path to it, such as `steps[2].delayMs`. */
export interface Issue {
  path: string
  message: string
}

/** Every refusal by the engine. Branch on `code`: the wording of `message` may change. */
export class MillraceError extends Error {
  override readonly name = 'MillraceError'
  readonly code: ErrorCode
  /** Every fault that validation found. Empty for other refusals. */
  readonly issues: Issue[]
  /** With `RUN_FAILED` and `RUN_CANCELED`, the run. It is not enumerable, so a logged error holds none of its data. */
  declare readonly run?: WorkflowRun

  constructor(
    code: ErrorCode,
    message: string,
    options: { issues?: Issue[]; cause?: unknown; run?: WorkflowRun } = {},
  ) {
    super(message, 'cause' in options ? { cause: options.cause } : undefined)
    this.code = code
    this.issues = options.issues ?? []
    if (options.run) Object.defineProperty(this, 'run', { value: options.run })
  }
}

/** Throw it from a handler to fail the step at once, whatever attempts are left. */
export class NonRetryableError extends Error {
  override readonly name: string = 'NonRetryableError'
}

/** Throw it from a handler to run the step again after `ms` milliseconds, with no attempt spent. */
export class RetryAfterError extends Error {
  override readonly name: string = 'RetryAfterError'
  readonly ms: number

  constructor(ms: number, message = `Retry after ${ms} ms`) {
    super(message)
    this.ms = ms
  }
}

/** What a function's step rejects with once it has failed for good. It is the same on every execution of the body. */
export class StepError extends Error {
  override readonly name = 'StepError'
  readonly code: FailureCode
  readonly stepName: string
  /** What the step's handler threw. */
  readonly details?: ErrorDetails

  constructor({
    code,
    message,
    stepName,
    details,
  }: Pick<StepError, 'code' | 'message' | 'stepName' | 'details'>) {
    super(message)
    this.code = code
    this.stepName = stepName
    if (details) this.details = details
  }
}

/** Thrown inside the engine to fail a step. It is recorded on the step, and never thrown to a caller. */
export class StepFailure extends Error {
  readonly code: FailureCode

  /** `options.cause` is what a user's function threw. */
  constructor(code: FailureCode, message: string, options?: ErrorOptions) {
    super(message, options)
    this.code = code
  }
}

export const ISSUES_IN_MESSAGE = 20

export function describeIssues(issues: Issue[]): string {
  const lines = issues
    .slice(0, ISSUES_IN_MESSAGE)
    .map(({ path, message }) => (path ? `${path}: ${message}` : message))
  if (issues.length > lines.length) lines.push(`and ${issues.length - lines.length} more`)
  return lines.length > 1 ? lines.map((line) => `\n  ${line}`).join('') : ` ${lines[0]}`
}

/** A validation error whose message lists its issues under `subject`, such as "Invalid signal". */
export function refusal(code: ErrorCode, subject: string, issues: Issue[]): MillraceError {
  return new MillraceError(code, `${subject}:${describeIssues(issues)}`, { issues })
}

export function invalidOption(path: string, message: string): MillraceError {
  return refusal('INVALID_OPTIONS', 'Invalid options', [{ path, message }])
}

export function notFound(kind: string, id: unknown, remedy = 'Check the id and its tenant.'): MillraceError {
  return new MillraceError('NOT_FOUND', `There is no ${kind} ${quote(id)}. ${remedy}`)
}

/** A user's value as it appears in a message: quoted, escaped and short. */
export function quote(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 255 ? `${value.slice(0, 255)}…` : value)
  if (typeof value === 'function') return 'a function'
  if (typeof value === 'object' && value !== null) return Array.isArray(value) ? 'a list' : 'an object'
  return String(value)
}

/**
 * A value's type, as in "a string". A message that is stored says this in place of `quote`, since its
 * reader may be a viewer from whom the value is masked.
 */
export function describeType(value: unknown): string {
  if (value === null || value === undefined) return String(value)
  if (typeof value === 'object') return Array.isArray(value) ? 'a list' : 'an object'
  return typeof value === 'bigint' ? 'a BigInt' : `a ${typeof value}`
}

/** Writes `['steps', 2, 'delayMs']` as `steps[2].delayMs`. */
export function formatPath(segments: readonly PropertyKey[]): string {
  let path = ''
  for (const segment of segments) {
    if (typeof segment === 'number') path += `[${segment}]`
    else if (typeof segment === 'string' && /^[\w$-]{1,255}$/.test(segment))
      path += path ? `.${segment}` : segment
    else path += `[${quote(String(segment))}]`
  }
  return path
}
