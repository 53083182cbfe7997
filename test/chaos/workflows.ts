// Random workflows. A step's `config` says how its handler behaves, and expressions come in a few
// fixed forms over the payload, so the checker can tell what each step must do without the engine.
import type { Dice } from './dice.js'

export const BITS = 8
/** The signal that waits listen for, and the one that `cancelOn` does. Both carry the run's resource. */
export const GO = 'go'
export const HALT = 'halt'

export const randomPayload = (dice: Dice, n: number) => ({
  n,
  group: `g${n % 3}`,
  bits: dice.some(BITS, BITS, () => !dice.chance(0.3)),
  items: dice.some(0, 3, (index) => `item ${index}`),
})

interface Place {
  depth: number
  /** A wait here may be reached any number of times, or where nobody answers, so it needs a timeout. */
  unattended: boolean
}

const LEAVES = { action: 12, condition: 2, delay: 2, wait: 2, workflow: 1.5 }
const CONTAINERS = { parallel: 3, switch: 1, foreach: 1.5, loop: 1, graph: 1, machine: 1, dynamic: 1 }
const HANDLERS = { work: 14, write: 4, narrow: 1, rated: 1 }
const CONDUCT = { succeed: 24, flaky: 3, postpone: 1, emit: 1, fail: 1, fatal: 0.5, hang: 0.5, broken: 2 }

/** How many values a handler writes to the run's stream, if any. */
const streaming = (dice: Dice, share: number) => (dice.chance(share) ? { streams: dice.between(1, 5) } : {})

export function randomAction(dice: Dice, conduct: string = dice.weighted(CONDUCT)) {
  const isRetried = conduct === 'flaky' || dice.chance(0.2)
  return {
    handler: dice.weighted(HANDLERS),
    config: { conduct, ms: dice.pick([0, 0, 5, 40]), undoFails: dice.chance(0.1), ...streaming(dice, 0.4) },
    ...(conduct === 'hang' && { timeoutMs: 30 }),
    ...(isRetried && { retryPolicy: { maxAttempts: dice.between(2, 3), backoffMs: dice.between(1, 60) } }),
  }
}

/** Two to four steps in a row, as most workflows are. */
export function plainWorkflow(dice: Dice, costly: number) {
  const steps = dice.some(2, dice.pick([2, 3, 4]), (n) =>
    dice.chance(0.08)
      ? { type: 'delay', name: `s${n}`, delayMs: dice.between(1, 300) }
      : {
          type: 'action',
          name: `s${n}`,
          handler: dice.weighted({ work: 6 / costly - 6, write: 4, narrow: 1, rated: 1 }),
          config: { conduct: 'succeed', ms: dice.pick([0, 0, 0, 5, 40]), ...streaming(dice, costly) },
        },
  )
  return { steps, awaited: [] as string[] }
}

/**
 * Any step type inside any other. `children` are the keys that it may call. Its waits that have no
 * timeout need one `GO` signal, and an answer for each name in `awaited`, at the start and after a retry.
 */
