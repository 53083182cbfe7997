// Evaluates and checks CEL expressions. The text of an expression is compiled once into a function (see
// `cel/compile.ts`), which is cached. Each evaluation pays from a `Budget`, since tenants write expressions and one
// of them must not be able to block the process.
import { LRUCache } from 'lru-cache'
import { quote, StepFailure } from '../base/errors.js'
import { didYouMean } from '../base/suggest.js'
import { Budget, BudgetSpent, Fault, MissingKey } from './cel/budget.js'
import { type Compiled, compile } from './cel/compile.js'
import { toOutput } from './cel/output.js'
import { compilePattern } from './cel/regex.js'
import { describe } from './cel/values.js'

/** The key of something that is told what each evaluation cost. No expression can read a symbol. */
export const METER = Symbol('meter')

/** What an expression may read. Fields at any depth may be getters, which run only when read. */
export interface Variables {
  trigger?: unknown
  context?: unknown
  config?: unknown
  run?: unknown
  item?: unknown
  index?: number
  signal?: unknown
  [METER]?: { spend(units: number): void }
}

export type VariableName = keyof Variables & string

/** Where each variable is available, for the message about an expression that uses it somewhere else. */
const AVAILABLE_IN = new Map([
  ['item', 'inside foreach'],
  ['index', 'inside foreach and loop'],
  ['signal', 'in the filter of a wait or of cancelOn'],
  ['context', 'once a run has started'],
  ['run', 'once a run has started'],
  ['config', 'in a run and in the filter of a workflow'],
])

const cache = new LRUCache<string, Compiled>({
  max: 5000,
  maxSize: 250_000,
  sizeCalculation: (_, text) => text.length + 1,
})

function compiled(text: string): Compiled {
  let found = cache.get(text)
  if (!found) {
    found = compile(text)
    cache.set(text, found)
  }
  return found
}

function sentence(error: unknown): string {
  const reason = error instanceof Fault || error instanceof Error ? error.message : quote(error)
  return /[.?]$/.test(reason) ? reason : `${reason}.`
}

/** An expression had no value. */
export class ExpressionFailure extends StepFailure {
  readonly expression: string
  /** The name that it looked for in `context`, if it failed because that is not there. */
  readonly missingResult: string | undefined

  constructor(expression: string, { context }: Variables, error: unknown) {
    // Not escaped, so that the message holds the text as its author wrote it.
    const shown = expression.length > 500 ? `${expression.slice(0, 500)}…` : expression
    super('EXPRESSION_FAILED', `The expression \`${shown}\` failed: ${sentence(error)}`)
    this.expression = expression
    this.missingResult = error instanceof MissingKey && error.map === context ? String(error.key) : undefined
  }
}

function run<Value>(
  text: string,
  variables: Variables,
  budget: Budget,
  finish: (value: unknown) => Value,
): Value {
  const spentBefore = budget.spent
  try {
    const { program } = compiled(text)
    return finish(program({ variables: variables as Record<string, unknown>, locals: [], budget }))
  } catch (error) {
    throw error instanceof StepFailure ? error : new ExpressionFailure(text, variables, error)
  } finally {
    variables[METER]?.spend(budget.spent - spentBefore)
  }
}

/** The value of an expression as plain JSON. The expressions of one template share a `budget`. */
export function evaluate(text: string, variables: Variables, budget = new Budget()): unknown {
  return run(text, variables, budget, (value) => toOutput(value, budget))
}

export function evaluateCondition(text: string, variables: Variables): boolean {
  return run(text, variables, new Budget(), (value) => {
    if (typeof value === 'boolean') return value
    throw new Fault(`it must give true or false, and gave ${describe(value)}. Add a comparison`)
  })
}

/**
 * Why `text` cannot be saved where only the variables in `scope` exist, or `undefined` when it can.
 * `budget` bounds the regular expressions compiled for a whole definition.
 */
export function expressionFault(
  text: string,
  scope: readonly VariableName[],
  budget: Budget,
): string | undefined {
  try {
    const { variables, patterns } = compiled(text)
    for (const name of variables) {
      if (scope.includes(name as VariableName)) continue
      const where = AVAILABLE_IN.get(name)
      if (where) throw new Fault(`${quote(name)} exists only ${where}`)
      const hint = didYouMean(name, scope) ?? `Use ${scope.join(', ')}, or put text in quotes`
      throw new Fault(`there is no variable ${quote(name)}. ${hint}`)
    }
    for (const pattern of patterns) compilePattern(pattern, budget)
    return undefined
  } catch (error) {
    // The patterns left unchecked are checked when they run.
    if (error instanceof BudgetSpent) return undefined
    const hint = /^\s*\$?\{\{/.test(text) ? ' Leave out {{ }} here: only templates use them.' : ''
    return `${quote(text)} is not a valid expression: ${sentence(error)}${hint}`
  }
}

/** The first thing in a valid expression that Millrace 0.1.0 lacks, such as `math.round()`. */
export function newerPartIn(text: string): string | undefined {
  return [...compiled(text).newerParts][0]
}
