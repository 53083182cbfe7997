// Versions of a workflow that do the same as the first, with their steps in other positions. A run that is upgraded
// between them must end as it would have without, so the checker can judge it once its paths are the first version's.
import type { RunRecord } from './check/record.js'
import type { Dice } from './dice.js'

const PAD = 'pad'

/** The lists directly inside a step, each with the start of its path segment. An item or an iteration has no fixed number. */
function listsOf(step): [segment: string | undefined, steps: { name: string }[]][] {
  const numbered = (kind: string, lists = []) => lists.map((steps, n) => [kind + n, steps])
  return [
    ...numbered('b', step.branches),
    ...numbered(
      'n',
      step.nodes?.map((node) => [node]),
    ),
    ...numbered('c', step.cases && [...step.cases.map(({ steps }) => steps), step.default]),
    ...[step.steps, step.fallback, step.config?.steps].map((steps) => [undefined, steps]),
    ...Object.values(step.states ?? {}).map(({ steps }) => [undefined, steps]),
  ].filter(([, steps]) => steps)
}

/** Adds steps that are always skipped and cases that are never chosen, and turns branches and nodes round. */
export function padded(dice: Dice, definition) {
  // A paused run can be in a pad. One that two versions share is beside the same step in both, so that no step moves
  // to before the run's place.
  const padsOf = (place: string) => {
    let count = 0
    return () => ({ type: 'delay', name: `${PAD}${count++}_${place}`, delayMs: 1, when: 'false' })
  }
  const turned = (items) => (dice.chance(0.5) ? items.toReversed() : items)

  function list(steps) {
    // A pad would use up one of the steps that a condition skips.
    const skipsFrom = steps.findIndex(({ onFalse }) => onFalse && onFalse !== 'complete')
    return steps.flatMap((each, n) => [
      ...(skipsFrom < 0 || n <= skipsFrom ? dice.some(0, 2, padsOf(`before_${each.name}`)) : []),
      step(each),
    ])
  }

  function step(given) {
    // After a rollback, what is inside such a step runs afresh at other paths, which the checker could not follow.
    if (given.compensate) return given
    const made = { ...given }
    const pad = padsOf(`in_${given.name}`)
    for (const field of ['steps', 'default', 'fallback']) if (made[field]) made[field] = list(made[field])
    if (made.branches) made.branches = made.branches.map(list)
    if (made.join === 'all') made.branches = turned([...made.branches, ...dice.some(0, 1, () => [pad()])])
    if (made.nodes) made.nodes = turned([...made.nodes.map(step), ...dice.some(0, 1, pad)])
    if (made.cases)
      made.cases = [
        ...dice.some(0, 1, () => ({ when: 'false', steps: [pad()] })),
        ...made.cases.map((each) => ({ ...each, steps: list(each.steps) })),
      ]
    if (made.states)
      made.states = Object.fromEntries(
        Object.entries(made.states).map(([name, state]) => [name, { ...state, steps: list(state.steps) }]),
      )
    return made
  }

  return { steps: list(definition.steps), ...(definition.finally && { finally: list(definition.finally) }) }
}

/**
 * Whether a run ended inside a `switch`, was upgraded to a version that has those steps elsewhere, and was retried. They
 * then run at new paths, and their old rows are left, or taken by other steps. So the paths cannot be followed.
 */
export function hasLeftCase(record: RunRecord) {
  if (!record.definition.versions || !record.entries.some(({ type }) => type === 'run_retried')) return false
  const inCases = record.steps.filter(({ path }) => path.includes('/c'))
  const isTaken = ({ seq, name }) => record.entries.some(({ step }) => step?.[0] === seq && step[2] !== name)
  const paths = unpadded(record).steps.flatMap(({ path }) => (path.includes('/c') ? path : []))
  return inCases.some(isTaken) || new Set(paths).size < paths.length
}

/** The record without its pads, and with each step at the path that it has in `record.definition`. */
export function unpadded(record: RunRecord): RunRecord {
  const places = new Map<string, [segment: string | undefined, index: number]>()
  const note = (segment, steps) =>
    steps.forEach((step, index) => {
      places.set(step.name, [segment, index])
      for (const inside of listsOf(step)) note(...inside)
    })
  note(undefined, record.definition.steps)
  note(undefined, record.definition.finally ?? [])

  const names = new Map(record.steps.map(({ path, name }) => [path, name]))
  const pathOf = (path: string) =>
    path
      .split('/')
      .map((own, depth, segments) => {
        const [segment = own.split('.')[0], index = 0] =
          places.get(names.get(segments.slice(0, depth + 1).join('/'))) ?? []
        return `${segment}.${index}`
      })
      .join('/')
  return {
    ...record,
    steps: record.steps
      .filter(({ name }) => !name.startsWith(PAD))
      .map((row) => ({ ...row, path: pathOf(row.path) })),
    entries: record.entries.filter(({ step }) => !step?.[2].startsWith(PAD)),
  }
}
