// A function has no list of steps to draw, so its graph is made from the calls of one run. Calls of one name share a
// box, which turns a loop into a circle. An edge leads from a call to those that the body made once it had its outcome.
import { groupBy } from '../../base/group-by.js'
import type { Step } from '../../client/index.js'
import type { StepType } from '../../types/workflows.js'
import { counted } from '../text/numbers.js'
import { boxOf, type Drawable, startBoxOf } from './draw.js'
import { type Drawing, Sketch } from './sketch.js'

/** With more names than this that differ only in their ids, those share a box. */
const MOST_NAMESAKES = 5
/** The calls that find no room among this many boxes share the last. */
const MOST_BOXES = 40
/** More edges are slow to lay out, and cannot be followed by eye. Past this, a box gets only its first. */
const MOST_EDGES = 60

/** A name without the numbers and ids in it, such as `charge-…` for `charge-17`. */
function patternOf(name: string): string {
  return name.replace(/[^\W_]+/g, (word) =>
    /\d/.test(word) ? `${/^([a-z]*)\d+$/i.exec(word)?.[1] ?? ''}…` : word,
  )
}

/** A run's calls by the title of their box, in the order in which they were first made. */
export function groupCalls(steps: Step[]): Map<string, Step[]> {
  const calls = steps.filter(({ call }) => call?.after !== undefined)
  const titles = new Map<string, string>()
  for (const [pattern, names] of groupBy(new Set(calls.map(({ name }) => name)), patternOf))
    for (const name of names) titles.set(name, names.length > MOST_NAMESAKES ? pattern : name)
  const groups = [...groupBy(calls, ({ name }) => titles.get(name) ?? name)]
  if (groups.length <= MOST_BOXES) return new Map(groups)
  const rest = groups.splice(MOST_BOXES - 1)
  return new Map([...groups, [counted(rest.length, 'more name'), rest.flatMap(([, each]) => each)]])
}

/** For each box, those that lead to it. `undefined` stands for the start. */
export function precursorsOf(groups: Map<string, Step[]>): Map<string, Set<string | undefined>> {
  const calls = [...groups].flatMap(([title, steps]) => steps.map(({ call }) => ({ title, ...call })))
  const ended = calls.flatMap(({ title, order }) => (order === undefined ? [] : { title, order }))
  ended.sort((a, b) => b.order - a.order)
  const precursors = new Map([...groups.keys()].map((title) => [title, new Set<string | undefined>()]))
  let edges = 0
  function connect(from: string | undefined, to: string): void {
    const known = precursors.get(to) as Set<string | undefined>
    if (from === to || known.has(from) || (edges >= MOST_EDGES && known.size > 0)) return
    known.add(from)
    edges++
  }
  // The calls that the body made together follow every outcome that it was given since it last made one.
  let before = new Set<string | undefined>([undefined])
  for (const [after, together] of [...groupBy(calls, (call) => call.after ?? 0)].sort(([a], [b]) => a - b)) {
    const news = new Set<string | undefined>()
    while ((ended.at(-1)?.order ?? Number.POSITIVE_INFINITY) <= after) news.add(ended.pop()?.title)
    if (news.size > 0) before = news
    for (const title of new Set(together.map((call) => call.title)))
      for (const from of before) connect(from, title)
  }
  return precursors
}

export function drawCalls(workflow: Drawable, groups: Map<string, Step[]>): Drawing {
  const sketch = new Sketch()
  const ids = new Map<string | undefined, string>([[undefined, sketch.add(startBoxOf(workflow))]])
  for (const [name, [first]] of groups) {
    const step = { name, type: first?.stepType as StepType }
    ids.set(name, sketch.add({ ...boxOf('step', name, `step.${first?.call?.kind}`), step }))
  }
  for (const [title, precursors] of precursorsOf(groups))
    for (const each of precursors) sketch.connect([{ from: ids.get(each) as string }], ids.get(title))
  return sketch.draw()
}
