// Compares two versions of a workflow. Steps are matched by name, as an upgrade matches them, so a step that moved or
// lies deep inside another is still compared with itself.
import type { Workflow } from '../../client/index.js'
import { isFunction } from '../../definition/function-shape.js'
import { allSteps } from '../../definition/walk.js'

type Fields = Record<string, unknown>

export interface Change {
  /** Left out for a field of the workflow itself. */
  step?: string
  /** Such as `retryPolicy.maxAttempts`. Empty for a whole step that was added or removed. */
  field: string
  before: unknown
  after: unknown
}

const BOOKKEEPING = ['id', 'version', 'isEnabled', 'createdAt', 'updatedAt', 'nextTicks']

export function definitionOf(workflow: Workflow): Fields {
  const { name, steps, ...others } = workflow
  const fields = Object.entries({ name, ...others, ...(!isFunction(workflow) && { steps }) })
  return Object.fromEntries(fields.filter(([field]) => !BOOKKEEPING.includes(field)))
}

/** The workflow's own fields, under `undefined`, and those of each step. A step inside them is only its name. */
function partsOf(workflow: Workflow): Map<string | undefined, Fields> {
  const names = new Map<unknown, string>([...allSteps(workflow)].map((step) => [step, step.name]))
  const ownFields = (part: object): Fields =>
    JSON.parse(JSON.stringify({ ...part }, (_, value) => names.get(value) ?? value))
  const steps = [...names].map(([step, name]) => [name, ownFields(step as object)] as const)
  return new Map<string | undefined, Fields>([[undefined, ownFields(definitionOf(workflow))], ...steps])
}

/** A list of plain values, such as the names of steps, reads better whole than entry by entry. */
function hasParts(value: unknown): value is Fields {
  return Array.isArray(value) ? value.some(isFilledObject) : isFilledObject(value)
}

function isFilledObject(value: unknown): boolean {
  return typeof value === 'object' && value !== null && Object.keys(value).length > 0
}

function* differences(before: unknown, after: unknown, field = ''): Iterable<Change> {
  if (JSON.stringify(before) === JSON.stringify(after)) return
  const sides = [before, after].filter((side) => side !== undefined && JSON.stringify(side) !== '{}')
  const isList = sides.some(Array.isArray)
  if (sides.length === 0 || !sides.every((side) => hasParts(side) && Array.isArray(side) === isList)) {
    yield { field, before, after }
    return
  }
  const [old, now] = [before, after].map((side) => new Map(Object.entries(side ?? {})))
  for (const key of new Set(sides.flatMap((side) => Object.keys(side as Fields))))
    yield* differences(
      old?.get(key),
      now?.get(key),
      isList ? `${field}[${key}]` : field ? `${field}.${key}` : key,
    )
}

/** The changes to steps come first, since a step that is added or removed also changes the list that holds it. */
export function changesBetween(from: Workflow, to: Workflow): Change[] {
  const [old, now] = [partsOf(from), partsOf(to)]
  const steps = [...new Set([...now.keys(), ...old.keys()])].filter((name) => name !== undefined)
  return [...steps, undefined].flatMap((step) => {
    const [before, after] = [old.get(step), now.get(step)]
    const changes = before && after ? [...differences(before, after)] : [{ field: '', before, after }]
    return changes.map((change) => ({ step, ...change }))
  })
}

export function valueText(value: unknown): string {
  return JSON.stringify(value) ?? 'not set'
}

/** One line, such as `charge: retryPolicy.maxAttempts 3 → 5`. */
export function describeChange({ step, field, before, after }: Change): string {
  if (!field) return `${step} ${after ? 'added' : 'removed'}`
  const [old, now] = [before, after].map((value) => valueText(value).replace(/^(.{40}).+/s, '$1…'))
  return `${step === undefined ? '' : `${step}: `}${field} ${old} → ${now}`
}
