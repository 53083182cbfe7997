// Finds, without evaluating it, which steps' results an expression reads. Only a name that is written out can be found.
import type { ASTNode } from '@marcbachmann/cel-js'
import { parse } from './cel/compile.js'

export interface ContextReads {
  /** The names that it reads plainly, as in `context.load`, which fails if there is no such result. */
  required: string[]
  /** The names that it tests for, as in `has(context.load)`, `context.?load` or `'load' in context`. */
  tested: string[]
}

function isContext(node: ASTNode): boolean {
  return node.op === 'id' && node.args === 'context'
}

function textOf(node: ASTNode): string | undefined {
  return node.op === 'value' && typeof node.args === 'string' ? node.args : undefined
}

/** The name, if the node reads one from `context` or looks for one there. */
function nameIn(node: ASTNode): string | undefined {
  switch (node.op) {
    case '.':
    case '.?':
      return isContext(node.args[0]) ? node.args[1] : undefined
    case '[]':
    case '[?]':
      return isContext(node.args[0]) ? textOf(node.args[1]) : undefined
    case 'in':
      return isContext(node.args[1]) ? textOf(node.args[0]) : undefined
    default:
      return undefined
  }
}

function operandsOf({ op, args }: ASTNode): ASTNode[] {
  if (op === 'value') return []
  return [args as unknown].flat(3).filter((operand): operand is ASTNode => typeof operand === 'object')
}

/** `text` must be a valid expression. */
export function contextReads(text: string): ContextReads {
  const reads: ContextReads = { required: [], tested: [] }
  const visit = (node: ASTNode, isInHas: boolean): void => {
    const name = nameIn(node)
    const isPlain = !isInHas && (node.op === '.' || node.op === '[]')
    if (name !== undefined) reads[isPlain ? 'required' : 'tested'].push(name)
    for (const operand of operandsOf(node)) visit(operand, node.op === 'call' && node.args[0] === 'has')
  }
  visit(parse(text), false)
  return reads
}
