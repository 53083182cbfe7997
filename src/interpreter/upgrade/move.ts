// Moves a run to another version of its workflow, as `plan.ts` has decided. No step changes its path or its number, so
// the run's timers, subscriptions, tokens, children and idempotency keys stay valid, and so does the claim of a
// handler that is running. Like any transition, the move raises the run's revision, and a worker that holds an earlier
// copy of the run then reads it again.
import { isDeepStrictEqual } from 'node:util'
import { quote, StepFailure } from '../../base/errors.js'
import { isFunction } from '../../definition/function-shape.js'
import { descriptionOf } from '../../definition/step-types.js'
import { allSteps, ownFields } from '../../definition/walk.js'
import type { WorkflowSpec } from '../../types/workflows.js'
import { STAY } from '../kind.js'
import { firstStatuses } from '../layouts.js'
import { stepContextOf } from '../lists.js'
import type { Step, Version } from '../model.js'
import type { Flow } from '../needs.js'
import { parentOf, placeOf, SEQUENCE } from '../paths.js'
import { makeAfresh, standingPaths } from '../retry.js'
import type { RunState } from '../run-state.js'
import { RULE, unwatchCancelOn, watchCancelOn } from '../signal-search.js'
import { dequeue, enqueue } from '../step-changes.js'
import { kindOf } from '../steps/index.js'
import type { Layout, SignalSearch } from '../stored.js'
import { isTooNew } from '../too-new.js'
import { nameInKeys } from '../wait-keys.js'
import { act } from '../walk.js'
import { Matching } from './matching.js'
import { type Match, planUpgrade } from './plan.js'
import { isInVersion } from './progress.js'
import { UpgradeRefusal } from './refusal.js'
import { positionIn } from './splice.js'

export interface Moved {
  /** The run now holds something that a worker of 0.1.0 would ignore. */
  needsNewerWorkers: boolean
  /** See `planUpgrade`. */
  restartIndex?: number
}

function isUnfinished({ status }: Step): boolean {
  return status === 'pending' || status === 'scheduled' || status === 'running'
}

function isChanged({ before, after }: Match): boolean {
  return before.name !== after.name || ownFields(before) !== ownFields(after)
}

function orNone(layouts: Layout[]): Layout[] | undefined {
  return layouts.length > 0 ? layouts : undefined
}

/** Keeps the keys of the renamed waits, and gives new ones to a wait that has taken the earlier name of another. */
function renameWaits(runState: RunState, matching: Matching): void {
  const waitsOf = (spec: WorkflowSpec): string[] =>
    [...allSteps(spec)].flatMap(({ type, name }) => (type === 'wait' ? name : []))
  const { spec, version } = matching.target
  const inKeys = new Map(
    waitsOf(runState.version.spec).map((name) => [matching.newName(name), nameInKeys(runState, name)]),
  )
  const taken = new Set(inKeys.values())
  const waitNames = waitsOf(spec)
    .map((name): [string, string] => [
      name,
      inKeys.get(name) ?? (taken.has(name) ? `${name}@${version}` : name),
    ])
    .filter(([name, stored]) => name !== stored)
  runState.run.state.waitNames = waitNames.length > 0 ? waitNames : undefined
}

/** A step's result is in the context under its name. A compensation is named after the step that it undoes. */
function renameSteps(runState: RunState, steps: Step[], matching: Matching): void {
  for (const step of steps) {
    const isCompensation = placeOf(step.path).sequence.kind === SEQUENCE.undo
    if (!isCompensation && !isInVersion(step)) continue
    const name = isCompensation ? `${runState.parent(step)?.name}:compensate` : matching.newName(step.name)
    if (name === step.name) continue
    step.name = name
    runState.touch(step)
  }
}

function storeLayouts(runState: RunState, { step, after, isGone, layouts, entered }: Match): void {
  const { state } = step
  if (isGone && after.compensate !== undefined) runState.run.state.dynamicUndo = true
  if (!isDeepStrictEqual(state.layouts, orNone(layouts)) || (isGone && state.begun)) runState.touch(step)
  state.layouts = orNone(layouts)
  if (isGone) state.begun = undefined
  if (!entered || step.status !== 'running') return
  const defined = after.type === 'graph' ? after.nodes : after.type === 'parallel' ? after.branches : []
  const { lanes: statuses = [] } = state
  state.lanes = firstStatuses(step, defined.length).map((status, number) =>
    entered.includes(number) ? (statuses[number] ?? status) : status,
  )
}

