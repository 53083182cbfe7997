// Finds the expressions that read a step or a field which does not exist. The names of steps come from the definition.
// Fields come from the application's schemas, and where there is no schema any field may exist.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import { formatPath, quote } from '../base/errors.js'
import { isRecord } from '../base/shapes.js'
import { didYouMean } from '../base/suggest.js'
import { ITEM, type ReadPath, type Reads, readsOf } from '../expressions/reads.js'
import type { ActionOptions } from '../types/handlers.js'
import { Guards } from './guards.js'
import { firstUnknownKey, jsonSchemaOf, type UnknownKey } from './json-schemas.js'
import type { ExpressionSite, Review } from './review.js'
import type { Path, Unchecked } from './step-description.js'
import { descriptionOf } from './step-types.js'
import { RUN_FIELDS, SIGNAL_FIELDS } from './template-warnings.js'

/** The schemas that the application has registered. */
export interface KnownSchemas {
  /** Of the payload that starts the workflow, where that is not the schema of its `triggerType`. */
  start?: StandardSchemaV1
  payload(type: string): StandardSchemaV1 | undefined
  action(name: string): Pick<ActionOptions, 'inputSchema' | 'outputSchema' | 'configSchema'> | undefined
}

const MOST_FINDINGS = 100
/** Finding a suggestion takes long, so only the first findings get one, from a bounded number of names. */
const MOST_SUGGESTIONS = 20
const MOST_CANDIDATES = 500
const MOST_LISTED = 10

/** An expression, with what it reads. `holder` is the object of which it is a field. */
interface Site extends Reads, Omit<ExpressionSite, 'text'> {
  holder: unknown
}

const spell = (path: ReadPath): string => formatPath(path.map((key) => (key === ITEM ? 0 : key)))

function sitesOf(workflow: Unchecked, { expressions }: Review): Site[] {
  const lists = new Map<string, ReadPath | undefined>()
  return expressions.map(({ text, at, inTemplate }) => {
    // A `foreach` comes before the steps inside it, so its list is known by now.
    const inside = at.findLastIndex((key, n) => key === 'steps' && lists.has(formatPath(at.slice(0, n))))
    const list = inside < 0 ? undefined : lists.get(formatPath(at.slice(0, inside)))
    const reads = readsOf(text, list && [...list, ITEM])
    const holder = at
      .slice(0, -1)
      .reduce<unknown>((outer, key) => (outer as Unchecked)[key as string], workflow)
    if (!inTemplate && at.at(-1) === 'items' && (holder as Unchecked).type === 'foreach')
      lists.set(formatPath(at.slice(0, -1)), reads.value)
    return { ...reads, at, inTemplate, holder }
  })
}

function guardsIn(sites: Site[]): Guards {
  const guards = new Guards()
  for (const site of sites) {
    const { type, name } = site.inTemplate || site.at.at(-1) !== 'filter' ? {} : (site.holder as Unchecked)
    for (const path of site.guards) {
      guards.add(spell(path), site, site.negated.has(path))
      // What a wait's filter has tested in the signal is also in the wait's result.
      if (type === 'wait' && typeof name === 'string' && path[0] === 'signal' && path[1] === 'payload')
        guards.addEverywhere(spell(['context', name, ...path.slice(1)]))
    }
  }
  return guards
}

/** The name that was most likely meant, or else the names that there are, if they are few. */
function suggestion(key: string, known: string[]): string | undefined {
  const names = [...new Set(known.slice(0, MOST_CANDIDATES))]
  const isFew = names.length > 0 && names.length <= MOST_LISTED
  return (
    didYouMean(key, names) ??
    (isFew
      ? `Use one of ${names.map((name) => quote(name)).join(', ')}, or test for it with has().`
      : undefined)
  )
}

