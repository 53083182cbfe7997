// Lays out a workflow as boxes and edges. A step that holds steps is drawn from the inside out: its contents are laid
// out as a `Sketch` of their own, which then becomes one box in the level above.
import type { GraphStep, MachineStep, StoredStep, WorkflowSpec } from '../../types/workflows.js'
import { type Box, type Drawing, type Exit, HEAD_HEIGHT, Sketch } from './sketch.js'
import { describeStep } from './step-words.js'

export type Drawable = Pick<WorkflowSpec, 'steps' | 'finally' | 'triggerType' | 'cronExpression'>

const FRAME_PADDING = 12

export function boxOf(kind: Box['kind'], title: string, detail: string, inner?: Drawing): Box {
  const wanted = 46 + Math.max(title.length * 7.2, Math.min(detail.length * 5.9, 140))
  const width = Math.max(Math.min(Math.max(wanted, 132), 240), inner?.width ?? 0)
  return {
    kind,
    title,
    detail,
    inner,
    width,
    height: HEAD_HEIGHT + 2 + (inner ? inner.height + FRAME_PADDING : 0),
  }
}

/**
 * Draws the inside of a frame. `fill` adds the contents, starting at the entrance, and returns the edges that leave
 * them.
 */
function framed(fill: (sketch: Sketch, entrance: string) => Exit[], mayReorder = false): Drawing {
  const sketch = new Sketch()
  const exits = fill(sketch, sketch.add())
  if (exits.length > 0) sketch.connect(exits, sketch.add())
  return sketch.draw({ mayReorder })
}

function namesOf(steps: StoredStep[] = []): string[] {
  return steps.map(({ name }) => name)
}

function framedList(steps: StoredStep[]): Drawing {
  const sketch = new Sketch()
  const exits = addList(sketch, steps, [])
  if (exits.length > 1) sketch.connect(exits, sketch.add())
  return sketch.draw({ margin: FRAME_PADDING })
}

function addNodes(sketch: Sketch, { nodes }: GraphStep<number>, from: string): Exit[] {
  const added = new Map(nodes.map((node) => [node.name, addStep(sketch, node)]))
  const unneeded = new Set(added.keys())
  for (const { name, needs } of nodes) {
    const before = needs?.length ? needs.flatMap((need) => added.get(need)?.exits ?? []) : [{ from }]
    sketch.connect(before, added.get(name)?.id)
    for (const need of needs ?? []) unneeded.delete(need)
  }
  return [...unneeded].flatMap((name) => added.get(name)?.exits ?? [])
}

/** The key of a machine's state among the names of steps. No name holds a NUL. */
export function stateKey(machine: string, state: string): string {
  return `${machine}\0${state}`
}

function addStates(sketch: Sketch, machine: MachineStep<number>, entrance: string): Exit[] {
  const { states, initial } = machine
  const ids = new Map<string, string>()
  for (const [name, { steps, next }] of Object.entries(states)) {
    const again = next?.find(({ to }) => to === name)
    const detail = again ? `state, again${again.when ? ` if ${again.when}` : ''}` : 'state'
    const box = boxOf('group', name, detail, steps?.length ? framedList(steps) : undefined)
    ids.set(name, sketch.add({ ...box, keys: [stateKey(machine.name, name), ...namesOf(steps)] }))
  }
  sketch.connect([{ from: entrance }], ids.get(initial))
  return [...ids].flatMap(([name, from]) => {
    const next = states[name]?.next ?? []
    for (const { to, when } of next) if (to !== name) sketch.connect([{ from, label: when }], ids.get(to))
    if (next.some(({ when }) => when === undefined)) return []
    return [{ from, label: next.length > 0 ? 'otherwise' : undefined }]
  })
}

function insideOf(step: StoredStep): Drawing | undefined {
  switch (step.type) {
    case 'parallel':
      return framed((sketch, from) => step.branches.flatMap((steps) => addList(sketch, steps, [{ from }])))
    case 'switch':
      return framed((sketch, from) =>
        [...step.cases, { when: 'otherwise', steps: step.default ?? [] }].flatMap(({ when, steps }) =>
          addList(sketch, steps, [{ from, label: when }]),
        ),
      )
    case 'foreach':
    case 'loop':
      return framedList(step.steps)
    case 'graph':
      return framed((sketch, from) => addNodes(sketch, step, from), true)
    case 'machine':
      return framed((sketch, from) => addStates(sketch, step, from), true)
    case 'action':
    case 'condition':
    case 'delay':
    case 'wait':
    case 'workflow':
      return undefined
  }
}

/** The first of its exits is the step's own, and the others are its fallback's. */
function addStep(sketch: Sketch, step: StoredStep): { id: string; exits: Exit[] } {
  const id = sketch.add({ ...boxOf('step', step.name, describeStep(step), insideOf(step)), step })
  const onFailure = { from: id, label: 'on failure', isDashed: true }
  return { id, exits: [{ from: id }, ...(step.fallback ? addList(sketch, step.fallback, [onFailure]) : [])] }
}

function addList(sketch: Sketch, steps: StoredStep[], entering: Exit[]): Exit[] {
  const jumps: { exit: Exit; to: number }[] = []
  const landingAt = (index: number): Exit[] => jumps.filter(({ to }) => to === index).map(({ exit }) => exit)
  let open = entering
  for (const [index, step] of steps.entries()) {
    const { id, exits } = addStep(sketch, step)
    sketch.connect([...open, ...landingAt(index)], id)
    open = exits
    if (step.type !== 'condition') continue
    const { onFalse = 'complete' } = step
    const passedOver = { complete: steps.length, skip: 1 }[onFalse] ?? Number(onFalse)
    jumps.push({
      exit: { from: id, label: 'false', isDashed: true },
      to: Math.min(index + 1 + passedOver, steps.length),
    })
  }
  return [...open, ...landingAt(steps.length)]
}

export function startBoxOf({ triggerType, cronExpression }: Drawable): Box {
  const cause = cronExpression ? `cron ${cronExpression}` : 'signal'
  return triggerType ? boxOf('start', triggerType, cause) : boxOf('start', 'start', 'on request')
}

export function drawWorkflow(workflow: Drawable): Drawing {
  const { steps, finally: cleanUp } = workflow
  const sketch = new Sketch()
  const exits = addList(sketch, steps, [{ from: sketch.add(startBoxOf(workflow)) }])
  if (cleanUp?.length)
    sketch.connect(
      exits,
      sketch.add({
        ...boxOf('group', 'finally', 'always runs', framedList(cleanUp)),
        keys: namesOf(cleanUp),
      }),
    )
  else if (exits.length > 1) sketch.connect(exits, sketch.add({ ...boxOf('start', 'end', ''), width: 72 }))
  return sketch.draw()
}
