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
  actions: { name: string; handler: ActionHandler; options: ActionOptions }[]
  conditions: { name: string; handler: ConditionHandler }[]
  /** A warning refuses its deployment, whatever the engine's `strict`. Jobs and functions set it. */
  isStrict?: boolean
}

/** What `engine.deploy` takes. `defineWorkflow` makes one. */
export interface Deployable {
  compile(): CompiledWorkflow
}
