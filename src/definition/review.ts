// A `Review` gathers the faults and the warnings of one definition while `validate.ts` walks it. A fault makes the
// definition invalid, and a warning marks something valid that is probably a mistake. Warnings about text are worked
// out only after the walk, since they depend on the step names and config keys of the whole definition.
import type { z } from 'zod'
import { parseDuration } from '../base/duration.js'
import { formatPath, type Issue, type MillraceError, refusal } from '../base/errors.js'
import type { Limits } from '../base/limits.js'
import { keyFault } from '../base/names.js'
import { isRecord } from '../base/shapes.js'
import { didYouMean } from '../base/suggest.js'
import { Budget } from '../expressions/cel/budget.js'
import { expressionFault, type VariableName } from '../expressions/expression.js'
import { splitTemplate, templateFaults } from '../expressions/template.js'
import type { Path, Unchecked } from './step-description.js'
import { type TextRole, type TextSite, textWarning } from './template-warnings.js'

export type Scope = readonly VariableName[]

/** An expression of a definition, which is a whole field or one `{{ }}` of a template. */
export interface ExpressionSite {
  text: string
  at: Path
  /** It is part of a template, where the last keys of `at` may be the author's own and not the names of fields. */
  inTemplate?: true
}

/** Past this many, more faults would help nobody, and finding them would take long. */
const MAX_ISSUES = 2000
const MAX_WARNINGS = 100
/** Bounds the text of one definition that is parsed only to see whether it was meant as an expression. */
const TRIAL_CHARACTERS = 100_000
const LEAST_TRIAL_COST = 100
const ALL_VARIABLES: Scope = ['trigger', 'context', 'config', 'run', 'item', 'index', 'signal']
/** Only text that holds one of these can be a misspelt template. */
const TEMPLATE_TRACES = /{|trigger|signal|run|context|config|item|index|payload|data/

/**
 * Gathers the faults and the warnings of one definition. Each check passes over a value of the wrong shape, which the
 * schema reports, so that one fault hides no other.
 */
export class Review {
  readonly issues: Issue[] = []
  readonly limits: Limits
  /** What `context` and `config` can hold. The rules add to them as they walk. */
  readonly stepNames = new Set<string>()
  readonly configKeys = new Set<string>()
  /** Every step at any depth, each before those inside it. */
  readonly steps: { step: Unchecked; at: Path }[] = []
  /** The expressions that have no fault. */
  readonly expressions: ExpressionSite[] = []
  readonly #pendingWarnings: { at: Path; message(): string | undefined }[] = []
  readonly #subject: string
  readonly #budget = new Budget()
  readonly #seen = new Set<string>()
  readonly #unreadable = new Set<string>()
  #trialCharactersLeft = TRIAL_CHARACTERS

  constructor(subject: string, limits: Limits) {
    this.#subject = subject
    this.limits = limits
  }

  get isFull(): boolean {
    return this.issues.length >= MAX_ISSUES
  }

  report(at: Path, message: string | undefined): void {
    if (message === undefined || this.isFull) return
    const path = formatPath(at)
    if (this.#unreadable.has(path) || this.#seen.has(`${path}\n${message}`)) return
    this.#seen.add(`${path}\n${message}`)
    this.issues.push({ path, message })
  }

  /** Notes something that is valid, and probably a mistake. */
  warn(at: Path, message: string | undefined): void {
    if (message !== undefined) this.#pendingWarnings.push({ at, message: () => message })
  }

  /** Works out the warnings. Call it after the walk. A field that has a fault gets no warning. */
  findWarnings(): Issue[] {
    const faulty = new Set(this.issues.map(({ path }) => path))
    const warnings: Issue[] = []
    for (const pending of this.#pendingWarnings) {
      const message = pending.message()
      const path = message === undefined ? '' : formatPath(pending.at)
      if (message && !faulty.has(path) && warnings.push({ path, message }) === MAX_WARNINGS) break
    }
    return warnings
  }

  /**
   * Reports a value that is not JSON. The copy under review has `null` there, so later faults at that path are
   * dropped.
   */
  reportUnreadable(issue: Issue): void {
    this.#unreadable.add(issue.path)
    this.issues.push(issue)
  }

  refusal(): MillraceError {
    return refusal('INVALID_DEFINITION', this.#subject, this.issues)
  }

  overLimit(at: Path | string, message: string): MillraceError {
    return refusal('LIMIT_EXCEEDED', this.#subject, [
      { path: typeof at === 'string' ? at : formatPath(at), message },
    ])
  }

  shape(schema: z.ZodType, value: unknown, at: Path): void {
    let found: z.core.$ZodIssue[] = []
    try {
      found = schema.safeParse(value).error?.issues ?? []
    } catch (error) {
      // Zod spreads a list's issues into a call, which overflows the stack when they are very many.
      if (!(error instanceof RangeError)) throw error
      this.report(at, 'has too many faults to list. Check the items of its longest list.')
    }
    for (const issue of found) {
      if (issue.code !== 'unrecognized_keys') {
        this.report([...at, ...issue.path], issue.message)
        continue
      }
      const known = issue.message.split(' ')
      for (const key of issue.keys) {
        if (this.isFull) return
        const remedy = didYouMean(key, known) ?? `Remove it, or use one of ${known.join(', ')}.`
        this.report([...at, ...issue.path, key], `is not a known field here. ${remedy}`)
      }
    }
  }

  expression(value: unknown, at: Path, scope: Scope): void {
    if (typeof value !== 'string' || this.isFull) return
    const fault = expressionFault(value, scope, this.#budget)
    if (fault) this.report(at, fault)
    else this.expressions.push({ text: value, at })
    this.#noteText(value, at, { role: 'expression', isWhole: true, scope })
  }

  /** Warns of `{{ }}` in fields that are plain names, such as a signal's type, where no template is rendered. */
  names(holder: Record<string, unknown>, at: Path, fields: string[]): void {
    for (const field of fields) {
      const text = holder[field]
      if (typeof text === 'string')
        this.#noteText(text, [...at, field], { role: 'plain', isWhole: true, scope: ALL_VARIABLES })
    }
  }

  config(value: unknown, at: Path): void {
    if (isRecord(value)) for (const key of Object.keys(value)) this.configKeys.add(key)
    this.value(value, at, ALL_VARIABLES, 'plain')
  }

  /** Checks the depth of a JSON value and, unless it is `plain`, the expressions that make it a template. */
  value(value: unknown, at: Path, scope: Scope, role: TextRole = 'value'): void {
    const path = [...at]
    const visit = (item: unknown): void => {
      if (typeof item === 'string') {
        if (role !== 'plain' && item.includes('{{') && !this.isFull) this.#template(item, [...path], scope)
        // In a config, warn only of top-level strings. Deeper ones may be templates of steps that a handler returns.
        if (role !== 'plain' || path.length === at.length + 1)
          this.#noteText(item, path, { role, isWhole: item === value, scope })
      }
      if (typeof item !== 'object' || item === null) return
      const { valueDepth } = this.limits
      if (path.length - at.length >= valueDepth)
        throw this.overLimit(
          at,
          `is nested deeper than ${valueDepth} levels. Flatten it, or raise limits.valueDepth.`,
        )
      for (const [key, child] of Array.isArray(item) ? item.entries() : Object.entries(item)) {
        path.push(key)
        if (typeof key === 'string' && role !== 'plain' && key.includes('{{'))
          this.#noteText(key, path, { role: 'field name', isWhole: false, scope })
        visit(child)
        path.pop()
      }
    }
    visit(value)
  }

  /** Checks the `resourceId`, `filter` and `lookbackMs` with which a wait or `cancelOn` picks its signal. */
  signalMatch(match: Record<string, unknown>, at: Path, scope: Scope): void {
    const { resourceId, filter } = match
    this.storeDurations(match, 'lookbackMs')
    if (typeof resourceId === 'string' && !resourceId.includes('{{'))
      this.report([...at, 'resourceId'], keyFault(resourceId))
    this.value(resourceId, [...at, 'resourceId'], scope, 'id')
    this.expression(filter, [...at, 'filter'], [...scope, 'signal'])
  }

  /** Rewrites the named fields of `holder` as milliseconds, leaving bad ones for the schema to report. */
  storeDurations(holder: unknown, ...names: string[]): void {
    if (!isRecord(holder)) return
    for (const name of names) {
      const ms = parseDuration(holder[name])
      if (ms !== undefined) holder[name] = ms
    }
  }

  #template(text: string, at: Path, scope: Scope): void {
    const faults = templateFaults(text, scope, this.#budget)
    for (const fault of faults) this.report(at, fault)
    if (faults.length > 0) return
    for (const part of splitTemplate(text) ?? [])
      if (typeof part !== 'string') this.expressions.push({ text: part.expression, at, inTemplate: true })
  }

  #noteText(text: string, at: Path, place: Pick<TextSite, 'role' | 'isWhole' | 'scope'>): void {
    if (place.role !== 'id' && !TEMPLATE_TRACES.test(text)) return
    const { stepNames, configKeys } = this
    const isExpression = (each: string): boolean => {
      this.#trialCharactersLeft -= Math.max(each.length, LEAST_TRIAL_COST)
      return (
        this.#trialCharactersLeft >= 0 && expressionFault(each, ALL_VARIABLES, this.#budget) === undefined
      )
    }
    this.#pendingWarnings.push({
      at: [...at],
      message: () => textWarning(text, { ...place, stepNames, configKeys, isExpression }),
    })
  }
}
