// How handlers are named. The builder gives each inline handler a plain name, `<key>/<step>`, which a deployment for
// all tenants stores as it is. A deployment for one tenant stores a scoped name, `<key>/<step>@<tenant>~<digest>`. A
// worker of any version that lacks that tenant's code then finds no handler, and leaves the step to another worker.
import { digest } from '../base/ids.js'
import { ALL_TENANTS } from '../base/limits.js'
import { MAX_NAME_LENGTH } from '../base/names.js'
import { allSteps } from '../definition/walk.js'
import { unguardedHandler } from '../interpreter/changes.js'
import type { StoredStep, WorkflowSpec } from '../types/workflows.js'

export type HandlerKind = 'action' | 'condition'

/** Identifies a deployment: the tenant, or `ALL_TENANTS`, and the workflow's key. */
export interface Owner {
  tenantId: string
  key: string
}

const TENANT_SHOWN = 40
const DIGEST_LENGTH = 16

/** The name by which tasks and jobs know a handler. */
export function handlerId(kind: HandlerKind, handlerName: string): string {
  return `${kind}:${handlerName}`
}

export function splitHandlerId(id: string): { kind: HandlerKind; name: string } {
  const plain = unguardedHandler(id)
  const cut = plain.indexOf(':')
  return { kind: plain.slice(0, cut) as HandlerKind, name: plain.slice(cut + 1) }
}

/**
 * The suffix of a scoped name. The tenant's id is only there for people to read. The digest makes the suffix unique.
 */
function scopeOf({ tenantId, key }: Owner): string {
  return `@${[...tenantId].slice(0, TENANT_SHOWN).join('')}~${digest(tenantId, key).slice(0, DIGEST_LENGTH)}`
}

/** The name that a deployment stores for one of its handlers. Stored definitions hold it, so its form must not change. */
export function scopedName(owner: Owner, plainName: string): string {
  if (owner.tenantId === ALL_TENANTS) return plainName
  const scope = scopeOf(owner)
  const room = MAX_NAME_LENGTH - [...scope].length
  const characters = [...plainName]
  if (characters.length <= room) return plainName + scope
  const start = characters.slice(0, room - DIGEST_LENGTH).join('')
  return start + digest(plainName).slice(0, DIGEST_LENGTH) + scope
}

export function scopedId(owner: Owner, plainId: string): string {
  const { kind, name } = splitHandlerId(plainId)
  return handlerId(kind, scopedName(owner, name))
}

export function isScoped(owner: Owner, nameOrId: string): boolean {
  return nameOrId.endsWith(scopeOf(owner))
}

/** A step's use of a handler, and the field that names the handler. */
export interface HandlerUse {
  step: StoredStep
  field: 'handler' | 'compensate'
  id: string
}

/** The step's own uses, without those of the steps inside it. */
export function usesOfStep(step: StoredStep): HandlerUse[] {
  const uses: HandlerUse[] = []
  if (step.type === 'action' || (step.type === 'condition' && step.expression === undefined))
    uses.push({ step, field: 'handler', id: handlerId(step.type, step.handler ?? step.name) })
  if (step.compensate !== undefined)
    uses.push({ step, field: 'compensate', id: handlerId('action', step.compensate) })
  return uses
}

export function* handlerUses(spec: Pick<WorkflowSpec, 'steps' | 'finally'>): Iterable<HandlerUse> {
  for (const step of allSteps(spec)) yield* usesOfStep(step)
}
