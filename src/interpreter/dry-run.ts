// A dry run skips every action, so the expressions that read their results cannot be evaluated. The run remembers
// which results it lacks. An expression that fails for want of one is no fault of the workflow, and its step is skipped
// too. Any other failure still fails the step, since to show such mistakes is what a dry run is for.
import { allSteps } from '../definition/walk.js'
import { ExpressionFailure } from '../expressions/expression.js'
import { definitionOf } from './lists.js'
import { isDryRun, type Step } from './model.js'
import type { RunState } from './run-state.js'

/** `context.name` or `context['name']`, each also in its optional form. */
const RESULT_READ = /\bcontext\s*(?:\.\??\s*(\w+)|\[\??\s*(["'])(.*?)\2)/g

function note({ run }: RunState, list: 'missing' | 'partial', name: string): void {
  run.state.withheld ??= { missing: [], partial: [] }
  const names = run.state.withheld[list]
  if (!names.includes(name)) names.push(name)
}

/** Notes that a step's result may lack what skipped actions would have put in it, and so may those of its containers. */
export function notePartial(runState: RunState, step: Step | undefined): void {
  if (!isDryRun(runState.run)) return
  for (let each = step; each; each = runState.parent(each)) note(runState, 'partial', each.name)
}

/** Notes that a step which a real run would have run gives no result, and nor do the steps inside it. */
export function noteWithheld(runState: RunState, step: Step): void {
  if (!isDryRun(runState.run)) return
  for (const { name } of allSteps({ steps: [definitionOf(runState, step)] })) note(runState, 'missing', name)
  notePartial(runState, runState.parent(step))
}

/** Whether this is the failure of an expression that needs what the dry run has skipped. */
export function needsWithheld({ run }: RunState, error: unknown): boolean {
  const { withheld } = run.state
  if (!withheld || !(error instanceof ExpressionFailure)) return false
  const { missingResult, expression } = error
  if (missingResult !== undefined)
    return withheld.missing.includes(missingResult) || withheld.partial.includes(missingResult)
  const read = Array.from(expression.matchAll(RESULT_READ), ([, bare, , quoted]) => bare ?? quoted ?? '')
  return read.some((name) => withheld.partial.includes(name))
}
