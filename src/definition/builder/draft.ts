// Separates a built workflow's code from its data. A definition is JSON, so each inline function is given a name,
// such as `<workflow key>/<step name>`. The definition holds that name, and the draft collects the function for
// registration.
import { MillraceError, quote } from '../../base/errors.js'
import { isRecord } from '../../base/shapes.js'
import type { ActionOptions, ConditionHandler, WorkflowContext } from '../../types/handlers.js'
import type { CompiledWorkflow } from './compiled.js'

export type Fields = Record<string, unknown>

/** Every option that goes to `registerAction` and not into the definition. */
const ACTION_OPTIONS: Record<Exclude<keyof ActionOptions, 'expose'>, true> = {
  replaySafe: true,
  transactional: true,
  transaction: true,
  shouldRetry: true,
  inputSchema: true,
  outputSchema: true,
  configSchema: true,
  concurrency: true,
  rateLimit: true,
  breaker: true,
}

/** The handlers that a workflow's steps brought with them, gathered while it is compiled. */
export class Draft {
  readonly actions: CompiledWorkflow['actions'] = []
  readonly conditions: CompiledWorkflow['conditions'] = []
  readonly #key: string

  constructor(key: string) {
    this.#key = key
  }

  /** Gives the fields of an action step, keeping its handler and the options that are code. */
  action(step: string, handler: unknown, given: Fields): Fields {
    const entries = Object.entries(given).filter(([, value]) => value !== undefined)
    const isCode = ([option]: [string, unknown]): boolean => Object.hasOwn(ACTION_OPTIONS, option)
    const options: ActionOptions = Object.fromEntries(entries.filter(isCode))
    const fields = Object.fromEntries(entries.filter((entry) => !isCode(entry)))
    if (typeof handler !== 'function') {
      const [misplaced] = Object.keys(options)
      if (misplaced)
        throw misuse(step, `names a registered action. Pass ${misplaced} to registerAction instead`)
      return { ...fields, handler: registered(step, handler) }
    }
    const name = `${this.#key}/${step}`
    const run = async (ctx: WorkflowContext): Promise<{ success: true; data: unknown }> => ({
      success: true,
      data: await handler(ctx),
    })
    this.actions.push({ name, handler: run, options })
    return { ...fields, handler: name }
  }

  condition(step: string, test: unknown): Fields {
    if (typeof test === 'string') return { expression: test }
    if (typeof test !== 'function') return { handler: registered(step, test) }
    const name = `${this.#key}/${step}`
    this.conditions.push({ name, handler: test as ConditionHandler })
    return { handler: name }
  }

  /**
   * An inline compensation gets the kind of transaction that its step has. What it returns is dropped, so that a
   * provider's reply cannot fail a rollback.
   */
  compensation(step: string, undo: unknown, { transactional, transaction }: ActionOptions): unknown {
    if (typeof undo !== 'function') return undo
    const name = `${this.#key}/${step}/compensate`
    const handler = async (ctx: WorkflowContext): Promise<void> => {
      await undo(ctx)
    }
    const options = transaction ? { transaction } : transactional === true ? { transactional } : {}
    this.actions.push({ name, handler, options })
    return name
  }
}

function registered(step: string, handler: unknown): unknown {
  if (isRecord(handler) && handler.handler !== undefined) return handler.handler
  throw misuse(
    step,
    `has ${quote(handler)} for a handler. Pass a function, or { handler: 'registered name' }`,
  )
}

/** A fault in how the builder was called, which leaves no definition to validate. */
export function misuse(step: string, fault: string): MillraceError {
  const message = `The step ${quote(step)} ${fault}.`
  return new MillraceError('INVALID_DEFINITION', message, { issues: [{ path: 'steps', message }] })
}
