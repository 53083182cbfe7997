import { quote, refusal } from '../base/errors.js'
import { ALL_TENANTS } from '../base/limits.js'
import type { WorkflowDefinition } from '../base/workflows.js'
import { name, options, parseArgument } from '../definition/arguments.js'
import type { Deployable } from '../definition/builder/compiled.js'
import { parseWorkflow } from '../definition/validate.js'
import { allSteps } from '../definition/walk.js'
import type { Runtime } from '../runs/runtime.js'
import { Workflows } from '../signals/workflows.js'
import { versionsInUse } from '../store/runs.js'
import { handlerId, parseHandler, type Registry } from './registry.js'

const deployOptions = options({ tenantId: name.default(ALL_TENANTS) })

/** Deploys built workflows to one engine. */
export class Deployer {
  readonly #runtime: Runtime
  readonly #registry: Registry
  /** The handlers that each key's last deployment registered. A later one replaces them. */
  readonly #registered = new Map<string, string[]>()

  constructor(runtime: Runtime, registry: Registry) {
    this.#runtime = runtime
    this.#registry = registry
  }

  async deploy(workflow: Deployable, given: unknown): Promise<WorkflowDefinition> {
    const { tenantId } = parseArgument(deployOptions, given ?? {})
    if (typeof workflow?.compile !== 'function') {
      throw refusal('INVALID_OPTIONS', 'Invalid options', [
        { path: 'workflow', message: `${quote(workflow)} was not made by defineWorkflow.` },
      ])
    }
    const { definition, trigger, actions, conditions } = workflow.compile()
    const input = { ...definition, tenantId }
    parseWorkflow(input, this.#runtime.limits)
    const handlers = [
      ...actions.map((action) => parseHandler('action', action.name, action.handler, action.options)),
      ...conditions.map((condition) => parseHandler('condition', condition.name, condition.handler)),
    ]
    this.#registry.add(handlers, this.#registered.get(definition.key))
    const ids = handlers.map((handler) => handlerId(handler.kind, handler.name))
    this.#registered.set(definition.key, [
      ...new Set([...(this.#registered.get(definition.key) ?? []), ...ids]),
    ])
    if (trigger && !this.#registry.triggers.has(trigger.type))
      this.#registry.addTrigger(trigger.type, trigger.registration)
    const stored = await new Workflows(this.#runtime).upsert(input)
    await this.#warnOfGone(stored, new Set(handlers.map((handler) => handler.name)))
    return stored
  }

  /** A version pins its steps and not their code, so live runs of older versions call today's handlers. */
  async #warnOfGone({ id, key, version }: WorkflowDefinition, deployed: Set<string>): Promise<void> {
    const { database, reader, logger } = this.#runtime
    const db = await database.open()
    const older = (await versionsInUse(db, id)).filter((used) => used.version !== version)
    const gone = new Set<string>()
    for (const { spec } of (await reader.immutables.versions(db, older)).values()) {
      for (const step of allSteps(spec)) {
        for (const needed of ['handler' in step ? step.handler : undefined, step.compensate]) {
          if (
            needed?.startsWith(`${key}/`) &&
            !deployed.has(needed) &&
            !this.#isRegisteredByHand(key, needed)
          )
            gone.add(needed)
        }
      }
    }
    if (gone.size === 0) return
    const names = [...gone].map(quote).join(', ')
    logger.warn(
      { definitionId: id, handlers: [...gone] },
      `Live runs of ${quote(key)} may need handlers that this version no longer has: ${names}. Register them until those runs have ended.`,
    )
  }

  #isRegisteredByHand(key: string | undefined, handlerName: string): boolean {
    const ids = [handlerId('action', handlerName), handlerId('condition', handlerName)]
    return ids.some((id) => this.#registry.handlers.has(id) && !this.#registered.get(key ?? '')?.includes(id))
  }
}
