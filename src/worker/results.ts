import { describeIssues, type FailureCode, MillraceError, quote, StepFailure } from '../base/errors.js'
import type { WorkflowContext } from '../base/handlers.js'
import { isRecord, type Json, JsonFault, toJson } from '../base/json.js'
import { type Limits, MAX_DURATION_MS } from '../base/limits.js'
import { readableText } from '../base/readable.js'
import { schemaIssues } from '../base/standard-schema.js'
import { endsWithin } from '../base/timing.js'
import type { StoredStep } from '../base/workflows.js'
import { parseSteps } from '../definition/validate.js'
import { allSteps } from '../definition/walk.js'
import { lineOf } from '../flow/paths.js'
import type { Outcome } from '../flow/state.js'
import type { Claim } from '../store/tasks.js'
import type { Handler } from './registry.js'

// What a handler returned or threw, as an outcome.

/** The attempt's own timeout is over by then, so `shouldRetry` needs one of its own. */
const SHOULD_RETRY_MS = 5000

export function failure(
  code: FailureCode,
  message: string,
  retryable: boolean,
): Outcome & { kind: 'failed' } {
  return { kind: 'failed', error: { code, message: readableText(message) }, retryable, chance: Math.random() }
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
    throw new StepFailure(error.overLimit ? 'LIMIT_EXCEEDED' : 'INVALID_RESULT', error.message)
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

/** Their names must differ from the workflow's own, and from those that actions around them returned. */
function returnedSteps(steps: unknown, { tree, step }: Claim): StoredStep[] {
  const line = lineOf(step.path)
  const lists = [tree.version.spec, ...line.map((path) => ({ steps: tree.peek(path)?.memory.steps ?? [] }))]
  const takenNames = new Set(lists.flatMap((list) => [...allSteps(list)].map(({ name }) => name)))
  try {
    return parseSteps(steps, tree.limits, { takenNames, depth: line.length })
  } catch (error) {
    if (!(error instanceof MillraceError)) throw error
    throw new StepFailure(error.code === 'LIMIT_EXCEEDED' ? error.code : 'INVALID_RESULT', error.message)
  }
}

/** A `{ success: false }` that an action returned. It is treated like an error that it threw. */
class Declined extends Error {}

/** Throws where the handler's answer means failure. */
export async function outcomeOfReturn(
  returned: unknown,
  { kind, options }: Handler,
  claim: Claim,
): Promise<Outcome> {
  if (kind === 'condition') {
    if (typeof returned === 'boolean') return { kind: 'answered', passed: returned }
    throw new StepFailure(
      'INVALID_RESULT',
      `The condition returned ${quote(returned)}. Return true or false.`,
    )
  }
  const result = returned === undefined ? { success: true } : returned
  if (!isRecord(result) || typeof result.success !== 'boolean') {
    const what = isRecord(result) ? 'an object whose success is not a boolean' : quote(result)
    throw new StepFailure(
      'INVALID_RESULT',
      `The action returned ${what}. Return { success: true, data }, { success: false, error } or nothing.`,
    )
  }
  const { success, data, error, steps } = result
  if (!success)
    throw error instanceof Error
      ? error
      : new Declined(error === undefined ? 'The action returned success: false.' : readableText(error))
  const json = data === undefined ? undefined : resultJson(data, ['data'], claim.tree.limits)
  if (options.outputSchema) await check(options.outputSchema, () => data, 'data', 'INVALID_RESULT')
  return {
    kind: 'succeeded',
    data: json,
    steps: steps === undefined ? undefined : returnedSteps(steps, claim),
  }
}

/** Errors are known by name as well, since an application can end up with two copies of this package. */
function isA(thrown: unknown, errorName: string): boolean {
  for (let at = thrown; at instanceof Error; at = Object.getPrototypeOf(at)) {
    if (at.name === errorName || at.constructor.name === errorName) return true
  }
  return false
}

function classify(thrown: unknown): Outcome {
  const message = readableText(thrown)
  if (thrown instanceof StepFailure) return failure(thrown.code, message, thrown.code === 'STEP_TIMEOUT')
  if (thrown instanceof MillraceError && thrown.code === 'LIMIT_EXCEEDED')
    return failure(thrown.code, message, false)
  if (!isA(thrown, 'RetryAfterError'))
    return failure(
      'HANDLER_FAILED',
      message || 'The handler threw an empty string.',
      !isA(thrown, 'NonRetryableError'),
    )
  const { ms } = thrown as { ms: unknown }
  if (typeof ms === 'number' && ms <= MAX_DURATION_MS)
    return { kind: 'postponed', ms: Math.max(Math.ceil(ms), 0), message }
  return failure(
    'HANDLER_FAILED',
    `RetryAfterError was given ${quote(ms)}. Give it milliseconds, up to ten years.`,
    true,
  )
}

export async function outcomeOfThrow(
  thrown: unknown,
  { options }: Handler,
  ctx: WorkflowContext,
): Promise<Outcome> {
  let outcome: Outcome = failure('HANDLER_FAILED', readableText(thrown), true)
  try {
    outcome = classify(thrown)
    if (outcome.kind !== 'failed' || !outcome.retryable || !options.shouldRetry) return outcome
    const error = thrown instanceof Error ? thrown : new Error(outcome.error.message, { cause: thrown })
    const answer = Promise.resolve(options.shouldRetry(error, ctx))
    if (!(await endsWithin(answer, SHOULD_RETRY_MS)))
      throw new Error(`It gave no answer in ${SHOULD_RETRY_MS} ms.`)
    return { ...outcome, retryable: Boolean(await answer) }
  } catch (error) {
    ctx.log.warn('shouldRetry failed, so the retry policy decides alone.', { error })
    return outcome
  }
}
