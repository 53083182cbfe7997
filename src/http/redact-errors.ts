// Redacts errors in responses: the details of a run's or a step's error, and errors that a handler logged as data.

import { readField } from '../base/readable.js'
import { isRecord } from '../base/shapes.js'

export const MASK = '[redacted]'

/** A long message is cut at different lengths in different places, so only its start is compared. */
const COMPARED_LENGTH = 200

type Fields = Record<string, unknown>

export interface ErrorPolicy {
  dropsStacks: boolean
  masksMessages: boolean
}

/** Whether this field of a run's error, a step or a timeline entry's `detail` holds `ErrorDetails`. */
export function holdsDetails(record: Fields, field: string): boolean {
  const isInPlace =
    field === 'details'
      ? 'code' in record && ('message' in record || 'error' in record)
      : field === 'errorDetails' && 'errorCode' in record
  return isInPlace && typeof readField(record[field], 'name') === 'string'
}

/** Log data does not mark its errors, so they are known by their fields, or by a stack that has frames. */
export function isLoggedError({ name, message, stack, cause, errors }: Fields): boolean {
  if (typeof stack === 'string' && /\n[ \t]+at /.test(stack)) return true
  return typeof name === 'string' && typeof message === 'string' && (stack ?? cause ?? errors) !== undefined
}

/** A stack begins with its error's message, so it is masked whenever the message is. */
export function redactError(error: unknown, policy: ErrorPolicy): unknown {
  if (!isRecord(error)) return error
  const shown = { ...error }
  if (policy.masksMessages && 'message' in shown) shown.message = MASK
  if (policy.dropsStacks) delete shown.stack
  else if ('stack' in shown && (policy.masksMessages || shown.message === MASK)) shown.stack = MASK
  if ('cause' in shown) shown.cause = redactError(shown.cause, policy)
  if (Array.isArray(shown.errors)) shown.errors = shown.errors.map((each) => redactError(each, policy))
  return shown
}

/** Whether a log entry's message is that of its data, as after `ctx.log(error)`, and is masked there. */
export function repeatsMaskedMessage({ message, data }: Fields, masked: Fields): boolean {
  if (typeof message !== 'string' || !isRecord(data) || typeof data.message !== 'string') return false
  const isMasked = isRecord(masked.data) && masked.data.message === MASK
  return isMasked && message.slice(0, COMPARED_LENGTH) === data.message.slice(0, COMPARED_LENGTH)
}
