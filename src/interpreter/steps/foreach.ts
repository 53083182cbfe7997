// A `foreach` evaluates its list once, stores the items, and runs its steps as one sequence for each item. Items are
// opened in order, up to `maxConcurrency` at a time. The step keeps only counts of the items opened and closed, so
// ending one item reads none of the others until the last, which gathers the results.
import { describeType, quote, StepFailure } from '../../base/errors.js'
import { Json } from '../../base/json.js'
import { evaluate } from '../../expressions/expression.js'
import type { Move, StepContext, StepKind } from '../kind.js'
import { NOW, type Step } from '../model.js'
import { ask, type Flow } from '../needs.js'
import { SEQUENCE, type Sequence, scopeOf, sequencePath, timerKey } from '../paths.js'
import type { RunState } from '../run-state.js'
import { itemKey, lastResult, storable, variables } from '../scope.js'

const DEFAULT_CONCURRENCY = 100
/** The most items that one transition stores, and the most that it opens. */
const ITEMS_PER_PAGE = 1000

function itemSequence(number: number): Sequence {
  return { kind: SEQUENCE.item, number }
}

function scopeAt({ path }: Step, number: number): string {
  return sequencePath(path, itemSequence(number))
}

function pageKey({ path }: Step, firstItem: number): string {
  return `items:${path}:${firstItem}`
}

function* evaluateItems({ runState, step, definition }: StepContext<'foreach'>): Flow<unknown[]> {
  const items = evaluate(definition.items, yield* variables(runState, step, definition.config))
  if (!Array.isArray(items)) {
    throw new StepFailure(
      'EXPRESSION_FAILED',
      `items: ${quote(definition.items)} gave ${describeType(items)}, not a list.`,
    )
  }
  if (runState.run.state.steps + items.length > runState.limits.stepRuns) {
    throw new StepFailure(
      'LIMIT_EXCEEDED',
      `${items.length} items would bring the run past ${runState.limits.stepRuns} step runs. Split the list over child runs, or raise limits.stepRuns.`,
    )
  }
  storable(runState, items, 'items', 'contextBytes')
  return items
}

/**
 * Stores each item by itself, so that running one reads none of the others. A long list is first stored in pages, and
 * each further call unpacks one of them. `state.total` is set once all the items are stored.
 */
function* storeItems(stepContext: StepContext<'foreach'>): Flow {
  const { runState, step } = stepContext
  const { retries } = runState.run.state
  let progress = step.state.storing
  let page: unknown[]
  if (progress?.retries === retries) {
    page = (yield* runState.value(pageKey(step, progress.stored)))?.shared as unknown[]
    runState.setValue(pageKey(step, progress.stored), null)
  } else {
    const items = yield* evaluateItems(stepContext)
    for (let first = ITEMS_PER_PAGE; first < items.length; first += ITEMS_PER_PAGE)
      runState.setValue(pageKey(step, first), Json.of(items.slice(first, first + ITEMS_PER_PAGE)))
    progress = { retries, stored: 0, total: items.length }
    page = items.slice(0, ITEMS_PER_PAGE)
  }
  for (const item of page) runState.setValue(itemKey(scopeAt(step, progress.stored++)), Json.of(item))
  step.state.storing = progress.stored < progress.total ? progress : undefined
  if (!step.state.storing) step.state.total = progress.total
}

function tooLarge({ limits }: RunState): StepFailure {
  return new StepFailure(
    'LIMIT_EXCEEDED',
    `The results of the items would bring the context past ${limits.contextBytes} bytes. Keep large data in ctx.artifacts, or raise limits.contextBytes.`,
  )
}

/**
 * Adds an ended item's result to their sum, so that the step fails as soon as that is too large. The result is nearly
 * always the one that was recorded just now. Any other is read only when the run has results enough to pass the limit.
 */
function* countResult({ runState, step }: StepContext<'foreach'>, number: number): Flow {
  const { state } = runState.run
  const scope = scopeAt(step, number)
  const isAtHand = runState.shown(scope).some(({ ordinal }) => ordinal === state.endings)
  if (!isAtHand && state.resultBytes <= runState.limits.contextBytes) return
  if (!isAtHand) yield* runState.readScopes([scope])
  step.state.itemBytes = (step.state.itemBytes ?? 0) + (lastResult(runState.shown(scope))?.bytes ?? 0)
  if (step.state.itemBytes > runState.limits.contextBytes) throw tooLarge(runState)
}

function* gatherResults({ runState, step }: StepContext<'foreach'>): Flow<Json> {
  const { run, changes, limits } = runState
  // The items that this transition has changed are not stored as they are yet.
  const scopes = Array.from({ length: step.state.total ?? 0 }, (_, number) => scopeAt(step, number))
  const changed = new Set(Array.from(changes.steps.keys(), ({ path }) => scopeOf(path)))
  const unstored = scopes.filter((scope) => changed.has(scope))
  const isStored = run.state.resultBytes > 0 && !changes.steps.get(step)
  const results: Map<string, Json | undefined> | undefined = isStored
    ? yield* ask('itemResults', { path: step.path, except: unstored, mostBytes: limits.contextBytes })
    : new Map()
  if (!results) throw tooLarge(runState)
  yield* runState.readScopes(unstored)
  for (const scope of unstored) results.set(scope, lastResult(runState.shown(scope)))
  return new Json(`{"results":[${scopes.map((scope) => results.get(scope)?.text ?? 'null').join(',')}]}`)
}

/** Opens up to `most` further items. If `maxConcurrency` allows more than that, a timer brings the step back for them. */
function* advance(stepContext: StepContext<'foreach'>, most: number): Flow<Move> {
  const { runState, step, definition } = stepContext
  const { total = 0, opened = 0, closed = 0 } = step.state
  if (closed === total) return { to: 'complete', result: yield* gatherResults(stepContext) }
  const allowed = Math.min(total, closed + (definition.maxConcurrency ?? DEFAULT_CONCURRENCY))
  // More items than that may be open already, if an upgrade has lowered `maxConcurrency`.
  step.state.opened = Math.max(opened, Math.min(allowed, opened + most))
  if (step.state.opened < allowed) runState.schedule(timerKey(step), { type: 'timer', path: step.path }, NOW)
  const sequences = Array.from({ length: step.state.opened - opened }, (_, n) => itemSequence(opened + n))
  if (runState.run.state.retries === 0)
    for (const { number } of sequences) runState.knowEmpty(scopeAt(step, number))
  return { to: 'open', sequences }
}

export const foreach: StepKind<'foreach'> = {
  *begin(stepContext): Flow<Move> {
    const { state } = stepContext.step
    if (state.total === undefined) yield* storeItems(stepContext)
    if (state.total === undefined) return { to: 'later' }
    Object.assign(state, { opened: 0, closed: 0, itemBytes: undefined })
    return yield* advance(stepContext, ITEMS_PER_PAGE)
  },
  *sequenceEnded(stepContext, { number }, error): Flow<Move> {
    if (error) return { to: 'fail', error }
    stepContext.step.state.closed = (stepContext.step.state.closed ?? 0) + 1
    yield* countResult(stepContext, number)
    return yield* advance(stepContext, 1)
  },
  woken: (stepContext) => advance(stepContext, ITEMS_PER_PAGE),
  upgraded: (stepContext) => advance(stepContext, ITEMS_PER_PAGE),
}
