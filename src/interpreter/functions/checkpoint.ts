// A checkpoint is what the worker that executes a function's body commits while it keeps the body's claim: the calls
// that the body has made, how its inline calls ended, and at last how the body itself leaves the worker. Each is an
// entry, and they apply in order. A checkpoint whose reply was lost is sent again, so an entry must bear repeating.
import type { Json } from '../../base/json.js'
import type { StepType } from '../../types/workflows.js'
import { COST } from '../budget.js'
import { cancelOnAnySignal, heedsCancelOn } from '../cancel-on.js'
import { expire } from '../expiry.js'
import { definitionOf } from '../lists.js'
import type { Holder, LogEntry, Step } from '../model.js'
import { ask, type Flow } from '../needs.js'
import { endAborted, isHeldBy, moveAfter, neverRan, type Report, takeNotes } from '../outcomes.js'
import { BODY_PATH } from '../paths.js'
import type { RunState } from '../run-state.js'
import { addStep, dequeue, markSkipped, noteStart } from '../step-changes.js'
import type { Patch, StoredCall } from '../stored.js'
import { act, apply, begin, beginLater, reset, revive } from '../walk.js'
import { hasOutcome, isInline, isOpen, lastPosition, needsBody } from './calls.js'
import { type Leaving, leave } from './leaving.js'
import { decideOffer } from './offers.js'
import { beginRace, stopLosers } from './races.js'

/** A call that the body has made, and that is to be opened: for the first time, or again after a retry or a stop. */
interface Opening {
  type: 'open'
  path: string
  name: string
  stepType: StepType
  call: StoredCall
  input?: Json
  isNew: boolean
  /** When the body made it, by the database's clock. */
  at: number
  /** It lost a race before it could begin. */
  isStopped: boolean
}

/** What has become of an attempt at an inline call. With neither notes nor an outcome, it says that it has started. */
export interface CallReport extends Pick<Report, 'path' | 'logs' | 'progress' | 'outcome'> {
  type: 'report'
  attempt: number
  epoch: number | undefined
  startedAt: number
  /** It has lost a race, so only a success counts. */
  isStopped: boolean
}

export type Entry =
  | Opening
  | CallReport
  | { type: 'race'; key: string; paths: string[] }
  | { type: 'stop'; paths: string[] }
  /** With `refusal`, the wait's schema has refused its oldest offer. */
  | { type: 'check'; path: string; refused: number; refusal?: LogEntry }
  | ({ type: 'patch' } & Omit<Patch, 'steps'>)
  /** The body's own log lines, up to the outcome with the place `through`. */
  | { type: 'logs'; logs: LogEntry[]; through?: number }
  | { type: 'leave'; leaving: Leaving }

export interface Checkpoint {
  holder: Holder
  /** The revision of the run up to which the worker knows every change to its calls. */
  revision: number
  entries: Entry[]
}

export interface Checked {
  /** The calls that other transitions have changed since that revision. */
  changed: Step[]
}

function* open(runState: RunState, body: Step, opening: Opening): Flow {
  const { path, name, stepType: type, call, input, at } = opening
  const { state } = runState.run
  let step = runState.peek(path)
  if (step && (hasOutcome(step) || isOpen(step))) return
  if (step?.task) return revive(runState, step)
  const { place, position } = step?.state.call ?? {}
  const isForgotten = step?.state.void === true && place === undefined
  if (isForgotten) state.repeatedCalls = (state.repeatedCalls ?? 0) + 1
  const beginsAnew = state.repeatedCalls !== undefined && (isForgotten || !step)
  if (step) {
    dequeue(runState, step)
    reset(runState, step, { name, type })
  }
  step ??= Object.assign(addStep(runState, body, path, { name, type }), { createdAt: at })
  step.state.call = { place, position: beginsAnew ? lastPosition(runState.run) : position, ...call }
  step.input = input ?? null
  runState.budget.spend((input?.text.length ?? 0) * COST.byte)
  if (call.fields?.compensate !== undefined) state.dynamicUndo = true
  if (call.fields?.signal !== undefined) state.dynamicWait = true
  if (isInline(step) && !opening.isStopped) runState.record('step_scheduled', step, undefined, { at })
  else if (opening.isStopped) yield* stopLosers(runState, [step])
  else if (body.state.abort) markSkipped(runState, step, 'stopped')
  else if (state.paused || runState.budget.isSpent) beginLater(runState, step)
  else yield* begin(runState, step)
}

