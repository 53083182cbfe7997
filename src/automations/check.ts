// Finds everything that is wrong with an automation: what any workflow is refused or warned for, what is out of an
// automation's reach, and what the application's schemas show will fail.
import { formatPath, type Issue, MillraceError, quote } from '../base/errors.js'
import type { Limits } from '../base/limits.js'
import { readableText } from '../base/readable.js'
import { automationIssues, type Reach } from '../definition/automation-rules.js'
import { schemaFindings } from '../definition/schema-findings.js'
import type { Unchecked } from '../definition/step-description.js'
import { type Reviewed, reviewWorkflow } from '../definition/validate.js'
import { catalogOf, exposedHandler, exposedSchemas, isExposedTrigger } from '../workflows/exposed.js'
import type { Registry } from '../workflows/registry.js'
import type { AutomationName } from './automations-sql.js'

export interface AutomationSettings {
  maxWorkflows: number
  maxSteps: number
  minIntervalMs: number
}

/** What a definition is checked against. */
export interface Surroundings extends AutomationSettings {
  tenantId: string
  registry: Registry
  limits: Limits
  published: AutomationName[]
}

export interface Checked {
  /** The definition as it is stored, unless it could not be read. It can be relied on only if there are no issues. */
  workflow?: Unchecked
  issues: Issue[]
  warnings: Issue[]
}

/** A key wins over an id, as it does when a child is started. */
export function findName(published: AutomationName[], keyOrId: string): AutomationName | undefined {
  return published.find(({ key }) => key === keyOrId) ?? published.find(({ id }) => id === keyOrId)
}

export function reachOf(
  { tenantId, registry, published, minIntervalMs }: Surroundings,
  ownKey: unknown,
): Reach {
  return {
    tenantId,
    minIntervalMs,
    allows(kind, name) {
      if (kind === 'trigger') return isExposedTrigger(registry, tenantId, name)
      if (kind === 'automation') return name === ownKey || findName(published, name) !== undefined
      return exposedHandler(registry, kind, name) !== undefined
    },
    names: (kind) =>
      kind === 'automation'
        ? published.map(({ key }) => key)
        : catalogOf(registry, tenantId)[`${kind}s`].map(({ name }) => name),
  }
}

function disabledChildren({ review }: Reviewed, published: AutomationName[]): Issue[] {
  return review.steps.flatMap(({ step: { type, workflow }, at }) => {
    const child = type === 'workflow' && typeof workflow === 'string' && findName(published, workflow)
    if (!child || child.isEnabled) return []
    const message = `${quote(child.key)} is disabled, so this step fails until it is enabled.`
    return { path: formatPath([...at, 'workflow']), message }
  })
}

export async function checkAutomation(input: unknown, around: Surroundings): Promise<Checked> {
  const { tenantId, registry, limits, maxSteps, published } = around
  let reviewed: Reviewed
  try {
    reviewed = reviewWorkflow(input, limits, { isAutomation: true })
  } catch (error) {
    const unreadable = { path: '', message: `could not be read: ${readableText(error)}` }
    return { issues: error instanceof MillraceError ? error.issues : [unreadable], warnings: [] }
  }
  const { workflow, review } = reviewed
  const issues = [...review.issues]
  if (review.steps.length > maxSteps) {
    const message = `has ${review.steps.length} steps, nested ones included. Use at most ${maxSteps}.`
    issues.push({ path: 'steps', message })
  }
  // Each kind of finding is left out for a field that already has an issue, which it would only repeat or obscure.
  const add = (found: Issue[]): void => {
    const faulty = new Set(issues.map(({ path }) => path))
    issues.push(...found.filter(({ path }) => !faulty.has(path)))
  }
  add(automationIssues(workflow, reachOf(around, workflow.key)))
  add([...review.findWarnings(), ...(await schemaFindings(reviewed, exposedSchemas(registry, tenantId)))])
  return { workflow, issues, warnings: disabledChildren(reviewed, published) }
}
