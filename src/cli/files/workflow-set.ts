import { type Issue, quote } from '../../base/errors.js'
import { isRecord } from '../../base/shapes.js'
import { validateWorkflow } from '../../definition/validate.js'
import type { WorkflowInput } from '../../types/workflows.js'
import { type Fault, readWorkflowFile } from './workflow-file.js'

/** Past this many in one file, more would help nobody. */
const MAX_FAULTS = 100

export interface CheckedWorkflow {
  file: string
  input: Omit<WorkflowInput, 'tenantId'> & { tenantId?: string }
  warnings: Fault[]
}

export interface WorkflowSet {
  /** Those without a fault. */
  workflows: CheckedWorkflow[]
  faults: Fault[]
  /** Those of every workflow, with or without a fault. */
  warnings: Fault[]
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

const byPosition = (a: Fault, b: Fault): number =>
  (a.line ?? 0) - (b.line ?? 0) || (a.column ?? 0) - (b.column ?? 0)

/** Reads and validates files together. `saving` also asks for what an upsert needs. */
export async function checkWorkflowFiles(
  files: string[],
  saving?: { tenant?: string },
): Promise<WorkflowSet> {
  const set: WorkflowSet = { workflows: [], faults: [], warnings: [] }
  const filesByKey = new Map<string, string>()
  for (const path of new Set(files)) {
    const found = await readWorkflowFile(path)
    if (!Array.isArray(found)) {
      set.faults.push(found)
      continue
    }
    const faults: Fault[] = []
    let warningsLeft = MAX_FAULTS
    for (const { file, input: given, warnings: ofText, place } of found) {
      if (faults.length >= MAX_FAULTS) break
      const input =
        saving?.tenant !== undefined && isRecord(given) ? { ...given, tenantId: saving.tenant } : given
      const { issues, warnings: ofValues } = validateWorkflow(input)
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
      const faulty = new Set(issues.map((issue) => issue.path))
      const warnings = [...ofText.filter((warning) => !faulty.has(warning.path)), ...ofValues]
        .slice(0, warningsLeft)
        .map(place)
        .sort(byPosition)
      warningsLeft -= warnings.length
      set.warnings.push(...warnings)
      if (issues.length === 0)
        set.workflows.push({ file, input: input as CheckedWorkflow['input'], warnings })
      faults.push(...issues.slice(0, MAX_FAULTS - faults.length).map(place))
    }
    set.faults.push(...faults.sort(byPosition))
  }
  return set
}
