// Draws a workflow as a Mermaid flowchart. Drawing a step gives its first node, `head`, and the loose edges that
// leave it, `ends`, which are then connected to the next step. Each type of step draws its own inside, in
// `step-types.ts`.
import { isRecord } from '../base/shapes.js'
import type { ConditionStep, StoredStep, WorkflowDefinition, WorkflowInput } from '../types/workflows.js'
import type { Deployable } from './builder/compiled.js'
import { Flowchart, type Loose } from './flowchart.js'
import type { Canvas, StepDescription } from './step-description.js'
import { STEP_TYPES } from './step-types.js'
import { parseSpec } from './validate.js'

function drawStep(chart: Flowchart, step: StoredStep): { head: string; ends: Loose[] } {
  const { shape, label, draw }: StepDescription = STEP_TYPES[step.type]
  const head = chart.node(shape, [
    step.name,
    label?.(step),
    step.when && `when ${step.when}`,
    step.compensate && `undone by ${step.compensate}`,
  ])
  const canvas: Canvas = {
    chart,
    list: (steps, entering) => drawList(chart, steps, [entering]),
    step: (inner) => drawStep(chart, inner),
  }
  const ends = draw?.(step, head, canvas) ?? [{ from: head }]
  const rescued =
    step.fallback && drawList(chart, step.fallback, [{ from: head, label: 'on failure', isDotted: true }])
  return { head, ends: [...ends, ...(rescued ?? [])] }
}

function skipped({ onFalse = 'complete' }: ConditionStep<number>): number {
  return onFalse === 'complete' ? Number.POSITIVE_INFINITY : onFalse === 'skip' ? 1 : onFalse
}

/** Draws a list after the `entering` edges, and gives the edges that leave it. */
function drawList(chart: Flowchart, steps: StoredStep[], entering: Loose[]): Loose[] {
  const arriving: Loose[][] = [entering, ...steps.map(() => [])]
  for (const [index, step] of steps.entries()) {
    const { head, ends } = drawStep(chart, step)
    chart.connect(arriving[index] ?? [], head)
    if (step.type === 'condition') {
      arriving[index + 1]?.push({ from: head, label: 'true' }, ...ends.slice(1))
      arriving[Math.min(index + 1 + skipped(step), steps.length)]?.push({ from: head, label: 'false' })
    } else arriving[index + 1]?.push(...ends)
  }
  return arriving[steps.length] ?? []
}

/**
 * A workflow as the text of a Mermaid flowchart. It takes a stored definition, an input or a built
 * workflow, needs no database, and throws `INVALID_DEFINITION` for one that could not be saved.
 */
export function toMermaid(
  definition: WorkflowDefinition | Deployable | (Omit<WorkflowInput, 'tenantId'> & { tenantId?: string }),
): string {
  const given: unknown = definition
  const spec = parseSpec(
    isRecord(given) && typeof given.compile === 'function' ? given.compile().definition : given,
  )
  const chart = new Flowchart()
  const start = chart.node('terminal', [
    spec.name,
    spec.triggerType && `on ${spec.triggerType}`,
    spec.cronExpression,
  ])
  let ends = drawList(chart, spec.steps, [{ from: start }])
  if (spec.finally) {
    const cleanUp = chart.node('state', ['finally'])
    chart.connect(ends, cleanUp)
    ends = drawList(chart, spec.finally, [{ from: cleanUp }])
  }
  chart.connect(ends, chart.node('terminal', ['end']))
  return chart.toString()
}