/**
 * Has an unfinished step decide again, when it next begins, what its earlier definition decided. As after a rollback, a
 * decision is kept if finished work inside the step depends on it.
 */
function reconsider(runState: RunState, { step, before, after }: Match, hasFinishedWork: boolean): void {
  const { state } = step
  const differs = (field: string): boolean =>
    !isDeepStrictEqual(Reflect.get(before, field), Reflect.get(after, field))
  runState.touch(step)
  if (differs('when')) state.begun = hasFinishedWork || undefined
  if (state.child && (differs('input') || differs('workflow'))) state.child.inDoubt = true
  // No payload has an empty digest, so a retry starts a child of the other workflow.
  if (state.child && differs('workflow')) state.child.payload = ''
  if (hasFinishedWork || isUnfinished(step)) return
  if (differs('items')) state.total = undefined
  if (!state.layouts) state.chosen = undefined
}

/** Has steps that call handlers begin again before their next attempts, and takes back the tasks that have not started. */
function* outdate(runState: RunState, steps: Step[]): Flow {
  // This locks the tasks, so that no worker can claim one between the look at it and the commit.
  if (steps.some(({ task }) => task)) yield* runState.live()
  for (const step of steps) {
    step.state.outdated = true
    runState.touch(step)
    if (!step.task || step.task.startedAt !== undefined) continue
    dequeue(runState, step)
    enqueue(runState, step)
  }
}

/** The unfinished steps and compensations that call handlers, and whose definitions have changed. */
function outdatedAmong(steps: Step[], changed: Match[]): Step[] {
  const paths = new Set<string | undefined>(changed.map(({ step }) => step.path))
  return steps.filter((step) => {
    const isCompensation = placeOf(step.path).sequence.kind === SEQUENCE.undo
    const awaitsAttempt = isUnfinished(step) && descriptionOf(step.type)?.hasHandler && !step.state.steps
    return awaitsAttempt && paths.has(isCompensation ? parentOf(step.path) : step.path)
  })
}

/** Runs a part of the move that evaluates the target's expressions. */
function* evaluating<Result>(what: string, work: Flow<Result>): Flow<Result> {
  try {
    return yield* work
  } catch (error) {
    // The failure's own message is left out, since it may differ from run to run.
    throw error instanceof StepFailure
      ? new UpgradeRefusal(`An expression of ${what} fails for the run.`)
      : error
  }
}

function* tellOpenStep(runState: RunState, { step, before }: Match): Flow {
  const isUnderWay = (step.status === 'scheduled' || step.status === 'running') && !step.state.abort
  const answer = isUnderWay && kindOf(step.type).upgraded?.(stepContextOf(runState, step), before)
  if (!answer) return
  const move = 'to' in answer ? answer : yield* evaluating(`the step ${quote(step.name)}`, answer)
  if (move !== STAY) yield* act(runState, step, () => move)
}

/** A changed timeout counts from the run's start. For a retried run, whose latest start is not stored, it counts from now. */
function moveTimeout(runState: RunState, before: WorkflowSpec, now: number): void {
  const { run, version } = runState
  const { timeoutMs } = version.spec
  if (run.state.phase !== 'main' || timeoutMs === before.timeoutMs) return
  if (timeoutMs === undefined) {
    runState.unschedule('timeout')
    return
  }
  const dueAt = (run.state.retries === 0 ? (run.startedAt as number) : now) + timeoutMs
  if (dueAt <= now)
    throw new UpgradeRefusal(
      `The run has already taken longer than the timeoutMs of version ${version.version}.`,
    )
  runState.schedule('timeout', { type: 'timeout' }, dueAt)
}

/** A rule that is the same as before goes on from the signals that it has read. Any other reads them all again. */
function* watchAgain(runState: RunState, before: WorkflowSpec, searches: SignalSearch[] | undefined): Flow {
  yield* evaluating("the workflow's cancelOn", watchCancelOn(runState))
  const { cancelOn: watching = [] } = runState.run.state
  for (const [number, rule] of (runState.version.spec.cancelOn ?? []).entries()) {
    const search = searches?.[number]
    if (!search || !isDeepStrictEqual(rule, before.cancelOn?.[number])) continue
    watching[number] = search
    runState.changes.subscriptions.delete(RULE + number)
  }
}

