import type { StandardSchemaV1 } from '@standard-schema/spec'
import { quote, refusal } from '../../base/errors.js'
import { nameFault } from '../../base/names.js'
import { isRecord } from '../../base/shapes.js'
import { isStandardSchema } from '../../base/standard-schema.js'
import type { TriggerRegistration } from '../../types/handlers.js'
import type { TriggerInput } from '../../types/records.js'

type SignalFields<Payload> = Omit<TriggerInput, 'type' | 'source' | 'payload'> & {
  /** The trigger's own by default. */
  source?: string
} & (Record<never, never> extends Payload ? { payload?: Payload } : { payload: Payload })

/** A type of signal whose payload the compiler knows. `defineTrigger` makes one. */
export interface Trigger<Payload = Record<string, unknown>> {
  readonly type: string
  readonly registration: TriggerRegistration
  /** Makes a signal of this type, for `engine.emit` or `ctx.emit`. */
  signal(fields: SignalFields<Payload>): TriggerInput
  /** For the compiler only: it has no value. */
  readonly '~payload'?: Payload
}

/** A trigger, or a signal's type as text. */
export type SignalType<Payload = unknown> = string | { readonly type: string; readonly '~payload'?: Payload }

/**
 * Maps each signal that a trigger's `signal()` made to that trigger's schema. The signal's payload is a key too, so
 * the schema is still found for a copy of the signal made with `...`.
 */
const makers = new WeakMap<object, { type: string; schema: StandardSchemaV1 }>()

/** The `payloadSchema` of the trigger whose `signal()` made this signal, if one did. */
export function schemaOfMaker(type: string, signal: { payload?: object }): StandardSchemaV1 | undefined {
  const maker = makers.get(signal) ?? (signal.payload && makers.get(signal.payload))
  return maker?.type === type ? maker.schema : undefined
}

export function typeOf(signal: SignalType): string {
  return isRecord(signal) ? signal.type : signal
}

/**
 * Describes a type of signal. The payload's type is the schema's input, since a payload is stored as
 * given. Without a schema, name it yourself: `defineTrigger<{ email: string }>(…)`.
 */
export function defineTrigger<Payload extends object = Record<string, unknown>>(
  type: string,
  registration: Omit<TriggerRegistration, 'payloadSchema'> & {
    payloadSchema?: StandardSchemaV1<Payload, unknown>
  },
): Trigger<Payload> {
  const issues = Object.entries({ type, source: registration?.source }).flatMap(([path, value]) => {
    const message = nameFault(value)
    return message ? [{ path, message }] : []
  })
  if (issues.length > 0) throw refusal('INVALID_OPTIONS', `Invalid trigger ${quote(type)}`, issues)

  return {
    type,
    registration,
    signal(fields) {
      const given = fields as Partial<TriggerInput> & { tenantId: string }
      const resourceType = given?.resourceType ?? registration.resourceType
      const signal = {
        ...given,
        type,
        source: given?.source ?? registration.source,
        ...(resourceType && { resourceType }),
      }
      const schema = registration.payloadSchema
      if (isStandardSchema(schema))
        for (const key of [signal, signal.payload]) if (isRecord(key)) makers.set(key, { type, schema })
      return signal
    },
  }
}
