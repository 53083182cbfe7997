import { type Budget, Fault } from './budget.js'
import { format } from './format.js'
import { type Library, type Overload, overload } from './overload.js'
import { matches } from './regex.js'

/** A function that reads its text once. `weight` is its cost against a plain copy. */
function scanning(run: (text: string) => unknown, weight = 1): Overload[] {
  return [
    overload(['string'], (budget, text) => {
      budget.spendOnText(weight * text.length)
      return run(text)
    }),
  ]
}

/** At worst, a search compares the whole of `part` at each position. */
function payForSearch(budget: Budget, text: string, part: string): void {
  budget.spendOnText(text.length * Math.max(1, part.length / 8) + part.length)
}

function searching(run: (text: string, part: string) => unknown): Overload {
  return overload(['string', 'string'], (budget, text, part) => {
    payForSearch(budget, text, part)
    return run(text, part)
  })
}

function atEdge(run: (text: string, part: string) => boolean): Overload[] {
  return [
    overload(['string', 'string'], (budget, text, part) => {
      budget.spendOnText(part.length)
      return run(text, part)
    }),
  ]
}

const SURROGATE = /[\ud800-\udfff]/

/** CEL counts characters, where JavaScript counts UTF-16 units. */
export function countCharacters(budget: Budget, text: string): number {
  budget.spendOnText(text.length)
  if (!SURROGATE.test(text)) return text.length
  budget.spend(text.length / 2)
  let count = 0
  for (const _ of text) count++
  return count
}

/** Where in UTF-16 units the character at `position` begins. */
function unitOffset(budget: Budget, text: string, position: number): number {
  const size = countCharacters(budget, text)
  if (position < 0 || position > size) throw new Fault('the position is outside the text')
  if (size === text.length) return position
  let offset = 0
  for (let passed = 0; passed < position; passed++) offset += (text.codePointAt(offset) ?? 0) > 0xffff ? 2 : 1
  return offset
}

function finding(method: 'indexOf' | 'lastIndexOf'): Overload[] {
  const find = (budget: Budget, text: string, part: string, from?: number): bigint => {
    payForSearch(budget, text, part)
    const offset = text[method](part, from === undefined ? undefined : unitOffset(budget, text, from))
    return BigInt(offset < 0 ? -1 : countCharacters(budget, text.slice(0, offset)))
  }
  return [overload(['string', 'string'], find), overload(['string', 'string', 'whole'], find)]
}

function substring(budget: Budget, text: string, start: number, end?: number): string {
  if (end !== undefined && end < start) throw new Fault('substring() ends before it starts')
  return text.slice(unitOffset(budget, text, start), end === undefined ? end : unitOffset(budget, text, end))
}

function split(budget: Budget, text: string, separator: string, limit = -1): string[] {
  payForSearch(budget, text, separator)
  const parts: string[] = []
  if (limit === 0 || (text === '' && separator === '')) return parts
  let start = 0
  while (parts.length + 1 !== limit) {
    const width = (text.codePointAt(start) ?? 0) > 0xffff ? 2 : 1
    const end = separator === '' ? start + width : text.indexOf(separator, start)
    if (end < 0 || end >= text.length) break
    budget.spend(2)
    parts.push(text.slice(start, end))
    start = end + separator.length
  }
  parts.push(text.slice(start))
  return parts
}

function join(budget: Budget, parts: unknown[], separator = ''): string {
  for (const part of parts) {
    if (typeof part !== 'string')
      throw new Fault('join() takes a list of strings. Use map(x, string(x)) first')
    budget.spend(1)
    budget.spendOnText(part.length + separator.length)
  }
  return parts.join(separator)
}

/** Replaces the first `count` occurrences, or all when it is negative. Empty text occurs around every character. */
function replace(budget: Budget, text: string, part: string, replacement: string, count = -1): string {
  const limit = count < 0 ? -1 : count + 1
  if (part !== '') return join(budget, split(budget, text, part, limit), replacement)
  const pieces = ['', ...split(budget, text, ''), '']
  const replaced = limit < 0 ? pieces.length : limit
  return join(budget, pieces.slice(0, replaced), replacement) + pieces.slice(replaced).join('')
}

/** The position just past the end gives empty text. */
function charAt(budget: Budget, text: string, position: number): string {
  const code = text.codePointAt(unitOffset(budget, text, position))
  return code === undefined ? '' : String.fromCodePoint(code)
}

function reverse(budget: Budget, text: string): string {
  budget.spend(text.length)
  return [...text].reverse().join('')
}

const ESCAPES = new Map([...'\x07\b\f\n\r\t\v\\"'].map((character, at) => [character, 'abfnrtv\\"'[at]]))

/** The text as a CEL string literal. */
function quoted(budget: Budget, text: string): string {
  budget.spend(text.length)
  const escaped = Array.from(text.toWellFormed(), (each) =>
    ESCAPES.has(each) ? `\\${ESCAPES.get(each)}` : each,
  )
  return `"${escaped.join('')}"`
}

/** Only ASCII letters change, as CEL has it. */
function changingCase(letters: RegExp, change: (text: string) => string): Overload[] {
  return [
    overload(['string'], (budget, text) => {
      budget.spendOnText(2 * text.length)
      if (Buffer.byteLength(text) === text.length) return change(text)
      budget.spend(text.length)
      return text.replace(letters, change)
    }),
  ]
}

export const TEXT_FUNCTIONS: Library = {
  '.contains': [searching((text, part) => text.includes(part))],
  '.startsWith': atEdge((text, part) => text.startsWith(part)),
  '.endsWith': atEdge((text, part) => text.endsWith(part)),
  '.indexOf': finding('indexOf'),
  '.lastIndexOf': finding('lastIndexOf'),
  '.lowerAscii': changingCase(/[A-Z]+/g, (text) => text.toLowerCase()),
  '.upperAscii': changingCase(/[a-z]+/g, (text) => text.toUpperCase()),
  '.trim': scanning((text) => text.trim()),
  '.substring': [overload(['string', 'whole'], substring), overload(['string', 'whole', 'whole'], substring)],
  '.split': [overload(['string', 'string'], split), overload(['string', 'string', 'whole'], split)],
  '.join': [overload(['list'], join), overload(['list', 'string'], join)],
  '.replace': [overload(['string', 'string', 'string'], replace)],
  '.matches': [overload(['string', 'string'], matches)],
  matches: [overload(['string', 'string'], matches)],
}

export const TEXT_EXTENSIONS: Library = {
  '.charAt': [overload(['string', 'whole'], charAt)],
  '.replace': [overload(['string', 'string', 'string', 'whole'], replace)],
  '.reverse': [overload(['string'], reverse)],
  '.format': [overload(['string', 'list'], format)],
  'strings.quote': [overload(['string'], quoted)],
}
