// Applies `redact` to the `item` of a run's steps. That takes the run's workflow, which says where each item came from.
import { childLists } from '../definition/walk.js'
import type { Page, WorkflowStepRun } from '../types/records.js'
import type { StoredStep } from '../types/workflows.js'
import type { Call } from './route.js'

/** Each step's name, with the `items` expressions of every `foreach` around it. */
function* sourcesIn(steps: StoredStep[], around = ''): Iterable<[name: string, source: string]> {
  for (const step of steps) {
    yield [step.name, around]
    for (const list of childLists(step))
      yield* sourcesIn(list, step.type === 'foreach' ? `${around} ${step.items}` : around)
  }
}

export async function redactItems(
  call: Call<':id'>,
  page: Page<WorkflowStepRun>,
): Promise<Page<WorkflowStepRun>> {
  const { engine, inspector, redactor, params } = call
  if (!redactor.masksValues || !page.items.some((step) => 'item' in step)) return page
  const run = await engine.getRun(params.id)
  const workflow = run && (await inspector.getVersion(run.definitionId, run.definitionVersion))
  const sources = new Map(sourcesIn([...(workflow?.steps ?? []), ...(workflow?.finally ?? [])]))
  const items = page.items.map((step) =>
    'item' in step ? { ...step, item: redactor.maskItem(step.item, sources.get(step.name)) } : step,
  )
  return { ...page, items }
}
