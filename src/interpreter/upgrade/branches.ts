// Decides which branch of the target's `parallel`, or which node of its `graph`, each sequence of such a step runs.
// A sequence that has been entered keeps its number, wherever the target has its steps.
import type { StoredStep } from '../../types/workflows.js'
import type { Matching } from './matching.js'
import type { Entered } from './progress.js'

type GraphNode = StoredStep & { needs?: string[] }

export interface Branches {
  /** The target's branches, or its nodes as lists of one step. */
  lists: StoredStep[][]
  /** For each sequence, the number of its list, or -1 if it has none. */
  numbers: number[]
  /** The nodes that will not run, since one that has already begun comes after them. */
  passedOver: StoredStep[]
}

/** All that these nodes need, directly or through others. */
function neededBy(begun: GraphNode[], nodes: GraphNode[]): Set<string> {
  const byName = new Map(nodes.map((node) => [node.name, node]))
  const needed = new Set(begun.flatMap(({ needs = [] }) => needs))
  for (const name of needed) for (const further of byName.get(name)?.needs ?? []) needed.add(further)
  return needed
}

function hasEnded({ steps }: Entered): boolean {
  return steps.at(-1)?.state.settled === true
}

export function assignBranches(container: StoredStep, entered: Entered[], matching: Matching): Branches {
  const nodes: GraphNode[] = container.type === 'graph' ? container.nodes : []
  const lists = container.type === 'parallel' ? container.branches : nodes.map((node) => [node])
  const numbers: number[] = []
  // A list that a sequence has taken is emptied here.
  const free = [...lists]
  const take = (sequence: number, list: number): void => {
    numbers[sequence] = list
    if (list >= 0) free[list] = []
  }
  // Of two branches that the target has merged, the one that is still open goes on with the merged list.
  for (const each of [...entered.filter((open) => !hasEnded(open)), ...entered.filter(hasEnded)])
    take(each.sequence.number, matching.listFor(each, free))
  // A list of new steps in the position of an ended branch has replaced that, and so lies behind the run.
  for (const {
    sequence: { number },
  } of entered.filter(hasEnded))
    if (
      numbers[number] === -1 &&
      free[number]?.length &&
      free[number].every(({ name }) => matching.isAdded(name))
    )
      take(number, number)

  const needed = neededBy(
    nodes.filter((_, number) => free[number]?.length === 0),
    nodes,
  )
  const passedOver = free.flat().filter(({ name }) => needed.has(name))
  const unentered = [...free.keys()].filter((list) => free[list]?.some((step) => !passedOver.includes(step)))
  const displaced = unentered.filter((list) => numbers[list] !== undefined)
  for (const list of unentered) numbers[list] ??= list
  for (let sequence = 0; displaced.length > 0; sequence++) numbers[sequence] ??= displaced.shift() as number
  return { lists, numbers: Array.from(numbers, (list = -1) => list), passedOver }
}