function switchVersion(runState: RunState, matching: Matching, layouts: Layout[]): void {
  const { run } = runState
  const { target, rename } = matching
  if (target.version !== run.definitionVersion) {
    runState.record('run_upgraded', undefined, {
      fromVersion: run.definitionVersion,
      toVersion: target.version,
      ...(rename.size > 0 && { rename: Object.fromEntries(rename) }),
    })
  }
  const current = runState.version.spec.steps[run.currentStepIndex]?.name
  runState.version = target
  run.definitionVersion = target.version
  run.state.layouts = orNone(layouts)
  runState.changes.upgraded = true
  runState.changes.touched = true
  if (run.state.steps === 0 || current === undefined) return
  const position = positionIn(target.spec.steps, matching.newName(current))
  run.currentStepIndex =
    position < 0 ? Math.min(run.currentStepIndex, target.spec.steps.length - 1) : position
}

/** A function's calls and a stored workflow's steps cannot be matched, so only a run that has neither yet may cross. */
function refuseOtherForm({ run, version }: RunState, target: Version): void {
  if (run.state.steps === 0 || isFunction(version.spec) === isFunction(target.spec)) return
  throw new UpgradeRefusal(
    isFunction(version.spec)
      ? `The run has begun as a function, and version ${target.version} is not one.`
      : `The run has reached the step ${quote(version.spec.steps[run.currentStepIndex]?.name)}, and version ${target.version} is a function.`,
  )
}

/**
 * Throws an `UpgradeRefusal` if the run cannot move. `now` is the database's time. With `fromStep`, the run is made
 * ready for a retry from that step, which the caller must then begin.
 */
export function* moveRun(
  runState: RunState,
  matching: Matching,
  now: number,
  fromStep?: string,
): Flow<Moved> {
  const { run } = runState
  const before = runState.version.spec
  if (isTooNew(matching.target))
    throw new UpgradeRefusal(
      `Version ${matching.target.version} needs a newer Millrace than this process has.`,
    )
  refuseOtherForm(runState, matching.target)
  const { layouts, matches, abandoned, restartIndex } = yield* planUpgrade(runState, matching, fromStep)
  const steps = yield* runState.all()
  const { cancelOn: searches, phase } = run.state
  const watchesAgain =
    (phase === 'main' || phase === 'pending') &&
    !isDeepStrictEqual(before.cancelOn, matching.target.spec.cancelOn)
  if (watchesAgain) unwatchCancelOn(runState)
  renameWaits(runState, matching)
  renameSteps(runState, steps, matching)
  switchVersion(runState, matching, layouts)
  for (const step of abandoned) makeAfresh(runState, step)
  for (const match of matches) storeLayouts(runState, match)

  const changed = matches.filter((match) => !match.isGone && isChanged(match))
  const standing = standingPaths(steps)
  for (const match of changed)
    if (!match.step.state.settled) reconsider(runState, match, standing.has(match.step.path))
  const outdated = outdatedAmong(steps, changed)
  const needsNewerWorkers =
    [run.state.layouts, run.state.waitNames].some(Boolean) ||
    matches.some((match) => match.layouts.length > 0) ||
    outdated.length > 0 ||
    changed.some(({ step }) => step.status === 'running')
  yield* outdate(runState, outdated)
  for (const match of matches) yield* tellOpenStep(runState, match)
  moveTimeout(runState, before, now)
  if (watchesAgain) yield* watchAgain(runState, before, searches)
  return { needsNewerWorkers, restartIndex }
}

/**
 * Readies a run for a retry from a step of its own version. If it has layouts, they must from there on have all of that
 * version's steps again. Gives what `planUpgrade` calls `restartIndex`.
 */
export function* restartInPlace(runState: RunState, fromStep: string | undefined): Flow<number | undefined> {
  const { run, version } = runState
  if (fromStep === undefined || !run.state.layouts) return undefined
  return (yield* moveRun(runState, new Matching(version, version), run.updatedAt as number, fromStep))
    .restartIndex
}
