// A function is stored as a workflow with one step: an action whose handler is the function's body. Every release can
// start that, and a worker that lacks the function leaves the step to one that has it.
import type { StoredStep, WorkflowSpec } from '../types/workflows.js'

export const BODY_NAME = '(body)'

/** The key in the step's `config` that tells it from an ordinary action. Stored definitions hold it. */
const MARK = 'millrace.function'

export function bodyStep(key: string): StoredStep & { handler: string } {
  return { type: 'action', name: BODY_NAME, handler: `${key}/${BODY_NAME}`, config: { [MARK]: true } }
}

export function isFunction({ steps }: Pick<WorkflowSpec, 'steps'>): boolean {
  return steps?.length === 1 && steps[0]?.name === BODY_NAME && steps[0].config?.[MARK] === true
}

/** Whether the output of the workflow's runs is their context. */
export function givesContext(spec: WorkflowSpec): boolean {
  return spec.output === undefined && !isFunction(spec)
}
