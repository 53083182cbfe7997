// `engine.deploy()`. It compiles a workflow that was made with the builder, upserts the definition, and registers the
// inline handlers in this process. `engine.register()` does the same without the upsert. A deployment for one tenant
// stores scoped handler names: see `handler-names.ts`.
import { name, options, parseArgument } from '../base/arguments.js'
import { type Issue, quote, refusal } from '../base/errors.js'
import { ALL_TENANTS } from '../base/limits.js'
import { readField } from '../base/readable.js'
import type { ThrottledLogger } from '../base/throttled-logger.js'
import { versionKey } from '../commit/record-cache.js'
import type { Runtime } from '../commit/runtime.js'
import type { CompiledWorkflow, Deployable } from '../definition/builder/compiled.js'
import { bodyOf } from '../definition/builder/function.js'
import { schemaFindings } from '../definition/schema-findings.js'
import { parseWorkflow, reviewWorkflow } from '../definition/validate.js'
import type { ActionHandler } from '../types/handlers.js'
import type { WorkflowDefinition, WorkflowInput, WorkflowSpec } from '../types/workflows.js'
import {
  type HandlerUse,
  handlerId,
  handlerUses,
  type Owner,
  scopedId,
  scopedName,
  splitHandlerId,
} from './handler-names.js'
import {
  type Handler,
  parseHandler,
  parseTrigger,
  type RegisteredTrigger,
  type Registry,
} from './registry.js'
import { type VersionInUse, warnOfStrandedRuns } from './stranded-runs.js'
import { logWarnings, Workflows } from './workflows.js'
import { type DefinitionRow, findDefinition, versionsInUse } from './workflows-sql.js'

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

/** A built workflow, checked and ready to store and to register. */
interface Compiled extends Pick<CompiledWorkflow, 'payloadSchema' | 'isStrict'> {
  owner: Owner
  input: WorkflowInput
  spec: WorkflowSpec
  handlers: Handler[]
  trigger: RegisteredTrigger | undefined
}

/** Deploys built workflows to one engine. */
export class Deployer {
  readonly #runtime: Runtime
  readonly #registry: Registry
  /** The scoped ids of the handlers that `register` was given. Unlike an earlier deploy's, they will be here after a restart. */
  readonly #registered = new Set<string>()

  constructor(runtime: Runtime, registry: Registry) {
    this.#runtime = runtime
    this.#registry = registry
  }

  async deploy(workflow: Deployable, given: unknown): Promise<WorkflowDefinition> {
    const compiled = this.#compile(workflow, given)
    const { owner, input, spec, handlers, trigger, payloadSchema, isStrict } = compiled
    const findings = await this.#schemaFindings(compiled)
    if (findings.length > 0 && (isStrict || this.#runtime.strict))
      throw refusal('INVALID_DEFINITION', 'Invalid workflow', findings)
    const ids = new Set(handlers.map(({ id }) => id))
    const scoped = owner.tenantId === ALL_TENANTS ? input : { ...input, ...scopeSteps(spec, owner, ids) }
    let replaced: DefinitionRow | undefined
    const stored = await this.#registry.deploy(owner, handlers, async () => {
      replaced = await findDefinition(await this.#runtime.database.open(), owner)
      return new Workflows(this.#runtime).upsert(scoped)
    })
    this.#registry.triggers.setDeployed(owner, trigger)
    this.#runtime.payloadSchemas.setOfWorkflow(stored.id, payloadSchema)
    logWarnings(this.#runtime, stored, findings)
    // The deploy has taken effect, so a failure to look for these warnings must not report it as failed.
    try {
      const earlier = await this.#earlierVersionsInUse(stored)
      this.#warnOfMissingHandlers(stored, owner, ids, earlier)
      if (replaced) warnOfStrandedRuns(this.#runtime, replaced.spec.shared as WorkflowSpec, stored, earlier)
    } catch (err) {
      this.#runtime.logger.warn(
        { err, definitionId: stored.id },
        `The workflow ${quote(owner.key)} is deployed, but its live runs could not be checked for missing handlers.`,
      )
    }
    return stored
  }

  register(workflow: Deployable, given: unknown): void {
    const { owner, handlers, trigger } = this.#compile(workflow, given)
    this.#registry.registerWorkflow(owner, handlers)
    for (const { id } of handlers) this.#registered.add(scopedId(owner, id))
    this.#registry.triggers.setDeployed(owner, trigger)
  }

  #compile(workflow: Deployable, given: unknown): Compiled {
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
    return {
      owner: { tenantId, key: definition.key },
      input,
      spec,
      handlers,
      trigger: parsedTrigger,
      payloadSchema,
      isStrict,
    }
  }

  async #earlierVersionsInUse(stored: WorkflowDefinition): Promise<VersionInUse[]> {
    const db = await this.#runtime.database.open()
    const inUse = (await versionsInUse(db, stored.id)).filter(({ version }) => version !== stored.version)
    const versions = await this.#runtime.reader.recordCache.versions(db, inUse)
    return inUse.flatMap((used) => {
      const version = versions.get(versionKey(used))
      return version ? { version, runs: used.runs } : []
    })
  }

  /** Holds the workflow against its own schemas, and those of what it names that is registered here. */
  #schemaFindings({ owner, input, handlers, trigger, payloadSchema }: Compiled): Promise<Issue[]> {
    const registry = this.#registry
    const own = new Map(handlers.map((handler) => [handler.id, handler]))
    return schemaFindings(reviewWorkflow(input, this.#runtime.limits), {
      start: payloadSchema ?? trigger?.registration.payloadSchema,
      payload: (type) => registry.triggers.get(type, owner.tenantId)?.payloadSchema,
      action: (name) =>
        (own.get(handlerId('action', name)) ?? registry.named(handlerId('action', name)))?.options,
    })
  }

  /**
   * Warns if live runs of older versions call inline handlers that this deployment no longer has. A run keeps the
   * steps of its version, but not their code: it calls whatever is registered under each name.
   */
  #warnOfMissingHandlers(
    stored: WorkflowDefinition,
    owner: Owner,
    deployed: Set<string>,
    earlier: VersionInUse[],
  ): void {
    const { key } = owner
    const byHand = this.#registry.byHandUnder(key).map(({ id }) => id)
    // A tenant's workflow may call a shared step by name, in its old versions as in this one.
    const borrowed = Array.from(handlerUses(stored as WorkflowSpec), ({ id }) => id).filter(
      (id) => owner.tenantId !== ALL_TENANTS && this.#registry.named(id),
    )
    const present = new Set([...deployed, ...byHand, ...borrowed])
    const gone = new Set<string>()
    for (const { version } of earlier) {
      for (const use of handlerUses(version.spec)) {
        const plainId = plainIdOf(use, owner)
        if (!splitHandlerId(plainId).name.startsWith(`${key}/`) || present.has(plainId)) continue
        if (this.#registered.has(scopedId(owner, plainId))) continue
        // Where the shared deployment has taken the plain name, only the scoped one can be registered.
        const id = this.#registry.named(plainId) ? scopedId(owner, plainId) : plainId
        if (!present.has(id)) gone.add(splitHandlerId(id).name)
      }
    }
    if (gone.size === 0) return
    const names = [...gone].map(quote).join(', ')
    this.#runtime.logger.warn(
      { definitionId: stored.id, handlers: [...gone] },
      `Live runs of ${quote(key)} may need handlers that this version no longer has: ${names}. Register them until those runs have ended.`,
    )
  }
}
