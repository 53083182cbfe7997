// Lists the fields that an expression reads, without evaluating it. That finds a misspelt one before anything runs, and
// the results that an upgraded run would need. Only a name that is written out can be found.
import type { ASTNode } from '@marcbachmann/cel-js'
import { countVariables } from './cel/calls.js'
import { parse } from './cel/compile.js'
import { LOOPS } from './cel/macros.js'

/** Stands in a path for any item of a list. */
export const ITEM = Symbol('item')

/** A variable, and the fields that lead from it to a value, as in `['trigger', 'payload', 'total']`. */
export type ReadPath = readonly (string | typeof ITEM)[]

export interface Reads {
  /** The paths that must exist. A path is cut short at a key that is computed or optional. */
  reads: ReadPath[]
  /** The paths whose existence it tests, by `has()`, `in` or `.?`. */
  guards: ReadPath[]
  /** Those of `guards` that stand under a `!`, and so may exist when the expression is false. */
  negated: ReadonlySet<ReadPath>
  /** Those of `guards` that only lead to a tested field, such as `context.a` in `has(context.a.b)`. They must exist. */
  leading: ReadonlySet<ReadPath>
  /** What the expression gives, if it is nothing but a read. */
  value: ReadPath | undefined
}

/** What each name that is bound stands for. It maps to `undefined` where that is not known. */
type Bindings = ReadonlyMap<string, ReadPath | undefined>

function keyOf(key: string | ASTNode): ReadPath[number] | undefined {
  if (typeof key === 'string') return key
  if (key.op !== 'value') return undefined
  return typeof key.args === 'string' ? key.args : typeof key.args === 'bigint' ? ITEM : undefined
}

/** `text` must be a valid expression. `item` is what that variable stands for, if that is known. */
export function readsOf(text: string, item?: ReadPath): Reads {
  const reads: ReadPath[] = []
  const guards: ReadPath[] = []
  const negated = new Set<ReadPath>()
  const leading = new Set<ReadPath>()

  function use(node: ASTNode, bound: Bindings): ReadPath | undefined {
    const path = follow(node, bound)
    if (path) reads.push(path)
    return path
  }

  function guard(target: ASTNode, key: string | ASTNode, bound: Bindings): undefined {
    const path = use(target, bound)
    const field = keyOf(key)
    if (typeof key !== 'string') use(key, bound)
    if (path && field !== undefined) guards.push([...path, field])
  }

  function has(path: ReadPath): void {
    const above = path.slice(0, -1).map((_, at) => path.slice(0, at + 1))
    for (const each of above) leading.add(each)
    guards.push(...above, path)
  }

  function call(name: string, receiver: ASTNode, nodes: ASTNode[], bound: Bindings): undefined {
    const target = use(receiver, bound)
    const loop = LOOPS.get(name)
    const binds = name === 'bind' || name === 'optMap' || name === 'optFlatMap'
    const count = loop ? (countVariables(loop, nodes.length) ?? 0) : Number(binds)
    const rest = nodes.slice(count)
    const value = name === 'bind' ? use(rest.shift() as ASTNode, bound) : loop && target && [...target, ITEM]
    const inside = new Map(bound)
    // Of two variables, the first holds a position or a key.
    for (const [at, variable] of nodes.slice(0, count).entries())
      inside.set(String(variable.args), at === count - 1 ? (value as ReadPath | undefined) : undefined)
    for (const node of rest) use(node, inside)
  }

  /** Gives the path that `node` reads, if it is a read, and notes the reads inside it. */
  function follow(node: ASTNode, bound: Bindings): ReadPath | undefined {
    switch (node.op) {
      case 'value':
        return undefined
      case 'id':
        return bound.has(node.args) ? bound.get(node.args) : [node.args]
      case '.':
      case '[]': {
        const [target, key] = node.args
        const path = follow(target, bound)
        const field = keyOf(key)
        if (typeof key !== 'string') use(key, bound)
        if (path && field === undefined) reads.push(path)
        return path && field !== undefined ? [...path, field] : undefined
      }
      case '.?':
      case '[?]':
        return guard(node.args[0], node.args[1], bound)
      case 'in':
        return guard(node.args[1], node.args[0], bound)
      case '!_': {
        const before = guards.length
        use(node.args, bound)
        for (const path of guards.slice(before)) negated.add(path)
        return undefined
      }
      case 'rcall':
        return call(...node.args, bound)
      case 'call':
        for (const operand of node.args[1]) {
          const path = follow(operand, bound)
          if (path && node.args[0] !== 'has') reads.push(path)
          else if (path) has(path)
        }
        return undefined
      default:
        for (const operand of [node.args].flat(2)) use(operand, bound)
        return undefined
    }
  }

  return { reads, guards, negated, leading, value: use(parse(text), new Map([['item', item]])) }
}
