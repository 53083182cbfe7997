import type { z } from 'zod'
import { MillraceError, quote } from '../base/errors.js'
import type { ActionOptions, TriggerRegistration, WorkflowContext } from '../base/handlers.js'
import {
  callback,
  duration,
  flag,
  name,
  oneOf,
  options,
  parseArgument,
  standardSchema,
  whole,
} from '../definition/arguments.js'

const limitKey = { key: callback.optional(), scope: oneOf(['tenant', 'global']).optional() }

const actionOptions = options({
  replaySafe: flag,
  transactional: flag,
  shouldRetry: callback,
  inputSchema: standardSchema,
  outputSchema: standardSchema,
  configSchema: standardSchema,
  concurrency: options({ limit: whole(1), ...limitKey }),
  rateLimit: options({ limit: whole(1), windowMs: duration(1), ...limitKey }),
  breaker: options({ failures: whole(1), resetMs: duration(1), ...limitKey }),
}).partial()

const triggerRegistration = options({
  source: name,
  resourceType: name.optional(),
  payloadSchema: standardSchema.optional(),
})

/** A registered action or condition, with its options checked and their durations as numbers. */
export interface Handler {
  kind: 'action' | 'condition'
  name: string
  call(ctx: WorkflowContext): unknown
  options: ActionOptions
  /** It has limits, so its claims must pass their gates. */
  isGated: boolean
}

/** The name by which tasks and jobs know a handler. */
export function handlerId(kind: Handler['kind'], handlerName: string): string {
  return `${kind}:${handlerName}`
}

export function describeHandler(id: string): string {
  const cut = id.indexOf(':')
  return `${id.slice(0, cut)} ${quote(id.slice(cut + 1))}`
}

function taken(what: string): MillraceError {
  const message = `The ${what} is already registered. Register each name once.`
  return new MillraceError('INVALID_OPTIONS', message, { issues: [{ path: 'name', message }] })
}

export function parseHandler(
  kind: Handler['kind'],
  handlerName: unknown,
  call: unknown,
  given: unknown = {},
): Handler {
  const parsed: z.output<typeof actionOptions> = parseArgument(actionOptions, given)
  return {
    kind,
    name: parseArgument(name, handlerName, ['name']),
    call: parseArgument(callback, call, ['handler']) as Handler['call'],
    options: parsed as ActionOptions,
    isGated: Boolean(parsed.concurrency || parsed.rateLimit || parsed.breaker),
  }
}

/** The handlers and signal types that this process knows. */
export class Registry {
  readonly handlers = new Map<string, Handler>()
  readonly triggers = new Map<string, TriggerRegistration>()

  /** Adds all of them or, if a name is taken and not among the ids in `replaceable`, none. */
  add(handlers: Handler[], replaceable: string[] = []): void {
    const entries = handlers.map((handler) => [handlerId(handler.kind, handler.name), handler] as const)
    for (const [id] of entries)
      if (this.handlers.has(id) && !replaceable.includes(id)) throw taken(describeHandler(id))
    for (const [id, handler] of entries) this.handlers.set(id, handler)
  }

  addTrigger(type: unknown, registration: unknown): void {
    const parsedType = parseArgument(name, type, ['type'])
    const parsed = parseArgument(triggerRegistration, registration) as TriggerRegistration
    if (this.triggers.has(parsedType)) throw taken(`signal type ${quote(type)}`)
    this.triggers.set(parsedType, parsed)
  }
}
