import { quote } from '../base/errors.js'
import { itemsOf, type Path, type Review, recordsOf } from './review.js'
import { didYouMean } from './suggest.js'

interface GraphNode {
  name: string
  index: number
  needs: GraphNode[]
}

const NAMES_IN_MESSAGE = 10

function reportCycles(nodes: Iterable<GraphNode>, at: Path, review: Review): void {
  const done = new Set<GraphNode>()
  const open: GraphNode[] = []
  const visit = (node: GraphNode): void => {
    if (done.has(node)) return
    open.push(node)
    for (const needed of node.needs) {
      if (done.has(needed) || review.isFull) continue
      const start = open.indexOf(needed)
      if (start < 0) {
        visit(needed)
        continue
      }
      const names = [node, ...open.slice(start, start + NAMES_IN_MESSAGE)].map(({ name }) => quote(name))
      const cycle = `${names.join(' needs ')}${open.length - start > NAMES_IN_MESSAGE ? ' and so on' : ''}`
      review.report([...at, node.index, 'needs'], `makes a cycle: ${cycle}. Remove one of these needs.`)
    }
    open.pop()
    done.add(node)
  }
  for (const node of nodes) visit(node)
}

/** Each of a graph's `needs` must name one of its nodes, and none may lead back to where it began. */
export function reviewNeeds(given: unknown, at: Path, review: Review): void {
  const nodes = new Map<string, GraphNode>()
  for (const [index, { name }] of recordsOf(given))
    if (typeof name === 'string' && !nodes.has(name)) nodes.set(name, { name, index, needs: [] })

  for (const [index, { name, needs }] of recordsOf(given)) {
    const node = typeof name === 'string' ? nodes.get(name) : undefined
    for (const [position, needed] of itemsOf(needs)) {
      if (typeof needed !== 'string' || review.isFull) continue
      const target = nodes.get(needed)
      if (!target) {
        const hint = review.issues.length < 50 ? didYouMean(needed, nodes.keys()) : undefined
        const message = `${quote(needed)} is not a node of this graph. ${hint ?? 'Name one of its nodes.'}`
        review.report([...at, index, 'needs', position], message)
      } else if (node?.index === index) node.needs.push(target)
    }
  }
  reportCycles(nodes.values(), at, review)
}
