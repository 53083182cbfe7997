// Compiles calls. Macros such as `has`, `cel.bind`, `orValue` and `map` control how their arguments are evaluated, so
// each is compiled by itself. Any other function evaluates its arguments first, and then picks an overload by their
// types.
import type { ASTNode } from '@marcbachmann/cel-js'
import { quote } from '../../base/errors.js'
import { didYouMean } from '../../base/suggest.js'
import { readOptional } from './access.js'
import { Fault } from './budget.js'
import { FIRST_FUNCTIONS, FUNCTIONS } from './functions.js'
import { filter, iterate, LOOPS, type Loop } from './macros.js'
import { VARIADIC } from './math-functions.js'
import { dispatch, type Overload } from './overload.js'
import type { Program } from './program.js'
import { kindOf, Optional } from './values.js'

/** What is known at one place in the tree while it is compiled. */
export interface Scope {
  /** The names that enclosing macros bind, outermost first. */
  locals: readonly string[]
  /** Collects the variables that the expression reads. */
  variables: Set<string>
  /** Collects the regular expressions that are written out in it. */
  patterns: string[]
  /** Collects what it uses that Millrace 0.1.0 lacks, each as a message names it. */
  newerParts: Set<string>
  depth: number
  compile(node: ASTNode, scope: Scope): Program
}

const NAMESPACES = new Set(['math', 'strings', 'base64', 'optional'])
const FIRST_LOOPS = new Set(['all', 'exists', 'exists_one', 'filter', 'map'])

function binding(name: string, node: ASTNode | undefined, scope: Scope): Scope {
  if (node?.op !== 'id') throw new Fault(`the variable of ${name}() must be a name`)
  return { ...scope, locals: [...scope.locals, node.args] }
}

function compileHas(nodes: ASTNode[], scope: Scope): Program {
  const [field] = nodes
  if (nodes.length !== 1 || field?.op !== '.')
    throw new Fault('has() takes a field, as in has(trigger.payload.total)')
  const [target, key] = [scope.compile(field.args[0], scope), field.args[1]]
  return (frame) => readOptional(target(frame), key, frame.budget).value !== undefined
}

function compileBind([namespace, name, value, body, extra]: ASTNode[], scope: Scope): Program {
  if (namespace?.op !== 'id' || namespace.args !== 'cel' || !value || !body || extra)
    throw new Fault('write it as cel.bind(name, value, expression)')
  const [bound, result] = [scope.compile(value, scope), scope.compile(body, binding('bind', name, scope))]
  const localIndex = scope.locals.length
  return (frame) => {
    frame.locals[localIndex] = bound(frame)
    return result(frame)
  }
}

function compileDefault(name: '.or' | '.orValue', [first, second, extra]: ASTNode[], scope: Scope): Program {
  if (!first || !second || extra) throw new Fault(`${name.slice(1)}() takes one argument`)
  const [preferred, otherwise] = [scope.compile(first, scope), scope.compile(second, scope)]
  return (frame) => {
    const optional = preferred(frame)
    if (!(optional instanceof Optional))
      throw new Fault(`${name.slice(1)}() follows an optional read such as trigger.payload.?total`)
    if (optional.value === undefined) return otherwise(frame)
    return name === '.or' ? optional : optional.value
  }
}

function compileOptionalMap(name: string, [target, variable, body, extra]: ASTNode[], scope: Scope): Program {
  if (!target || !body || extra) throw new Fault(`write it as optional.${name}(x, expression)`)
  scope.newerParts.add(`${name}()`)
  const [source, result] = [scope.compile(target, scope), scope.compile(body, binding(name, variable, scope))]
  const localIndex = scope.locals.length
  return (frame) => {
    const optional = source(frame)
    if (!(optional instanceof Optional))
      throw new Fault(`${name}() follows an optional read such as trigger.payload.?total`)
    if (optional.value === undefined) return optional
    frame.locals[localIndex] = optional.value
    const value = result(frame)
    if (name === 'optMap') return new Optional(value)
    if (value instanceof Optional) return value
    throw new Fault('the expression in optFlatMap() must give an optional value')
  }
}

