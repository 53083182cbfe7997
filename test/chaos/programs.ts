// Random programs for `body.js`. A call is described as the step of a workflow would be, so the checker judges both alike.
import type { Dice } from './dice.js'
import { randomAction } from './workflows.js'

/** The step that holds the calls. */
export const BODY = { type: 'action', name: '(body)' }

/** Chains and iterations share these few names. A name also tells whether its calls write, or have a compensation. */
export const CALLS = [
  { kind: 'run', type: 'action', name: 'one', handler: 'work' },
  { kind: 'run', type: 'action', name: 'two/i0.u', handler: 'work' },
  { kind: 'run', type: 'action', name: 'reserve', handler: 'work', compensate: 'undo' },
  { kind: 'run', type: 'action', name: 'write', handler: 'write' },
  { kind: 'action', type: 'action', name: 'act', handler: 'work' },
  { kind: 'action', type: 'action', name: 'book', handler: 'narrow', compensate: 'undo' },
  { kind: 'sleep', type: 'delay', name: 'nap' },
  { kind: 'emit', type: 'action', name: 'tell' },
  { kind: 'wait', type: 'wait', name: 'hear', signal: 'told' },
  { kind: 'call', type: 'workflow', name: 'child' },
  { kind: 'call', type: 'workflow', name: 'detached', detach: true },
]

const HANDLED = { one: 6, 'two/i0.u': 3, reserve: 4, write: 2, act: 1.5, book: 1 }
const LEAVES = { handled: 16, nap: 2, silence: 1, child: 1 }
const NESTS = { loop: 3, chains: 6, race: 3, try: 4 }
const JOINS = { all: 4, allSettled: 1, race: 2, any: 1 }

export const named = (name: string, fields: object) => ({
  ...CALLS.find((call) => call.name === name),
  ...fields,
})

/** `steps`, and the program that the function then restarts with, if any, as `next`. `children` are keys of workflows. */
export function randomProgram(dice: Dice, children: string[]) {
  let topics = 0
  const handled = (conduct?: string) => {
    const { handler: _, ...fields } = randomAction(dice, conduct)
    return named(dice.weighted(HANDLED), fields)
  }

  /** The signal is stored before the wait begins, so the wait must take it. */
  function tellAndHear() {
    const topic = topics++
    return [
      named('tell', { topic }),
      named('hear', { topic, isTold: true, timeoutMs: 500, onTimeout: 'continue' }),
    ]
  }

  function leaf(depth: number, kind = dice.weighted(LEAVES)) {
    if (kind === 'handled') return handled()
    if (kind === 'nap') return named('nap', { delayMs: dice.between(1, 100) })
    if (kind === 'silence')
      return named('hear', { timeoutMs: dice.between(20, 100), onTimeout: dice.pick(['continue', 'fail']) })
    const callee = depth > 0 && dice.chance(0.6) ? { program: program(0) } : { workflow: dice.pick(children) }
    return named(dice.chance(0.2) ? 'detached' : 'child', callee)
  }

  const list = (depth: number, least = 1, most = 2) =>
    dice.some(least, most, () => (dice.chance(0.05) ? tellAndHear() : node(depth))).flat()

  function node(depth: number) {
    const kind = dice.weighted(depth > 0 ? { ...LEAVES, ...NESTS } : LEAVES)
    const inside = () => list(depth - 1)
    if (kind === 'loop') return { kind, times: dice.between(2, 3), steps: inside() }
    if (kind === 'chains') return { kind, join: dice.weighted(JOINS), chains: dice.some(2, 3, inside) }
    if (kind === 'race') return { kind, calls: dice.some(2, 3, () => leaf(depth - 1)) }
    if (kind === 'try') return { kind, steps: [...inside(), handled('fatal')], rescue: inside() }
    return leaf(depth, kind)
  }

  function program(depth: number) {
    const steps = list(depth, depth > 0 ? 2 : 1, depth > 0 ? 4 : 2)
    if (dice.chance(0.04)) return { steps: [...steps, { kind: 'throw' }] }
    if (!dice.chance(0.2)) return { steps }
    // The next run of the chain takes a signal from before its own.
    const [tell, hear] = tellAndHear()
    const next = program(Math.max(depth - 1, 0))
    return { steps: [...steps, tell], next: { ...next, steps: [hear, ...next.steps] } }
  }

  return program(2)
}
