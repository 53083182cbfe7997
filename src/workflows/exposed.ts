// What the application has registered with `expose`, which is all that tenants' automations can use.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import { bodyOf } from '../definition/builder/function.js'
import { jsonSchemaOf } from '../definition/json-schemas.js'
import type { KnownSchemas } from '../definition/missing-reads.js'
import type { Catalog, CatalogEntry, JsonSchema } from '../types/automations.js'
import type { Exposure } from '../types/handlers.js'
import { present } from '../types/records.js'
import { type HandlerKind, handlerId } from './handler-names.js'
import type { Handler, Registry } from './registry.js'

/** Only a handler that was registered by hand can be exposed. A deployed one, or a body, belongs to its workflow. */
export function isExposed(handler: Handler | undefined): boolean {
  return handler?.options.expose !== undefined && handler.owner === undefined && !bodyOf(handler.call)
}

export function exposedHandler(registry: Registry, kind: HandlerKind, name: string): Handler | undefined {
  const handler = registry.named(handlerId(kind, name))
  return isExposed(handler) ? handler : undefined
}

export function isExposedTrigger(registry: Registry, tenantId: string, type: string): boolean {
  return registry.triggers.get(type, tenantId)?.expose !== undefined
}

/** The schemas of what is exposed. Findings from any other would tell an author about the application's own. */
export function exposedSchemas(registry: Registry, tenantId: string): KnownSchemas {
  return {
    payload: (type) =>
      isExposedTrigger(registry, tenantId, type)
        ? registry.triggers.get(type, tenantId)?.payloadSchema
        : undefined,
    action: (name) => exposedHandler(registry, 'action', name)?.options,
  }
}

function entryOf(name: string, { label, description }: Exposure): CatalogEntry {
  return { name, label, ...present({ description }) }
}

function described(schema: StandardSchemaV1 | undefined): JsonSchema | undefined {
  return schema && structuredClone(jsonSchemaOf(schema))
}

/** Each list is in the order of registration. */
export function catalogOf(registry: Registry, tenantId: string): Catalog {
  const catalog: Catalog = { triggers: [], actions: [], conditions: [] }
  for (const type of registry.triggers.types(tenantId)) {
    const { expose, payloadSchema } = registry.triggers.get(type, tenantId) ?? {}
    if (expose)
      catalog.triggers.push({
        ...entryOf(type, expose),
        ...present({ payloadSchema: described(payloadSchema) }),
      })
  }
  for (const [id, handler] of registry.handlers) {
    if (!isExposed(handler) || handler.id !== id) continue
    const { expose, inputSchema, outputSchema, configSchema } = handler.options
    catalog[`${handler.kind}s`].push({
      ...entryOf(handler.name, expose as Exposure),
      ...present({
        inputSchema: described(inputSchema),
        outputSchema: described(outputSchema),
        configSchema: described(configSchema),
      }),
    })
  }
  return catalog
}
