import { Graph, layout, type Point } from '@dagrejs/dagre'
import type { StoredStep } from '../../types/workflows.js'

export const HEAD_HEIGHT = 44
const LABEL_HEIGHT = 18
/** With more boxes than this, dagre's `network-simplex` ranker is far too slow, and `tight-tree` is used. */
const MOST_RANKED_EXACTLY = 60

/** A step, or else a start, a state or the clean-up. One with `inner` is a frame around that drawing. */
export interface Box {
  title: string
  detail: string
  kind: 'step' | 'start' | 'group'
  step?: Pick<StoredStep, 'name' | 'type'>
  /** For a box that is no step: the steps and states whose status it takes. */
  keys?: string[]
  inner?: Drawing
  width: number
  height: number
}

export interface Drawing {
  width: number
  height: number
  boxes: (Box & Point)[]
  edges: { path: string; tip?: string; isDashed?: boolean; label?: Point & { text: string; width: number } }[]
}

/** The start of an edge, whose target is not known yet. */
export interface Exit {
  from: string
  label?: string
  isDashed?: boolean
}

function labelWidth(text: string): number {
  return Math.min(text.length * 6.4 + 13, 190)
}

/** An SVG path through the points that is horizontal at each of them, so that edges which share a box merge. */
function curve([first, ...others]: [Point, ...Point[]]): string {
  let before = first
  const segments = others.map((point) => {
    const middle = (before.x + point.x) / 2
    const segment = `C${middle} ${before.y} ${middle} ${point.y} ${point.x} ${point.y}`
    before = point
    return segment
  })
  return `M${first.x} ${first.y}${segments.join('')}`
}

/** Collects the boxes and edges of one level, for dagre to lay out from left to right. */
export class Sketch {
  readonly #boxes: (Box | undefined)[] = []
  readonly #edges: (Exit & { to: string })[] = []

  /** Without a box it adds a point, where edges part or meet. */
  add(box?: Box): string {
    return String(this.#boxes.push(box) - 1)
  }

  connect(exits: Exit[], to: string | undefined): void {
    if (to !== undefined) for (const exit of exits) this.#edges.push({ ...exit, to })
  }

  /** Branches and cases keep their written order, unless `mayReorder` lets dagre move boxes to uncross edges. */
  draw({ margin = 0, mayReorder = false } = {}): Drawing {
    const graph = new Graph({ multigraph: true })
    const ranker = this.#boxes.length > MOST_RANKED_EXACTLY ? 'tight-tree' : 'network-simplex'
    graph.setGraph({ ranker, rankdir: 'LR', ranksep: 26, nodesep: 12, edgesep: 12, marginx: margin })
    for (const [id, box] of this.#boxes.entries())
      graph.setNode(String(id), { width: box?.width ?? 1, height: box?.height ?? 1 })
    for (const [n, { from, to, label }] of this.#edges.entries()) {
      const room = label ? { width: labelWidth(label), height: LABEL_HEIGHT, labelpos: 'c' } : {}
      // Heavier edges are kept shorter, so branches begin side by side.
      graph.setEdge(from, to, { ...room, weight: this.#boxes[Number(to)] ? 2 : 1 }, `${n}`)
    }
    layout(graph, { disableOptimalOrderHeuristic: !mayReorder })

    const edges = this.#edges.map(({ from, to, label, isDashed }, n) => {
      const [source, target] = [graph.node(from), graph.node(to)]
      const { points, x, y, width } = graph.edge(from, to, `${n}`)
      const way = target.x < source.x ? -1 : 1
      // An edge that leads back meets its boxes lower down, clear of those that lead on.
      const drop = (id: string): number => (way < 0 && this.#boxes[Number(id)] ? 12 : 0)
      const start = { x: source.x + (way * source.width) / 2, y: source.y + drop(from) }
      const end = { x: target.x - (way * target.width) / 2, y: target.y + drop(to) }
      const between: Point[] = label || points.length > 3 ? points.slice(1, -1) : []
      const level = between.flatMap((point) =>
        label && point.x === x ? [-way, way].map((side) => ({ x: x + (side * width) / 2, y })) : [point],
      )
      return {
        path: curve([start, ...level, end]),
        tip: this.#boxes[Number(to)] && `M${end.x - way * 5} ${end.y - 3}l${way * 4} 3l${-way * 4} 3`,
        isDashed,
        label: label ? { text: label, width, x: x - width / 2, y: y - LABEL_HEIGHT / 2 } : undefined,
      }
    })
    const boxes = this.#boxes.flatMap((box, id) => {
      const { x, y } = graph.node(String(id))
      return box ? [{ ...box, x: x - box.width / 2, y: y - box.height / 2 }] : []
    })
    return { width: graph.graph().width, height: graph.graph().height, boxes, edges }
  }
}
