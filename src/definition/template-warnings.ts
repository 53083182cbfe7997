// Finds text that was meant as a template and is not one, and `{{ }}` in fields that are never rendered. Ordinary
// text such as "config.json" must get no warning, so text counts as reading a variable only if it names a field, a
// step or a config key that exists.
import { quote } from '../base/errors.js'
import { loneExpression, splitTemplate } from '../expressions/template.js'
import { zoneWarning } from './zone-warnings.js'

/**
 * What a string of a definition is. A `value` template may hold prose. A `key` template only groups runs
 * or results. An `id` template must give exactly a resource id or a time. `plain` text is never rendered,
 * and neither is a `field name` in a template's object.
 */
export type TextRole = 'value' | 'key' | 'id' | 'expression' | 'plain' | 'field name'

export interface TextSite {
  role: TextRole
  /** The text is its field's whole value, and not a part of an object or a list. */
  isWhole: boolean
  scope: readonly string[]
  stepNames: ReadonlySet<string>
  configKeys: ReadonlySet<string>
  isExpression(text: string): boolean
}

export const SIGNAL_FIELDS = new Set(
  'payload id tenantId source type resourceType resourceId environment idempotencyKey createdAt'.split(' '),
)
export const RUN_FIELDS = new Set(['id', 'tenantId', 'isReplay'])
const READ = /(?<![\w.])(trigger|signal|run|context|config|item)(?:\.\??(\w+)|\[\??["']([^"']{1,255})["']\])/g
const DOTTED_NAME = /\$?\b[a-z]\w*(?:\.\w+)+/g
/** Where other systems keep a signal's payload. */
const FOREIGN_PAYLOAD = /^(?:\$\.)?(?:payload|event\.payload|event\.data|trigger\.data)(?=(?:\.\w+)+$)/
/** The marks of other template languages: `${…}`, `#{…}`, `{…}` and `<%= … %>`, and `{{` split by a space. */
const FOREIGN_MARKS = /\{ \{([^{}]{1,255})\} \}|[$#]?\{([^{}]{1,255})\}|<%=([^%]{1,255})%>/g
const DOUBLE_BRACES = /(["']?)\$?\{\{([^{}]{1,255})\}\}\1/g
const ZONE_ARGUMENT = /\.get[A-Z]\w{1,20}\(\s*["']([\w/+-]{3,10})["']/g
/** Expressions that read an id, a name or the like, and no amount. A `$` before one of them is not a currency sign. */
const NOT_AN_AMOUNT =
  /(?:[._](?:id|key|name|email|url|type|title|status)|[a-z](?:Id|Key|Name|Email|Url|Type))$/

function exists(variable: string | undefined, field: string, site: TextSite): boolean {
  switch (variable) {
    case 'run':
      return RUN_FIELDS.has(field)
    case 'context':
      return site.stepNames.has(field)
    case 'config':
      return site.configKeys.has(field)
    case 'item':
      // An item's fields are not known. A word in the past tense, as in "item.shipped", is taken for an event's name.
      return site.scope.includes('item') && !field.endsWith('ed')
    default:
      return SIGNAL_FIELDS.has(field)
  }
}

function readsVariable(text: string, site: TextSite): boolean {
  for (const [, variable, field, quoted] of text.matchAll(READ))
    if (exists(variable, field ?? quoted ?? '', site)) return true
  return false
}

function isMeantAsExpression(text: string, site: TextSite): boolean {
  return readsVariable(text, site) && site.isExpression(text)
}

/** Literal text of a template, with `{{ }}` around each read that it holds. */
function withBraces(literal: string, site: TextSite): string {
  const braced = literal.replace(
    FOREIGN_MARKS,
    (whole, spaced?: string, single?: string, angled?: string) => {
      const inner = (spaced ?? single ?? angled ?? '').trim()
      return isMeantAsExpression(inner, site) ? `{{ ${inner} }}` : whole
    },
  )
  if (braced !== literal || site.role === 'value') return braced
  return literal.replace(DOTTED_NAME, (name) =>
    readsVariable(name, site) ? `{{ ${name.replace('$', '')} }}` : name,
  )
}

/** The expression that text without any braces was meant to be. */
function bareExpression(text: string, site: TextSite): string | undefined {
  const isKey = site.role !== 'value'
  if (isKey && FOREIGN_PAYLOAD.test(text)) return text.replace(FOREIGN_PAYLOAD, 'trigger.payload')
  if (text === 'item' || text === 'index')
    return (isKey || site.isWhole) && site.scope.includes(text) ? text : undefined
  // A key or an id is hardly ever prose, so there `trigger.x` counts as a read even if no field `x` exists.
  const isRead =
    isKey && /^(trigger|context|config|item)\./.test(text) && site.scope.includes(text.split('.')[0] ?? '')
  return (isRead || readsVariable(text, site)) && site.isExpression(text) ? text : undefined
}

function templateWarning(text: string, site: TextSite): string | undefined {
  const trimmed = text.trim()
  const bare = text.includes('{{') ? undefined : bareExpression(trimmed, site)
  if (bare)
    return `${quote(text)} has no {{ }}, so it is the same text for every run. Write ${quote(`{{ ${bare} }}`)}.`

  const parts = splitTemplate(text) ?? []
  const isDollarAndTemplate = trimmed.startsWith('$') && loneExpression(trimmed.slice(1)) !== undefined
  const spelt = (literal: (part: string, n: number) => string): string =>
    parts
      .map((part, n) => (typeof part === 'string' ? literal(part, n) : `{{ ${part.expression} }}`))
      .join('')
  const asGiven = spelt((part) => part)
  const withoutDollars = spelt((part, n) => {
    const next = parts[n + 1]
    if (typeof next !== 'object' || !part.endsWith('$')) return part
    const isMistake = site.role !== 'value' || isDollarAndTemplate || NOT_AN_AMOUNT.test(next.expression)
    return isMistake ? part.slice(0, -1) : part
  })
  if (withoutDollars !== asGiven)
    return `${quote(text)} gives text with a "$" before the value. Write ${quote(withoutDollars.trim())}. For the sign itself, write {{ '$' }}.`
  const braced = spelt((part) => withBraces(part, site))
  if (braced !== asGiven)
    return `${quote(text)} names a value outside {{ }}, where it stays text. Write ${quote(braced)}.`

  if (trimmed === text || site.role === 'key') return undefined
  if (site.role === 'id')
    return `${quote(text)} has white space around it, which counts as part of it. Write ${quote(trimmed)}.`
  if (loneExpression(trimmed) === undefined) return undefined
  return `${quote(text)} has white space around its template, so it gives text, whatever the value is. Write ${quote(trimmed)}. For a line break, add {{ '\\n' }}.`
}

function firstTemplate(text: string, site: TextSite): RegExpMatchArray | undefined {
  return [...text.matchAll(DOUBLE_BRACES)].find(([, , inner = '']) => readsVariable(inner, site))
}

function expressionWarning(text: string, site: TextSite): string | undefined {
  const template = firstTemplate(text, site)
  if (template) {
    const [whole, mark, inner = ''] = template
    const remedy = mark
      ? `Write ${quote(text.replace(whole, () => inner.trim()))}.`
      : `End the quotes, and join ${inner.trim()} to the text with +.`
    return `${quote(text)} is an expression, where {{ }} between quotes stays text. ${remedy}`
  }
  return Array.from(text.matchAll(ZONE_ARGUMENT), ([, zone = '']) => zoneWarning(zone)).find(Boolean)
}

function plainWarning(text: string, site: TextSite): string | undefined {
  if (!firstTemplate(text, site)) return undefined
  if (site.role === 'field name')
    return 'is a field name, where {{ }} stays text. Make the whole object one template, such as "{{ {trigger.resourceId: 1} }}".'
  const remedy = site.isWhole
    ? 'Write a fixed name, and choose with a switch or a filter.'
    : "Move it to a step's input."
  return `${quote(text)} is used as it stands, since this field is not a template. ${remedy}`
}

/** Why a valid string of a definition is probably a mistake, with the spelling that works. */
export function textWarning(text: string, site: TextSite): string | undefined {
  if (site.role === 'expression') return expressionWarning(text, site)
  return site.role === 'plain' || site.role === 'field name'
    ? plainWarning(text, site)
    : templateWarning(text, site)
}
