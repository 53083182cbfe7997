import { createReadStream } from 'node:fs'
import { Lexer, parseAllDocuments, type YAMLError } from 'yaml'
import type { Issue } from '../../base/errors.js'
import { MIB } from '../../base/limits.js'
import { isRecord } from '../../base/shapes.js'
import { decode, EncodingFault, whyUnreadable } from './decode.js'
import { JSON_STRING, slipRemedy } from './json.js'
import { Conversion, itemsOrSelf, OffsetFault, offsetOf, type Placed } from './yaml-values.js'
import { yamlWarnings } from './yaml-warnings.js'

const MAX_FILE_BYTES = 2 * MIB
/** The parser's time and memory follow the number of tokens. A step has about fifty. */
const MAX_TOKENS = 250_000
const STRINGS_AND_COMMENTS = new RegExp(String.raw`${JSON_STRING}|//.*|/\*[^]*?(?:\*/|$)`, 'g')

const SYNTAX_FAULTS: Partial<Record<YAMLError['code'], string>> = {
  TAB_AS_INDENT: 'YAML is indented with spaces. Replace this tab.',
  BLOCK_AS_IMPLICIT_KEY:
    'A field cannot begin here. Check the indentation, and put text that holds ": " in quotes.',
  RESOURCE_EXHAUSTION: 'This is nested too deeply. Flatten it.',
}

/** Lines and columns count from 1. A fault of the whole file has neither. */
export interface Fault extends Issue {
  file: string
  line?: number
  column?: number
  /** The line as it stands in the file. */
  excerpt?: string
}

export interface FiledWorkflow {
  file: string
  /** Not yet validated. */
  input: unknown
  /** Warnings about how the YAML is written, which cannot be found from the parsed `input`. */
  warnings: Issue[]
  place(issue: Issue): Fault
}

class TooLarge extends Error {}

/** Counts as it reads, since a pipe or a device has no size to ask for. */
async function* bounded(file: string): AsyncGenerator<Buffer> {
  let bytes = 0
  for await (const chunk of file === '-' ? process.stdin : createReadStream(file)) {
    bytes += chunk.length
    if (bytes > MAX_FILE_BYTES) throw new TooLarge('is larger than 2 MiB')
    yield chunk
  }
}

function faultAt(file: string, text: string, offset: number, { path, message }: Issue): Fault {
  const before = text.slice(0, offset)
  const start = before.lastIndexOf('\n') + 1
  const end = text.indexOf('\n', start)
  let line = 1
  for (let at = before.indexOf('\n'); at >= 0; at = before.indexOf('\n', at + 1)) line++
  const excerpt = text.slice(start, end < 0 ? undefined : end)
  return { file, line, column: offset - start + 1, path, message: message + slipRemedy(excerpt), excerpt }
}

function refuseCrowded(source: string): void {
  let tokens = 0
  for (const _ of new Lexer().lex(source))
    if (++tokens > MAX_TOKENS) throw new TooLarge('has more than 250,000 words and marks')
}

/** JSON is YAML too, once the comments that editors allow in it are blanked out. */
function parse(text: string, isJson: boolean): Placed[] {
  const source = isJson
    ? text.replace(STRINGS_AND_COMMENTS, (token) =>
        token.startsWith('"') ? token : token.replace(/./g, ' '),
      )
    : text
  refuseCrowded(source)
  const options = { schema: isJson ? 'json' : 'core', uniqueKeys: false, prettyErrors: false }
  return parseAllDocuments(source, options).flatMap(({ errors, warnings, contents }) => {
    // The faults after a document's first mostly follow from it.
    const [error] = [...errors, ...warnings]
    if (error) {
      const reason = error.message
        .replace(/^Unresolved plain scalar (.*)/s, '$1 needs double quotes')
        .replace(/^Flow .* end with a (.)$/, 'a closing "$1" is missing')
      const message = SYNTAX_FAULTS[error.code] ?? `This is not valid ${isJson ? 'JSON' : 'YAML'}: ${reason}.`
      throw new OffsetFault(error.pos[0], message)
    }
    const document = new Conversion().read(contents, 0)
    return document.value === null ? [] : itemsOrSelf(document)
  })
}

function withoutSchemaLink(value: unknown): unknown {
  if (!isRecord(value)) return value
  const { $schema, ...workflow } = value
  return workflow
}

/** The workflows in a file: one, a list, or several YAML documents. A file that cannot be parsed gives its fault. */
export async function readWorkflowFile(path: string): Promise<FiledWorkflow[] | Fault> {
  const file = path === '-' ? 'stdin' : path
  const ofFile = (message: string): Fault => ({ file, path: '', message })
  let text = ''
  try {
    for await (const chunk of decode(bounded(path))) text += chunk
    // Some tools end a file with Ctrl-Z.
    if (text.trimEnd().endsWith('\u001a')) text = text.trimEnd().slice(0, -1)
    const isJson = /\.jsonc?$/i.test(path)
    const found = parse(text, isJson)
    if (found.length === 0) return ofFile('The file holds no workflow. Write one with a name and steps.')
    return found.map((placed) => ({
      file,
      input: withoutSchemaLink(placed.value),
      warnings: isJson ? [] : yamlWarnings(placed, text),
      place: (issue) =>
        faultAt(
          file,
          text,
          offsetOf(placed, issue.path, issue.message.startsWith('is not a known field')),
          issue,
        ),
    }))
  } catch (error) {
    const { message } = error as Error
    if (error instanceof OffsetFault) return faultAt(file, text, error.offset, { path: '', message })
    if (error instanceof EncodingFault)
      return text === '' ? ofFile(message) : faultAt(file, text, text.length, { path: '', message })
    if (error instanceof TooLarge)
      return ofFile(`The file ${message}. Split it, or move large values out of the workflow.`)
    return ofFile(whyUnreadable(error))
  }
}
