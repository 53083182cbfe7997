import { type ReactNode, useMemo } from 'react'
import type { Step } from '../../client/index.js'
import { isFunction } from '../../definition/function-shape.js'
import { type Drawable, drawWorkflow } from '../graph/draw.js'
import { drawCalls, groupCalls } from '../graph/draw-calls.js'
import { Graph } from '../graph/graph.js'
import { mostUrgent } from '../ui/urgency.js'
import { nodeStates, type StepTree } from './tree.js'

interface RunGraphProps {
  workflow: Drawable
  tree: StepTree
  /** Some steps have not been read, so no box can be given a status. */
  isPartial: boolean
  selected?: Step
  onSelect(step: Step | undefined): void
}

/** A workflow's graph with the statuses of one run or, for a function, the graph of that run's calls. */
export function RunGraph({ workflow, tree, isPartial, selected, onSelect }: RunGraphProps): ReactNode {
  const declared = useMemo(() => (isFunction(workflow) ? undefined : drawWorkflow(workflow)), [workflow])
  const { groups, drawing, states } = useMemo(() => {
    const groups = declared ? Map.groupBy(tree.steps, ({ name }) => name) : groupCalls(tree.steps)
    const states = isPartial ? undefined : nodeStates(tree, groups)
    return { groups, states, drawing: declared ?? drawCalls(workflow, groups) }
  }, [workflow, declared, tree, isPartial])
  return (
    <Graph
      drawing={drawing}
      states={states}
      selected={selected && [...groups].find(([, steps]) => steps.includes(selected))?.[0]}
      onSelect={(name) => onSelect(mostUrgent(groups.get(name) ?? []))}
    />
  )
}
