import type { StoredStep, WorkflowSpec } from '../types/workflows.js'
import { descriptionOf } from './step-types.js'

/**
 * The lists of steps directly inside `step`, with its fallback last. For a type that only a later version of Millrace
 * knows, this is just the fallback.
 */
export function childLists(step: StoredStep): StoredStep[][] {
  const own = descriptionOf(step.type)?.lists?.(step) ?? []
  return step.fallback ? [...own, step.fallback] : own
}

function* descend(steps: StoredStep[]): Iterable<StoredStep> {
  for (const step of steps) {
    yield step
    for (const list of childLists(step)) yield* descend(list)
  }
}

/** Every step of a workflow at any depth, each before those inside it. */
export function* allSteps(spec: Pick<WorkflowSpec, 'steps' | 'finally'>): Iterable<StoredStep> {
  yield* descend(spec.steps)
  yield* descend(spec.finally ?? [])
}

const indexes = new WeakMap<WorkflowSpec, Map<string, StoredStep>>()

/** Every step of a workflow by its name, which is unique at any depth. */
export function stepsByName(spec: WorkflowSpec): ReadonlyMap<string, StoredStep> {
  const index = indexes.get(spec) ?? new Map(Array.from(allSteps(spec), (step) => [step.name, step]))
  indexes.set(spec, index)
  return index
}

const texts = new WeakMap<StoredStep, string>()

/** A step as JSON text, without its name and without the steps inside it. */
export function ownFields(step: StoredStep): string {
  let text = texts.get(step)
  if (text === undefined) {
    const nested = new Set<unknown>(childLists(step))
    text = JSON.stringify({ ...step, name: undefined }, (_, value) => (nested.has(value) ? undefined : value))
    texts.set(step, text)
  }
  return text
}
