// Reads a built workflow, a job or a function that a caller has given in place of its key.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import { readField } from '../../base/readable.js'
import type { Startable } from './compiled.js'

export function isStartable(value: unknown): value is Startable {
  return typeof readField(value, 'compile') === 'function' && typeof readField(value, 'key') === 'string'
}

/** Compiling validates the whole definition, which is too slow to repeat for every start. */
const schemas = new WeakMap<Startable, StandardSchemaV1 | undefined>()

/** The schema of the workflow's payload: its own, or else its trigger's. */
export function payloadSchemaOf(workflow: Startable): StandardSchemaV1 | undefined {
  if (!schemas.has(workflow)) {
    const { payloadSchema, trigger } = workflow.compile()
    schemas.set(workflow, payloadSchema ?? trigger?.registration.payloadSchema)
  }
  return schemas.get(workflow)
}
