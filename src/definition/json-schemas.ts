// Turns the application's schemas into JSON Schema, and finds out from that which fields a value can have.
import type { StandardJSONSchemaV1, StandardSchemaV1 } from '@standard-schema/spec'
import { z } from 'zod'
import { isRecord, itemsOf } from '../base/shapes.js'
import { ITEM, type ReadPath } from '../expressions/reads.js'
import type { JsonSchema } from '../types/automations.js'

const converted = new WeakMap<StandardSchemaV1, JsonSchema>()

function convert(schema: StandardSchemaV1, target: 'draft-2020-12' | 'draft-07'): JsonSchema | undefined {
  const { jsonSchema } = schema['~standard'] as Partial<StandardJSONSchemaV1.Props>
  const leniently = { unrepresentable: 'any' } as const
  try {
    if (jsonSchema) return jsonSchema.input({ target, libraryOptions: leniently })
    // Zod Mini, and the first releases of Zod 4, do not convert themselves.
    return '_zod' in schema ? z.toJSONSchema(schema as z.ZodType, { io: 'input', ...leniently }) : {}
  } catch {
    return undefined
  }
}

/**
 * What the schema accepts, since values are stored as they were given. A schema that cannot describe itself gives
 * `{}`, which allows anything. The result is shared, and must not be changed.
 */
export function jsonSchemaOf(schema: StandardSchemaV1): JsonSchema {
  // A library throws for a draft that it cannot write.
  const json =
    converted.get(schema) ??
    JSON.parse(JSON.stringify(convert(schema, 'draft-2020-12') ?? convert(schema, 'draft-07') ?? {}))
  converted.set(schema, json)
  return json
}

function referent(ref: string, root: JsonSchema): unknown {
  if (ref !== '#' && !ref.startsWith('#/')) return undefined
  const keys = ref.split('/').map((key) => key.replaceAll('~1', '/').replaceAll('~0', '~'))
  return keys.slice(1).reduce<unknown>((at, key) => (isRecord(at) ? at[key] : undefined), root)
}

const ANYTHING: JsonSchema = {}
const CONTENT_KEYWORDS =
  'properties additionalProperties patternProperties items prefixItems $ref anyOf oneOf allOf'.split(' ')

const describesContent = (schema: unknown): boolean =>
  isRecord(schema) && CONTENT_KEYWORDS.some((keyword) => keyword in schema)

/** The plain schemas of which a value must fit at least one, with references and combinations taken apart. */
function alternatives(schemas: unknown[], root: JsonSchema): JsonSchema[] {
  const pending = new Set(schemas)
  const plain = new Set<JsonSchema>()
  // A set's iteration reaches what is added meanwhile, and each member once, so a circle of references ends.
  for (const schema of pending) {
    if (!isRecord(schema)) {
      if (schema !== false) plain.add(ANYTHING)
      continue
    }
    const partsOf = (...lists: unknown[]): unknown[] => lists.flatMap(itemsOf).map(([, part]) => part)
    // A part that only narrows, as `{ required: ['a'] }` does, adds no field to those that are listed beside it.
    const all = partsOf(schema.allOf).filter(describesContent)
    const isListed = schema.properties !== undefined || schema.$ref !== undefined || all.length > 0
    const parts = [
      ...all,
      ...partsOf(schema.anyOf, schema.oneOf).filter((part) => !isListed || describesContent(part)),
    ]
    if (typeof schema.$ref === 'string') parts.push(referent(schema.$ref, root))
    for (const part of parts) pending.add(part)
    if (parts.length === 0 || schema.properties) plain.add(schema)
  }
  return [...plain]
}

/** The schema of what a value holds under `key`, which is `false` if it can hold nothing there. */
function schemaAt(schema: JsonSchema, key: ReadPath[number]): unknown {
  const { type = 'object', properties, additionalProperties, patternProperties } = schema
  const types = [type].flat().filter((each) => each !== 'null')
  if (key === ITEM) return types.join() === 'array' && !schema.prefixItems ? schema.items : types.length > 0
  if (!types.includes('object')) return false
  if (isRecord(properties) && Object.hasOwn(properties, key)) return properties[key]
  return patternProperties ? true : (additionalProperties ?? !isRecord(properties))
}

/** A key that a value cannot have: its position in the path, and the keys that the value can have there. */
export interface UnknownKey {
  at: number
  known: string[]
}

/** Follows `path`, from its position `from` on, through a value that fits `root`. */
export function firstUnknownKey(root: JsonSchema, path: ReadPath, from: number): UnknownKey | undefined {
  let schemas = alternatives([root], root)
  for (const [at, key] of [...path.entries()].slice(from)) {
    const inner = alternatives(
      schemas.map((schema) => schemaAt(schema, key)),
      root,
    )
    if (inner.length === 0)
      return key === ITEM
        ? undefined
        : { at, known: schemas.flatMap((each) => Object.keys(each.properties ?? {})) }
    schemas = inner
  }
  return undefined
}
