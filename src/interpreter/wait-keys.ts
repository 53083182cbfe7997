// A wait without a signal finds its answer by a wait key. The key is made of the wait's name and of its position in
// each `foreach`, `loop` or `machine` around it: `2.0:approve` is the wait `approve` in the third item of a
// `foreach`, in the first iteration of a loop inside that. The key can be computed before the wait's step exists, so
// an answer can be stored before the wait is reached. Wait keys are stored, so their format must not change.
import { Json } from '../base/json.js'
import { childLists } from '../definition/walk.js'
import type { StoredStep } from '../types/workflows.js'
import type { Step } from './model.js'
import { ancestryOf, parentOf, placeOf, SEQUENCE } from './paths.js'
import type { RunState } from './run-state.js'

/** The key of the run's value that holds the answer. */
export function answerKey(waitKey: string): string {
  return `answer:${waitKey}`
}

/** Stored in place of the answer once a wait has ended, so that a late answer is refused. */
export const CLOSED = Json.of(false)

/** A repeating step around a wait. For a machine, `state` is the one that holds the wait. */
export interface Repeater {
  name: string
  type: 'foreach' | 'loop' | 'machine'
  state?: string
}

/** A wait that an upgrade has renamed keeps its keys, so that its tokens and early answers still reach it. */
export function nameInKeys({ run }: RunState, name: string): string {
  return run.state.waitNames?.find(([current]) => current === name)?.[1] ?? name
}

export function formatWaitKey(name: string, positions: number[]): string {
  return `${positions.join('.')}:${name}`
}

export function nameIn(waitKey: string): string {
  return waitKey.slice(waitKey.indexOf(':') + 1)
}

/** A wait's position in a machine is the number of earlier visits to the state that holds the wait. */
function visitsBefore(machine: Step, state: string | undefined, iteration: number): number {
  return (machine.state.route ?? []).slice(0, iteration).filter((visited) => visited === state).length
}

/** The repeating ancestors of a step, outermost first, each with the item or iteration that the step is in. */
function repeatersAround(runState: RunState, step: Step): { repeater: Step; number: number }[] {
  return ancestryOf(step.path).flatMap((path) => {
    const { sequence } = placeOf(path)
    const repeats = sequence.kind === SEQUENCE.item || sequence.kind === SEQUENCE.iteration
    return repeats ? [{ repeater: runState.step(parentOf(path) ?? ''), number: sequence.number }] : []
  })
}

/** For a function's wait, the position is the number of earlier calls of its name. */
export function waitKeyOf(runState: RunState, wait: Step): string {
  if (wait.state.call) return formatWaitKey(wait.name, [placeOf(wait.path).index])
  const positions = repeatersAround(runState, wait).map(({ repeater, number }) =>
    repeater.type === 'machine' ? visitsBefore(repeater, repeater.state.route?.[number], number) : number,
  )
  return formatWaitKey(nameInKeys(runState, wait.name), positions)
}

/**
 * The key of the wait called `name`, as seen from the step `from`. `around` lists the repeating steps around the
 * wait. Where `from` is inside one of them too, the key takes its item or iteration. Otherwise it takes the first
 * iteration of a loop or machine. For a `foreach` no item could be chosen, so the result is `undefined`.
 */
export function waitKeySeenFrom(
  runState: RunState,
  from: Step | undefined,
  name: string,
  around: Repeater[],
): string | undefined {
  const own = from ? repeatersAround(runState, from) : []
  const positions: number[] = []
  for (const { name: repeaterName, type, state } of around) {
    const shared = own.find(({ repeater }) => repeater.name === repeaterName)
    if (!shared && type === 'foreach') return undefined
    if (!shared) positions.push(0)
    else
      positions.push(type === 'machine' ? visitsBefore(shared.repeater, state, shared.number) : shared.number)
  }
  return formatWaitKey(nameInKeys(runState, name), positions)
}

/** The repeating steps around the wait of this name, or `undefined` when no wait that takes answers has it. */
function locateIn(steps: StoredStep[], name: string, around: Repeater[]): Repeater[] | undefined {
  for (const step of steps) {
    if (step.name === name) return step.type === 'wait' && step.signal === undefined ? around : undefined
    for (const list of childLists(step)) {
      const found = locateIn(
        list,
        name,
        list === step.fallback ? around : [...around, ...repeaterOf(step, list)],
      )
      if (found) return found
    }
  }
  return undefined
}

function repeaterOf(step: StoredStep, list: StoredStep[]): Repeater[] {
  const { name, type } = step
  if (type === 'foreach' || type === 'loop') return [{ name, type }]
  if (type !== 'machine') return []
  return [{ name, type, state: Object.keys(step.states).find((state) => step.states[state]?.steps === list) }]
}

/**
 * Finds the wait called `name`, and returns the repeating steps around it. It looks in the workflow, and then in the
 * steps that the actions among `hosts` returned.
 */
export function locateWait(runState: RunState, name: string, hosts: Step[]): Repeater[] | undefined {
  const { steps, finally: last = [] } = runState.version.spec
  let found = locateIn([...steps, ...last], name, [])
  for (const host of hosts) {
    if (found || !host.state.steps) continue
    const around = repeatersAround(runState, host).map(({ repeater, number }) => ({
      name: repeater.name,
      type: repeater.type as Repeater['type'],
      state: repeater.state.route?.[number],
    }))
    found = locateIn(host.state.steps, name, around)
  }
  return found
}
