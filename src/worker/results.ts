// Turns what a handler returned or threw into the outcome of its attempt, and checks it against the handler's schemas.
import { detailsOf, isErrorLike } from '../base/error-details.js'
import {
  describeIssues,
  describeType,
  type FailureCode,
  ISSUES_IN_MESSAGE,
  type Issue,
  MillraceError,
  quote,
  StepFailure,
} from '../base/errors.js'
import { type Json, JsonFault, toJson } from '../base/json.js'
import { type Limits, MAX_DURATION_MS } from '../base/limits.js'
import { readableText, readField } from '../base/readable.js'
import { isRecord } from '../base/shapes.js'
import { schemaIssues } from '../base/standard-schema.js'
import type { ThrottledLogger } from '../base/throttled-logger.js'
import { endsWithin } from '../base/timing.js'
import { scalarsIn, withoutValues } from '../base/without-values.js'
import type { Claim } from '../commit/tasks.js'
import { RefusedEnding } from '../db/savepoints.js'
import { parseSteps } from '../definition/validate.js'
import { allSteps } from '../definition/walk.js'
import type { Outcome } from '../interpreter/model.js'
import { ancestryOf } from '../interpreter/paths.js'
import type { WorkflowContext } from '../types/handlers.js'
import type { StoredStep } from '../types/workflows.js'
import type { Handler } from '../workflows/registry.js'
import { adviceAlong, adviceOn } from './result-advice.js'

/** `shouldRetry` runs after the step's timeout has ended, so it needs a timeout of its own. */
const SHOULD_RETRY_MS = 5000

/** `thrown` is the user's error behind the failure, if there is one. */
export function failure(
  code: FailureCode,
  message: string,
  retryable: boolean,
  thrown?: unknown,
): Outcome & { kind: 'failed' } {
  const details = detailsOf(thrown)
  const error = { code, message: readableText(message), ...(details && { details }) }
  return { kind: 'failed', error, retryable, chance: Math.random() }
}

/** Serialises a handler's value, or throws the `StepFailure` that refuses it. */
export function resultJson(value: unknown, path: PropertyKey[], limits: Limits): Json {
  try {
    return toJson(value, path, {
      bytes: limits.resultBytes,
      bytesLimit: 'resultBytes',
      depth: limits.valueDepth,
    })
  } catch (error) {
    if (!(error instanceof JsonFault)) throw error
    const message = adviceAlong(value, path, error.keys) ?? error.message
    throw new StepFailure(error.overLimit ? 'LIMIT_EXCEEDED' : 'INVALID_RESULT', message)
  }
}

async function check(
  schema: Handler['options']['inputSchema'],
  value: () => unknown,
  field: string,
  code: FailureCode,
): Promise<void> {
  const issues = schema ? await schemaIssues(schema, value(), [field]) : []
  if (issues.length > 0)
    throw new StepFailure(code, `The action's schema refused its ${field}:${describeIssues(issues)}`)
}

export async function checkInputs({ options }: Handler, ctx: WorkflowContext): Promise<void> {
  await check(options.inputSchema, () => ctx.input, 'input', 'INVALID_INPUT')
  await check(options.configSchema, () => ctx.config, 'config', 'INVALID_INPUT')
}

/** A handler may have built its steps from masked values. Their names and types are never masked. */
function withoutValuesOf(steps: unknown, issues: Issue[]): Issue[] {
  const values = [...scalarsIn(steps, ['name', 'type'])]
  return issues.map((issue, n) => {
    if (n >= ISSUES_IN_MESSAGE) return issue
    const quoted = values.filter((value) => issue.message.includes(quote(value)))
    return { ...issue, message: withoutValues(issue.message, quoted) }
  })
}

/** Their names must differ from the workflow's own, and from those that actions around them returned. */
function returnedSteps(
  steps: unknown,
  { runState, step }: Claim,
  throttledLogger: ThrottledLogger,
): StoredStep[] {
  const line = ancestryOf(step.path)
  const lists = [
    runState.version.spec,
    ...line.map((path) => ({ steps: runState.peek(path)?.state.steps ?? [] })),
  ]
  const takenNames = new Set(lists.flatMap((list) => [...allSteps(list)].map(({ name }) => name)))
  const { id: runId, tenantId, definitionId } = runState.run
  // The action has had its effect by now, so a warning fails nothing, even under strict.
  const warn = (warnings: Issue[]): void =>
    throttledLogger.log(
      'warn',
      `The action ${quote(step.name)} returned steps with a probable mistake:${describeIssues(warnings)}`,
      { tenantId, runId, definitionId },
      `returned steps ${definitionId} ${step.name}`,
    )
  try {
    return parseSteps(steps, runState.limits, { takenNames, depth: line.length }, warn)
  } catch (error) {
    if (!(error instanceof MillraceError)) throw error
    if (error.code === 'LIMIT_EXCEEDED') throw new StepFailure(error.code, error.message)
    throw new StepFailure(
      'INVALID_RESULT',
      `Invalid steps:${describeIssues(withoutValuesOf(steps, error.issues))}`,
    )
  }
}

