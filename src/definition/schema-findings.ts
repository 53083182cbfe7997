// Holds a workflow against the application's schemas, to find what is sure to fail when it runs: an `input` or a
// `config` that an action's schema refuses, and a read of a field that does not exist.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import { formatPath, type Issue } from '../base/errors.js'
import { isRecord } from '../base/shapes.js'
import { schemaIssues } from '../base/standard-schema.js'
import { type KnownSchemas, missingFields } from './missing-reads.js'
import type { Reviewed } from './validate.js'

const MOST_FINDINGS = 200
/** Each step's config repeats the workflow's. Past this much of that, configs are left for the run to check. */
const MOST_CONFIG_CHARACTERS = 2_000_000

const isTemplate = (value: unknown): boolean => typeof value === 'string' && value.includes('{{')

function holdsTemplate(value: unknown): boolean {
  return typeof value === 'object' && value !== null
    ? Object.values(value).some(holdsTemplate)
    : isTemplate(value)
}

/** Whether the schema's complaint stands whatever the templates in `input` will give. */
function isCertain(issue: StandardSchemaV1.Issue, input: unknown): boolean {
  const { code } = issue as { code?: unknown }
  // These are Zod's codes. A refinement may compare a literal field with one that is a template.
  if (code === 'custom') return !holdsTemplate(input)
  let value = input
  for (const segment of issue.path ?? []) {
    if (typeof value !== 'object' || value === null) break
    value = (value as Record<PropertyKey, unknown>)[typeof segment === 'object' ? segment.key : segment]
  }
  const isAboutContainer =
    typeof value === 'object' && (code === 'unrecognized_keys' || code === 'invalid_type')
  return isAboutContainer || !holdsTemplate(value)
}

/** The schema as it applies to an input whose templates have not been rendered. */
function forTemplate(schema: StandardSchemaV1): StandardSchemaV1 {
  const validate = async (input: unknown): Promise<StandardSchemaV1.Result<unknown>> => {
    if (!holdsTemplate(input)) return schema['~standard'].validate(input)
    try {
      const issues = (await schema['~standard'].validate(input)).issues?.filter((each) =>
        isCertain(each, input),
      )
      return issues?.length ? { issues } : { value: input }
    } catch {
      // The text of a template may be what made it throw.
      return { value: input }
    }
  }
  return { '~standard': { version: 1, vendor: 'millrace', validate } }
}

export async function schemaFindings(
  { workflow, review }: Reviewed,
  schemas: KnownSchemas,
): Promise<Issue[]> {
  const found = missingFields(workflow, review, schemas).map(([at, message]) => ({
    path: formatPath(at),
    message,
  }))
  let configsLeft = MOST_CONFIG_CHARACTERS / JSON.stringify(workflow.config ?? {}).length
  for (const { step, at } of review.steps) {
    const handler = step.type === 'action' && (step.handler ?? step.name)
    if (typeof handler !== 'string' || found.length >= MOST_FINDINGS) continue
    const { inputSchema, configSchema } = schemas.action(handler) ?? {}
    const config =
      configSchema &&
      configsLeft-- > 0 &&
      Object.assign({}, ...[workflow.config, step.config].filter(isRecord))
    // A schema may change the value that it is given, and this one is going to be stored.
    const issues = [
      ...(inputSchema
        ? await schemaIssues(forTemplate(inputSchema), structuredClone(step.input), [...at, 'input'])
        : []),
      ...(configSchema && config
        ? await schemaIssues(configSchema, structuredClone(config), [...at, 'config'])
        : []),
    ]
    for (const { path, message } of issues.slice(0, MOST_FINDINGS))
      found.push({ path, message: `is refused by the schema of its action: ${message}` })
  }
  return found
}
