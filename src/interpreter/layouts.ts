// A step's path holds its position in a list, and tasks, messages, child runs and running handlers all hold that
// path. So an upgrade to another version of the workflow never moves a step. Where the new version has other positions
// than the run has already used, it stores a layout instead: the run's own list for that sequence, which has the steps
// so far in their old positions, and then those that the new version has after them. `upgrade/` makes the layouts.
//
// A layout is stored on the step that holds the sequence, or else on the run. A run that was never upgraded has none.
import { stepsByName } from '../definition/walk.js'
import type { StoredStep } from '../types/workflows.js'
import type { Step, Version } from './model.js'
import type { Sequence } from './paths.js'
import type { Layout } from './stored.js'

export function layoutAt(layouts: Layout[] | undefined, { kind, number }: Sequence): Layout | undefined {
  return layouts?.find((layout) => layout.kind === kind && layout.from <= number && number <= layout.to)
}

export function stepsIn({ steps }: Layout, { spec, version }: Version): StoredStep[] {
  return steps.map((entry) => {
    const definition = typeof entry === 'string' ? stepsByName(spec).get(entry) : entry
    // A worker that reads a run without a lock can get its version from before an upgrade, and a layout from after.
    if (!definition) throw new Error(`The run was upgraded from version ${version} while it was being read`)
    return definition
  })
}

/** The layouts of the branches of a `parallel`, or of the nodes of a `graph`. It has one for each, in order, or none. */
export function branchLayouts({ state }: Step): Layout[] | undefined {
  const layouts = state.layouts?.filter(({ branch }) => branch !== undefined)
  return layouts?.length ? layouts : undefined
}

/**
 * The statuses with which the branches or nodes of a step begin, given how many its definition has. An upgrade can
 * leave one with no steps, which counts as completed and never runs.
 */
export function firstStatuses(step: Step, defined: number): ('idle' | 'completed')[] {
  const laidOut = branchLayouts(step)?.map(({ steps }) => (steps.length > 0 ? 'idle' : 'completed'))
  return laidOut ?? Array.from({ length: defined }, () => 'idle')
}
