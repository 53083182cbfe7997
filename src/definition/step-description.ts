// The form in which `step-types.ts` describes a type of step. The dashboard bundles those descriptions, so they
// import neither Zod nor the expression compiler. Their functions are given what they need as arguments.
import type { z } from 'zod'
import type { StepType, StoredStep } from '../types/workflows.js'
import type { Flowchart, Loose, Shape } from './flowchart.js'

export type DefinitionOf<Type extends StepType> = Extract<StoredStep, { type: Type }>

export type Path = readonly PropertyKey[]

/** A step as its author gave it. Any field may have the wrong shape, which the schema reports. */
export type Unchecked = Record<string, unknown>

/** The kinds of thing outside itself that an automation can name. */
export type Reference = 'trigger' | 'action' | 'condition' | 'automation'

/**
 * What an automation may put in a field. `automation-rules.ts` applies it. A `free` field takes whatever is valid, and
 * so must reach nothing outside the run. An `interval` or a `schedule` is held to `minIntervalMs`. `each` stands for the
 * items of a list or the values of an object, and `fields` for an object that may have only those.
 */
export type Access =
  | 'free'
  | 'step'
  | 'tenant'
  | 'interval'
  | 'schedule'
  | Reference
  | { each: Access }
  | { fields: Record<string, Access> }

export const STEPS: Access = { each: 'step' }

export function free(...fields: string[]): Record<string, Access> {
  return Object.fromEntries(fields.map((field) => [field, 'free']))
}

export interface StepDescription<Step = StoredStep> {
  /** The schemas of the fields that it has besides those of every step. */
  fields(schemas: Schemas): z.ZodRawShape
  /** Its own fields that name something outside the workflow: a handler, a signal's type or another workflow. */
  names?: string[]
  /** It may call a handler, so `retryPolicy`, `queue` and `timeoutMs` apply to it. */
  hasHandler?: true
  /** `timeoutMs` applies to it, although it has no handler. */
  hasTimeout?: true
  /** The fields that hold a duration which the step waits out before the run goes on. */
  pauses?(step: Unchecked): string[]
  /** The fields that its result can have, where the engine makes that result. */
  resultFields?: string[]
  /** Checks what a schema cannot, and passes each list of steps inside it to `check.steps`. */
  rules?(step: Unchecked, check: StepCheck): void
  /** Those of its own fields that an automation may use. Without this, an automation cannot use the type at all. */
  automation?(step: Unchecked): Record<string, Access>

  /** The lists of steps inside it, without its fallback. */
  lists?(step: Step): StoredStep[][]
  /** The steps of the list that has this number in a step path. `route` holds the states that a machine has visited. */
  listAt?(step: Step, number: number, route: string[] | undefined): StoredStep[] | undefined
  /** The word by which users are shown one of its numbered lists, as in "item 3". */
  listNoun?: string

  /** What it does, for a line under its name in a drawing. */
  label?(step: Step): string | undefined
  shape: Shape
  /** Draws the steps inside it after its own node, `head`, and gives the edges that leave them. */
  draw?(step: Step, head: string, canvas: Canvas): Loose[]
}

type ValueSchema =
  'name' | 'text' | 'flag' | 'duration' | 'positiveDuration' | 'expression' | 'template' | 'onFalse'

/** The parts from which a step's schema is made. Most are in `field-schemas.ts`. */
export interface Schemas extends Record<ValueSchema | 'step' | 'steps' | 'graphNode', z.ZodType> {
  count(): z.ZodType
  oneOf(...values: [string, ...string[]]): z.ZodType
  fields(shape: z.ZodRawShape): z.ZodType
  list(item: z.ZodType, what: string, least?: number): z.ZodType
  byName(item: z.ZodType, what: string): z.ZodType
}

/** The variables that a step can give to the expressions inside it. */
export type LoopVariable = 'item' | 'index'

/** The checks that a type's rules can ask for. Each path starts at the step. */
export interface StepCheck {
  /** Whether so many faults have been found that no more are recorded. */
  isFull(): boolean
  report(at: Path, message: string | undefined): void
  /** The "Did you mean" sentence for a misspelt name, if a candidate is close. */
  suggest(name: string, candidates: Iterable<string>): string | undefined
  exactlyOne(first: string, second: string): void
  name(value: string, at: Path): void
  shape(schemaOf: (schemas: Schemas) => z.ZodType, value: unknown, at: Path): void
  expression(value: unknown, at: Path, ...variables: LoopVariable[]): void
  /** A template that gives a key, or the text of an id or a time. */
  template(value: unknown, at: Path, role: 'key' | 'id'): void
  /** The step's `resourceId` and `filter`, with which it picks a signal. */
  signalMatch(): void
  steps(list: unknown, at: Path, ...variables: LoopVariable[]): void
  /** Rewrites a field of `holder` as milliseconds, which is how it is stored. */
  storeDuration(holder: unknown, field: string): void
}

export interface Canvas {
  chart: Flowchart
  /** Draws a list after the `entering` edge, and gives the edges that leave it. */
  list(steps: StoredStep[], entering: Loose): Loose[]
  step(step: StoredStep): { head: string; ends: Loose[] }
}
