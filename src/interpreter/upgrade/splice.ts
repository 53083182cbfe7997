// Joins the steps that a sequence has been through to what follows them in another version's list, and gives the
// result the form in which it is stored. See `../layouts.ts`.
import { isDeepStrictEqual } from 'node:util'
import { stepsByName } from '../../definition/walk.js'
import type { StoredStep } from '../../types/workflows.js'
import type { Version } from '../model.js'
import type { Sequence } from '../paths.js'
import type { Layout } from '../stored.js'

export function positionIn(list: StoredStep[], name: string): number {
  return list.findIndex((step) => step.name === name)
}

/** The steps of `list` after the last of the `reached` steps that it has, but for those that were reached. */
export function stepsAfter(reached: StoredStep[], list: StoredStep[]): StoredStep[] {
  const positions = new Map(list.map(({ name }, position) => [name, position]))
  const anchor = reached.flatMap(({ name }) => positions.get(name) ?? []).at(-1) ?? -1
  const names = new Set(reached.map(({ name }) => name))
  return list.slice(anchor + 1).filter(({ name }) => !names.has(name))
}

/**
 * `onFalse` counts the steps to skip. Where `laidOut` has other steps after a condition than `list` does, this counts
 * again, so that the same ones are skipped. A condition that has been answered stays as it is.
 */
export function recountSkips(
  laidOut: StoredStep[],
  list: StoredStep[],
  isAnswered: (index: number) => boolean,
): StoredStep[] {
  return laidOut.map((step, index) => {
    if (step.type !== 'condition' || isAnswered(index) || !list.includes(step)) return step
    const { onFalse = 'complete' } = step
    if (onFalse === 'complete') return step
    const count = onFalse === 'skip' ? 1 : onFalse
    const skipped = list.slice(list.indexOf(step) + 1).slice(0, count)
    const following = laidOut.slice(index + 1)
    const recounted = following.findLastIndex(({ name }) => positionIn(skipped, name) >= 0) + 1
    return recounted === Math.min(count, following.length) ? step : { ...step, onFalse: recounted }
  })
}

export function isSameList(laidOut: StoredStep[], list: StoredStep[] = []): boolean {
  return laidOut.length === list.length && laidOut.every((step, index) => step === list[index])
}

export function layoutOf({ kind, number }: Sequence, laidOut: StoredStep[], { spec }: Version): Layout {
  const steps = laidOut.map((step) => (stepsByName(spec).get(step.name) === step ? step.name : step))
  return { kind, from: number, to: number, steps }
}

/** Adds a layout, or extends the last one if that is the same, as it is for most items of a long `foreach`. */
export function addLayout(layouts: Layout[], layout: Layout): void {
  const last = layouts.at(-1)
  const extendsLast =
    last?.kind === layout.kind && last.to + 1 === layout.from && isDeepStrictEqual(last.steps, layout.steps)
  if (extendsLast) last.to = layout.to
  else layouts.push(layout)
}
