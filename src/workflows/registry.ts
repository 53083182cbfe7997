// The handlers and signal types that this process knows. Each comes either "by hand", from `registerAction`,
// `registerCondition` or `registerTrigger`, or from `deploy()`. A handler's id is `<kind>:<name>`, where the name is
// plain or scoped to a tenant (see `handler-names.ts`). `worker/find-handler.ts` chooses the handler for a step.
import type { z } from 'zod'
import {
  callback,
  duration,
  flag,
  name,
  oneOf,
  options,
  parseArgument,
  standardSchema,
  text,
  whole,
} from '../base/arguments.js'
import { invalidOption, MillraceError, quote } from '../base/errors.js'
import { ALL_TENANTS } from '../base/limits.js'
import { BODY_NAME } from '../definition/function-shape.js'
import type { ActionOptions, TriggerRegistration, WorkflowContext } from '../types/handlers.js'
import { type HandlerKind, handlerId, type Owner, scopedId, splitHandlerId } from './handler-names.js'
import { NamedLimits } from './named-limits.js'

const limitKey = {
  name: name.optional(),
  key: callback.optional(),
  scope: oneOf(['tenant', 'global']).optional(),
}

const expose = options({ label: name, description: text.optional() }).optional()

const actionFields = {
  expose,
  replaySafe: flag,
  transactional: flag,
  transaction: callback,
  shouldRetry: callback,
  inputSchema: standardSchema,
  outputSchema: standardSchema,
  configSchema: standardSchema,
  concurrency: options({ limit: whole(1), ...limitKey }),
  rateLimit: options({ limit: whole(1), windowMs: duration(1), ...limitKey }),
  breaker: options({ failures: whole(1), resetMs: duration(1), ...limitKey }),
}
const actionOptions = options(actionFields).partial()

const replacing = options({ replace: flag }).partial()
const BY_HAND = {
  action: options({ ...actionFields, replace: flag }).partial(),
  condition: replacing.extend({ expose }),
}

const triggerRegistration = options({
  source: name,
  resourceType: name.optional(),
  payloadSchema: standardSchema.optional(),
  expose,
})
const triggerByHand = triggerRegistration.extend(replacing.shape)

/** A registered action or condition, with its options checked and their durations as numbers. */
export interface Handler {
  kind: HandlerKind
  /** The name that it was given, without a tenant's scope. Its unnamed limits are counted under it. */
  name: string
  /** The name by which tasks and jobs know it. */
  id: string
  /** The deployment that brought it, unless it was registered by hand. */
  owner?: Owner
  call(ctx: WorkflowContext): unknown
  options: ActionOptions
  /**
   * Whether a claim of its step is at first only a reservation, which must acquire its limits before the handler
   * starts. True for a handler with limits, and after `reserveClaimsOf`.
   */
  isLimited: boolean
}

export function describeHandler(id: string): string {
  const parts = splitHandlerId(id)
  const key = parts.name.replace(`/${BODY_NAME}`, '')
  return key === parts.name ? `${parts.kind} ${quote(parts.name)}` : `function ${quote(key)}`
}

function taken(what: string): MillraceError {
  const message = `The ${what} is already registered. Register each name once, or pass replace: true.`
  return new MillraceError('INVALID_OPTIONS', message, { issues: [{ path: 'name', message }] })
}

export function parseHandler(
  kind: Handler['kind'],
  handlerName: unknown,
  call: unknown,
  given: unknown = {},
): Handler {
  const parsed: z.output<typeof actionOptions> = parseArgument(actionOptions, given)
  if (parsed.transactional && parsed.transaction)
    throw invalidOption('transaction', 'cannot go with transactional: true. Keep one of the two.')
  const parsedName = parseArgument(name, handlerName, ['name'])
  return {
    kind,
    name: parsedName,
    id: handlerId(kind, parsedName),
    call: parseArgument(callback, call, ['handler']) as Handler['call'],
    options: parsed as ActionOptions,
    isLimited: Boolean(parsed.concurrency || parsed.rateLimit || parsed.breaker),
  }
}

export interface RegisteredTrigger {
  type: string
  registration: TriggerRegistration
}

/** The signal types that this process knows, each from `registerTrigger` or from deployed workflows. */
class TriggerRegistry {
  readonly #byHand = new Map<string, TriggerRegistration>()
  /** By tenant and then by workflow key, in the order of first deployment. */
  readonly #deployed = new Map<string, Map<string, RegisteredTrigger>>()

  /**
   * Prefers the one from `registerTrigger`, then the tenant's first deployment with this type, then the first shared
   * one.
   */
  get(type: string, tenantId: string): TriggerRegistration | undefined {
    return this.#byHand.get(type) ?? this.#firstOf(tenantId, type) ?? this.#firstOf(ALL_TENANTS, type)
  }

