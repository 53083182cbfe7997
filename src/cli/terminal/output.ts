import { once } from 'node:events'
import { styleText } from 'node:util'
import { printable, printableJson } from './text.js'

export type Style = 'bold' | 'dim' | 'red' | 'green' | 'yellow' | 'cyan'

/** Styles are kept apart from the text until it is written, so that no text can carry an escape code. */
export type Span = string | { text: string; style: Style }
export type Line = Span | Span[]

export function styled(style: Style, text: string): Span {
  return { text, style }
}

export function textOf(line: Line): string {
  if (Array.isArray(line)) return line.map(textOf).join('')
  return typeof line === 'string' ? line : line.text
}

export function hasColour(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY === true && !process.env.NO_COLOR && process.env.TERM !== 'dumb'
}

function render(line: Line, stream: NodeJS.WriteStream): string {
  if (Array.isArray(line)) return line.map((span) => render(span, stream)).join('')
  const text = printable(textOf(line))
  if (typeof line === 'string' || !hasColour(stream)) return text
  return styleText(line.style, text, { validateStream: false })
}

let hasStatusLine = false

/** Shows a line on stderr until anything else is written. Without text, removes it. */
export function statusLine(text?: string): void {
  if (hasStatusLine) process.stderr.write('\r\u001b[K')
  hasStatusLine = text !== undefined
  if (text !== undefined) process.stderr.write(printable(text))
}

function write(stream: NodeJS.WriteStream, lines: Line[]): void {
  statusLine()
  stream.write(lines.map((line) => `${render(line, stream)}\n`).join(''))
}

/** Part of a command's result, on stdout. */
export function print(lines: Line[]): void {
  write(process.stdout, lines)
}

/** A message beside the result, on stderr. */
export function tell(...lines: Line[]): void {
  write(process.stderr, lines)
}

export function warn(message: string): void {
  tell([styled('yellow', 'warning: '), message])
}

export function tellError(message: string): void {
  const [first = '', ...rest] = message.split('\n')
  tell([styled('red', 'error: '), first], ...rest)
}

export function printJson(value: unknown, indent?: number): void {
  statusLine()
  process.stdout.write(`${printableJson(value, indent)}\n`)
}

/** Waits until the reader of stdout has caught up, so that a slow one does not make the output pile up in memory. */
export async function drained(): Promise<void> {
  if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain')
}

/** Prints a record as indented JSON, with one more field last: a list, whose items are printed as they come. */
export async function printJsonWithList(
  record: object,
  field: string,
  items: AsyncIterable<unknown>,
): Promise<void> {
  statusLine()
  const closing = ']\n}'
  process.stdout.write(printableJson({ ...record, [field]: [] }, 2).slice(0, -closing.length))
  let isEmpty = true
  for await (const item of items) {
    process.stdout.write((isEmpty ? '' : ',') + `\n${printableJson(item, 2)}`.replaceAll('\n', '\n    '))
    isEmpty = false
    await drained()
  }
  process.stdout.write(`${isEmpty ? '' : '\n  '}${closing}\n`)
}

/** A command's result: `value` under `--json`, and otherwise its lines. */
export function report({ json }: { json?: boolean }, value: unknown, lines: () => Line[]): void {
  if (json) printJson(value, 2)
  else print(lines())
}
