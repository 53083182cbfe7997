// A run keeps the steps of its version, but not their code: it calls whatever is registered under each name. So once a
// deployment has added, removed or reordered steps, a run of an earlier version may call a new handler without the
// results that the handler relies on. This file warns of such runs.
import { isDeepStrictEqual } from 'node:util'
import type { Logger } from 'pino'
import { quote } from '../base/errors.js'
import type { Runtime } from '../commit/runtime.js'
import { isFunction } from '../definition/function-shape.js'
import { allSteps, childLists } from '../definition/walk.js'
import type { Version } from '../interpreter/model.js'
import type { WorkflowDefinition, WorkflowSpec } from '../types/workflows.js'

const NAMES_SHOWN = 20

/** An earlier version, and how many unfinished runs follow it. */
export interface VersionInUse {
  version: Version
  runs: number
}

type StepChanges = Record<'added' | 'removed' | 'reordered', string[]>

type Steps = Pick<WorkflowSpec, 'steps' | 'finally'>

/** For each step, its container and how many of the steps that `isCounted` come before it in its list. */
function placesIn(spec: Steps, isCounted: (name: string) => boolean): Map<string, unknown> {
  const lists = [
    { container: ['steps'], list: spec.steps },
    { container: ['finally'], list: spec.finally ?? [] },
    ...[...allSteps(spec)].flatMap((step) =>
      childLists(step).map((list) => ({ container: [step.name, list === step.fallback], list })),
    ),
  ]
  return new Map(
    lists.flatMap(({ container, list }) =>
      list.filter(({ name }) => isCounted(name)).map(({ name }, index) => [name, [container, index]]),
    ),
  )
}

function changesBetween(before: Steps, after: Steps): StepChanges {
  const [earlier, later] = [placesIn(before, () => true), placesIn(after, () => true)]
  const isInBoth = (name: string): boolean => earlier.has(name) && later.has(name)
  const [from, to] = [placesIn(before, isInBoth), placesIn(after, isInBoth)]
  return {
    added: [...later.keys()].filter((name) => !earlier.has(name)),
    removed: [...earlier.keys()].filter((name) => !later.has(name)),
    reordered: [...to.keys()].filter((name) => !isDeepStrictEqual(from.get(name), to.get(name))),
  }
}

function listed(names: string[]): string {
  const more = names.length > NAMES_SHOWN ? ` and ${names.length - NAMES_SHOWN} more` : ''
  return names.slice(0, NAMES_SHOWN).map(quote).join(', ') + more
}

function hasAny(changes: StepChanges): boolean {
  return Object.values(changes).some((names) => names.length > 0)
}

function countOf(versions: { runs: number }[]): number {
  return versions.reduce((sum, { runs }) => sum + runs, 0)
}

function runsFollow(count: number): string {
  return count === 1 ? '1 unfinished run follows' : `${count} unfinished runs follow`
}

/** No upgrade moves a run that has begun from a function to a workflow of stored steps, or the other way. */
function warnOfOtherForm(logger: Logger, deployed: WorkflowDefinition, count: number): void {
  const [is, was] = isFunction(deployed) ? ['is', 'is not'] : ['is not', 'is']
  logger.warn(
    { definitionId: deployed.id, version: deployed.version, count },
    `Version ${deployed.version} of ${quote(deployed.key)} ${is} a function, and ${runsFollow(count)} a version that ${was}. upgradeRuns cannot move a run that has begun, so keep the earlier code with engine.register() while any is left.`,
  )
}

/** Warns only at the deployment that changes the steps, and not again at every later start. */
export function warnOfStrandedRuns(
  { logger }: Runtime,
  replaced: Steps,
  deployed: WorkflowDefinition,
  inUse: VersionInUse[],
): void {
  if (inUse.length === 0 || !hasAny(changesBetween(replaced, deployed))) return
  const ofOtherForm = inUse.filter(({ version }) => isFunction(version.spec) !== isFunction(deployed))
  if (ofOtherForm.length > 0) warnOfOtherForm(logger, deployed, countOf(ofOtherForm))
  const stranded = inUse
    .filter((each) => !ofOtherForm.includes(each))
    .map(({ version, runs }) => ({ runs, changes: changesBetween(version.spec, deployed) }))
    .filter(({ changes }) => hasAny(changes))
  if (stranded.length === 0) return
  const count = countOf(stranded)
  const namesOf = (kind: keyof StepChanges): string[] => [
    ...new Set(stranded.flatMap(({ changes }) => changes[kind])),
  ]
  const steps = { added: namesOf('added'), removed: namesOf('removed'), reordered: namesOf('reordered') }
  const told = Object.entries(steps).flatMap(([kind, names]) =>
    names.length > 0 ? `${kind} ${listed(names)}` : [],
  )
  logger.warn(
    { definitionId: deployed.id, version: deployed.version, count, ...steps },
    `Version ${deployed.version} of ${quote(deployed.key)} has ${told.join('; ')}, and ${runsFollow(count)} the earlier steps with the new code. To move ${count === 1 ? 'it' : 'them'}, call engine.upgradeRuns({ definitionId: '${deployed.id}' }).`,
  )
}
