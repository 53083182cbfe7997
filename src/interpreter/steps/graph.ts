// A `graph` runs each node as a sequence of one step, and opens a node once all that it `needs` have completed.
// `state.lanes` is the stored name for the status of each node.
import type { Move, StepContext, StepKind } from '../kind.js'
import { branchLayouts, firstStatuses, stepsIn } from '../layouts.js'
import { SEQUENCE } from '../paths.js'

function advance({ runState, step, definition }: StepContext<'graph'>): Move {
  const { lanes: statuses = [] } = step.state
  if (statuses.every((status) => status === 'completed')) return { to: 'complete' }
  const nodes: ({ name: string; needs?: string[] } | undefined)[] =
    branchLayouts(step)?.map((layout) => stepsIn(layout, runState.version)[0]) ?? definition.nodes
  // A node waits only for those that are still to complete, since an upgrade may have left out one that it needs.
  const unfinished = new Set(nodes.map((node, number) => statuses[number] !== 'completed' && node?.name))
  const room =
    (definition.maxConcurrency ?? nodes.length) - statuses.filter((status) => status === 'open').length
  const numbers = [...nodes.keys()]
    .filter(
      (number) => statuses[number] === 'idle' && !nodes[number]?.needs?.some((name) => unfinished.has(name)),
    )
    .slice(0, Math.max(room, 0))
  for (const number of numbers) statuses[number] = 'open'
  return { to: 'open', sequences: numbers.map((number) => ({ kind: SEQUENCE.node, number })) }
}

export const graph: StepKind<'graph'> = {
  begin(stepContext) {
    stepContext.step.state.lanes = firstStatuses(stepContext.step, stepContext.definition.nodes.length)
    return advance(stepContext)
  },
  sequenceEnded(stepContext, sequence, error) {
    if (error) return { to: 'fail', error }
    const { lanes: statuses = [] } = stepContext.step.state
    statuses[sequence.number] = 'completed'
    return advance(stepContext)
  },
  upgraded: advance,
}
