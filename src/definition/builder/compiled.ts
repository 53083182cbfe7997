import type { StandardSchemaV1 } from '@standard-schema/spec'
import type {
  ActionHandler,
  ActionOptions,
  ConditionHandler,
  TriggerRegistration,
} from '../../types/handlers.js'
import type { WorkflowInput } from '../../types/workflows.js'

/** A built workflow as the engine takes it: a definition, and the handlers that it names. */
export interface CompiledWorkflow {
  definition: Omit<WorkflowInput, 'tenantId'> & { key: string }
  trigger?: { type: string; registration: TriggerRegistration }
  /** Checks the payload of a start, in place of the trigger's schema. A job has one and no trigger. */
  payloadSchema?: StandardSchemaV1
  actions: { name: string; handler: ActionHandler; options: ActionOptions }[]
  conditions: { name: string; handler: ConditionHandler }[]
  /** A warning refuses its deployment, whatever the engine's `strict`. Jobs and functions set it. */
  isStrict?: boolean
}

/** What `engine.deploy` takes. `defineWorkflow` makes one. */
export interface Deployable {
  compile(): CompiledWorkflow
}

/** What `engine.startRun` takes in place of a key: a built workflow, a job or a function. */
export interface Startable<Payload = unknown, Output = unknown> extends Deployable {
  /** What `startRun` and `workflow` steps call it. */
  readonly key: string
  /** For the compiler only: it has no value. */
  readonly '~payload'?: Payload
  /** For the compiler only: it has no value. Without the list, an optional field would swallow an `undefined` output. */
  readonly '~output'?: [Output]
}
