// Decides whether a run can move to another version of its workflow, and how. It changes nothing.
//
// The planner goes through every sequence that the run has entered, and finds the list of the target version that it
// has become. The sequence keeps the steps that it has reached, and goes on with those that the target has after them.
// Where that is not simply the target's list, it gets a layout (see `../layouts.ts`).
//
// A sequence is ahead if the run will go on with it, now or at a retry. Only those can refuse the move. The others are
// laid out too, since a rollback looks up their compensations, and a retry may walk through them again.
import { quote } from '../../base/errors.js'
import { type Need, needsOfList, needsOfStep, needsOfWorkflow } from '../../definition/needed-results.js'
import { descriptionOf } from '../../definition/step-types.js'
import { allSteps, childLists } from '../../definition/walk.js'
import type { StoredStep } from '../../types/workflows.js'
import { COST, pauseIfDue } from '../budget.js'
import { listOf } from '../lists.js'
import type { Step } from '../model.js'
import type { Flow } from '../needs.js'
import { ancestryOf, MAIN_SEQUENCE, parentOf, placeOf, SEQUENCE } from '../paths.js'
import type { RunState } from '../run-state.js'
import type { Layout } from '../stored.js'
import { assignBranches } from './branches.js'
import type { Matching } from './matching.js'
import { Outlook } from './outlook.js'
import { type Entered, Progress, repeatAround } from './progress.js'
import { UpgradeRefusal } from './refusal.js'
import { addLayout, isSameList, layoutOf, positionIn, recountSkips, stepsAfter } from './splice.js'

/** A step of the run, with its definition in each version. */
export interface Match {
  step: Step
  before: StoredStep
  after: StoredStep
  /** The target has no such step, and `after` only stands in for it. */
  isGone: boolean
  layouts: Layout[]
  /** For a `parallel` or a `graph`, the numbers of the sequences that it has entered. */
  entered?: number[]
}

export interface Plan {
  /** Those of the workflow's own lists. */
  layouts: Layout[]
  matches: Match[]
  /** The unfinished steps in cases that a `switch` chose once and no longer does, and that the target has elsewhere. */
  abandoned: Step[]
}

/** For a retry from a top-level step: the index in the run's paths from which steps run afresh, and those steps. */
interface Restart {
  index: number
  steps: StoredStep[]
}

/** The fields that a step evaluates as it begins. One that is asleep, or has steps running inside it, is past them. */
const READ_AT_BEGINNING = ['when', 'input', 'at', 'timeoutAt', 'items', 'cases']

function namesIn(steps: StoredStep[]): string[] {
  return Array.from(allSteps({ steps }), ({ name }) => name)
}

function ownLists(definition: StoredStep): StoredStep[][] {
  return childLists(definition).filter((list) => list !== definition.fallback)
}

function needsOfOpen({ step, after }: Match): Need[] {
  const isUnderWay = step.status === 'scheduled' || step.status === 'running'
  const isPastBeginning = isUnderWay && !descriptionOf(step.type)?.hasHandler
  return needsOfStep(after).filter(({ field }) => !isPastBeginning || !READ_AT_BEGINNING.includes(field))
}

/** Whether a false condition has ended the sequence before its list did. */
function isCutShort(last: Step | undefined, definition: StoredStep | undefined): boolean {
  const isFalse = last?.state.settled === true && last.state.passed === false
  return isFalse && definition?.type === 'condition' && (definition.onFalse ?? 'complete') === 'complete'
}

class Planner {
  readonly #runState: RunState
  readonly #matching: Matching
  readonly #progress: Progress
  readonly #plan: Plan = { layouts: [], matches: [], abandoned: [] }
  /** The names of the finished steps, each after the path of the item or iteration that it finished in. */
  readonly #finished = new Set<string>()
  /** The finished steps that the target repeats in another way, or not at all. */
  readonly #displaced = new Set<string>()

