// Validates a workflow, and gives it the form in which it is stored. The input is first copied as JSON, within the
// limits on size. The rules then walk that copy, and rewrite its durations, times and schedule in place. The schema
// checks its shape last. Faults are gathered in a `Review`, so that one error lists them all.

import { type Issue, MillraceError, quote } from '../base/errors.js'
import { JsonFault, toJson } from '../base/json.js'
import { ALL_TENANTS, DEFAULT_LIMITS, type Limits, MIB } from '../base/limits.js'
import { nameFault } from '../base/names.js'
import { isRecord, recordsOf } from '../base/shapes.js'
import type { StoredStep, WorkflowSpec } from '../types/workflows.js'
import { readSchedule, zoneFault } from './cron/schedule.js'
import { missingSteps } from './missing-reads.js'
import { reviewBackoff, reviewDebounce } from './option-warnings.js'
import { Review, type Scope } from './review.js'
import { returnedStepsSchema, workflowSchema } from './schema.js'
import { type Place, reviewSteps } from './step-rules.js'

type Fields = Record<string, unknown>

const BEFORE_A_RUN: Scope = ['trigger', 'config']
const IN_A_RUN: Scope = ['trigger', 'context', 'config', 'run']
/** What the engine adds to a definition, so that one read back can be saved again. */
const STORED_FIELDS = ['id', 'version', 'createdAt', 'updatedAt', 'automationKey']
/** The most levels of JSON between a step and one inside it. A machine has four: `states`, a state, `steps`, a step. */
const MOST_LEVELS_PER_STEP = 4
/** Generous limits for `parseSpec`, which has no engine to take them from. */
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

/** Checks the cron expression and its zone, and rewrites them as they are stored. */
function reviewSchedule(workflow: Fields, review: Review, isAutomation: boolean): void {
  const { cronExpression, cronTimezone, triggerType, tenantId } = workflow
  const zone = typeof cronTimezone === 'string' ? cronTimezone : undefined
  if (typeof cronExpression !== 'string') {
    // A zone or a catch-up policy is allowed without an expression, so that clearing the expression ends a schedule.
    if (zone !== undefined) review.report(['cronTimezone'], zoneFault(zone))
    return
  }
  const { expression, timezone, faults, warnings } = readSchedule(cronExpression, zone)
  workflow.cronExpression = expression
  if (cronTimezone === undefined && timezone !== undefined) workflow.cronTimezone = timezone
  review.report(['cronTimezone'], faults.timezone)
  review.report(['cronExpression'], faults.expression)
  review.warn(['cronExpression'], warnings.expression)
  review.warn(['cronTimezone'], warnings.timezone)
  // An automation's tick reaches no other workflow, and so needs no type.
  if (triggerType === undefined && !isAutomation)
    review.report(
      ['triggerType'],
      'is required with cronExpression. Name the type of signal that a tick stores.',
    )
  if (tenantId === ALL_TENANTS)
    review.report(['cronExpression'], 'cannot be combined with ALL_TENANTS. Give the schedule one tenantId.')
}

function reviewScopes(workflow: Fields, review: Review): void {
  if ((workflow.tenantId ?? ALL_TENANTS) === ALL_TENANTS) return
  for (const field of ['concurrency', 'throttle']) {
    const limit = workflow[field]
    if (isRecord(limit) && limit.scope === 'global')
      review.report(
        [field, 'scope'],
        '"global" counts all tenants together, and this workflow is one tenant\'s. Save it for ALL_TENANTS, or leave scope out.',
      )
  }
}

