import type { RunQuery } from './calls.js'
import type { Page, WorkflowRun, WorkflowRunSummary, WorkflowStepRun } from './records.js'
import type { Duration, WorkflowDefinition, WorkflowInput } from './workflows.js'

/** A JSON Schema of draft 2020-12. */
export type JsonSchema = Record<string, unknown>

/** Something that automations may use, under the name that it was registered with. */
export interface CatalogEntry {
  name: string
  label: string
  description?: string
}

/** All that a tenant's automations may use. */
export interface Catalog {
  triggers: (CatalogEntry & { payloadSchema?: JsonSchema })[]
  actions: (CatalogEntry & {
    inputSchema?: JsonSchema
    outputSchema?: JsonSchema
    configSchema?: JsonSchema
  })[]
  conditions: CatalogEntry[]
}

/** What bounds each tenant's automations. */
export interface AutomationLimits {
  /** How many automations a tenant may have. 100 by default. */
  maxWorkflows?: number
  /** Steps in one automation, nested ones included. 100 by default. */
  maxSteps?: number
  /** The least time between a schedule's ticks, and the least `intervalMs` of a loop. A minute by default. */
  minIntervalMs?: Duration
}

/** A workflow as a tenant writes it. */
export interface AutomationInput extends Omit<WorkflowInput, 'tenantId' | 'key' | 'priority'> {
  /** Unique among the tenant's automations. The application's workflows have keys of their own. */
  key: string
  tenantId?: string
}

/** A published automation. It can be edited and published again as it is. */
export interface Automation extends WorkflowDefinition {
  key: string
}

/** Options of an automation's `test`. */
export interface AutomationTestOptions {
  /** The payload of the signal that starts the run. */
  payload?: Record<string, unknown>
  /** That signal's `resourceId`. `'test'` by default. */
  resourceId?: string
  /** The results of steps, by name. That of a condition is true or false. */
  mocks?: Record<string, unknown>
}

/** What `engine.automations` returns. Through it, the application's workflows and their runs do not exist. */
export interface Automations {
  /** The triggers, actions and conditions that were registered with `expose`. */
  catalog(): Catalog
  /** Finds all that `publish` would refuse. It stores nothing, and takes any value. */
  check(definition: unknown): Promise<Record<'issues' | 'warnings', { path: string; message: string }[]>>
  /** Creates the automation with this key, or makes a new version of it. An `expectedVersion` of 0 only creates. */
  publish(definition: AutomationInput, options?: { expectedVersion?: number }): Promise<Automation>
  /** Makes a dry run in this process, and gives it once it has ended. It calls no action, and stores nothing. */
  test(
    definition: Omit<AutomationInput, 'key'> & { key?: string },
    options?: AutomationTestOptions,
  ): Promise<WorkflowRun & { steps: WorkflowStepRun[] }>
  /** All of them, in the order of their keys. */
  list(): Promise<Automation[]>
  get(key: string): Promise<Automation | null>
  enable(key: string): Promise<Automation>
  /** It starts no more runs. Live ones go on. */
  disable(key: string): Promise<Automation>
  /** Frees its key. Live runs go on, and its history stays. */
  delete(key: string): Promise<void>
  listRuns(filter?: Omit<RunQuery, 'tenantId'>): Promise<Page<WorkflowRunSummary>>
  getRun(id: string): Promise<WorkflowRun | null>
  getRunSteps(id: string): Promise<WorkflowStepRun[]>
  cancelRun(id: string, reason?: string): Promise<WorkflowRun>
  retryRun(id: string): Promise<WorkflowRun>
}
