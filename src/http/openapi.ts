import { z } from 'zod'
import { VERSION } from '../base/release.js'
import { workflowBody } from './inputs.js'
import { outputs } from './outputs.js'
import type { Redactor } from './redact.js'
import { MASK } from './redact-errors.js'
import type { Route } from './route.js'

type Schema = z.core.JSONSchema.BaseSchema

const COMPONENTS = '#/components/schemas/'

/** Lets an object field also be the mask's text, where `redact` would replace the whole object with that. */
function allowMasks(schema: Schema, redactor: Redactor): Schema {
  const { properties = {} } = schema
  for (const [field, part] of Object.entries(properties)) {
    if (typeof part !== 'object' || part.type !== 'object') continue
    const { [field]: masked } = redactor.apply({ [field]: {} }) as Record<string, unknown>
    properties[field] = masked === MASK ? { anyOf: [part, { const: MASK }] } : allowMasks(part, redactor)
  }
  return schema
}

/** Turns Zod schemas into JSON Schema, and gathers those that are referred to. */
class Schemas {
  readonly components: Record<string, Schema> = {}
  readonly #names = new Map<unknown, string>(Object.entries(outputs).map(([name, schema]) => [schema, name]))

  constructor(redactor: Redactor) {
    for (const [name, schema] of Object.entries(outputs))
      this.components[name] = allowMasks(this.convert(schema, name), redactor)
  }

  convert(schema: z.ZodType, owner: string): Schema {
    const converted = z.toJSONSchema(schema, {
      io: 'input',
      unrepresentable: 'any',
      // Only a workflow's schema is large enough to be worth references to its own parts.
      reused: schema === workflowBody ? 'ref' : 'inline',
      override: ({ zodSchema, jsonSchema }) => {
        const name = this.#names.get(zodSchema)
        if (name === undefined || name === owner) return
        for (const key of Object.keys(jsonSchema)) delete jsonSchema[key]
        jsonSchema.$ref = COMPONENTS + name
      },
    })
    const moved: Schema = JSON.parse(
      // Zod refers to a schema's parts, and to the schema itself, as if it were a document of its own.
      JSON.stringify(converted).replace(
        /"\$ref":"#(?:\/\$defs\/|(?="))/g,
        () => `"$ref":"${COMPONENTS}${owner}`,
      ),
    )
    const { $schema: _, $defs = {}, ...own } = moved
    for (const [name, part] of Object.entries($defs)) this.components[owner + name] = part
    return own
  }
}

function operationOf(route: Route, schemas: Schemas): object {
  const { name, path, summary, access, query, returns, headers = {} } = route
  const json = (schema: z.ZodType, type = 'application/json'): object => ({
    [type]: { schema: schemas.convert(schema, name) },
  })
  const text = { type: 'string' }
  const body = route.describedBody ?? route.body
  const content = typeof returns === 'string' ? { [returns]: { schema: text } } : json(returns)
  return {
    operationId: name,
    summary,
    ...(access === 'open'
      ? { security: [] }
      : { description: `The least role that may call it: ${access}. ${route.forOwnRun ?? ''}`.trim() }),
    parameters: [
      ...[...path.matchAll(/:(\w+)/g)].map(([, name]) => ({
        name,
        in: 'path',
        required: true,
        schema: text,
      })),
      ...Object.entries((query && schemas.convert(query, name).properties) ?? {}).map(([name, schema]) => ({
        name,
        in: 'query',
        schema,
      })),
      ...Object.entries(headers).map(([name, description]) => ({
        name,
        in: 'header',
        description,
        schema: text,
      })),
    ],
    requestBody: body && { required: !body.safeParse({}).success, content: json(body) },
    responses: {
      [route.status ?? 200]: { description: 'Success.', content },
      ...(route.finished && { 200: { description: route.finished, content } }),
      ...(route.noContent && { 204: { description: route.noContent } }),
      default: {
        description: 'A refusal or a failure.',
        content: json(outputs.Problem, 'application/problem+json'),
      },
    },
  }
}

/** The OpenAPI 3.1 document of these routes. */
export function describe(routes: Route[], redactor: Redactor): object {
  const schemas = new Schemas(redactor)
  const paths: Record<string, object> = {}
  for (const route of routes) {
    const path = route.path.replace(/:(\w+)/g, '{$1}')
    paths[path] = { ...paths[path], [route.method.toLowerCase()]: operationOf(route, schemas) }
  }
  const bearer = {
    type: 'http',
    scheme: 'bearer',
    description: "Or whatever else the application's authenticate accepts.",
  }
  return {
    openapi: '3.1.0',
    info: { title: 'Millrace', version: VERSION },
    security: [{ bearer: [] }],
    paths,
    components: { schemas: schemas.components, securitySchemes: { bearer } },
  }
}