/** Calls `unknownIn` for each read, and gives a message for each one that is not guarded. */
function findings(
  workflow: Unchecked,
  review: Review,
  unknownIn: (read: ReadPath, site: Site) => UnknownKey | undefined,
): [Path, string][] {
  const sites = sitesOf(workflow, review)
  const guards = guardsIn(sites)
  const found: [Path, string][] = []
  for (const site of sites) {
    const seen = new Set<string>()
    for (const read of site.reads) {
      const unknown = unknownIn(read, site)
      const missing = unknown && spell(read.slice(0, unknown.at + 1))
      if (!missing || seen.has(missing)) continue
      seen.add(missing)
      if (guards.protect(missing, site.at)) continue
      const key = String(read[unknown.at])
      const hint = found.length < MOST_SUGGESTIONS && suggestion(key, unknown.known)
      const fault =
        read[0] === 'context' && unknown.at === 1
          ? `there is no step ${quote(key)}`
          : `${spell(read.slice(0, unknown.at))} has no field ${quote(key)}`
      const message = `reads ${missing}, but ${fault}. ${hint || 'Correct the name, or test for it with has().'}`
      if (found.push([site.at, message]) === MOST_FINDINGS) return found
    }
  }
  return found
}

function among(known: ReadonlySet<string>, read: ReadPath, at: number): UnknownKey | undefined {
  const key = read[at]
  return typeof key === 'string' && !known.has(key) ? { at, known: [...known] } : undefined
}

/** The reads of `context` that name no step of the workflow. */
export function missingSteps(workflow: Unchecked, review: Review): [Path, string][] {
  return findings(workflow, review, (read) =>
    read[0] === 'context' ? among(review.stepNames, read, 1) : undefined,
  )
}

/** The reads of a field that a signal, its payload or a step's result cannot have. */
export function missingFields(workflow: Unchecked, review: Review, schemas: KnownSchemas): [Path, string][] {
  const steps = new Map(review.steps.map(({ step }) => [step.name, step]))
  const payloadOf = (type: unknown): StandardSchemaV1 | undefined =>
    typeof type === 'string' ? schemas.payload(type) : undefined
  const within = (
    schema: StandardSchemaV1 | undefined,
    read: ReadPath,
    from: number,
  ): UnknownKey | undefined => schema && firstUnknownKey(jsonSchemaOf(schema), read, from)
  const inSignal = (schema: StandardSchemaV1 | undefined, read: ReadPath): UnknownKey | undefined =>
    read[1] === 'payload' ? within(schema, read, 2) : among(SIGNAL_FIELDS, read, 1)

  function inResult(step: Unchecked | undefined, read: ReadPath): UnknownKey | undefined {
    // A failure leaves an error in place of the result, and a fallback leaves a result of its own.
    if (!step || step.fallback !== undefined || (step.onError === 'continue' && read[2] === 'error'))
      return undefined
    if (step.type === 'wait' && read[2] === 'payload') return within(payloadOf(step.signal), read, 3)
    const { resultFields } = descriptionOf(step.type) ?? {}
    if (resultFields) return among(new Set(resultFields), read, 2)
    const handler = step.type === 'action' && (step.handler ?? step.name)
    return typeof handler === 'string' ? within(schemas.action(handler)?.outputSchema, read, 2) : undefined
  }

  // A tick adds `scheduledFor` to its payload. A workflow without a trigger may have a schedule of `upsertSchedule`.
  const mayTick = workflow.cronExpression !== undefined || workflow.triggerType === undefined
  return findings(workflow, review, (read, { holder }) => {
    switch (read[0]) {
      case 'trigger':
        if (mayTick && read[1] === 'payload' && read[2] === 'scheduledFor') return undefined
        return inSignal(schemas.start ?? payloadOf(workflow.triggerType), read)
      case 'signal':
        return inSignal(payloadOf(isRecord(holder) && holder.signal), read)
      case 'run':
        return among(RUN_FIELDS, read, 1)
      case 'context':
        return inResult(steps.get(read[1]), read)
      default:
        return undefined
    }
  })
}