  /** The types for which `get` has a registration. */
  types(tenantId: string): Set<string> {
    const deployed = [tenantId, ALL_TENANTS].flatMap((each) => [
      ...(this.#deployed.get(each)?.values() ?? []),
    ])
    return new Set([...this.#byHand.keys(), ...deployed.map(({ type }) => type)])
  }

  has(type: string): boolean {
    return (
      this.#byHand.has(type) || [...this.#deployed.keys()].some((tenantId) => this.#firstOf(tenantId, type))
    )
  }

  add({ type, registration }: RegisteredTrigger): void {
    this.#byHand.set(type, registration)
  }

  /** Replaces or removes the trigger of one deployment, and touches no other. */
  setDeployed({ tenantId, key }: Owner, trigger: RegisteredTrigger | undefined): void {
    const triggers = this.#deployed.get(tenantId) ?? new Map<string, RegisteredTrigger>()
    if (triggers.get(key)?.type !== trigger?.type) triggers.delete(key)
    if (trigger) this.#deployed.set(tenantId, triggers.set(key, trigger))
  }

  #firstOf(tenantId: string, type: string): TriggerRegistration | undefined {
    for (const trigger of this.#deployed.get(tenantId)?.values() ?? [])
      if (trigger.type === type) return trigger.registration
    return undefined
  }
}

export function parseTrigger(type: unknown, registration: unknown): RegisteredTrigger {
  return {
    type: parseArgument(name, type, ['type']),
    registration: parseArgument(triggerRegistration, registration) as TriggerRegistration,
  }
}

/** A workflow that this process has deployed, for one tenant or for all. */
export interface Deployment extends Owner {
  /** Unknown to a process that has only registered the workflow, until it first runs one of its steps. */
  definitionId?: string
  /** Keyed by plain id. A handler that a later deploy drops stays here, for the runs of older versions that need it. */
  handlers: Map<string, Handler>
}

function isSameOwner(a: Owner | undefined, b: Owner | undefined): boolean {
  return a !== undefined && a.tenantId === b?.tenantId && a.key === b.key
}

export class Registry {
  /**
   * The handlers by id. A worker announces these ids as the ones that it can run. Besides its own id, a handler is
   * listed under aliases that no other handler owns: a tenant's handler under its plain name, and one that was
   * registered by hand under the scoped names of the deployments with that key.
   */
  readonly handlers = new Map<string, Handler>()
  readonly triggers = new TriggerRegistry()
  /** A test engine's mocks, by the key or id of a workflow and then by a step's name. Each gives the step's result. */
  readonly mocks = new Map<string, Map<string, (ctx: WorkflowContext) => unknown>>()
  /** By key and then by tenant. */
  readonly #deployments = new Map<string, Map<string, Deployment>>()
  /** The handler that a tenant last deployed under each plain name. */
  readonly #ofAnyTenant = new Map<string, Handler>()
  readonly #byHand: Handler[] = []
  readonly #namedLimits = new NamedLimits()
  /** The ids that deploys in progress will register, held so that nothing else takes them meanwhile. */
  readonly #pendingIds = new Map<string, Owner>()
  #replacements = 0

  /** Changes when a handler is added or replaced, and with it perhaps the limits that steps wait for. */
  get revision(): number {
    return this.handlers.size + this.#replacements
  }

  /** The handler that has this as its own id, and not as an alias. */
  named(id: string): Handler | undefined {
    const handler = this.handlers.get(id)
    return handler?.id === id ? handler : undefined
  }

  ofAnyTenant(plainId: string): Handler | undefined {
    return this.#ofAnyTenant.get(plainId)
  }

  /** The handlers that were registered by hand with names like those of this workflow's steps. */
  byHandUnder(key: string): Handler[] {
    return this.#byHand.filter((handler) => handler.name.startsWith(`${key}/`))
  }

  deployment(tenantId: string, key: string | undefined): Deployment | undefined {
    return key === undefined ? undefined : this.#deployments.get(key)?.get(tenantId)
  }

  hasDeployed(key: string): boolean {
    return this.#deployments.has(key)
  }

  /** For `registerAction` and `registerCondition`. */
  register(kind: HandlerKind, handlerName: unknown, call: unknown, given: unknown = {}): void {
    const { replace, ...handlerOptions } = parseArgument<{ replace?: boolean }>(BY_HAND[kind], given)
    const handler = parseHandler(kind, handlerName, call, handlerOptions)
    const old = replace ? this.named(handler.id) : undefined
    if (old) this.#replace({ ...handler, name: old.name, owner: old.owner })
    else this.add(handler)
  }

  add(handler: Handler): void {
    this.#refuseTaken(handler)
    this.#namedLimits.register(handler.id, [handler])
    this.handlers.set(handler.id, handler)
    this.#byHand.push(handler)
    for (const [key, deployments] of this.#deployments) {
      if (!handler.name.startsWith(`${key}/`)) continue
      for (const owner of deployments.values()) this.#alias(scopedId(owner, handler.id), handler)
    }
  }

  addTrigger(type: unknown, given: unknown, more: unknown = {}): void {
    const { replace = parseArgument(replacing, more).replace, ...registration } = parseArgument(
      triggerByHand,
      given,
    )
    const trigger = parseTrigger(type, registration)
    if (!replace && this.triggers.has(trigger.type)) throw taken(`signal type ${quote(type)}`)
    this.triggers.add(trigger)
  }

  /** Calls `store` to save the definition, and then registers the handlers. If either is refused, neither happens. */
  async deploy<Stored extends { id: string }>(
    owner: Owner,
    plain: Handler[],
    store: () => Promise<Stored>,
  ): Promise<Stored> {
    const { scoped, forgetLimits } = this.#accept(owner, plain)
    for (const { id } of scoped.values()) this.#pendingIds.set(id, owner)
    try {
      const stored = await store()
      this.#install(owner, scoped, stored.id)
      return stored
    } catch (error) {
      forgetLimits()
      throw error
    } finally {
      for (const { id } of scoped.values()) this.#pendingIds.delete(id)
    }
  }

  /** As `deploy`, with nothing to store. */
  registerWorkflow(owner: Owner, plain: Handler[]): void {
    this.#install(owner, this.#accept(owner, plain).scoped)
  }

  /** Makes later claims under this id begin as reservations, so that their steps can still be put back to wait. */
  reserveClaimsOf(id: string): void {
    const handler = this.handlers.get(id)
    if (handler) this.handlers.set(id, { ...handler, isLimited: true })
  }

  /** Removes an alias, so that the steps which wait under that id go to other workers. A handler's own id is kept. */
  dropAlias(id: string): void {
    if (!this.named(id)) this.handlers.delete(id)
  }

  /** Takes the old handler's place under its id and all of its aliases. An attempt keeps the handler that it found. */
  #replace(handler: Handler): void {
    this.#namedLimits.register(handler.id, [handler])
    const { owner, id } = handler
    const deployed = owner && this.deployment(owner.tenantId, owner.key)?.handlers
    for (const handlers of [this.handlers, this.#ofAnyTenant, deployed ?? new Map<string, Handler>()])
      for (const [key, old] of handlers) if (old.id === id) handlers.set(key, handler)
    const position = this.#byHand.findIndex((old) => old.id === id)
    if (position >= 0) this.#byHand[position] = handler
    this.#replacements++
  }

  /** Gives a workflow's handlers by plain id, and takes the names of their limits. Throws if another has an id or a name. */
  #accept(owner: Owner, plain: Handler[]): { scoped: Map<string, Handler>; forgetLimits(): void } {
    const scoped = new Map(plain.map((each) => [each.id, { ...each, id: scopedId(owner, each.id), owner }]))
    for (const handler of scoped.values()) this.#refuseTaken(handler)
    return {
      scoped,
      forgetLimits: this.#namedLimits.register(JSON.stringify([owner.tenantId, owner.key]), plain),
    }
  }

  #refuseTaken({ id, owner }: Handler): void {
    const existing = this.named(id)
    const isTaken = existing !== undefined || this.#pendingIds.has(id)
    if (isTaken && !isSameOwner(owner, existing?.owner ?? this.#pendingIds.get(id)))
      throw taken(describeHandler(id))
  }

  #install({ tenantId, key }: Owner, scoped: Map<string, Handler>, definitionId?: string): void {
    const earlier = this.deployment(tenantId, key)
    const handlers = new Map([...(earlier?.handlers ?? []), ...scoped])
    const deployment = { tenantId, key, handlers, definitionId: definitionId ?? earlier?.definitionId }
    const ofKey = this.#deployments.get(key) ?? new Map<string, Deployment>()
    this.#deployments.set(key, ofKey.set(tenantId, deployment))
    for (const [plainId, handler] of handlers) {
      this.handlers.set(handler.id, handler)
      if (handler.id === plainId) continue
      this.#ofAnyTenant.set(plainId, handler)
      this.#alias(plainId, handler)
    }
    for (const handler of this.byHandUnder(key)) this.#alias(scopedId(deployment, handler.id), handler)
  }

  #alias(id: string, handler: Handler): void {
    if (!this.named(id)) this.handlers.set(id, handler)
  }
}
