// Matches the steps of a run's version with those of the version that it moves to, by name.
import { quote } from '../../base/errors.js'
import { descriptionOf } from '../../definition/step-types.js'
import { allSteps, childLists, stepsByName } from '../../definition/walk.js'
import { present } from '../../types/records.js'
import type { StoredStep, WorkflowSpec } from '../../types/workflows.js'
import type { Step, Version } from '../model.js'
import type { Entered } from './progress.js'
import { UpgradeRefusal } from './refusal.js'

const REPEATERS = ['foreach', 'loop', 'machine']
/** The lists of every type of container, all empty. */
const NO_LISTS = { steps: [], branches: [], cases: [], nodes: [], states: {} }

/** For each step, the name of the nearest `foreach`, `loop` or `machine` that repeats it. */
function repeatersIn(spec: WorkflowSpec): Map<string, string> {
  const repeaters = new Map<string, string>()
  // An inner repeater comes after those around it, and so overwrites their entries.
  for (const step of allSteps(spec)) {
    if (!REPEATERS.includes(step.type)) continue
    const steps = childLists(step).flatMap((list) => (list === step.fallback ? [] : list))
    for (const { name } of allSteps({ steps })) repeaters.set(name, step.name)
  }
  return repeaters
}

/** The `when` of the case that holds the step, or `''` for the default. */
function caseOf(container: StoredStep & { type: 'switch' }, name: string): string {
  return container.cases.find(({ steps }) => steps.some((step) => step.name === name))?.when ?? ''
}

/** One pair of versions. It holds nothing of any run, so all runs of the earlier version can share it. */
export class Matching {
  readonly target: Version
  readonly rename: ReadonlyMap<string, string>
  /** The names of the earlier version's steps that the target does not have, renamed ones included. */
  readonly lostNames: string[]
  readonly #earlierNames: string[]
  readonly #known: Set<string>
  readonly #repeaters: Map<string, string>

  constructor(from: Version, target: Version, rename: ReadonlyMap<string, string> = new Map()) {
    this.target = target
    this.rename = rename
    this.#earlierNames = [...stepsByName(from.spec).keys()]
    this.#known = new Set(this.#earlierNames.map((name) => this.newName(name)))
    this.#repeaters = repeatersIn(target.spec)
    this.lostNames = this.#earlierNames.filter((name) => !stepsByName(target.spec).has(name))
  }

  newName(name: string): string {
    return this.rename.get(name) ?? name
  }

  isAdded(name: string): boolean {
    return !this.#known.has(name)
  }

  repeaterOf(name: string): string | undefined {
    return this.#repeaters.get(name)
  }

  /** The target's step of the same name and type. */
  find({ name, type }: StoredStep): StoredStep | undefined {
    const found = stepsByName(this.target.spec).get(this.newName(name))
    return found?.type === type ? found : undefined
  }

  /** Which of the target's `lists` a sequence has become, by the latest of its steps that one of them has, or -1. */
  listFor({ list: earlier, steps }: Entered, lists: StoredStep[][]): number {
    for (const { name } of earlier.slice(0, steps.length).reverse()) {
      const newName = this.newName(name)
      const number = lists.findIndex((list) => list.some((step) => step.name === newName))
      if (number >= 0) return number
    }
    return -1
  }

  /**
   * A definition for a step that the run has been through and the target does not have. It keeps the compensation,
   * since the step's effect stays. If a retry reaches the step again, its `when` skips it.
   */
  standInFor(before: StoredStep): StoredStep {
    const { type, name, compensate, config, timeoutMs, retryPolicy, queue } = before
    const standIn: unknown = {
      type,
      name: this.newName(name),
      when: 'false',
      ...('handler' in before && { handler: before.handler }),
      ...('onFalse' in before && { onFalse: before.onFalse }),
      ...(compensate !== undefined && present({ compensate, config, timeoutMs, retryPolicy, queue })),
      ...(descriptionOf(type)?.lists && NO_LISTS),
    }
    return standIn as StoredStep
  }

  refuseBadNames(): void {
    const [, unknown] =
      [...this.rename].find(
        ([, name]) => this.#known.has(name) && !stepsByName(this.target.spec).has(name),
      ) ?? []
    if (unknown !== undefined)
      throw new UpgradeRefusal(
        `Version ${this.target.version} has no step ${quote(unknown)}, which rename names.`,
      )
    if (this.#known.size === this.#earlierNames.length) return
    const names = this.#earlierNames.map((name) => this.newName(name))
    const twice = names.find((name, position) => names.indexOf(name) !== position)
    throw new UpgradeRefusal(`The option rename would give the run two steps named ${quote(twice)}.`)
  }

  /** Refuses unless `list`, which the run would go on with, has the step that the run is in. */
  refuseUnlessIn(list: StoredStep[], before: StoredStep): void {
    const found = this.find(before)
    if (found && list.includes(found)) return
    const namesake = stepsByName(this.target.spec).get(this.newName(before.name))
    if (found) this.#refuseAt(before, 'has in another container')
    if (namesake) this.#refuseAt(before, `has with the type ${namesake.type}, and not ${before.type}`)
    this.#refuseAt(before, 'does not have')
  }

  /** Refuses if the step that the run is in has left its case of a `switch` for another. A case is known by its `when`. */
  refuseOtherCase(container: { before: StoredStep; after: StoredStep }, step: StoredStep): void {
    const { before, after } = container
    if (before.type !== 'switch' || after.type !== 'switch') return
    const chosen = caseOf(before, step.name)
    const isStillThere = chosen === '' || after.cases.some(({ when }) => when === chosen)
    if (isStillThere && caseOf(after, this.newName(step.name)) !== chosen)
      this.#refuseAt(step, 'has in another container')
  }

  /** Refuses if one of these steps has made an attempt, and would make its next in `list` under another idempotency key. */
  refuseNewKeys(steps: Step[], list: StoredStep[]): void {
    const names = new Set(Array.from(allSteps({ steps: list }), ({ name }) => name))
    const tried = steps.find(
      ({ type, name, startedAt, state }) =>
        type === 'action' && startedAt !== null && !state.settled && names.has(this.newName(name)),
    )
    if (tried) this.#refuseAt(tried, 'has in another position of its switch, with another idempotency key')
  }

  #refuseAt({ name }: Pick<StoredStep, 'name'>, fault: string): never {
    throw new UpgradeRefusal(
      `The run is in the step ${quote(name)}, which version ${this.target.version} ${fault}.`,
    )
  }
}
