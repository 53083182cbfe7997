// Finds the words and placeholders in SQL text, passing over comments, strings and quoted names as PostgreSQL does.

export interface Token {
  /** A word in lower case, a placeholder such as `$1`, or `;`. */
  text: string
  start: number
  end: number
  /** How many parentheses are open around it. */
  depth: number
}

const LETTER = String.raw`a-z_\u0080-\uffff`
const LEXEME = new RegExp(
  [
    String.raw`--[^\n\r]*|/\*|e?'|"|\$(?:[${LETTER}][${LETTER}\d]*)?\$`,
    String.raw`(?<token>[${LETTER}][${LETTER}\d$]*|\$\d+|;)`,
    '[()]',
  ].join('|'),
  'gi',
)

function endOfComment(text: string, from: number): number {
  const marks = /\/\*|\*\//g
  marks.lastIndex = from
  for (let open = 1; open > 0; ) {
    const mark = marks.exec(text)
    if (!mark) return text.length
    open += mark[0] === '/*' ? 1 : -1
  }
  return marks.lastIndex
}

function endOfEscapeString(text: string, from: number): number {
  for (let at = from; at < text.length; at++) {
    if (text[at] === '\\' || text.startsWith("''", at)) at++
    else if (text[at] === "'") return at + 1
  }
  return text.length
}

/** Where the comment or quotation that `opening` begins is over. A doubled quote reads as two quotations in a row. */
function endOf(opening: string, text: string, from: number): number {
  if (opening.startsWith('--')) return from
  if (opening === '/*') return endOfComment(text, from)
  if (opening.toLowerCase() === "e'") return endOfEscapeString(text, from)
  const at = text.indexOf(opening, from)
  return at < 0 ? text.length : at + opening.length
}

export function tokensOf(text: string): Token[] {
  const tokens: Token[] = []
  let depth = 0
  LEXEME.lastIndex = 0
  for (let match = LEXEME.exec(text); match; match = LEXEME.exec(text)) {
    const [found] = match
    const end = LEXEME.lastIndex
    if (match.groups?.token) tokens.push({ text: found.toLowerCase(), start: match.index, end, depth })
    else if (found === '(') depth++
    else if (found === ')') depth--
    else LEXEME.lastIndex = endOf(found, text, end)
  }
  return tokens
}

/** The tokens of each statement, without the semicolons. A function's `BEGIN ATOMIC … END` is part of its statement. */
export function statementsOf(text: string): Token[][] {
  const statements: Token[][] = []
  let current: Token[] = []
  let openBlocks = 0
  for (const token of tokensOf(text)) {
    if (token.text === ';' && token.depth === 0 && openBlocks === 0) {
      statements.push(current)
      current = []
      continue
    }
    const opensBody = token.text === 'atomic' && current.at(-1)?.text === 'begin'
    if (opensBody || (openBlocks > 0 && token.text === 'case')) openBlocks++
    else if (openBlocks > 0 && token.text === 'end') openBlocks--
    current.push(token)
  }
  return [...statements, current].filter((tokens) => tokens.length > 0)
}
