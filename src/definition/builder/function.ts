// `defineFunction` builds a workflow of one action (see `../function-shape.ts`), whose handler carries the body.
import { NonRetryableError, quote, refusal } from '../../base/errors.js'
import { isRecord } from '../../base/shapes.js'
import type { ActionHandler, NoServices } from '../../types/handlers.js'
import { BODY_NAME, bodyStep } from '../function-shape.js'
import type { CompiledWorkflow, Startable } from './compiled.js'
import type { FunctionBody, FunctionContext, Restart } from './function-types.js'
import type { WorkflowOptions } from './options.js'
import type { Unless } from './results.js'
import type { JsonFaultOf, Stored } from './stored.js'
import type { Trigger } from './trigger.js'
import { defineWorkflow } from './workflow.js'

/** It is in the global registry, since an application can end up with two copies of this package. */
const BODY = Symbol.for('millrace.body')

/** The body that a function's handler carries. */
export function bodyOf(handler: unknown): FunctionBody | undefined {
  return (handler as { [BODY]?: FunctionBody })[BODY]
}

/** A worker executes the body in this handler's place. It is called only if an ordinary step names it. */
function handlerFor(key: string, body: FunctionBody): ActionHandler {
  const refuse = (): never => {
    throw new NonRetryableError(
      `The function ${quote(key)} is not an action. Call it with a workflow step, or with step.call.`,
    )
  }
  return Object.assign(refuse, { [BODY]: body })
}

type OutputOf<Returned> = Exclude<Awaited<Returned>, Restart>

/**
 * Makes a workflow from an async function, for `engine.deploy`. Outside its steps, the body must do the same each time
 * and await only steps: the time, chance and I/O go inside `step.run`. What it returns is the run's `output`.
 *
 * @param key Its stable name.
 * @param trigger What starts it: a trigger, or a signal's type. With `undefined`, only `startRun`, a schedule or a parent does.
 */
export function defineFunction<
  Payload = Record<string, unknown>,
  Returned = unknown,
  Config extends object = Record<never, never>,
  Services = NoServices,
>(
  key: Unless<JsonFaultOf<OutputOf<Returned>>, string>,
  trigger: Trigger<Payload> | string | undefined,
  body: (
    context: FunctionContext<Stored<NoInfer<Payload>>, Services, Stored<NoInfer<Config>>, Payload>,
  ) => Returned,
  options?: Omit<WorkflowOptions<Config>, 'output'>,
): Startable<Payload, Stored<OutputOf<Returned>>>
export function defineFunction(
  key: string,
  trigger: Trigger<unknown> | string | undefined,
  body: unknown,
  options: WorkflowOptions<object> = {},
): Startable {
  const refuse = (path: string, message: string): never => {
    throw refusal('INVALID_DEFINITION', `Invalid function ${quote(key)}`, [{ path, message }])
  }
  if (typeof body !== 'function')
    refuse(
      'body',
      `${quote(body)} is not a function. Pass the key, the trigger or undefined, and then the body.`,
    )
  if (isRecord(options as unknown) && options.output !== undefined)
    refuse('output', 'cannot be set on a function. Return the output from its body.')
  const { handler: name, config } = bodyStep(key)
  const built = defineWorkflow(key, trigger, options).action(BODY_NAME, { handler: name }, { config })
  const actions = [{ name, handler: handlerFor(key, body as FunctionBody), options: {} }]
  return { key, compile: (): CompiledWorkflow => ({ ...built.compile(), actions, isStrict: true }) }
}
