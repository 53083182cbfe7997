// Checks the arguments of a function's `step` calls, and turns each call into the step that is stored for it. A call is
// validated as that step would be in a workflow. Its values are data, so text that a template would expand is escaped.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import { LRUCache } from 'lru-cache'
import { z } from 'zod'
import {
  callback,
  date,
  flag,
  longKey,
  options,
  parseArgument,
  standardSchema,
} from '../../base/arguments.js'
import { invalidOption, MillraceError, quote, refusal } from '../../base/errors.js'
import { storedTime } from '../../base/iso-time.js'
import { canonicalJson, type Json, JsonFault, toJson } from '../../base/json.js'
import type { Limits } from '../../base/limits.js'
import { payloadOf } from '../../base/payload.js'
import { readField } from '../../base/readable.js'
import { isRecord } from '../../base/shapes.js'
import { typeOf } from '../../definition/builder/trigger.js'
import { parseSteps } from '../../definition/validate.js'
import type { CallKind } from '../../interpreter/stored.js'
import type { ActionOptions, WorkflowContext } from '../../types/handlers.js'
import type { TriggerInput } from '../../types/records.js'
import type { StepType } from '../../types/workflows.js'

type Fields = Record<string, unknown>

/** The code of an inline call, or of its compensation. */
export interface InlineCode {
  call(ctx: WorkflowContext): unknown
  options: ActionOptions
}

export interface CallRequest {
  stepType: StepType
  /** The step's definition, but for its name and type. */
  fields?: Fields
  input?: Json
  code?: InlineCode
  compensation?: InlineCode
  schema?: StandardSchemaV1
}

export interface RequestContext {
  limits: Limits
  /** The name under which the function's body is registered. A compensation's task asks for it. */
  bodyHandler: string
  warn(message: string): void
}

/** A field that is checked later, with the rest of the step. */
const field = z.unknown()

const runOptions = options({
  retryPolicy: field,
  timeoutMs: field,
  shouldRetry: callback,
  transactional: flag,
  transaction: callback,
  replaySafe: flag,
  compensate: callback,
}).partial()

const actionCall = options({
  handler: field,
  input: field,
  config: field,
  retryPolicy: field,
  timeoutMs: field,
  queue: field,
  cache: field,
  compensate: field,
}).partial()

const waitOptions = options({
  signal: field,
  resourceId: z.preprocess((id) => (Number.isFinite(id) ? String(id) : id), longKey),
  filter: field,
  lookbackMs: field,
  schema: standardSchema,
  timeoutMs: field,
  timeoutAt: field,
  onTimeout: field,
}).partial()

const childOptions = options({ detach: flag }).partial()

/** The fields that have passed, by their JSON. Most calls of a function repeat those of an earlier one. */
const validated = new LRUCache<string, Fields>({
  maxSize: 1_000_000,
  sizeCalculation: (_, text) => text.length,
})

function jsonOf(value: unknown, path: PropertyKey[], { payloadBytes, valueDepth }: Limits): Json {
  try {
    return toJson(value, path, { bytes: payloadBytes, bytesLimit: 'payloadBytes', depth: valueDepth })
  } catch (error) {
    if (!(error instanceof JsonFault)) throw error
    throw refusal(error.overLimit ? 'LIMIT_EXCEEDED' : 'INVALID_OPTIONS', 'Invalid options', [error.issue])
  }
}

/** Gives the fields as they are stored, or throws what a workflow with such a step would be refused for. */
function validate(type: StepType, given: Fields, { limits, warn }: RequestContext): Fields {
  const json = jsonOf({ ...given, type, name: 'step' }, [], limits)
  const known = validated.get(json.text)
  if (known) return known
  const ownPath = (path: string): string => path.replace(/^steps\[0\]\.?/, '')
  try {
    const [step] = parseSteps([json.shared], limits, { takenNames: new Set(), depth: 1 }, (warnings) => {
      for (const { path, message } of warnings) warn(`${ownPath(path)}: ${message}`)
    })
    const { type: _type, name: _name, ...fields } = step as object as Fields
    validated.set(json.text, fields)
    return fields
  } catch (error) {
    if (!(error instanceof MillraceError)) throw error
    const issues = error.issues.map(({ path, message }) => ({ path: ownPath(path), message }))
    throw refusal('INVALID_OPTIONS', 'Invalid options', issues)
  }
}

