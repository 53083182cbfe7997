// Walks a definition's steps, and checks the rules that hold for every step. Each type's own rules are in
// `step-types.ts`. They are given a `StepCheck`, through which they report faults and have nested steps walked.
import { formatPath, quote } from '../base/errors.js'
import { nameFault } from '../base/names.js'
import { recordsOf } from '../base/shapes.js'
import { didYouMean } from '../base/suggest.js'
import { reviewStepOptions } from './option-warnings.js'
import type { Review, Scope } from './review.js'
import { schemas } from './schema.js'
import type { LoopVariable, Path, StepCheck, Unchecked } from './step-description.js'
import { descriptionOf } from './step-types.js'

/** What the checks need to know about the position of a list of steps in its definition. */
export interface Place {
  review: Review
  scope: Scope
  /** How many steps enclose it. */
  depth: number
  /** The workflow's `timeoutMs`, where it bounds these steps. */
  runTimeoutMs?: unknown
  /** Shared by the whole definition. */
  tally: { steps: number; pathsByName: Map<string, Path>; takenNames: ReadonlySet<string> }
}

/** Past this many faults, a misspelt name gets no suggestion, since finding one takes long. */
const MOST_SUGGESTIONS = 50

function checkOf(step: Unchecked, stepPath: Path, place: Place): StepCheck {
  const { review, scope, depth } = place
  const full = (at: Path): Path => [...stepPath, ...at]
  const scopeWith = (variables: LoopVariable[]): Scope => [...new Set([...scope, ...variables])]
  const report: StepCheck['report'] = (at, message) => review.report(full(at), message)
  return {
    isFull: () => review.isFull,
    report,
    suggest: (name, candidates) =>
      review.issues.length < MOST_SUGGESTIONS ? didYouMean(name, candidates) : undefined,
    exactlyOne(first, second) {
      if (step[first] === undefined && step[second] === undefined)
        report([first], `is required. Give a ${step.type} either ${first} or ${second}.`)
      if (step[first] !== undefined && step[second] !== undefined)
        report([second], `cannot be combined with ${first}. Remove one of them.`)
    },
    name: (value, at) => report(at, nameFault(value)),
    shape: (schemaOf, value, at) => review.shape(schemaOf(schemas), value, full(at)),
    expression: (value, at, ...variables) => review.expression(value, full(at), scopeWith(variables)),
    template: (value, at, role) => review.value(value, full(at), scope, role),
    signalMatch: () => review.signalMatch(step, stepPath, scope),
    steps: (list, at, ...variables) =>
      reviewSteps(list, full(at), { ...place, depth: depth + 1, scope: scopeWith(variables) }),
    storeDuration: (holder, field) => review.storeDurations(holder, field),
  }
}

function reviewName(name: unknown, at: Path, { review, tally }: Place): void {
  if (typeof name !== 'string') return
  review.stepNames.add(name)
  const first = tally.pathsByName.get(name)
  if (first || tally.takenNames.has(name)) {
    const owner = first ? formatPath(first) : 'another step of this run'
    review.report(
      [...at, 'name'],
      `${quote(name)} is already the name of ${owner}. Step names must be unique.`,
    )
  } else tally.pathsByName.set(name, at)
}

/** Checks what a schema cannot, and rewrites durations and times as they are stored. Throws at the first limit passed. */
export function reviewSteps(steps: unknown, at: Path, place: Place): void {
  if (!Array.isArray(steps) || steps.length === 0) return
  const { review, scope, tally } = place
  const { steps: most, stepDepth } = review.limits
  tally.steps += steps.length
  if (tally.steps > most)
    throw review.overLimit(
      ['steps'],
      `has more than ${most} steps. Use foreach or a child workflow, or raise limits.steps.`,
    )
  if (place.depth >= stepDepth)
    throw review.overLimit(
      at,
      `nests steps deeper than ${stepDepth} levels. Use a child workflow, or raise limits.stepDepth.`,
    )

  for (const [index, step] of recordsOf(steps)) {
    const path = [...at, index]
    const { names = [], pauses, rules } = descriptionOf(step.type) ?? {}
    review.steps.push({ step, at: path })
    reviewName(step.name, path, place)
    review.names(step, path, [...names, 'compensate', 'queue'])
    review.config(step.config, [...path, 'config'])
    review.value(step.input, [...path, 'input'], scope)
    review.expression(step.when, [...path, 'when'], scope)
    review.storeDurations(step, 'timeoutMs', ...(pauses?.(step) ?? []))
    review.storeDurations(step.retryPolicy, 'backoffMs', 'maxBackoffMs')
    reviewStepOptions(step, path, review, place.runTimeoutMs)
    const check = checkOf(step, path, place)
    rules?.(step, check)
    check.steps(step.fallback, ['fallback'])
  }
}
