import stringWidth from 'string-width'
import { Failure } from '../failures.js'
import type { Fault } from '../files/workflow-file.js'
import { type Line, printJson, styled, tell } from '../terminal/output.js'
import { printable } from '../terminal/text.js'
import { counted } from './words.js'

const EXCERPT_LENGTH = 100

function faultLines({ file, line, column = 1, path, message, excerpt }: Fault): Line[] {
  const where = line === undefined ? file : `${file}:${line}:${column}`
  const heading = [styled('bold', `${where}: `), path ? `${path}: ${message}` : message]
  if (excerpt === undefined) return [heading]
  // Minified JSON is one long line.
  const from = column > EXCERPT_LENGTH ? column - EXCERPT_LENGTH / 2 : 0
  const shown = printable(excerpt.replaceAll('\t', ' ')).slice(from, from + EXCERPT_LENGTH)
  const indent = ' '.repeat(stringWidth(printable(excerpt.slice(from, column - 1).replaceAll('\t', ' '))))
  const margin = `  ${line} | `
  return [heading, [styled('dim', margin), shown], [' '.repeat(margin.length), indent, styled('red', '^')]]
}

/** Shows the faults, if there are any, and fails. */
export function refuseFaults({ json }: { json?: boolean }, faults: Fault[], consequence = ''): void {
  if (faults.length === 0) return
  if (json) printJson({ valid: false, faults: faults.map(({ excerpt, ...fault }) => fault) }, 2)
  else tell(...faults.flatMap(faultLines))
  throw new Failure(`${counted(faults.length, 'fault')} found.${consequence && ` ${consequence}`}`)
}
