// What it means for a run when its function's body returns or throws, and what a call's outcome means for the body.
import { quote, StepError, StepFailure } from '../../base/errors.js'
import { Json } from '../../base/json.js'
import type { Limits } from '../../base/limits.js'
import { readField } from '../../base/readable.js'
import { BODY_NAME } from '../../definition/function-shape.js'
import type { BodyEnding } from '../../interpreter/functions/leaving.js'
import type { Step } from '../../interpreter/model.js'
import type { CallKind } from '../../interpreter/stored.js'
import { failure, messageOf, resultJson } from '../results.js'

const MOST_CAUSES = 10

/** What `step.restart` gives. */
export class RestartRequest {
  readonly payload: Json

  constructor(payload: Json) {
    this.payload = payload
  }

  toJSON(): never {
    throw new Error('it is what step.restart gave. Return that by itself.')
  }
}

/** The failed call behind each error that a body has been given. */
const failedCalls = new WeakMap<object, Step>()

export function errorOf(record: Step): StepError {
  const { code = 'HANDLER_FAILED', message = '', details } = record.error ?? {}
  // `Json.of` puts the keys in the database's order, so the first execution sees what later ones read back.
  const stored = details && Json.of(details).copy()
  const error = new StepError({ code, message, stepName: record.name, details: stored })
  failedCalls.set(error, record)
  return error
}

export function resultOf({ result, state }: Step, kind: CallKind): unknown {
  const value = result?.copy()
  // A wait has no result when a replay has skipped it.
  if (kind === 'wait') return value ?? { timedOut: true }
  return kind === 'call' && !state.call?.fields?.detach ? readField(value, 'output') : value
}

export function failed({ code, message }: StepFailure): BodyEnding {
  return { to: 'fail', error: { code, message, stepName: BODY_NAME } }
}

export function endingOfReturn(returned: unknown, limits: Limits): BodyEnding {
  if (returned instanceof RestartRequest) return { to: 'restart', payload: returned.payload }
  try {
    return {
      to: 'return',
      output: returned === undefined ? undefined : resultJson(returned, ['output'], limits),
    }
  } catch (error) {
    if (error instanceof StepFailure) return failed(error)
    throw error
  }
}

function failedCallBehind(thrown: unknown): Step | undefined {
  let error = thrown
  for (let depth = 0; depth < MOST_CAUSES && error; depth++, error = readField(error, 'cause')) {
    const record = failedCalls.get(error as object)
    if (record) return record
  }
  return undefined
}

/** `missed` is the path of the latest recorded call, if the body has not come back to it. */
export function endingOfThrow(thrown: unknown, missed: string | undefined): BodyEnding {
  const culprit = failedCallBehind(thrown)
  if (culprit?.error && failedCalls.has(thrown as object))
    return { to: 'fail', error: { ...culprit.error, stepName: culprit.name }, culprit: culprit.path }
  const { error } = failure(
    'HANDLER_FAILED',
    messageOf(thrown) || 'The body threw an empty string.',
    false,
    thrown,
  )
  // Code that has not changed always comes back, unless a step that ran afresh has failed this time.
  if (missed !== undefined && culprit?.state.call?.place === undefined)
    return { to: 'pause', reason: error, missed }
  return { to: 'fail', error: { ...error, stepName: BODY_NAME }, culprit: culprit?.path }
}

export function mismatch({ name, state }: Step, kind: CallKind, missed: string | undefined): BodyEnding {
  const message = `The step ${quote(name)} was recorded as step.${state.call?.kind}, and is now called as step.${kind}. Give the new step another name, or use step.patched. Then resume the run.`
  return { to: 'pause', reason: { code: 'NONDETERMINISTIC', message, stepName: name }, missed }
}
