import type { StandardSchemaV1 } from '@standard-schema/spec'
import { formatPath, type Issue } from './errors.js'
import { readableText } from './readable.js'

export function isStandardSchema(value: unknown): value is StandardSchemaV1 {
  return typeof (value as StandardSchemaV1 | undefined)?.['~standard']?.validate === 'function'
}

/** What a user's schema finds wrong with a value, with paths that begin with `root`. A schema that throws refuses the value. */
export async function schemaIssues(
  schema: StandardSchemaV1,
  value: unknown,
  root: PropertyKey[],
): Promise<Issue[]> {
  try {
    const { issues = [] } = await schema['~standard'].validate(value)
    return issues.map(({ path = [], message }) => ({
      path: formatPath([
        ...root,
        ...path.map((segment) => (typeof segment === 'object' ? segment.key : segment)),
      ]),
      message: readableText(message),
    }))
  } catch (error) {
    return [{ path: formatPath(root), message: `its schema threw: ${readableText(error)}` }]
  }
}
