// `engine.deploy()`. It compiles a workflow that was made with the builder, upserts the definition, and registers the
// inline handlers in this process. A deployment for one tenant stores scoped handler names: see `handler-names.ts`.
import { name, options, parseArgument } from '../base/arguments.js'
import { quote, refusal } from '../base/errors.js'
import { ALL_TENANTS } from '../base/limits.js'
import { readField } from '../base/readable.js'
import type { ThrottledLogger } from '../base/throttled-logger.js'
import type { Runtime } from '../commit/runtime.js'
import type { CompiledWorkflow, Deployable } from '../definition/builder/compiled.js'
import { bodyOf } from '../definition/builder/function.js'
import { parseWorkflow } from '../definition/validate.js'
import type { ActionHandler } from '../types/handlers.js'
import type { WorkflowDefinition, WorkflowSpec } from '../types/workflows.js'
import {
  type HandlerUse,
  handlerId,
  handlerUses,
  type Owner,
  scopedId,
  scopedName,
  splitHandlerId,
} from './handler-names.js'
import { parseHandler, parseTrigger, type Registry } from './registry.js'
import { Workflows } from './workflows.js'
import { versionsInUse } from './workflows-sql.js'

const deployOptions = options({ tenantId: name.default(ALL_TENANTS) })

/** A copy of the workflow's steps that calls the deployment's own handlers by their scoped names. */
function scopeSteps(
  spec: WorkflowSpec,
  owner: Owner,
  ids: Set<string>,
): Pick<WorkflowSpec, 'steps' | 'finally'> {
  const lists = structuredClone({ steps: spec.steps, ...(spec.finally && { finally: spec.finally }) })
  for (const { step, field, id } of handlerUses(lists))
    if (ids.has(id)) Object.assign(step, { [field]: scopedName(owner, splitHandlerId(id).name) })
  return lists
}

/** The handler's id without its tenant scope, which is the id under which a user would register it by hand. */
function plainIdOf({ step, field, id }: HandlerUse, owner: Owner): string {
  const inline = `${owner.key}/${step.name}${field === 'compensate' ? '/compensate' : ''}`
  const plainId = handlerId(splitHandlerId(id).kind, inline)
  return scopedId(owner, plainId) === id ? plainId : id
}

/**
 * What a builder's action returns is its result, so `{ success: false }` completes the step, where it
 * would fail a registered action. This wraps the action so that the log warns of that likely mistake.
 */
function withFalseSuccessWarning(
  { name, handler }: CompiledWorkflow['actions'][number],
  throttledLogger: ThrottledLogger,
): ActionHandler {
  if (typeof handler !== 'function' || bodyOf(handler)) return handler
  return async (ctx) => {
    const returned = await handler(ctx)
    if (readField(readField(returned, 'data'), 'success') === false) {
      throttledLogger.log(
        'warn',
        `The action ${quote(name)} returned { success: false }, and its step completes with that as its result. Throw an error to fail a builder's action.`,
        { tenantId: ctx.tenantId, runId: ctx.run.id, stepRunId: ctx.step.id, stepName: ctx.step.name },
      )
    }
    return returned
  }
}

/** Deploys built workflows to one engine. */
export class Deployer {
  readonly #runtime: Runtime
  readonly #registry: Registry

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
    const { definition, trigger, actions, conditions, payloadSchema, isStrict } = workflow.compile()
    const input = { ...definition, tenantId }
    const { spec } = parseWorkflow(input, this.#runtime.limits, { strict: isStrict })
    const handlers = [
      ...actions.map((action) =>
        parseHandler(
          'action',
          action.name,
          withFalseSuccessWarning(action, this.#runtime.throttledLogger),
          action.options,
        ),
      ),
      ...conditions.map((condition) => parseHandler('condition', condition.name, condition.handler)),
    ]
    const parsedTrigger = trigger && parseTrigger(trigger.type, trigger.registration)
    const owner = { tenantId, key: definition.key }
    const ids = new Set(handlers.map(({ id }) => id))
    const scoped = tenantId === ALL_TENANTS ? input : { ...input, ...scopeSteps(spec, owner, ids) }
    const stored = await this.#registry.deploy(owner, handlers, () =>
      new Workflows(this.#runtime).upsert(scoped),
    )
    this.#registry.triggers.setDeployed(owner, parsedTrigger)
    this.#runtime.payloadSchemas.setOfWorkflow(stored.id, payloadSchema)
    // The deploy has taken effect, so a failure to look for this warning must not report it as failed.
    await this.#warnOfMissingHandlers(stored, owner, ids).catch((err) =>
      this.#runtime.logger.warn(
        { err, definitionId: stored.id },
        `The workflow ${quote(owner.key)} is deployed, but its live runs could not be checked for missing handlers.`,
      ),
    )
    return stored
  }

  /**
   * Warns if live runs of older versions call inline handlers that this deployment no longer has. A run keeps the
   * steps of its version, but not their code: it calls whatever is registered under each name.
   */
  async #warnOfMissingHandlers(
    stored: WorkflowDefinition,
    owner: Owner,
    deployed: Set<string>,
  ): Promise<void> {
    const { database, reader, logger } = this.#runtime
    const { key } = owner
    const db = await database.open()
    const older = (await versionsInUse(db, stored.id)).filter((used) => used.version !== stored.version)
    const byHand = this.#registry.byHandUnder(key).map(({ id }) => id)
    // A tenant's workflow may call a shared step by name, in its old versions as in this one.
    const borrowed = Array.from(handlerUses(stored as WorkflowSpec), ({ id }) => id).filter(
      (id) => owner.tenantId !== ALL_TENANTS && this.#registry.named(id),
    )
    const present = new Set([...deployed, ...byHand, ...borrowed])
    const gone = new Set<string>()
    for (const { spec } of (await reader.recordCache.versions(db, older)).values()) {
      for (const use of handlerUses(spec)) {
        const plainId = plainIdOf(use, owner)
        if (!splitHandlerId(plainId).name.startsWith(`${key}/`) || present.has(plainId)) continue
        // Where the shared deployment has taken the plain name, only the scoped one can be registered.
        const id = this.#registry.named(plainId) ? scopedId(owner, plainId) : plainId
        if (!present.has(id)) gone.add(splitHandlerId(id).name)
      }
    }
    if (gone.size === 0) return
    const names = [...gone].map(quote).join(', ')
    logger.warn(
      { definitionId: stored.id, handlers: [...gone] },
      `Live runs of ${quote(key)} may need handlers that this version no longer has: ${names}. Register them until those runs have ended.`,
    )
  }
}
