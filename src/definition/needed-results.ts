// Works out which steps' results a part of a workflow cannot do without. A result is not needed where an expression
// tests for it: the same step's, an enclosing step's, or that of a condition earlier in the list.
import { type ReadPath, readsOf } from '../expressions/reads.js'
import type { StoredStep, WorkflowSpec } from '../types/workflows.js'
import { expressionsOfStep } from './validate.js'
import { childLists, ownFields } from './walk.js'

export interface Need {
  /** The step whose result is needed. */
  name: string
  /** The step whose expression reads it. Absent for the workflow's own expressions. */
  by?: string
  /** The field that holds the expression. */
  field: string
}

/** The names that one expression reads from `context`. */
interface FieldReads {
  field: string
  /** Read plainly, as in `context.load`, which fails if there is no such result. */
  required: string[]
  /** Tested for, as in `has(context.load)`, `context.?load` or `'load' in context`. */
  tested: string[]
}

function resultsIn(paths: ReadPath[]): string[] {
  return paths.flatMap(([variable, name]) => (variable === 'context' && typeof name === 'string' ? name : []))
}

function readsOfField({ text, field }: { text: string; field: string }): FieldReads {
  const { reads, guards, leading } = readsOf(text)
  const tested = guards.filter((path) => path.length === 2 && !leading.has(path))
  return { field, required: [...new Set(resultsIn([...reads, ...leading]))], tested: resultsIn(tested) }
}

const knownReads = new WeakMap<object, FieldReads[]>()

function readsOfOwner(owner: object, fields: () => string): FieldReads[] {
  let reads = knownReads.get(owner)
  if (!reads) {
    reads = expressionsOfStep(JSON.parse(fields())).map(readsOfField)
    knownReads.set(owner, reads)
  }
  return reads
}

function readsOfStep(step: StoredStep): FieldReads[] {
  return readsOfOwner(step, () => ownFields(step))
}

function testedIn(reads: FieldReads[]): string[] {
  return reads.flatMap(({ tested }) => tested)
}

function needsIn(reads: FieldReads[], testedBefore: string[] = []): Need[] {
  const tested = [...testedBefore, ...testedIn(reads)]
  return reads.flatMap(({ required, field }) =>
    required.flatMap((name) => (tested.includes(name) ? [] : { name, field })),
  )
}

/** What the step's own expressions need, without those of the steps inside it. */
export function needsOfStep(step: StoredStep, testedBefore?: string[]): Need[] {
  return needsIn(readsOfStep(step), testedBefore).map((need) => ({ ...need, by: step.name }))
}

/** What the steps of a list need, at any depth. */
export function needsOfList(steps: StoredStep[], testedBefore: string[] = []): Need[] {
  let tested = testedBefore
  return steps.flatMap((step) => {
    const inside = [...tested, ...testedIn(readsOfStep(step))]
    if (step.type === 'condition') tested = inside
    return [...needsOfStep(step, inside), ...childLists(step).flatMap((list) => needsOfList(list, inside))]
  })
}

/** What `output` and `cancelOn` need. Each is read as the part of a step that takes the same expressions. */
export function needsOfWorkflow(spec: WorkflowSpec): Need[] {
  const needsAs = (field: string, owner: object, step: object): Need[] =>
    needsIn(readsOfOwner(owner, () => JSON.stringify(step))).map(({ name }) => ({ name, field }))
  return [
    ...needsAs('output', spec, { input: spec.output }),
    ...(spec.cancelOn ?? []).flatMap((rule) => needsAs('cancelOn', rule, { ...rule, type: 'wait' })),
  ]
}