/** How many of a macro's arguments are the names of its variables, or `undefined` if it cannot have so many. */
export function countVariables({ variables, takesTest }: Loop, argumentCount: number): number | undefined {
  return variables.find((count) => argumentCount === count + 1 || (takesTest && argumentCount === count + 2))
}

function compileLoop(name: string, loop: Loop, [range, ...nodes]: ASTNode[], scope: Scope): Program {
  const count = countVariables(loop, nodes.length)
  if (!range || !count)
    throw new Fault(`write it as list.${name}(${loop.variables[0] === 1 ? 'x' : 'key, value'}, expression)`)
  if (!FIRST_LOOPS.has(name)) scope.newerParts.add(`${name}()`)
  else if (count === 2) scope.newerParts.add(`${name}() with two variables`)
  const inside = nodes.slice(0, count).reduce((outer, node) => binding(name, node, outer), scope)
  const [items, localIndex] = [scope.compile(range, scope), scope.locals.length]
  const [first, second] = nodes.slice(count).map((node) => scope.compile(node, inside)) as [Program, Program?]
  return (frame) => {
    const iteration = iterate(items(frame), frame, localIndex, count)
    if (second) iteration.rounds = filter(iteration, first)
    return loop.run(iteration, second ?? first)
  }
}

const withoutDot = (name: string): string => name.replace(/^\./, '')

function unknownFunction(name: string): Fault {
  const bare = withoutDot(name)
  if (FUNCTIONS.has(bare)) return new Fault(`write it as ${bare}(value)`)
  if (FUNCTIONS.has(`.${bare}`) || LOOPS.has(bare)) return new Fault(`write it as value.${bare}(…)`)
  const namespace = [...NAMESPACES].find((each) => FUNCTIONS.has(`${each}.${bare}`))
  if (namespace) return new Fault(`write it as ${namespace}.${bare}(value)`)
  const hint = didYouMean(bare, [...FUNCTIONS.keys(), ...LOOPS.keys(), 'has', 'orValue'].map(withoutDot))
  return new Fault(`there is no function ${quote(bare)}${hint ? `. ${hint}` : ''}`)
}

function compileFunction(name: string, nodes: ASTNode[], scope: Scope): Program {
  const overloads = FUNCTIONS.get(name)
  if (!overloads) throw unknownFunction(name)
  const bare = withoutDot(name)
  const isPacked = VARIADIC.has(name) && nodes.length > 1
  const fits = ({ parameters }: Overload): boolean => parameters.length === (isPacked ? 1 : nodes.length)
  if (!overloads.some(fits)) throw new Fault(`${bare}() has the wrong number of arguments`)
  if (!FIRST_FUNCTIONS.get(name)?.some(fits)) scope.newerParts.add(`${bare}()`)
  const pattern = bare === 'matches' && nodes[1]?.op === 'value' ? nodes[1].args : undefined
  if (typeof pattern === 'string') scope.patterns.push(pattern)

  const operands = nodes.map((node) => scope.compile(node, scope))
  return (frame) => {
    frame.budget.spend(3)
    const values = operands.map((operand) => operand(frame))
    const result = dispatch(overloads, isPacked ? [values] : values, frame.budget)
    if (result === undefined)
      throw new Fault(`${bare}() does not work on ${values.map(kindOf).join(' and ')}`)
    return result
  }
}

/** A method's `name` begins with a dot, and its receiver is the first of `nodes`. */
export function compileCall(name: string, nodes: ASTNode[], scope: Scope): Program {
  if (name === 'has') return compileHas(nodes, scope)
  if (!name.startsWith('.')) return compileFunction(name, nodes, scope)
  const [receiver, ...rest] = nodes
  // A macro's variable may have the name of a namespace, and then hides it.
  if (receiver?.op === 'id' && NAMESPACES.has(receiver.args) && !scope.locals.includes(receiver.args))
    return compileFunction(receiver.args + name, rest, scope)
  if (name === '.bind') return compileBind(nodes, scope)
  if (name === '.or' || name === '.orValue') return compileDefault(name, nodes, scope)
  if (name === '.optMap' || name === '.optFlatMap') return compileOptionalMap(name.slice(1), nodes, scope)
  const loop = LOOPS.get(name.slice(1))
  return loop ? compileLoop(name.slice(1), loop, nodes, scope) : compileFunction(name, nodes, scope)
}
