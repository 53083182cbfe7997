// How far a run has got: its steps, sorted into the sequences that it has entered. It leaves out the steps that a
// retry has set aside, and those that no version defines, such as compensations and the steps that an action returned.
import { groupBy } from '../../base/group-by.js'
import type { StoredStep } from '../../types/workflows.js'
import { listOf } from '../lists.js'
import type { Step } from '../model.js'
import { parentOf, placeOf, SEQUENCE, type Sequence, sequencePath } from '../paths.js'
import type { RunState } from '../run-state.js'

const { branch, case: switchCase, item, iteration, node, fallback } = SEQUENCE
const IN_NO_VERSION = new RegExp(`/[^${[branch, switchCase, item, iteration, node, fallback].join('')}]`)
const UP_TO_LAST_REPEAT = new RegExp(`^.*/[${item}${iteration}]\\d+\\.`)

/** A sequence that the run has entered. */
export interface Entered {
  sequence: Sequence
  /** The start of its steps' paths. */
  path: string
  /** Its list under the run's present version. */
  list: StoredStep[]
  /** Its steps by index, up to the last that counts. One that a retry has set aside leaves a gap. */
  steps: (Step | undefined)[]
}

/** The path of the innermost item or iteration around a path, or `''`. A step runs once within it. */
export function repeatAround(path: string): string {
  return UP_TO_LAST_REPEAT.exec(path)?.[0] ?? ''
}

export function isInVersion({ path }: Step): boolean {
  return !IN_NO_VERSION.test(path)
}

/** Whether a retry has discarded the step's ending, and has not reached the step again. */
function isSetAside({ state }: Step): boolean {
  return state.void === true && !state.settled
}

export class Progress {
  readonly steps: Step[]
  readonly #runState: RunState
  readonly #children: Map<string | undefined, Step[]>

  constructor(runState: RunState, steps: Step[]) {
    this.#runState = runState
    this.steps = steps.filter((step) => isInVersion(step) && !isSetAside(step))
    this.#children = groupBy(this.steps, ({ path }) => parentOf(path))
  }

  /** The sequences of a step, or of the run, that have steps, in the order of their numbers. */
  inside(parent: Step | undefined): Entered[] {
    const children = this.#children.get(parent?.path) ?? []
    const groups = groupBy(children, ({ path }) => path.slice(0, path.lastIndexOf('.')))
    return Array.from(groups.values(), (group) => {
      const entered = this.unentered(parent, placeOf((group[0] as Step).path).sequence)
      for (const step of group) entered.steps[placeOf(step.path).index] = step
      return entered
    }).sort((a, b) => a.sequence.number - b.sequence.number)
  }

  /** A sequence as it is before its first step. */
  unentered(parent: Step | undefined, sequence: Sequence): Entered {
    const list = listOf(this.#runState, parent, sequence)
    return { sequence, path: sequencePath(parent?.path, sequence), list, steps: [] }
  }
}
