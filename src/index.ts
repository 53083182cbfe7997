export {
  type ErrorCode,
  type FailureCode,
  type Issue,
  MillraceError,
  NonRetryableError,
  RetryAfterError,
  StepError,
} from './base/errors.js'
export { ALL_TENANTS, type Limits } from './base/limits.js'
export type { BuiltWorkflow, WorkflowBuilder } from './definition/builder/builders.js'
export type { CompiledWorkflow, Deployable, Startable } from './definition/builder/compiled.js'
export { defineFunction } from './definition/builder/function.js'
export type { FunctionContext, FunctionSteps } from './definition/builder/function-types.js'
export { defineJob, type Job, type JobContext } from './definition/builder/job.js'
export type { WorkflowOptions } from './definition/builder/options.js'
export type { Stored } from './definition/builder/stored.js'
export { defineTrigger, type Trigger } from './definition/builder/trigger.js'
export { defineWorkflow } from './definition/builder/workflow.js'
export { nextOccurrences } from './definition/cron/occurrences.js'
export { toMermaid } from './definition/mermaid.js'
export { validateWorkflow } from './definition/validate.js'
export type { Engine, StartOptions, StopOptions, TenantEngine } from './engine/api.js'
export type { EngineConfig } from './engine/config.js'
export { createEngine } from './engine/engine.js'
export type { Automation, AutomationInput, Automations, Catalog } from './types/automations.js'
export type {
  EmitOptions,
  Erased,
  PruneOptions,
  RefusedRuns,
  ReplayManyOptions,
  ReplayOptions,
  Retried,
  RunQuery,
  TenantLimits,
  TriggerQuery,
  Upgraded,
} from './types/calls.js'
export type {
  ActionHandler,
  ActionOptions,
  ActionResult,
  ConditionHandler,
  LifecycleHook,
  Middleware,
  RunCompleteEvent,
  RunStream,
  StepCompleteEvent,
  TransactionContext,
  TriggerRegistration,
  WorkflowContext,
} from './types/handlers.js'
export type {
  DefinitionSnapshot,
  ErrorCause,
  ErrorDetails,
  ExecutionLog,
  Page,
  PauseReason,
  RunTimelineEntry,
  SkipReason,
  StepCall,
  StepStatus,
  StreamEntry,
  TriggerEnvelope,
  TriggerInput,
  WorkflowRun,
  WorkflowRunSummary,
  WorkflowStatus,
  WorkflowStepRun,
} from './types/records.js'
export type { Stats, TriggerExplanation, TriggerOutcome } from './types/reports.js'
export type { Schedule } from './types/schedules.js'
export type { TransactionClient, TransactionRunner } from './types/transactions.js'
export type {
  Duration,
  RetryPolicy,
  StepType,
  WorkflowChanges,
  WorkflowDefinition,
  WorkflowInput,
  WorkflowStep,
} from './types/workflows.js'
