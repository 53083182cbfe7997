import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { Logger } from 'pino'
import { quote, refusal } from '../base/errors.js'
import { schemaIssues } from '../base/standard-schema.js'
import type { PayloadChecker } from '../commit/runtime.js'
import { schemaOfMaker } from '../definition/builder/trigger.js'
import type { Signal } from '../interpreter/model.js'
import type { TriggerRegistration } from '../types/handlers.js'

const PATHS_LOGGED = 10

type Registrations = { get(type: string, tenantId: string): TriggerRegistration | undefined }
type Topic = Pick<Signal, 'tenantId' | 'type'>

export async function refuseMismatch(
  schema: StandardSchemaV1,
  subject: string,
  payload: unknown,
  root: PropertyKey[],
): Promise<void> {
  const issues = await schemaIssues(schema, payload, [...root, 'payload'])
  if (issues.length > 0) throw refusal('INVALID_SIGNAL', subject, issues)
}

/** Checks payloads against the `payloadSchema` of their triggers. */
export class PayloadSchemas implements PayloadChecker {
  readonly #registrations: Registrations
  readonly #logger: Logger
  readonly #byWorkflow = new Map<string, StandardSchemaV1>()
  readonly #warnedTypes = new Set<string>()

  constructor(registrations: Registrations, logger: Logger) {
    this.#registrations = registrations
    this.#logger = logger
  }

  /**
   * Checks the payload as the caller gave it. A registered schema refuses a mismatch. The schema of an
   * unregistered trigger that made the signal does so under `strict`, and otherwise warns. Returns nothing
   * to wait for when there can be no refusal.
   */
  checkEmit(signal: Topic, input: unknown, root: PropertyKey[], strict: boolean): Promise<void> | undefined {
    const given = input as { payload?: object }
    const registered = this.#registrations.get(signal.type, signal.tenantId)?.payloadSchema
    const schema = registered ?? schemaOfMaker(signal.type, given)
    if (!schema) return undefined
    if (registered || strict)
      return refuseMismatch(
        schema,
        `Invalid signal of the type ${quote(signal.type)}`,
        given.payload ?? {},
        root,
      )
    const remedy = 'Mend the payload. To have it refused, register the trigger in this process or set strict.'
    void this.#warnOnce(signal, schema, () => given.payload ?? {}, remedy)
    return undefined
  }

  setOfWorkflow(definitionId: string, schema: StandardSchemaV1 | undefined): void {
    if (schema) this.#byWorkflow.set(definitionId, schema)
    else this.#byWorkflow.delete(definitionId)
  }

  ofWorkflow(definitionId: string): StandardSchemaV1 | undefined {
    return this.#byWorkflow.get(definitionId)
  }

  /** The child has started by now, so a mismatch is only logged. */
  checkChild(signal: Signal, parentRunId: string): void {
    const schema = this.#registrations.get(signal.type, signal.tenantId)?.payloadSchema
    const remedy = `Mend the input of the step that started a child in ${parentRunId}.`
    if (schema) void this.#warnOnce(signal, schema, () => signal.payload.copy(), remedy)
  }

  async #warnOnce(
    { tenantId, type }: Topic,
    schema: StandardSchemaV1,
    payload: () => unknown,
    remedy: string,
  ): Promise<void> {
    if (this.#warnedTypes.has(type)) return
    const issues = await schemaIssues(schema, payload(), ['payload'])
    if (issues.length === 0 || this.#warnedTypes.has(type)) return
    this.#warnedTypes.add(type)
    // The schema's messages are left out, since they may quote the payload.
    const paths = [...new Set(issues.map(({ path }) => path))].slice(0, PATHS_LOGGED)
    this.#logger.warn(
      { tenantId, type, paths },
      `A signal of the type ${quote(type)} does not match its trigger's payloadSchema at ${paths.join(', ')}, and is accepted. ${remedy} This is logged once for each type.`,
    )
  }
}