/** A template that gives exactly this text. */
function literal(text: string): string {
  return text.replace(/\{{2,}/g, (braces) => `{{ '${braces}' }}`)
}

function isoText(value: unknown, path: string): unknown {
  if (typeof value === 'string') return literal(value)
  return value === undefined ? undefined : parseArgument(date, value, [path]).toISOString()
}

function run([fn, given]: unknown[], context: RequestContext): CallRequest {
  if (typeof fn !== 'function')
    throw invalidOption('fn', `${quote(fn)} is not a function. Pass the code to run, not its result.`)
  const call = fn as InlineCode['call']
  if (given === undefined) return { stepType: 'action', code: { call, options: {} } }
  const { retryPolicy, timeoutMs, compensate, ...rest } = parseArgument(runOptions, given)
  const { transactional, transaction } = rest as ActionOptions
  if (transactional && transaction)
    throw invalidOption('transaction', 'cannot go with transactional: true. Keep one of the two.')
  const undo = compensate as ((result: unknown, ctx: WorkflowContext) => unknown) | undefined
  return {
    stepType: 'action',
    fields: validate('action', { retryPolicy, timeoutMs, compensate: undo && context.bodyHandler }, context),
    code: { call, options: rest as ActionOptions },
    // What a compensation returns is dropped, so that a provider's reply cannot fail a rollback.
    compensation: undo && {
      call: async (ctx) => void (await undo(ctx.input, ctx)),
      options: { transactional, transaction },
    },
  }
}

function action([given]: unknown[], context: RequestContext): CallRequest {
  const { input, cache, ...fields } = parseArgument(actionCall, given)
  if (fields.handler === undefined) throw invalidOption('handler', 'is required. Name a registered action.')
  const key = readField(cache, 'key')
  const keyText =
    key === undefined || typeof key === 'string'
      ? key
      : canonicalJson(jsonOf(key, ['cache', 'key'], context.limits).shared)
  return {
    stepType: 'action',
    fields: validate(
      'action',
      { ...fields, cache: isRecord(cache) ? { ...cache, key: keyText && literal(keyText) } : cache },
      context,
    ),
    input: input === undefined ? undefined : jsonOf(input, ['input'], context.limits),
  }
}

function sleep([until]: unknown[], context: RequestContext): CallRequest {
  if (until === undefined)
    throw invalidOption('delayMs', 'is required. Pass a duration such as "5m", or a Date.')
  // A `Date` that has been a step's result, or part of a payload, is text by now.
  const at = until instanceof Date ? isoText(until, 'at') : typeof until === 'string' && storedTime(until)
  const fields = at ? { at } : validate('delay', { delayMs: until }, context)
  return { stepType: 'delay', fields }
}

function wait([given = {}]: unknown[], context: RequestContext): CallRequest {
  const { signal, resourceId, timeoutAt, schema, ...rest } = parseArgument(waitOptions, given)
  if (resourceId === undefined && Object.hasOwn(given as object, 'resourceId'))
    throw invalidOption(
      'resourceId',
      'is undefined, so the wait would take the signal of any resource. Pass its id, or leave the field out.',
    )
  // The id stays out of the validation, whose messages may quote it.
  const checked = {
    ...rest,
    signal: typeOf(signal as string),
    resourceId: resourceId === undefined ? undefined : 'id',
    timeoutAt: isoText(timeoutAt, 'timeoutAt'),
  }
  const fields = { ...validate('wait', checked, context), resourceId: resourceId && literal(resourceId) }
  return { stepType: 'wait', fields, schema: schema as StandardSchemaV1 | undefined }
}

function call([workflow, payload = {}, given = {}]: unknown[], context: RequestContext): CallRequest {
  const { detach } = parseArgument(childOptions, given)
  return {
    stepType: 'workflow',
    fields: validate('workflow', { workflow: readField(workflow, 'key') ?? workflow, detach }, context),
    input: payloadOf(payload, ['payload'], context.limits, 'INVALID_OPTIONS'),
  }
}

function emit([signal]: unknown[]): CallRequest {
  if (!isRecord(signal))
    throw invalidOption(
      'signal',
      `${quote(signal)} is not a signal. Pass an object with a source and a type.`,
    )
  const call = async (ctx: WorkflowContext): Promise<{ id: string }> => {
    const { id } = await ctx.emit(
      (signal.tenantId === undefined
        ? { ...signal, tenantId: ctx.tenantId }
        : signal) as object as TriggerInput,
    )
    return { id }
  }
  return { stepType: 'action', code: { call, options: {} } }
}

const PARSERS: Record<CallKind, (args: unknown[], context: RequestContext) => CallRequest> = {
  run,
  action,
  sleep,
  wait,
  call,
  emit,
}

/** `args` are the arguments after the name. It throws a `MillraceError` that names the call. */
export function parseCall(
  kind: CallKind,
  name: string,
  args: unknown[],
  context: RequestContext,
): CallRequest {
  const subject = (): string => `step.${kind}(${quote(name)})`
  try {
    return PARSERS[kind](args, {
      ...context,
      warn: (message) => context.warn(`${subject()} has a probable mistake. ${message}`),
    })
  } catch (error) {
    if (!(error instanceof MillraceError)) throw error
    throw refusal(error.code, `Invalid ${subject()}`, error.issues)
  }
}