function reviewStepDefaults(defaults: unknown, review: Review): void {
  if (!isRecord(defaults)) return
  review.storeDurations(defaults, 'timeoutMs')
  review.storeDurations(defaults.retryPolicy, 'backoffMs', 'maxBackoffMs')
  reviewBackoff(defaults.retryPolicy, ['stepDefaults', 'retryPolicy'], review)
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

const reviewOfWorkflow = (limits: Limits): Review => new Review('Invalid workflow', limits)

interface Reading {
  needsTenant?: boolean
  isAutomation?: boolean
  rule?: WorkflowRule
}

/** Gives the workflow as it is stored, and leaves its faults in `review`. Throws if it cannot be read through. */
function readWorkflow(
  input: unknown,
  review: Review,
  { needsTenant, isAutomation = false, rule }: Reading = {},
): Fields {
  const workflow = snapshot(input, review)
  if (rule) review.issues.push(...rule(workflow))
  for (const field of STORED_FIELDS) delete workflow[field]
  if (needsTenant) review.report(['tenantId'], nameFault(workflow.tenantId))

  const top = placeOf(review, IN_A_RUN)
  review.storeDurations(workflow, 'timeoutMs', 'expiresAfterMs')
  reviewSteps(workflow.steps, ['steps'], { ...top, runTimeoutMs: workflow.timeoutMs })
  reviewSteps(workflow.finally, ['finally'], top)
  reviewStepDefaults(workflow.stepDefaults, review)
  reviewSchedule(workflow, review, isAutomation)
  review.names(workflow, [], ['triggerType', 'environmentFilter', 'resourceTypeFilter'])
  review.config(workflow.config, ['config'])
  review.value(workflow.output, ['output'], IN_A_RUN)
  review.expression(workflow.filter, ['filter'], BEFORE_A_RUN)
  for (const [index, match] of recordsOf(workflow.cancelOn)) {
    review.names(match, ['cancelOn', index], ['signal'])
    review.signalMatch(match, ['cancelOn', index], IN_A_RUN)
  }
  for (const field of ['concurrency', 'throttle', 'debounce']) {
    const limit = workflow[field]
    review.storeDurations(limit, 'windowMs', 'maxWaitMs')
    if (isRecord(limit)) review.value(limit.key, [field, 'key'], ['trigger'], 'key')
  }
  reviewScopes(workflow, review)
  reviewDebounce(workflow.debounce, review)
  // The schema comes last, because the checks above throw for a definition that is too large for it to walk.
  review.shape(workflowSchema, workflow, [])
  return workflow
}

/** A workflow as it is stored, with all that was found while it was read. */
export interface Reviewed {
  workflow: Fields
  review: Review
}

/** Reads a workflow, and also notes the warnings that need all of it. Throws if it cannot be read through. */
export function reviewWorkflow(input: unknown, limits: Limits, reading?: Reading): Reviewed {
  const review = reviewOfWorkflow(limits)
  const workflow = readWorkflow(input, review, reading)
  for (const [at, message] of missingSteps(workflow, review)) review.warn(at, message)
  return { workflow, review }
}

export interface ParsedWorkflow {
  tenantId: string
  key?: string
  isEnabled?: boolean
  spec: WorkflowSpec
  warnings: Issue[]
}

/** Throws `INVALID_DEFINITION` with every fault, or `LIMIT_EXCEEDED`. Under `strict` a warning is a fault. */
export function parseWorkflow(
  input: unknown,
  limits: Limits,
  { rule, strict }: { rule?: WorkflowRule; strict?: boolean } = {},
): ParsedWorkflow {
  const { workflow, review } = reviewWorkflow(input, limits, { needsTenant: true, rule })
  const { tenantId, key, isEnabled, ...spec } = workflow
  const warnings = review.findWarnings()
  if (strict) review.issues.push(...warnings)
  if (review.issues.length > 0) throw review.refusal()
  spec.config ??= {}
  const parsed: unknown = {
    tenantId,
    ...(key !== undefined && { key }),
    ...(isEnabled !== undefined && { isEnabled }),
    spec,
    warnings,
  }
  return parsed as ParsedWorkflow
}

/** As `parseWorkflow`, for a workflow that has no tenant yet, and no engine whose limits it must keep. */
export function parseSpec(input: unknown): WorkflowSpec {
  const review = reviewOfWorkflow(WIDEST_LIMITS)
  const { tenantId, key, isEnabled, ...fields } = readWorkflow(input, review)
  if (review.issues.length > 0) throw review.refusal()
  const spec: unknown = { config: {}, ...fields }
  return spec as WorkflowSpec
}

/** The text of each expression in a workflow, those inside its templates too. */
export function expressionsOf(spec: WorkflowSpec): string[] {
  const review = reviewOfWorkflow(WIDEST_LIMITS)
  readWorkflow(spec, review)
  return review.expressions.map(({ text }) => text)
}

/** The valid expressions among the fields of one step, each with the field that holds it. It may rewrite `step`. */
export function expressionsOfStep(step: unknown): { text: string; field: string }[] {
  const review = reviewOfWorkflow(WIDEST_LIMITS)
  reviewSteps([step], [], placeOf(review, [...IN_A_RUN, 'item', 'index']))
  return review.expressions.map(({ text, at }) => ({ text, field: String(at[1]) }))
}

/**
 * Checks the steps that an action returned. `depth` is the number of steps that will enclose them, so
 * 1 for an action at the top level. Their warnings, if they have any, go to `warn`.
 */
export function parseSteps(
  input: unknown,
  limits: Limits,
  around: { takenNames: ReadonlySet<string>; depth: number },
  warn?: (warnings: Issue[]) => void,
): StoredStep[] {
  const review = new Review('Invalid steps', limits)
  const returned = snapshot({ steps: input }, review)
  for (const name of around.takenNames) review.stepNames.add(name)
  const scope: Scope = [...IN_A_RUN, 'item', 'index']
  reviewSteps(returned.steps, ['steps'], placeOf(review, scope, around.depth, around.takenNames))
  review.shape(returnedStepsSchema, returned, [])
  if (review.issues.length > 0) throw review.refusal()
  const warnings = review.findWarnings()
  if (warnings.length > 0) warn?.(warnings)
  return returned.steps as StoredStep[]
}

/**
 * Every fault that saving this workflow would report under the default limits, and as `warnings` what is
 * accepted but probably a mistake. It needs no database and never throws. `tenantId` may be left out.
 */
export function validateWorkflow(input: unknown): { issues: Issue[]; warnings: Issue[] } {
  try {
    const { review } = reviewWorkflow(input, DEFAULT_LIMITS)
    return { issues: review.issues, warnings: review.findWarnings() }
  } catch (error) {
    if (error instanceof MillraceError) return { issues: error.issues, warnings: [] }
    const message = `could not be read: ${error instanceof Error ? error.message : quote(error)}`
    return { issues: [{ path: '', message }], warnings: [] }
  }
}