export function richWorkflow(dice: Dice, { children = [] as string[], isChild = false, depth = 2 }) {
  const awaited: string[] = []
  let count = 0
  const bit = () => `trigger.payload.bits[${dice.between(0, BITS - 1)}]`
  const list = (place: Place, most = 2) => dice.some(1, most, () => step(place))
  const width = () => (dice.chance(0.3) ? { maxConcurrency: dice.between(1, 2) } : {})

  function wait(name: string, { unattended }: Place) {
    const bySignal = !dice.chance(0.4)
    const isTimed = unattended || dice.chance(0.3)
    if (!bySignal && !unattended) awaited.push(name)
    return {
      ...(bySignal && { signal: GO, resourceId: '{{ trigger.resourceId }}' }),
      ...(bySignal && dice.chance(0.3) && { filter: 'signal.payload.n == trigger.payload.n' }),
      ...(isTimed && {
        timeoutMs: dice.between(20, 300),
        onTimeout: dice.pick(['continue', 'continue', 'fail']),
      }),
    }
  }

  function graph(inside: Place) {
    const nodes = list(inside, 4)
    for (const [n, node] of nodes.entries())
      node.needs = nodes.slice(0, n).flatMap(({ name }) => (dice.chance(0.5) ? name : []))
    return { nodes, ...width() }
  }

  function machine(name: string, inside: Place) {
    const mark = { type: 'action', name: `${name}mark`, handler: 'work', config: { conduct: 'succeed' } }
    const when = dice.chance(0.2) ? bit() : `!has(context.${mark.name})`
    const states = {
      there: { steps: list(inside, 1), next: [{ to: 'back', when }] },
      back: { steps: [mark], next: [{ to: 'there' }] },
    }
    return { initial: 'there', states, maxTransitions: 2 }
  }

  function fieldsOf(kind: string, name: string, place: Place) {
    const inside = { ...place, depth: place.depth - 1 }
    const repeated = { ...inside, unattended: true }
    switch (kind) {
      case 'action':
        return randomAction(dice)
      case 'dynamic':
        return { type: 'action', handler: 'work', config: { conduct: 'succeed', steps: list(repeated) } }
      case 'condition':
        return {
          ...(dice.chance(0.5)
            ? { expression: bit() }
            : { handler: 'ask', config: { bit: dice.between(0, BITS - 1) } }),
          onFalse: dice.pick(['complete', 'skip', 2]),
        }
      case 'delay':
        return dice.chance(0.1) ? { at: '2001-01-01T00:00:00Z' } : { delayMs: dice.between(1, 200) }
      case 'wait':
        return wait(name, place)
      case 'workflow':
        return { workflow: dice.pick(children), input: '{{ trigger.payload }}', detach: dice.chance(0.2) }
      case 'parallel':
        return {
          branches: dice.some(2, 3, () => list(inside)),
          join: dice.pick(['all', 'all', 'settled', 'any', 'race']),
          ...width(),
        }
      case 'switch':
        return {
          cases: dice.some(1, 2, () => ({ when: bit(), steps: list(inside) })),
          ...(dice.chance(0.5) && { default: list(inside) }),
        }
      case 'foreach':
        return {
          items: `trigger.payload.${dice.chance(0.05) ? 'n' : 'items'}`,
          steps: list(repeated),
          ...width(),
        }
      case 'loop':
        return {
          ...(dice.chance(0.5)
            ? { while: `index < ${dice.between(0, 2)}` }
            : { until: `index >= ${dice.between(0, 1)}` }),
          steps: list(repeated),
          ...(dice.chance(0.15) && { maxIterations: 1 }),
          ...(dice.chance(0.3) && { intervalMs: dice.between(1, 60) }),
        }
      case 'graph':
        return graph(inside)
      default:
        return machine(name, repeated)
    }
  }

  function step(place: Place) {
    const name = `s${count++}`
    const leaves = { ...LEAVES, workflow: children.length > 0 ? LEAVES.workflow : 0 }
    const kind = dice.weighted(place.depth > 0 ? { ...leaves, ...CONTAINERS } : leaves)
    const made = { type: kind, name, ...fieldsOf(kind, name, place) }
    const mayFail = made.config?.conduct !== 'succeed' && kind !== 'delay' && kind !== 'condition'
    if (dice.chance(0.1)) made.when = bit()
    if (dice.chance(kind === 'action' ? 0.25 : 0.1)) made.compensate = 'undo'
    if (dice.chance(mayFail ? 0.2 : 0.02)) made.onError = 'continue'
    if (place.depth >= 0 && dice.chance(mayFail ? 0.2 : 0.02))
      made.fallback = list({ ...place, depth: place.depth - 1 })
    return made
  }

  return {
    steps: list({ depth, unattended: isChild }, isChild ? 2 : 4),
    ...(dice.chance(0.3) && { finally: list({ depth: Math.min(depth, 1), unattended: true }, 1) }),
    ...(dice.chance(0.1) && { timeoutMs: dice.between(100, 3000) }),
    ...(!isChild &&
      dice.chance(0.2) && { cancelOn: [{ signal: HALT, resourceId: '{{ trigger.resourceId }}' }] }),
    awaited,
  }
}
