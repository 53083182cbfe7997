import { type Issue, MillraceError, quote } from '../base/errors.js'
import { isRecord, JsonFault, toJson } from '../base/json.js'
import { ALL_TENANTS, DEFAULT_LIMITS, type Limits, MIB } from '../base/limits.js'
import { nameFault } from '../base/names.js'
import type { StoredStep, WorkflowSpec } from '../base/workflows.js'
import { cronFault, zoneFault } from './cron.js'
import { Review, recordsOf, type Scope, storeDurations } from './review.js'
import { returnedStepsSchema, workflowSchema } from './schema.js'
import { type Place, reviewSignalMatch, reviewSteps } from './step-rules.js'

type Fields = Record<string, unknown>

const BEFORE_A_RUN: Scope = ['trigger', 'config']
const IN_A_RUN: Scope = ['trigger', 'context', 'config', 'run']
/** What the engine adds to a definition, so that one read back can be saved again. */
const STORED_FIELDS = ['id', 'version', 'createdAt', 'updatedAt']
/** From a machine to a step in it: states, the state, its steps, the step. */
const MOST_LEVELS_PER_STEP = 4
const WIDEST_LIMITS: Limits = {
  ...DEFAULT_LIMITS,
  definitionBytes: 64 * MIB,
  steps: 100_000,
  stepDepth: 100,
  valueDepth: 500,
}

/** Reads the caller's value once, within bounds. All later checks work on this copy. */
function snapshot(input: unknown, review: Review): Fields {
  const { definitionBytes, stepDepth, valueDepth } = review.limits
  const depth = MOST_LEVELS_PER_STEP * (stepDepth + 1) + valueDepth
  const faults: Issue[] = []
  let copy: unknown
  try {
    copy = toJson(
      input ?? null,
      [],
      { bytes: definitionBytes, bytesLimit: 'definitionBytes', depth },
      faults,
    ).copy()
  } catch (error) {
    if (!(error instanceof JsonFault)) throw error
    const { path, message } = error.issue
    if (error.overLimit && path === '') throw review.overLimit(path, `the definition ${message}`)
    if (error.overLimit) {
      const most = `Steps may nest ${stepDepth} levels (limits.stepDepth), and values ${valueDepth} (limits.valueDepth).`
      throw review.overLimit(path, `is nested too deeply. ${most}`)
    }
    faults.push(error.issue)
  }
  for (const fault of faults) review.reportUnreadable(fault)
  if (isRecord(copy)) return copy
  if (copy !== undefined)
    review.report([], `${quote(input)} is not a workflow. Use an object with a name and steps.`)
  throw review.refusal()
}

function reviewSchedule(
  { cronExpression, cronTimezone, triggerType, tenantId }: Fields,
  review: Review,
): void {
  // A zone or a policy may stay without an expression, so that one update can clear a schedule.
  if (typeof cronTimezone === 'string') review.report(['cronTimezone'], zoneFault(cronTimezone))
  if (typeof cronExpression !== 'string') return
  review.report(['cronExpression'], cronFault(cronExpression))
  if (triggerType === undefined)
    review.report(
      ['triggerType'],
      'is required with cronExpression. Name the type of signal that a tick stores.',
    )
  if (tenantId === ALL_TENANTS)
    review.report(['cronExpression'], 'cannot be combined with ALL_TENANTS. Give the schedule one tenantId.')
}

function placeOf(
  review: Review,
  scope: Scope,
  depth = 0,
  takenNames: ReadonlySet<string> = new Set(),
): Place {
  return { review, scope, depth, tally: { steps: 0, pathsByName: new Map(), takenNames } }
}

/** A caller's own rule. It is shown the workflow as JSON, which is what will be stored. */
export type WorkflowRule = (workflow: Fields) => Issue[]

function readWorkflow(input: unknown, limits: Limits, needsTenant: boolean, rule?: WorkflowRule): Fields {
  const review = new Review('Invalid workflow', limits)
  const workflow = snapshot(input, review)
  if (rule) review.issues.push(...rule(workflow))
  for (const field of STORED_FIELDS) delete workflow[field]
  if (needsTenant) review.report(['tenantId'], nameFault(workflow.tenantId))

  const top = placeOf(review, IN_A_RUN)
  reviewSteps(workflow.steps, ['steps'], top)
  reviewSteps(workflow.finally, ['finally'], top)
  reviewSchedule(workflow, review)
  review.value(workflow.config, ['config'])
  review.value(workflow.output, ['output'], IN_A_RUN)
  review.expression(workflow.filter, ['filter'], BEFORE_A_RUN)
  for (const [index, match] of recordsOf(workflow.cancelOn))
    reviewSignalMatch(match, ['cancelOn', index], review, IN_A_RUN)
  storeDurations(workflow, 'timeoutMs')
  for (const field of ['concurrency', 'throttle', 'debounce']) {
    const limit = workflow[field]
    storeDurations(limit, 'windowMs', 'maxWaitMs')
    if (isRecord(limit)) review.value(limit.key, [field, 'key'], ['trigger'])
  }
  // Last, because the limits above bound what it has to walk.
  review.shape(workflowSchema, workflow, [])
  if (review.issues.length > 0) throw review.refusal()
  return workflow
}

export interface ParsedWorkflow {
  tenantId: string
  key?: string
  isEnabled?: boolean
  spec: WorkflowSpec
}

/** Throws `INVALID_DEFINITION` with every fault, or `LIMIT_EXCEEDED`. */
export function parseWorkflow(input: unknown, limits: Limits, rule?: WorkflowRule): ParsedWorkflow {
  const { tenantId, key, isEnabled, ...spec } = readWorkflow(input, limits, true, rule)
  spec.config ??= {}
  const parsed: unknown = {
    tenantId,
    ...(key !== undefined && { key }),
    ...(isEnabled !== undefined && { isEnabled }),
    spec,
  }
  return parsed as ParsedWorkflow
}

/** As `parseWorkflow`, for a workflow that has no tenant yet, and no engine whose limits it must keep. */
export function parseSpec(input: unknown): WorkflowSpec {
  const { tenantId, key, isEnabled, ...fields } = readWorkflow(input, WIDEST_LIMITS, false)
  const spec: unknown = { config: {}, ...fields }
  return spec as WorkflowSpec
}

/**
 * Checks the steps that an action returned. `depth` is the number of steps that will enclose them, so
 * 1 for an action at the top level.
 */
export function parseSteps(
  input: unknown,
  limits: Limits,
  around: { takenNames: ReadonlySet<string>; depth: number },
): StoredStep[] {
  const review = new Review('Invalid steps', limits)
  const returned = snapshot({ steps: input }, review)
  const scope: Scope = [...IN_A_RUN, 'item', 'index']
  reviewSteps(returned.steps, ['steps'], placeOf(review, scope, around.depth, around.takenNames))
  review.shape(returnedStepsSchema, returned, [])
  if (review.issues.length > 0) throw review.refusal()
  return returned.steps as StoredStep[]
}

/**
 * Every fault that saving this workflow would report under the default limits. It needs no database and
 * never throws. `tenantId` may be left out.
 */
export function validateWorkflow(input: unknown): { issues: Issue[] } {
  try {
    readWorkflow(input, DEFAULT_LIMITS, false)
    return { issues: [] }
  } catch (error) {
    if (error instanceof MillraceError) return { issues: error.issues }
    return {
      issues: [
        { path: '', message: `could not be read: ${error instanceof Error ? error.message : quote(error)}` },
      ],
    }
  }
}
