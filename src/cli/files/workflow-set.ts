import { type Issue, quote } from '../../base/errors.js'
import { isRecord } from '../../base/json.js'
import type { WorkflowInput } from '../../base/workflows.js'
import { validateWorkflow } from '../../definition/validate.js'
import { type Fault, readWorkflowFile } from './workflow-file.js'

/** Past this many in one file, more would help nobody. */
const MAX_FAULTS = 100

export interface CheckedWorkflow {
  file: string
  input: Omit<WorkflowInput, 'tenantId'> & { tenantId?: string }
}

export interface WorkflowSet {
  /** Those without a fault. */
  workflows: CheckedWorkflow[]
  faults: Fault[]
}

function unsavable({ key, tenantId }: Record<string, unknown>): Issue[] {
  const issues: Issue[] = []
  if (key === undefined)
    issues.push({
      path: 'key',
      message: 'is required. Add a stable name, by which apply finds the workflow again.',
    })
  if (tenantId === undefined)
    issues.push({ path: 'tenantId', message: "is required. Add it, or pass --tenant; '*' is every tenant." })
  return issues
}

/** Reads and validates files together. `saving` also asks for what an upsert needs. */
export async function checkWorkflowFiles(
  files: string[],
  saving?: { tenant?: string },
): Promise<WorkflowSet> {
  const set: WorkflowSet = { workflows: [], faults: [] }
  const filesByKey = new Map<string, string>()
  for (const path of new Set(files)) {
    const found = await readWorkflowFile(path)
    if (!Array.isArray(found)) {
      set.faults.push(found)
      continue
    }
    const faults: Fault[] = []
    for (const { file, input: given, place } of found) {
      if (faults.length >= MAX_FAULTS) break
      const input =
        saving?.tenant !== undefined && isRecord(given) ? { ...given, tenantId: saving.tenant } : given
      const { issues } = validateWorkflow(input)
      if (saving && isRecord(input)) issues.push(...unsavable(input))
      if (isRecord(input) && typeof input.key === 'string') {
        // Files that name no tenant may be meant for different ones.
        const identity = JSON.stringify([input.tenantId ?? { file }, input.key])
        const other = filesByKey.get(identity)
        if (other)
          issues.push({
            path: 'key',
            message: `${quote(input.key)} is also the key of a workflow in ${other}. Change one.`,
          })
        filesByKey.set(identity, file)
      }
      if (issues.length === 0) set.workflows.push({ file, input: input as CheckedWorkflow['input'] })
      faults.push(...issues.slice(0, MAX_FAULTS - faults.length).map(place))
    }
    set.faults.push(
      ...faults.sort((a, b) => (a.line ?? 0) - (b.line ?? 0) || (a.column ?? 0) - (b.column ?? 0)),
    )
  }
  return set
}
