// A `parallel` runs each branch as a sequence, up to `maxConcurrency` at a time. Each time that a branch ends, `join`
// decides whether the step does too. `state.lanes` is the stored name for the status of each branch.
import { Json } from '../../base/json.js'
import type { Move, StepContext, StepKind } from '../kind.js'
import { branchLayouts, firstStatuses } from '../layouts.js'
import type { Step } from '../model.js'
import { SEQUENCE } from '../paths.js'

function openIdle({ step, definition }: StepContext<'parallel'>): Move {
  const { lanes: statuses = [] } = step.state
  const room =
    (definition.maxConcurrency ?? statuses.length) - statuses.filter((status) => status === 'open').length
  const numbers = [...statuses.keys()]
    .filter((number) => statuses[number] === 'idle')
    .slice(0, Math.max(room, 0))
  for (const number of numbers) statuses[number] = 'open'
  return { to: 'open', sequences: numbers.map((number) => ({ kind: SEQUENCE.branch, number })) }
}

/** The definition's number for the branch that runs as each sequence. They differ only after an upgrade. */
function branchNumbers(step: Step): (number | undefined)[] {
  return branchLayouts(step)?.map(({ branch }) => branch) ?? [...(step.state.lanes ?? []).keys()]
}

export const parallel: StepKind<'parallel'> = {
  begin(stepContext) {
    stepContext.step.state.lanes = firstStatuses(stepContext.step, stepContext.definition.branches.length)
    return openIdle(stepContext)
  },
  sequenceEnded(stepContext, sequence, error) {
    const { join = 'all', branches } = stepContext.definition
    const { lanes: statuses = [] } = stepContext.step.state
    statuses[sequence.number] = error ? 'failed' : 'completed'
    if (error && (join === 'all' || join === 'race')) return { to: 'fail', error }
    if (!error && (join === 'any' || join === 'race')) {
      const winner = branchNumbers(stepContext.step)[sequence.number]
      return { to: 'complete', result: Json.of({ winner }), stopRest: true }
    }
    if (statuses.some((status) => status === 'idle' || status === 'open')) return openIdle(stepContext)
    if (join !== 'settled') return error ? { to: 'fail', error } : { to: 'complete' }
    const numbers = branchNumbers(stepContext.step)
    const ofBranches = branches.map((_, branch) => statuses[numbers.indexOf(branch)])
    return { to: 'complete', result: Json.of({ statuses: ofBranches }) }
  },
  upgraded: openIdle,
}
