// A job is stored as a workflow whose one action is named as its key, and whose `output` is that action's result. Any
// version of Millrace can render that template. This one recognises it and takes the result as it is, since an
// expression would turn no result into null, and could spend its whole budget on copying a large one.
import type { WorkflowSpec } from '../types/workflows.js'

export function jobOutput(key: string): string {
  return `{{ context[?${JSON.stringify(key)}].orValue(null) }}`
}

/** The name of a job's action, or nothing if the workflow is no job. */
export function jobStepOf({ key, spec }: { key?: string; spec: WorkflowSpec }): string | undefined {
  return key !== undefined && spec.steps[0]?.name === key && spec.output === jobOutput(key) ? key : undefined
}