/** A `{ success: false }` that an action returned. It is treated like an error that it threw. */
class Declined extends Error {}

/** An object with no message. It goes to the run's log as data, since masks cannot see into a message. */
export function isBareObject(thrown: unknown): boolean {
  return typeof thrown === 'object' && thrown !== null && !isErrorLike(thrown)
}

export function messageOf(thrown: unknown): string {
  return isBareObject(thrown)
    ? "The handler failed with an object that is not an Error. The object is in the run's log."
    : readableText(thrown)
}

/** Throws where the handler's answer means failure. */
export async function outcomeOfReturn(
  returned: unknown,
  { kind, options }: Handler,
  claim: Claim,
  throttledLogger: ThrottledLogger,
): Promise<Outcome> {
  if (kind === 'condition') {
    if (typeof returned === 'boolean') return { kind: 'answered', passed: returned }
    throw new StepFailure(
      'INVALID_RESULT',
      `The condition returned ${describeType(returned)}. Return true or false.`,
    )
  }
  const result = returned === undefined ? { success: true } : returned
  if (!isRecord(result) || typeof result.success !== 'boolean') {
    const what = isRecord(result) ? 'an object whose success is not a boolean' : describeType(result)
    const advice = adviceOn(result)
    throw new StepFailure(
      'INVALID_RESULT',
      `The action returned ${what}. Return { success: true, data }, { success: false, error } or nothing.${advice ? ` As data, ${advice}` : ''}`,
    )
  }
  const { success, data, error, steps } = result
  if (!success)
    throw error instanceof Error
      ? error
      : new Declined(error === undefined ? 'The action returned success: false.' : messageOf(error), {
          cause: error,
        })
  const json = data === undefined ? undefined : resultJson(data, ['data'], claim.runState.limits)
  if (options.outputSchema) await check(options.outputSchema, () => data, 'data', 'INVALID_RESULT')
  return {
    kind: 'succeeded',
    data: json,
    steps: steps === undefined ? undefined : returnedSteps(steps, claim, throttledLogger),
  }
}

/** Errors are known by name as well, since an application can end up with two copies of this package. */
function isA(thrown: unknown, errorName: string): boolean {
  for (let at = thrown; at instanceof Error; at = Object.getPrototypeOf(at)) {
    if (readField(at, 'name') === errorName || at.constructor.name === errorName) return true
  }
  return false
}

/** What the user's code threw or returned, without the engine's own wrapper. */
function unwrap(thrown: unknown): unknown {
  return thrown instanceof StepFailure || thrown instanceof Declined ? thrown.cause : thrown
}

function classify(thrown: unknown): Outcome {
  const message = messageOf(thrown)
  if (thrown instanceof StepFailure)
    return failure(thrown.code, message, thrown.code === 'STEP_TIMEOUT', thrown.cause)
  if (thrown instanceof MillraceError && thrown.code === 'LIMIT_EXCEEDED')
    return failure(thrown.code, message, false, thrown)
  if (!isA(thrown, 'RetryAfterError'))
    return failure(
      'HANDLER_FAILED',
      message || 'The handler threw an empty string.',
      !isA(thrown, 'NonRetryableError') && !(thrown instanceof RefusedEnding),
      unwrap(thrown),
    )
  const { ms } = thrown as { ms: unknown }
  if (typeof ms === 'number' && ms <= MAX_DURATION_MS)
    return { kind: 'postponed', ms: Math.max(Math.ceil(ms), 0), message }
  return failure(
    'HANDLER_FAILED',
    `RetryAfterError was given ${typeof ms === 'number' ? ms : describeType(ms)}. Give it milliseconds, up to ten years.`,
    true,
    thrown,
  )
}

export async function outcomeOfThrow(
  thrown: unknown,
  { options }: Handler,
  ctx: WorkflowContext,
): Promise<Outcome> {
  let outcome: Outcome | undefined
  try {
    outcome = classify(thrown)
    const reason = unwrap(thrown)
    if (isBareObject(reason)) ctx.log.error('The handler failed with this object.', reason)
    if (outcome.kind !== 'failed' || !outcome.retryable || !options.shouldRetry) return outcome
    const error = thrown instanceof Error ? thrown : new Error(outcome.error.message, { cause: thrown })
    const answer = Promise.resolve(options.shouldRetry(error, ctx))
    if (!(await endsWithin(answer, SHOULD_RETRY_MS)))
      throw new Error(`It gave no answer in ${SHOULD_RETRY_MS} ms.`)
    return { ...outcome, retryable: Boolean(await answer) }
  } catch (error) {
    ctx.log.warn('shouldRetry failed, so the retry policy decides alone.', { error })
    return outcome ?? failure('HANDLER_FAILED', readableText(thrown), true, thrown)
  }
}