function* takeReport(runState: RunState, body: Step, report: CallReport): Flow {
  const { outcome } = report
  const step = runState.step(report.path)
  const isCurrent = step.attempt === report.attempt && step.state.epoch === report.epoch
  if (!isCurrent || hasOutcome(step) || step.status === 'scheduled') return
  runState.budget.spend(COST.value)
  // It was stopped before its start was recorded. If it has succeeded all the same, it may need undoing.
  const wasSkipped = step.status === 'skipped'
  if (!wasSkipped && !neverRan(outcome)) noteStart(runState, step, report.startedAt)
  takeNotes(runState, step, report)
  if (!outcome || (wasSkipped && outcome.kind !== 'succeeded')) return
  if (outcome.kind === 'released' && outcome.isExpired) yield* expire(runState)
  if (wasSkipped || report.isStopped || body.state.abort) return yield* endAborted(runState, step, outcome)
  yield* act(runState, step, () => moveAfter(runState, step, outcome))
  if (hasOutcome(step)) forgiveBody(runState, body)
}

/** Crashes and interruptions count against a body only while it makes no progress. */
function forgiveBody(runState: RunState, body: Step): void {
  if (body.state.crashes === undefined && body.state.interruptions === undefined) return
  body.state.crashes = undefined
  body.state.interruptions = undefined
  runState.touch(body)
}

function notePatch(runState: RunState, body: Step, { name, answer }: Omit<Patch, 'steps'>): void {
  const { patches = [] } = body.state
  if (patches.some((patch) => patch.name === name)) return
  body.state.patches = [...patches, { name, answer, steps: lastPosition(runState.run) }]
  runState.touch(body)
}

/** Whether some call has changed in a way that the body has yet to act on. */
function hasNews(runState: RunState, changed: Step[]): boolean {
  return [...changed, ...runState.changes.steps.keys()].some(
    (step) => step.state.call && !step.state.call.hasLost && (hasOutcome(step) || needsBody(step)),
  )
}

function* applyEntry(runState: RunState, body: Step, entry: Entry, changed: Step[]): Flow {
  switch (entry.type) {
    case 'open':
      return yield* open(runState, body, entry)
    case 'report':
      return yield* takeReport(runState, body, entry)
    case 'race':
      return yield* beginRace(runState, entry.key, entry.paths)
    case 'stop':
      return yield* stopLosers(
        runState,
        entry.paths.map((path) => runState.step(path)),
      )
    case 'check': {
      const { path, refused, refusal } = entry
      const step = runState.step(path)
      takeNotes(runState, step, { logs: refusal && [refusal] })
      return yield* act(runState, step, () => decideOffer(runState, step, refused, !refusal))
    }
    case 'patch':
      return notePatch(runState, body, entry)
    case 'logs':
      if (entry.through !== undefined)
        runState.run.state.logged = Math.max(runState.run.state.logged ?? 0, entry.through)
      return takeNotes(runState, body, entry)
    case 'leave':
      return yield* leave(runState, body, entry.leaving, hasNews(runState, changed))
  }
}

/** The stored steps that these entries concern. A call that they make is not looked for. */
function pathsToRead(entries: Entry[]): string[] {
  const made: string[] = []
  const paths: string[] = []
  for (const entry of entries) {
    if (entry.type === 'open' && entry.isNew) made.push(entry.path)
    else if ('path' in entry) paths.push(entry.path)
    else if ('paths' in entry) paths.push(...entry.paths)
  }
  return paths.filter((path) => !made.includes(path))
}

/** Gives nothing, and changes nothing, when the worker no longer holds the body. */
export function* checkpoint(
  runState: RunState,
  { holder, revision, entries }: Checkpoint,
): Flow<Checked | undefined> {
  const body = yield* runState.find(BODY_PATH)
  if (!body || !isHeldBy(body, holder)) return undefined
  const stored = revision < runState.run.revision ? yield* ask('changedSteps', revision) : []
  const calls = stored.filter(({ state }) => state.call)
  runState.absorb(calls)
  const changed = calls.map(({ path }) => runState.step(path))
  yield* runState.read(pathsToRead(entries))
  for (const entry of entries) yield* apply(runState, applyEntry(runState, body, entry, changed))
  if (!isHeldBy(body, holder) || entries.length === 0) return { changed }
  if (heedsCancelOn(runState)) yield* cancelOnAnySignal(runState)
  runState.changes.goesOnIn = definitionOf(runState, body).queue ?? 'default'
  return { changed }
}
