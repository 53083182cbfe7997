// Turns runs, steps, signals and logs into the records that users see. Each is a copy, so changing one affects nothing.
import { stepRunId } from '../base/ids.js'
import { Json } from '../base/json.js'
import { defineLazy } from '../base/lazy.js'
import type { Row } from '../db/schema/index.js'
import { givesContext } from '../definition/function-shape.js'
import { orderOf } from '../interpreter/functions/calls.js'
import {
  type Instant,
  isDryRun,
  type Run,
  type Signal,
  type Step,
  UNREAD_INPUT,
  type Version,
} from '../interpreter/model.js'
import { placeOf, SEQUENCE } from '../interpreter/paths.js'
import {
  type DefinitionSnapshot,
  type ExecutionLog,
  present,
  type StepCall,
  type TriggerEnvelope,
  type WorkflowRun,
  type WorkflowRunSummary,
  type WorkflowStepRun,
} from '../types/records.js'

/** A larger value is parsed only when it is read, so a handler pays only for what it uses. */
const EAGER_LENGTH = 2048

const NUMBERED_SEQUENCES: string[] = [
  SEQUENCE.branch,
  SEQUENCE.case,
  SEQUENCE.item,
  SEQUENCE.iteration,
  SEQUENCE.node,
]

const OPTIONAL_SIGNAL_FIELDS = ['resourceType', 'resourceId', 'environment', 'idempotencyKey'] as const

function dateOf(time: Instant | null): Date | undefined {
  return typeof time === 'number' ? new Date(time) : undefined
}

function setCopy<Target extends object>(target: Target, key: string, value: Json): void {
  if (value.text.length > EAGER_LENGTH || key === '__proto__') defineLazy(target, key, () => value.copy())
  else (target as Record<string, unknown>)[key] = value.copy()
}

function contextView(context: Map<string, Json>): Record<string, unknown> {
  const view = {}
  for (const [name, result] of context) setCopy(view, name, result)
  return view
}

export function signalView(signal: Signal): TriggerEnvelope {
  const { id, tenantId, source, type, payload, createdAt } = signal
  const view = { id, tenantId, source, type, createdAt: new Date(createdAt) } as TriggerEnvelope
  for (const field of OPTIONAL_SIGNAL_FIELDS) if (signal[field] !== undefined) view[field] = signal[field]
  setCopy(view, 'payload', payload)
  return view
}

export function runSummary(run: Run): WorkflowRunSummary {
  const { id, definitionId, definitionVersion, tenantId, triggerId, isReplay, status, currentStepIndex } = run
  const endedAt = dateOf(run.endedAt)
  return {
    id,
    definitionId,
    definitionVersion,
    tenantId,
    triggerId,
    isReplay,
    status,
    currentStepIndex,
    ...present({
      isDryRun: isDryRun(run) || undefined,
      parentRunId: run.parentRunId,
      uniqueKey: run.uniqueKey,
      expiresAt: dateOf(run.state.expiresAt ?? null),
      error: run.error && Json.of(run.error).copy(),
      pauseReason: status === 'paused' ? structuredClone(run.state.pauseReason) : undefined,
      restartedAs: run.restartedAs,
      restartedFrom: run.state.restartedFrom,
      firstRunId: run.firstRunId,
      startedAt: dateOf(run.startedAt),
      completedAt: status === 'completed' ? endedAt : undefined,
      failedAt: status === 'failed' ? endedAt : undefined,
      canceledAt: status === 'canceled' ? endedAt : undefined,
      cancelReason: run.cancelReason,
    }),
    createdAt: dateOf(run.createdAt) as Date,
    updatedAt: dateOf(run.updatedAt) as Date,
  }
}

const snapshots = new WeakMap<Version, Json<DefinitionSnapshot>>()

function snapshotOf(version: Version): Json<DefinitionSnapshot> {
  const { steps, config, triggerType } = version.spec
  const snapshot = snapshots.get(version) ?? Json.of<DefinitionSnapshot>({ steps, config, triggerType })
  snapshots.set(version, snapshot)
  return snapshot
}

/** `lazy` puts off the copy of the workflow until it is read, for callers that get a run with every step. */
export function runView(run: Run, version: Version, context: Map<string, Json>, lazy = false): WorkflowRun {
  const view = runSummary(run) as WorkflowRun
  view.context = contextView(context)
  if (run.status === 'completed' && run.output) view.output = run.output.copy()
  else if (run.status === 'completed' && givesContext(version.spec)) view.output = contextView(context)
  if (lazy) defineLazy(view, 'definitionSnapshot', () => snapshotOf(version).copy())
  else view.definitionSnapshot = snapshotOf(version).copy()
  return view
}

function callView(step: Step): StepCall | undefined {
  const { call, void: isForgotten } = step.state
  if (!call) return undefined
  return {
    kind: call.kind,
    ...present({ order: orderOf(step), after: isForgotten ? undefined : call.after }),
  }
}

export function stepView(
  run: Pick<Run, 'id' | 'tenantId'>,
  step: Step,
  heldBy?: string | null,
): WorkflowStepRun {
  const { sequence, index } = placeOf(step.path)
  const claimedAt = step.task?.startedAt
  // A failed step's result is what its fallback gave, or else only its error as the context shows it.
  const showsResult = step.status !== 'failed' || step.state.fellBack
  const view: WorkflowStepRun = {
    id: stepRunId(run.id, step.seq),
    runId: run.id,
    tenantId: run.tenantId,
    stepIndex: sequence.kind === SEQUENCE.node ? sequence.number : index,
    stepType: step.type,
    stepName: step.name,
    name: step.name,
    status: claimedAt === undefined ? step.status : 'running',
    attempt: step.attempt,
    ...present({
      skipReason: step.status === 'skipped' ? step.state.skipReason : undefined,
      errorMessage: step.error?.message,
      errorCode: step.error?.code,
      errorDetails: step.error?.details && Json.of(step.error.details).copy(),
      branchIndex: NUMBERED_SEQUENCES.includes(sequence.kind) ? sequence.number : undefined,
      parentStepRunId: step.parentSeq === null ? undefined : stepRunId(run.id, step.parentSeq),
      call: callView(step),
      childRunId: step.state.child?.runId,
      progress: step.state.progress && { ...step.state.progress },
      heldBy,
      scheduledFor: dateOf(step.scheduledFor),
      startedAt: dateOf(step.startedAt ?? claimedAt ?? null),
      completedAt: dateOf(step.completedAt),
    }),
    createdAt: dateOf(step.createdAt) as Date,
  }
  if (step.input && step.input !== UNREAD_INPUT) setCopy(view, 'input', step.input)
  if (step.result && showsResult) setCopy(view, 'result', step.result)
  return view
}

export function logView({
  id,
  runId,
  stepSeq,
  tenantId,
  level,
  message,
  data,
  createdAt,
}: Row<'logs'>): ExecutionLog {
  return {
    id,
    runId,
    stepRunId: stepRunId(runId, stepSeq),
    tenantId,
    level,
    message: message.copy() as string,
    ...(data && { data: data.copy() as Record<string, unknown> }),
    createdAt: new Date(createdAt),
  }
}