  constructor(runState: RunState, matching: Matching, steps: Step[]) {
    this.#runState = runState
    this.#matching = matching
    this.#progress = new Progress(runState, steps)
    for (const { path, name, state } of this.#progress.steps) {
      // Each life of a run has its `finally` anew.
      if (!state.settled || (path.startsWith(SEQUENCE.finally) && !this.#isInPresentFinally(path))) continue
      const repeat = repeatAround(path)
      const repeater =
        repeat === '' ? undefined : matching.newName(runState.step(parentOf(repeat) ?? '').name)
      const newName = matching.newName(name)
      this.#finished.add(`${repeat} ${newName}`)
      if (matching.repeaterOf(newName) !== repeater) this.#displaced.add(newName)
    }
  }

  *plan(restart: Restart | undefined): Flow<Plan> {
    const { spec } = this.#matching.target
    const { layouts } = this.#plan
    const outlook = new Outlook()
    outlook.passOver(this.#matching.lostNames)
    const entered = this.#progress.inside(undefined)
    const main =
      entered.find(({ sequence }) => sequence.kind === SEQUENCE.main) ??
      this.#progress.unentered(undefined, MAIN_SEQUENCE)
    const isAhead = restart !== undefined || this.#runState.run.state.outcome !== 'completed'
    this.#keep(layouts, main, yield* this.#layOut(main, spec.steps, outlook, isAhead, restart), spec.steps)
    if (isAhead) outlook.need(needsOfWorkflow(spec))

    const last = spec.finally ?? []
    if (!entered.some(({ path }) => this.#isInPresentFinally(path))) this.#expect(last, '', outlook)
    for (const each of entered) {
      if (each === main) continue
      const isPresent = this.#isInPresentFinally(each.path)
      // Of an earlier `finally`, only a handler that is still running will be looked up again.
      if (
        !isPresent &&
        !this.#progress.steps.some(({ path, state }) => state.abort && path.startsWith(each.path))
      )
        continue
      this.#keep(
        layouts,
        each,
        yield* this.#layOut(each, last, isPresent ? outlook : new Outlook(), isPresent),
        last,
      )
    }
    outlook.refuseUnmetNeeds()
    return this.#plan
  }

  #isInPresentFinally(path: string): boolean {
    const { phase, retries } = this.#runState.run.state
    return phase === 'finally' && path.startsWith(`${SEQUENCE.finally}${retries}.`)
  }

  /** Adds a layout, unless the sequence would find the same steps without one. */
  #keep(
    layouts: Layout[],
    { sequence }: Entered,
    laidOut: StoredStep[],
    without: StoredStep[] | undefined,
  ): void {
    if (!isSameList(laidOut, without)) addLayout(layouts, layoutOf(sequence, laidOut, this.#matching.target))
  }

  /** The steps of a sequence under the target, in which it has become `list`. It also plans the steps inside them. */
  *#layOut(
    { sequence, path, list: earlier, steps }: Entered,
    list: StoredStep[],
    outlook: Outlook,
    isAhead: boolean,
    restart?: Restart,
  ): Flow<StoredStep[]> {
    const reached: StoredStep[] = []
    for (const [index, before] of earlier.slice(0, restart?.index ?? steps.length).entries()) {
      const step = steps[index]
      const isOpen = isAhead && step !== undefined && !step.state.settled
      if (isOpen) this.#matching.refuseUnlessIn(list, before)
      const after = this.#definitionAfter(before, step)
      const isGone = this.#matching.find(before) === undefined
      reached.push(after)
      if (step && !step.state.undone) outlook.provide([after.name])
      else if (!isGone) {
        // A retry runs it afresh, with all that the target has inside it.
        outlook.provide(namesIn([after]))
        outlook.need(needsOfList([after]))
      }
      if (step) yield* this.#planInside({ step, before, after, isGone, layouts: [] }, outlook, isOpen)
    }

    const last = steps.at(-1)
    const lastName = reached.at(-1)?.name ?? ''
    // A run that failed after its last step, as in its `output`, still has before it what is added after that step.
    const staysOpen = sequence.kind === SEQUENCE.main && positionIn(list, lastName) >= 0
    const hasEnded = last?.state.settled && steps.length === earlier.length && !staysOpen
    const repeat = repeatAround(path)
    const rest =
      restart?.steps ??
      (hasEnded
        ? []
        : stepsAfter(reached, list).filter(({ name }) => !this.#finished.has(`${repeat} ${name}`)))
    const laidOut = [...reached, ...rest]
    const names = new Set(laidOut.map(({ name }) => name))
    outlook.passOver(namesIn(list.filter(({ name }) => !names.has(name))))
    if (isAhead && !isCutShort(last, reached.at(-1))) this.#expect(rest, repeat, outlook)
    else this.#passOverAdded(rest, outlook)
    return recountSkips(laidOut, list, (index) => steps[index]?.state.settled === true)
  }

  /** What a step has already decided, or is already due for, does not follow the target. */
  #definitionAfter(before: StoredStep, step: Step | undefined): StoredStep {
    let after = this.#matching.find(before)
    if (!after) return this.#matching.standInFor(before)
    const wasFalse = step?.state.settled && step.state.passed === false
    if (
      wasFalse &&
      before.type === 'condition' &&
      after.type === 'condition' &&
      before.onFalse !== after.onFalse
    )
      after = { ...after, onFalse: before.onFalse }
    const { compensate } = before
    if (
      this.#runState.run.state.phase === 'undo' &&
      compensate !== undefined &&
      after.compensate === undefined
    )
      after = { ...after, compensate }
    return after
  }

  /** Notes steps that the run is still to reach, in the item or iteration at `repeat`. */
  #expect(steps: StoredStep[], repeat: string, outlook: Outlook): void {
    const names = namesIn(steps)
    this.#refuseRepeats(
      names.filter((name) => this.#displaced.has(name) || this.#finished.has(`${repeat} ${name}`)),
    )
    outlook.provide(names)
    outlook.need(needsOfList(steps))
  }

  /** Notes the steps of items or iterations that may still come, each of which has the results of its own steps. */
  #expectRepeats(steps: StoredStep[], outlook: Outlook): void {
    const names = new Set(namesIn(steps))
    this.#refuseRepeats([...names].filter((name) => this.#displaced.has(name)))
    outlook.need(needsOfList(steps).filter(({ name }) => !names.has(name)))
  }

  #refuseRepeats([name]: string[]): void {
    if (name === undefined) return
    throw new UpgradeRefusal(
      `The step ${quote(name)} has finished, and version ${this.#matching.target.version} would run it again in another container.`,
    )
  }

  #passOverAdded(steps: StoredStep[], outlook: Outlook): void {
    outlook.passOver(namesIn(steps).filter((name) => this.#matching.isAdded(name)))
  }

  /** Plans the sequences of one step. `isOpen` means that the run is in it. */
  *#planInside(match: Match, outlook: Outlook, isOpen: boolean): Flow {
    const { step, after, layouts } = match
    this.#plan.matches.push(match)
    this.#runState.budget.spend(COST.value)
    yield* pauseIfDue(this.#runState.budget)
    const inside = this.#progress.inside(step)
    const fallback = inside.find(({ sequence }) => sequence.kind === SEQUENCE.fallback)
    const own = inside.filter((entered) => entered !== fallback)
    const isAhead = isOpen && !step.state.fallingBack
    if (isAhead) outlook.need([...needsOfOpen(match), ...needsOfList(step.state.steps ?? [])])
    // The cases that a `switch` did not choose are not passed over. No run has the results of them all.
    if (step.state.settled && step.status === 'completed' && (step.type !== 'switch' || own.length === 0))
      this.#passOverAdded(ownLists(after).flat(), outlook)

    if (step.type === 'switch') yield* this.#planCase(match, own, outlook, isAhead)
    else if (step.type === 'parallel' || step.type === 'graph')
      yield* this.#planBranches(match, own, outlook, isAhead)
    else yield* this.#planRepeats(match, own, outlook, isAhead)

    if (fallback) {
      const laidOut = yield* this.#layOut(fallback, after.fallback ?? [], outlook, isOpen && !isAhead)
      this.#keep(layouts, fallback, laidOut, after.fallback)
    } else if (isOpen) this.#expect(after.fallback ?? [], repeatAround(step.path), outlook)
  }

  *#planCase(match: Match, entered: Entered[], outlook: Outlook, isAhead: boolean): Flow {
    const { step, after } = match
    const lists = ownLists(after)
    const chosen = entered.find(({ sequence }) => sequence.number === step.state.chosen)
    for (const other of entered)
      if (other !== chosen) yield* this.#planEarlierCase(after, other, isAhead && !chosen)
    if (!chosen) {
      if (isAhead) for (const list of lists) this.#expect(list, repeatAround(step.path), outlook)
      return
    }
    const atSameNumber = descriptionOf(after.type)?.listAt?.(after, chosen.sequence.number, undefined)
    const list = lists[this.#matching.listFor(chosen, lists)] ?? atSameNumber ?? []
    this.#keep(match.layouts, chosen, yield* this.#layOut(chosen, list, outlook, isAhead), atSameNumber)
    const last = chosen.list[chosen.steps.length - 1]
    if (isAhead && last && !chosen.steps.at(-1)?.state.settled) this.#matching.refuseOtherCase(match, last)
  }

  /**
   * For a case that the `switch` chose once, and may choose again. It cannot have a layout, so its steps keep their
   * state and their idempotency keys only if the target has them in the same positions.
   */
  *#planEarlierCase(after: StoredStep, entered: Entered, choosesAgain: boolean): Flow {
    const list = descriptionOf(after.type)?.listAt?.(after, entered.sequence.number, undefined) ?? []
    const isInPlace = entered.list
      .slice(0, entered.steps.length)
      .every((before, index) => list[index] !== undefined && this.#matching.find(before) === list[index])
    if (isInPlace) return void (yield* this.#layOut(entered, list, new Outlook(), false))
    const steps = this.#progress.steps.filter(({ path }) => path.startsWith(entered.path))
    if (choosesAgain) this.#matching.refuseNewKeys(steps, ownLists(after).flat())
    this.#plan.abandoned.push(...steps)
  }

  /** For a `parallel` or a `graph`. A branch or node that the target adds is run, if its container has not ended. */
  *#planBranches(match: Match, entered: Entered[], outlook: Outlook, isAhead: boolean): Flow {
    const { step, after } = match
    const { lists, numbers, passedOver } = assignBranches(after, entered, this.#matching)
    outlook.passOver(namesIn(passedOver))
    const kind = step.type === 'graph' ? SEQUENCE.node : SEQUENCE.branch
    const byNumber = new Map(entered.map((each) => [each.sequence.number, each]))
    const layouts: Layout[] = []
    let isAsDefined = numbers.length === lists.length
    for (const [number, branch] of numbers.entries()) {
      const each = byNumber.get(number) ?? this.#progress.unentered(step, { kind, number })
      const hasFailedForGood =
        after.type === 'parallel' &&
        after.join === 'settled' &&
        step.status === 'running' &&
        step.state.lanes?.[number] === 'failed'
      const laidOut = yield* this.#layOut(each, lists[branch] ?? [], outlook, isAhead && !hasFailedForGood)
      isAsDefined &&= branch === number && isSameList(laidOut, lists[branch])
      layouts.push({ ...layoutOf(each.sequence, laidOut, this.#matching.target), branch })
    }
    if (!isAsDefined) match.layouts.push(...layouts)
    match.entered = [...byNumber.keys()]
  }

  /** For a `foreach`, a `loop` or a `machine`. Any other step has nothing to plan here. */
  *#planRepeats(match: Match, entered: Entered[], outlook: Outlook, isAhead: boolean): Flow {
    const { step, after } = match
    const { route, total = Number.POSITIVE_INFINITY } = step.state
    // A visit to a state without steps has left none behind, and a retry must not run those that the target gives it.
    const emptyVisits = [...(route ?? []).keys()]
      .map((number) => this.#progress.unentered(step, { kind: SEQUENCE.iteration, number }))
      .filter(({ list }) => list.length === 0)
    for (const each of [...entered, ...emptyVisits].sort((a, b) => a.sequence.number - b.sequence.number)) {
      const list = descriptionOf(after.type)?.listAt?.(after, each.sequence.number, route) ?? []
      const scope = step.type === 'foreach' ? outlook.ofItem() : outlook
      if (each.list.length === 0) outlook.passOver(namesIn(list))
      const laidOut = each.list.length === 0 ? [] : yield* this.#layOut(each, list, scope, isAhead)
      this.#keep(match.layouts, each, laidOut, list)
    }
    if (!isAhead || (step.type === 'foreach' && entered.length >= total)) return
    for (const list of ownLists(after)) this.#expectRepeats(list, outlook)
    // A loop that waits out its interval is sure to have another iteration.
    if (step.status === 'scheduled') outlook.provide(namesIn(ownLists(after).flat()))
    const state = route?.at(-1)
    if (after.type === 'machine' && state !== undefined && !Object.hasOwn(after.states, state))
      throw new UpgradeRefusal(
        `The run is in the state ${quote(state)} of the step ${quote(step.name)}, which version ${this.#matching.target.version} does not have.`,
      )
  }
}

/** The run need not have reached the target's step `fromStep` itself, if it has reached one after that. */
function restartFrom(
  runState: RunState,
  matching: Matching,
  list: StoredStep[],
  fromStep: string,
): Restart | undefined {
  const { steps } = matching.target.spec
  const from = positionIn(steps, fromStep)
  const names = list.map(({ name }) => matching.newName(name))
  const index = names.findIndex((name, at) => {
    const position = positionIn(steps, name)
    return position >= from || (position < 0 && !runState.peek(`.${at}`)?.state.settled)
  })
  if (from < 0 || !runState.peek(`.${index}`)) return undefined
  const redone = new Set(names.slice(index))
  return { index, steps: steps.filter(({ name }, position) => position >= from || redone.has(name)) }
}

/**
 * Plans the move, or throws an `UpgradeRefusal`. With `fromStep`, the plan is for a retry from that step, and
 * `restartIndex` says where that begins, unless the run never reached the step.
 */
export function* planUpgrade(
  runState: RunState,
  matching: Matching,
  fromStep?: string,
): Flow<Plan & { restartIndex?: number }> {
  matching.refuseBadNames()
  const steps = yield* runState.all()
  const main = listOf(runState, undefined, MAIN_SEQUENCE)
  const restart = fromStep === undefined ? undefined : restartFrom(runState, matching, main, fromStep)
  const isKept = ({ path }: Step): boolean => {
    const { sequence, index } = placeOf(ancestryOf(path)[0] ?? path)
    return !restart || sequence.kind !== SEQUENCE.main || index < restart.index
  }
  const plan = yield* new Planner(runState, matching, steps.filter(isKept)).plan(restart)
  return { ...plan, restartIndex: restart?.index }
}
