// Compiles a CEL expression into nested closures, one for each node of its syntax tree. The library cel-js only
// parses. Its own evaluator is not used, because it cannot be metered, fails on data with a key named "constructor",
// and reads times in the machine's zone.
import { type ASTNode, Environment, ParseError } from '@marcbachmann/cel-js'
import { quote } from '../../base/errors.js'
import { read, readOptional } from './access.js'
import { Fault } from './budget.js'
import { compileCall, type Scope } from './calls.js'
import { applyOperator, negate } from './operators.js'
import { logical, type Program, toBool } from './program.js'
import { fieldOf, setField, TYPE_NAMES, toInt, toKey } from './values.js'

const MAX_LENGTH = 16_384
const MAX_DEPTH = 500
const MAX_INT = 2n ** 63n - 1n

export interface Compiled {
  program: Program
  /** The variables that it reads. */
  variables: ReadonlySet<string>
  /** The regular expressions that are written out in it. */
  patterns: readonly string[]
  /** What it uses that Millrace 0.1.0 lacks, such as `math.round()`. */
  newerParts: ReadonlySet<string>
}

let environment: Environment | undefined

export function parse(text: string): ASTNode {
  if (text.length > MAX_LENGTH) throw new Fault(`it is longer than ${MAX_LENGTH} characters`)
  if (text.trim() === '') throw new Fault('it is empty')
  return parseWhole(text)
}

function parseWhole(text: string): ASTNode {
  environment ??= new Environment({ enableOptionalTypes: true, limits: { maxDepth: 100 } })
  try {
    return environment.parse(text).ast
  } catch (error) {
    if (error instanceof RangeError) throw new Fault('it is nested too deeply')
    if (!(error instanceof ParseError)) throw error
    const where = error.range ? ` at character ${error.range.start + 1}` : ''
    throw new Fault(`${quote(error.summary).slice(1, -1)}${where}`)
  }
}

/** The parser keeps only the low byte of each character in a bytes literal, so it is given the UTF-8 as escapes. */
function bytesOf({ input, start, end }: ASTNode): unknown {
  const escaped = (characters: string): string =>
    Buffer.from(characters).toString('hex').replace(/../g, '\\x$&')
  return parseWhole(input.slice(start, end).replace(/\P{ASCII}+/gu, escaped)).args
}

function integer(value: bigint, scope: Scope, isUnsigned = false): Program {
  if (value > MAX_INT || value < -MAX_INT) scope.newerParts.add(`the integer ${value}`)
  if (!isUnsigned) toInt(value)
  return () => value
}

function literal(node: ASTNode, scope: Scope): Program {
  const given: unknown = node.args
  if (typeof given === 'bigint') return integer(given, scope)
  const value = given instanceof Uint8Array ? bytesOf(node) : given
  // The parser wraps an unsigned literal such as `1u`, and has checked its range. Here it is an int like any other.
  const unwrapped: unknown = value?.valueOf()
  return typeof unwrapped === 'bigint' ? integer(unwrapped, scope, true) : () => value
}

function identifier(name: string, scope: Scope): Program {
  const localIndex = scope.locals.lastIndexOf(name)
  if (localIndex >= 0) return (frame) => frame.locals[localIndex]
  const type = TYPE_NAMES.get(name)
  if (type) return () => type
  scope.variables.add(name)
  return (frame) => {
    const value = fieldOf(frame.variables, name)
    if (value === undefined) throw new Fault(`the variable ${quote(name)} has no value here`)
    return value
  }
}

function compileOperation(node: ASTNode, scope: Scope): Program {
  const inner = (child: ASTNode): Program => scope.compile(child, scope)
  switch (node.op) {
    case 'value':
      return literal(node, scope)
    case 'id':
      return identifier(node.args, scope)
    case '.':
    case '.?': {
      const [target, key, get] = [inner(node.args[0]), node.args[1], node.op === '.' ? read : readOptional]
      return (frame) => get(target(frame), key, frame.budget)
    }
    case '[]':
    case '[?]': {
      const [target, key, get] = [
        inner(node.args[0]),
        inner(node.args[1]),
        node.op === '[]' ? read : readOptional,
      ]
      const isLiteral = node.args[1].op === 'value'
      return (frame) => get(target(frame), key(frame), frame.budget, isLiteral)
    }
    case 'call':
      return compileCall(node.args[0], node.args[1], scope)
    case 'rcall':
      return compileCall(`.${node.args[0]}`, [node.args[1], ...node.args[2]], scope)
    case 'list': {
      const items = node.args.map(inner)
      return (frame) => {
        frame.budget.spend(3)
        return items.map((item) => item(frame))
      }
    }
    case 'map': {
      const entries = node.args.map(([key, value]) => [inner(key), inner(value)] as const)
      return (frame) => {
        frame.budget.spend(3 + 4 * entries.length)
        const map = {}
        for (const [key, value] of entries) setField(map, toKey(key(frame), frame.budget), value(frame))
        return map
      }
    }
    case '?:': {
      const [test, yes, no] = [inner(node.args[0]), inner(node.args[1]), inner(node.args[2])]
      return (frame) => (toBool(test(frame)) ? yes(frame) : no(frame))
    }
    case '||':
    case '&&':
      return logical(node.op === '||', inner(node.args[0]), inner(node.args[1]))
    case '!_': {
      const operand = inner(node.args)
      return (frame) => !toBool(operand(frame))
    }
    case '-_': {
      // The least int has no positive counterpart, so its sign is read as a part of the literal.
      if (node.args.op === 'value' && node.args.args === MAX_INT + 1n) return integer(-MAX_INT - 1n, scope)
      const operand = inner(node.args)
      return (frame) => negate(operand(frame))
    }
    default: {
      const [operator, left, right] = [node.op, inner(node.args[0]), inner(node.args[1])]
      return (frame) => applyOperator(operator, left(frame), right(frame), frame.budget)
    }
  }
}

function compileNode(node: ASTNode, scope: Scope): Program {
  if (scope.depth >= MAX_DEPTH) throw new Fault('it is nested too deeply')
  const operation = compileOperation(node, { ...scope, depth: scope.depth + 1 })
  return (frame) => {
    frame.budget.spend(1)
    return operation(frame)
  }
}

/** Throws a `Fault` for bad syntax or an unknown function. */
export function compile(text: string): Compiled {
  const found = { variables: new Set<string>(), patterns: [], newerParts: new Set<string>() }
  return {
    program: compileNode(parse(text), { ...found, locals: [], depth: 0, compile: compileNode }),
    ...found,
  }
}
