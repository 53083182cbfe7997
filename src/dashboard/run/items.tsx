// What tells a step from its namesakes: the item that it works on, anywhere inside a `foreach`, or the number of a
// function's call.
import type { ReactNode } from 'react'
import type { Step } from '../../client/index.js'
import { Value } from '../ui/value.js'
import { ancestorsOf, isBody, type StepTree, sequenceKey, sequenceOf } from './tree.js'

const PREVIEW_LENGTH = 120

interface Item {
  /** Such as `item 3`. */
  label: string
  /** The name of its `foreach`. */
  foreach: string
  /** The step whose `item` is the value. */
  holder: Step | undefined
}

/** The items that a step is in, outermost first. */
function itemsAround(tree: StepTree, step: Step): Item[] {
  return [step, ...ancestorsOf(tree, step)].toReversed().flatMap((each) => {
    const parent = tree.byId.get(each.parentStepRunId ?? '')
    const label = parent?.stepType === 'foreach' && sequenceOf(tree, each)
    return label ? [{ label, foreach: parent.name, holder: tree.itemHolders.get(sequenceKey(each)) }] : []
  })
}

const texts = new WeakMap<Step, string>()

function textOf({ holder }: Item): string {
  if (!holder) return ''
  const text =
    texts.get(holder) ?? (typeof holder.item === 'string' ? holder.item : JSON.stringify(holder.item))
  texts.set(holder, text)
  return text
}

function callLabels({ callNumbers }: StepTree, { id }: Step): string[] {
  return callNumbers.has(id) ? [`call ${callNumbers.get(id)}`] : []
}

/** Such as `save (item 3)`. */
export function nameOf(tree: StepTree, step: Step): string {
  if (isBody(step)) return "The function's body"
  const labels = [...callLabels(tree, step), ...itemsAround(tree, step).map(({ label }) => label)]
  return labels.length > 0 ? `${step.name} (${labels.join(', ')})` : step.name
}

/** The numbers of a step's items and of its own branch or pass, and then the start of the innermost item's value. */
export function whereIs(tree: StepTree, step: Step): string {
  const items = itemsAround(tree, step)
  const labels = [...callLabels(tree, step), ...items.map(({ label }) => label)]
  const own = sequenceOf(tree, step)
  if (own && own !== labels.at(-1)) labels.push(own)
  const value = items.slice(-1).map((item) => textOf(item).slice(0, PREVIEW_LENGTH))
  return [labels.join(', '), ...value].filter(Boolean).join(' · ')
}

/** The whole values of the items that a step is in, as text to search. */
export function itemText(tree: StepTree, step: Step): string {
  return itemsAround(tree, step).map(textOf).join('\n')
}

export function ItemValues({ tree, step }: { tree: StepTree; step: Step }): ReactNode {
  return itemsAround(tree, step).map(({ label, foreach, holder }) => (
    <Value key={foreach} title={`${foreach}, ${label}`} value={holder?.item} lines={8} />
  ))
}
