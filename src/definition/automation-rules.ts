// Decides what an automation may use. Its author is not trusted, so this is a list of what is open, and all else is
// refused: the fields of a workflow and of every step are listed here, and those of each type of step under
// `automation` in `step-types.ts`. A type or a field that is added later is closed until it is listed.
import { formatDuration } from '../base/duration.js'
import { formatPath, type Issue, quote } from '../base/errors.js'
import { isRecord, itemsOf } from '../base/shapes.js'
import { didYouMean } from '../base/suggest.js'
import type { WorkflowSpec } from '../types/workflows.js'
import { readCron } from './cron/pattern.js'
import { isFunction } from './function-shape.js'
import { type Access, free, type Path, type Reference, STEPS, type Unchecked } from './step-description.js'
import { descriptionOf } from './step-types.js'

const RETRY_POLICY = { fields: free('maxAttempts', 'backoffMs', 'backoff', 'maxBackoffMs', 'jitter') }

const OF_EVERY_STEP: Record<string, Access> = {
  // Only the nodes of a graph can have `needs`, which the schema sees to.
  ...free('type', 'name', 'meta', 'config', 'timeoutMs', 'when', 'input', 'onError', 'needs'),
  retryPolicy: RETRY_POLICY,
  fallback: STEPS,
  compensate: 'action',
}

const WORKFLOW: Access = {
  fields: {
    ...free('key', 'name', 'description', 'isEnabled', 'meta', 'config', 'filter', 'output', 'timeoutMs'),
    ...free('environmentFilter', 'resourceTypeFilter', 'cronTimezone', 'cronCatchUp', 'expiresAfterMs'),
    tenantId: 'tenant',
    triggerType: 'trigger',
    cronExpression: 'schedule',
    steps: STEPS,
    finally: STEPS,
    stepDefaults: { fields: { retryPolicy: RETRY_POLICY, timeoutMs: 'free' } },
    cancelOn: { each: { fields: { signal: 'trigger', ...free('resourceId', 'filter', 'lookbackMs') } } },
    concurrency: { fields: free('limit', 'key', 'onLimit') },
    throttle: { fields: free('limit', 'windowMs', 'key', 'onLimit') },
    debounce: { fields: free('windowMs', 'key', 'maxWaitMs') },
  },
}

/** What one tenant's automations may reach. */
export interface Reach {
  tenantId: string
  minIntervalMs: number
  allows(kind: Reference, name: string): boolean
  /** The names that may be suggested in place of one that is refused. */
  names(kind: Reference): string[]
}

const CLOSED = 'is not available in an automation. Remove it.'
const MOST_ISSUES = 2000
const MOST_SUGGESTIONS = 20

/** The message is the same whether or not the application has something of that name. */
const REFUSALS: Record<Reference, [fault: string, remedy: string]> = {
  trigger: ['is not a trigger that automations can use', 'Choose one from the catalog.'],
  action: ['is not an action that automations can use', 'Choose one from the catalog.'],
  condition: ['is not a condition that automations can use', 'Choose one from the catalog.'],
  automation: ['is not one of your automations', 'Publish it first.'],
}

/**
 * What `root` holds that is not open, or that names something out of reach. A value of the wrong shape is passed over,
 * since validation refuses it. Durations must have been rewritten as milliseconds.
 */
function issuesIn(root: unknown, rootAccess: Access, reach: Reach): Issue[] {
  const issues: Issue[] = []
  const report = (at: Path, message: string): void => {
    if (issues.length < MOST_ISSUES) issues.push({ path: formatPath(at), message })
  }
  const shortest = `"${formatDuration(reach.minIntervalMs)}"`

  function visitStep(step: Unchecked, at: Path): void {
    const description = descriptionOf(step.type)
    const own = description?.automation?.(step)
    if (own) visit(step, { fields: { ...OF_EVERY_STEP, ...own } }, at)
    else if (description) report([...at, 'type'], `${quote(step.type)} ${CLOSED}`)
  }

  function visitName(name: string, kind: Reference, at: Path): void {
    if (reach.allows(kind, name)) return
    const [fault, remedy] = REFUSALS[kind]
    const hint = issues.length < MOST_SUGGESTIONS && didYouMean(name, reach.names(kind))
    report(at, `${quote(name)} ${fault}. ${hint || remedy}`)
  }

  function visit(value: unknown, access: Access, at: Path): void {
    if (access === 'free') return
    if (access === 'step') {
      if (isRecord(value)) visitStep(value, at)
    } else if (access === 'tenant') {
      if (value !== reach.tenantId) report(at, `must be ${quote(reach.tenantId)}. Leave it out.`)
    } else if (access === 'interval') {
      if (typeof value === 'number' && value < reach.minIntervalMs)
        report(at, `is too short. Use ${shortest} or more.`)
    } else if (access === 'schedule') {
      const pattern = typeof value === 'string' && readCron(value)
      if (typeof pattern === 'object' && pattern.hasGapUnder(reach.minIntervalMs))
        report(at, `fires too often. Leave ${shortest} or more between its times.`)
    } else if (typeof access === 'string') {
      if (typeof value === 'string') visitName(value, access, at)
    } else if ('each' in access) {
      for (const [key, item] of isRecord(value) ? Object.entries(value) : itemsOf(value))
        visit(item, access.each, [...at, key])
    } else {
      for (const [field, item] of isRecord(value) ? Object.entries(value) : []) {
        if (Object.hasOwn(access.fields, field)) visit(item, access.fields[field] as Access, [...at, field])
        else report([...at, field], CLOSED)
      }
    }
  }

  visit(root, rootAccess, [])
  return issues
}

export function automationIssues(workflow: Unchecked, reach: Reach): Issue[] {
  const issues = issuesIn(workflow, WORKFLOW, reach)
  // A function has no field of its own to leave closed: the engine knows it by its step's name and `config`.
  if (isFunction(workflow as Pick<WorkflowSpec, 'steps'>))
    issues.push({
      path: 'steps[0].config',
      message: 'marks a function, which an automation cannot be. Remove it.',
    })
  return issues
}

/** For the steps that an action has returned in an automation's run. It may have built them from the author's input. */
export function returnedStepIssues(steps: unknown, reach: Reach): Issue[] {
  return issuesIn({ steps }, { fields: { steps: STEPS } }, reach)
}
