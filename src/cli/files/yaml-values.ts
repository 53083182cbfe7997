import { isAlias, isScalar, isSeq, type ParsedNode, type Scalar, type YAMLMap, type YAMLSeq } from 'yaml'
import { formatPath, quote } from '../../base/errors.js'
import { roundingFault } from '../../base/json-numbers.js'
import { MIB } from '../../base/limits.js'
import { isRecord } from '../../base/shapes.js'
import { loneExpression } from '../../expressions/template.js'

/** Of a document with its aliases written out. Several definitions of the largest size fit. */
const MAX_SIZE = 8 * MIB
const MAX_DEPTH = 200
const PATH_SEGMENT = /\[\d+\]|\["(?:[^"\\]|\\.)*"\]|[\w$-]+/g

/** A value, and where each part of it stands in the text. */
export interface Placed {
  value: unknown
  offset: number
  keyOffset?: number
  /** Roughly its length as JSON. */
  size: number
  /** By their segments of an issue's path. */
  parts?: Map<string, Placed>
  /** The node that it was read from, unless it is a list or an object. */
  scalar?: Scalar.Parsed
}

export class OffsetFault extends Error {
  readonly offset: number

  constructor(offset: number, message: string) {
    super(message)
    this.offset = offset
  }
}

/**
 * Turns one document into a value. The library's own conversion keeps no positions, and takes quadratic
 * time over many keys or aliases. Here an alias shares its anchor's value and adds up its size, so a
 * bomb is refused without being expanded.
 */
export class Conversion {
  /** An anchor has no value while its own node is being read. */
  readonly #anchors = new Map<string, Placed | undefined>()

  read(node: ParsedNode | null, near: number, depth = 0): Placed {
    if (node === null) return { value: null, offset: near, size: 4 }
    const [offset] = node.range
    if (isAlias(node)) {
      const anchored = this.#anchors.get(node.source)
      if (anchored) return anchored
      const fault = this.#anchors.has(node.source)
        ? 'is inside the value that it stands for. Remove it.'
        : 'has no anchor before it. If it is meant as text, put it in quotes.'
      throw new OffsetFault(offset, `The alias ${quote(`*${node.source}`)} ${fault}`)
    }
    if (depth > MAX_DEPTH)
      throw new OffsetFault(offset, `This is nested deeper than ${MAX_DEPTH} levels. Flatten it.`)
    if (node.anchor) this.#anchors.set(node.anchor, undefined)
    const placed = isScalar(node)
      ? scalar(node)
      : isSeq(node)
        ? this.#list(node, depth)
        : this.#map(node, depth)
    if (placed.size > MAX_SIZE)
      throw new OffsetFault(
        offset,
        'With its aliases written out, this is larger than 8 MiB. Use fewer aliases.',
      )
    if (node.anchor) this.#anchors.set(node.anchor, placed)
    return placed
  }

  #list({ items, range: [offset] }: YAMLSeq.Parsed, depth: number): Placed {
    const parts = items.map((item) => this.read(item as ParsedNode, offset, depth + 1))
    return {
      value: parts.map(({ value }) => value),
      offset,
      size: parts.reduce((sum, { size }) => sum + size + 1, 2),
      parts: new Map(parts.map((part, n) => [formatPath([n]), part])),
    }
  }

  #map({ items, range: [offset] }: YAMLMap.Parsed, depth: number): Placed {
    const fields = new Map<string, Placed>()
    const merged: Placed[] = []
    let size = 2
    for (const { key, value } of items) {
      if (!isScalar(key))
        throw new OffsetFault(
          offset,
          'A field name must be text. Put a value that begins with "{{" in quotes.',
        )
      const [keyOffset] = key.range
      const name = key.source
      if (fields.has(name))
        throw new OffsetFault(keyOffset, `The field ${quote(name)} is given twice. Remove one.`)
      const part = { ...this.read(value, keyOffset, depth + 1), keyOffset }
      size += name.length + part.size + 4
      if (name === '<<' && key.type === 'PLAIN') merged.push(part)
      else fields.set(name, part)
    }
    if (size > MAX_SIZE) return { value: undefined, offset, size }
    for (const source of merged.flatMap(itemsOrSelf)) {
      if (!isRecord(source.value))
        throw new OffsetFault(source.offset, '"<<" merges objects only. Give it the alias of one.')
      for (const name of Object.keys(source.value))
        if (!fields.has(name)) fields.set(name, source.parts?.get(formatPath([name])) as Placed)
    }
    return {
      value: Object.fromEntries(Array.from(fields, ([name, part]) => [name, part.value])),
      offset,
      size,
      parts: new Map(Array.from(fields, ([name, part]) => [formatPath([name]), part])),
    }
  }
}

function scalar(node: Scalar.Parsed): Placed {
  const { value, source, type, range } = node
  const [offset] = range
  const fault = typeof value === 'number' ? roundingFault(source) : undefined
  if (fault) throw new OffsetFault(offset, fault)
  // A block ends with a line break, which would turn the value of a lone template into text.
  const isBlock = type === 'BLOCK_LITERAL' || type === 'BLOCK_FOLDED'
  const isLone = isBlock && loneExpression(source.trim()) !== undefined
  return { value: isLone ? source.trim() : value, offset, size: source.length + 2, scalar: node }
}

export function itemsOrSelf(placed: Placed): Placed[] {
  return Array.isArray(placed.value) ? [...(placed.parts?.values() ?? [])] : [placed]
}

/** Where an issue's path leads. For a field that is missing, that is the object which lacks it. */
export function offsetOf(root: Placed, path: string, isAboutKey: boolean): number {
  let at = root
  for (const [segment] of path.matchAll(PATH_SEGMENT)) {
    const part = at.parts?.get(segment)
    if (!part) return at.keyOffset ?? at.offset
    at = part
  }
  return isAboutKey || at.parts ? (at.keyOffset ?? at.offset) : at.offset
}
