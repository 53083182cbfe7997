import type { Step, StepStatus } from '../../client/index.js'
import { BODY_NAME } from '../../definition/function-shape.js'
import { descriptionOf } from '../../definition/step-types.js'
import { stateKey } from '../graph/draw.js'
import type { NodeState } from '../graph/graph.js'
import { counted, numeral } from '../text/numbers.js'
import { mostUrgent } from '../ui/urgency.js'
import { SKIPS } from './skips.js'

/** A run's steps as they nest. A function's calls stand beside its body, and not inside it. */
export interface StepTree {
  steps: Step[]
  byId: Map<string, Step>
  /** By the parent's id. The top level is under `undefined`. */
  children: Map<string | undefined, Step[]>
  /** The steps that hold the value of an item of a `foreach`, by `sequenceKey`. */
  itemHolders: Map<string, Step>
  /** By id, from 1: which call of its name a step is, where a function has made several. */
  callNumbers: Map<string, number>
}

export interface Row {
  step: Step
  depth: number
  /** Left out for a step with none inside it. */
  isOpen?: boolean
}

/** The same for all steps in one of a parent's numbered lists. */
export function sequenceKey({ parentStepRunId, branchIndex }: Step): string {
  return `${parentStepRunId} ${branchIndex}`
}

export function isBody({ name, call, parentStepRunId }: Step): boolean {
  return name === BODY_NAME && !call && !parentStepRunId
}

function numberCalls(steps: Step[]): Map<string, number> {
  const namesakes = Map.groupBy(
    steps.filter(({ call }) => call),
    ({ name }) => name,
  )
  const repeated = [...namesakes.values()].filter(({ length }) => length > 1)
  return new Map(repeated.flatMap((calls) => calls.map(({ id }, n) => [id, n + 1] as const)))
}

export function treeOf(given: Step[]): StepTree {
  const steps = given.map((step) => (step.call ? { ...step, parentStepRunId: undefined } : step))
  const byId = new Map(steps.map((step) => [step.id, step]))
  const children = Map.groupBy(steps, (step) => step.parentStepRunId)
  const sequence = ({ branchIndex }: Step): number => branchIndex ?? Number.MAX_SAFE_INTEGER
  for (const [parent, list] of children)
    if (descriptionOf(byId.get(parent ?? '')?.stepType)?.listNoun)
      list.sort((a, b) => sequence(a) - sequence(b))
  const itemHolders = new Map(steps.filter((step) => 'item' in step).map((step) => [sequenceKey(step), step]))
  return { steps, byId, children, itemHolders, callNumbers: numberCalls(steps) }
}

/** Such as `item 3`, for a step in one of its parent's numbered lists. */
export function sequenceOf({ byId }: StepTree, { parentStepRunId, branchIndex }: Step): string | undefined {
  const noun = descriptionOf(byId.get(parentStepRunId ?? '')?.stepType)?.listNoun
  return noun && branchIndex !== undefined ? `${noun} ${branchIndex}` : undefined
}

/** Innermost first. */
export function ancestorsOf(tree: StepTree, step: Step | undefined): Step[] {
  const parent = tree.byId.get(step?.parentStepRunId ?? '')
  return parent ? [parent, ...ancestorsOf(tree, parent)] : []
}

export function rowsOf({ children }: StepTree, isOpen: (step: Step) => boolean): Row[] {
  const rows: Row[] = []
  function add(parent: string | undefined, depth: number): void {
    for (const step of children.get(parent) ?? []) {
      const row = { step, depth, isOpen: children.has(step.id) ? isOpen(step) : undefined }
      rows.push(row)
      if (row.isOpen) add(step.id, depth + 1)
    }
  }
  add(undefined, 0)
  return rows
}

/** A step that holds others only passes their failure on, so this goes down to where it began. */
export function originOf(tree: StepTree, step: Step): Step {
  const cause = tree.children
    .get(step.id)
    ?.find((child) => child.status === 'failed' && child.errorMessage === step.errorMessage)
  return cause ? originOf(tree, cause) : step
}

function noteOn(tree: StepTree, runs: Step[], status: StepStatus): string | undefined {
  const having = (wanted: StepStatus): number => runs.filter((step) => step.status === wanted).length
  if (runs.length > 1) {
    if (status === 'failed') return `${numeral(having('failed'))} failed`
    const ended = having('completed') + having('skipped')
    return ended === runs.length ? `×${numeral(ended)}` : `${numeral(ended)} ended so far`
  }
  const [{ id, name, stepType, attempt, completedAt, skipReason }] = runs as [Step]
  if (skipReason) return SKIPS[skipReason].note
  const inside = tree.children.get(id) ?? []
  const undoing = inside.findLast((step) => step.name === `${name}:compensate`)
  // Compare the times, since after a retry the compensation may belong to an earlier execution of the step.
  if (undoing?.status === 'completed' && completedAt && (undoing.completedAt ?? '') >= completedAt)
    return 'undone'
  const returned = stepType === 'action' ? inside.filter((step) => step.name !== undoing?.name).length : 0
  if (returned > 0) return `+${counted(returned, 'step')}`
  return attempt > 1 ? `attempt ${attempt}` : undefined
}

/** `groups` has the steps of each box of the graph. */
export function nodeStates(tree: StepTree, groups: Map<string, Step[]>): Map<string, NodeState> {
  const states = new Map<string, NodeState>()
  for (const [name, runs] of groups) {
    const { status } = mostUrgent(runs) as Step
    states.set(name, { status, note: noteOn(tree, runs, status) })
    for (const { stepType, result } of runs)
      if (stepType === 'machine' && result)
        states.set(stateKey(name, String(result.state)), { status: 'completed' })
  }
  return states
}
