// Renders templates. A template is any JSON value whose strings may hold `{{ expression }}`. A string that is one
// expression and nothing else gives that expression's value, of any type. In any other string, each value is written
// as text. The keys of objects are never rendered.
import { quote, StepFailure } from '../base/errors.js'
import { canonicalJson } from '../base/json.js'
import { isRecord } from '../base/shapes.js'
import { Budget } from './cel/budget.js'
import { setField } from './cel/values.js'
import { evaluate, expressionFault, type VariableName, type Variables } from './expression.js'

type Part = string | { expression: string }

/** The position just past the CEL string literal that opens at `start`. */
function skipLiteral(text: string, start: number): number {
  const mark = text.charAt(start)
  const closer = text.startsWith(mark.repeat(3), start) ? mark.repeat(3) : mark
  let at = start + closer.length
  while (at < text.length && !text.startsWith(closer, at)) at += text[at] === '\\' ? 2 : 1
  return at + closer.length
}

/** Where the `}}` that ends an expression stands, passing over those in its strings and maps, or -1. */
function findEnd(text: string, start: number): number {
  let open = 0
  for (let at = start; at < text.length; ) {
    const character = text[at]
    if (character === '}' && open === 0 && text[at + 1] === '}') return at
    if (character === '{') open++
    if (character === '}' && open > 0) open--
    at = character === '"' || character === "'" ? skipLiteral(text, at) : at + 1
  }
  return -1
}

/** Literal text and expressions in order, or `undefined` when a `{{` is never closed. */
export function splitTemplate(text: string): Part[] | undefined {
  const parts: Part[] = []
  let at = 0
  for (let start = text.indexOf('{{'); start >= 0; start = text.indexOf('{{', at)) {
    const end = findEnd(text, start + 2)
    if (end < 0) return undefined
    if (start > at) parts.push(text.slice(at, start))
    parts.push({ expression: text.slice(start + 2, end).trim() })
    at = end + 2
  }
  if (at < text.length) parts.push(text.slice(at))
  return parts
}

/** The expression of text that is one `{{ }}` and nothing else. Such a template keeps its value's type. */
export function loneExpression(text: string): string | undefined {
  const [part, ...rest] = splitTemplate(text) ?? []
  return typeof part === 'object' && rest.length === 0 ? part.expression : undefined
}

function unclosed(text: string): string {
  return `${quote(text)} has a {{ or a quote that is never closed. For the braces themselves, write {{ '{{' }}.`
}

function asText(value: unknown): string {
  return typeof value === 'string' ? value : canonicalJson(value)
}

function expand(template: unknown, variables: Variables, budget: Budget): unknown {
  if (Array.isArray(template)) return template.map((item) => expand(item, variables, budget))
  if (isRecord(template)) {
    const expanded = {}
    for (const [key, value] of Object.entries(template))
      setField(expanded, key, expand(value, variables, budget))
    return expanded
  }
  if (typeof template !== 'string' || !template.includes('{{')) return template

  const parts = splitTemplate(template)
  if (!parts) throw new StepFailure('EXPRESSION_FAILED', `The template ${unclosed(template)}`)
  const values = parts.map((part) =>
    typeof part === 'string' ? part : evaluate(part.expression, variables, budget),
  )
  return values.length === 1 ? values[0] : values.map(asText).join('')
}

/** A template's value, as JSON that shares nothing with the template or the variables. */
export function render(template: unknown, variables: Variables): unknown {
  return expand(template, variables, new Budget())
}

/** For keys and resource ids: text as it is, and any other value as canonical JSON. */
export function renderText(template: unknown, variables: Variables): string {
  return asText(render(template, variables))
}

/** What is wrong with one string of a template. */
export function templateFaults(text: string, scope: readonly VariableName[], budget: Budget): string[] {
  const parts = splitTemplate(text)
  if (!parts) return [unclosed(text)]
  const faults: string[] = []
  for (const part of parts) {
    const fault = typeof part === 'string' ? undefined : expressionFault(part.expression, scope, budget)
    if (fault && faults.push(fault) === 10) break
  }
  return faults
}
