import { quote, refusal } from '../../base/errors.js'
import { isRecord } from '../../base/shapes.js'
import { parseSpec } from '../validate.js'
import type { BuiltWorkflow, Setting, Start, WorkflowBuilder } from './builders.js'
import { Chain, nested, type Part } from './chain.js'
import type { CompiledWorkflow } from './compiled.js'
import { Draft, type Fields, misuse } from './draft.js'
import type { WorkflowOptions } from './options.js'
import type { Stored } from './stored.js'
import { type Trigger, typeOf } from './trigger.js'

interface Heading {
  key: string
  trigger: Pick<Trigger, 'type' | 'registration'> | string | undefined
  options: WorkflowOptions<unknown>
  cleanUp?: Part<Fields[]>
}

class WorkflowChain extends Chain implements BuiltWorkflow {
  readonly key: string
  readonly #heading: Heading

  constructor(heading: Heading, parts: Part[]) {
    super(parts)
    this.key = heading.key
    this.#heading = heading
  }

  protected override extend(parts: Part[]): WorkflowChain {
    return new WorkflowChain(this.#heading, parts)
  }

  withServices(): WorkflowChain {
    return this
  }

  finally(callback: unknown): WorkflowChain {
    if (this.#heading.cleanUp) throw misuse('finally', 'is given twice. Put all of its steps in one callback')
    return new WorkflowChain({ ...this.#heading, cleanUp: nested('finally', callback) }, this.parts)
  }

  compile(): CompiledWorkflow {
    const { key, trigger, options, cleanUp } = this.#heading
    const draft = new Draft(key)
    const definition: unknown = {
      ...options,
      key,
      name: options.name ?? key,
      ...(trigger !== undefined && { triggerType: typeOf(trigger) }),
      ...(Array.isArray(options.cancelOn) && {
        cancelOn: options.cancelOn.map((each) => ({ ...each, signal: typeOf(each?.signal) })),
      }),
      steps: this.parts.map((part) => part(draft)),
      ...(cleanUp && { finally: cleanUp(draft) }),
    }
    // Validate while compiling, so that a deploy fails before it has registered any handler.
    parseSpec(definition)
    const names = new Set<string>()
    for (const { name } of draft.actions) {
      if (names.has(name))
        throw misuse(name.slice(key.length + 1), "has the name of another step's compensation. Rename it")
      names.add(name)
    }
    return {
      definition: definition as CompiledWorkflow['definition'],
      ...(isRecord(trigger) && { trigger: { type: trigger.type, registration: trigger.registration } }),
      actions: draft.actions,
      conditions: draft.conditions,
    }
  }
}

type EmptyWorkflow<Payload, Config, Output> = WorkflowBuilder<
  Setting<
    'workflow',
    Stored<Payload>,
    Record<string, unknown>,
    Stored<Config>,
    undefined,
    undefined,
    Payload,
    Output
  >,
  never,
  never,
  Start
>

/**
 * Begins a workflow that lives in code. Add its steps, then pass it to `engine.deploy`.
 *
 * @param key Its stable name. Its handlers are registered as `<key>/<step name>`.
 * @param trigger What starts it: a trigger, or a signal's type. Without one, only `startRun` or a parent does.
 */
export function defineWorkflow<
  Payload = Record<string, unknown>,
  Config extends object = Record<never, never>,
>(
  key: string,
  trigger?: Trigger<Payload> | string,
  options?: WorkflowOptions<Config> & { output?: undefined },
): EmptyWorkflow<Payload, Config, 'context'>
/** Begins a workflow that has an `output` template. The type of its result is `unknown`. */
export function defineWorkflow<
  Payload = Record<string, unknown>,
  Config extends object = Record<never, never>,
>(
  key: string,
  trigger?: Trigger<Payload> | string,
  options?: WorkflowOptions<Config>,
): EmptyWorkflow<Payload, Config, unknown>
export function defineWorkflow(
  key: string,
  trigger?: Trigger<unknown> | string,
  options: WorkflowOptions<unknown> = {},
): unknown {
  const isTrigger = trigger === undefined || typeof trigger === 'string' || isRecord(trigger?.registration)
  if (!isTrigger || !isRecord(options as unknown)) {
    const issue = isTrigger
      ? { path: 'options', message: `${quote(options)} is not allowed. Pass an object.` }
      : {
          path: 'trigger',
          message: "must come from defineTrigger, or be a signal's type. Options come third.",
        }
    throw refusal('INVALID_DEFINITION', `Invalid workflow ${quote(key)}`, [issue])
  }
  return new WorkflowChain({ key, trigger, options }, [])
}
