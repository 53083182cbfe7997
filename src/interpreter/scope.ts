// Works out what a step's handler and expressions can see of the run. The context is not stored as one object. It is
// put together from the results of the steps marked `inContext`, in the run's scope and in the scope of each
// `foreach` item around the step (see `paths.ts`). So one item never reads the results of another.
import { StepFailure } from '../base/errors.js'
import { type Json, JsonFault, toJson } from '../base/json.js'
import { defineLazy } from '../base/lazy.js'
import { evaluateCondition, METER, type Variables } from '../expressions/expression.js'
import { COST, pauseIfDue } from './budget.js'
import type { Signal, Step } from './model.js'
import type { Flow } from './needs.js'
import {
  ancestryOf,
  isBelow,
  isInEarlierIteration,
  parentOf,
  placeOf,
  RUN_SCOPE,
  SEQUENCE,
  scopeOf,
  scopesOf,
  sequencePath,
} from './paths.js'
import type { RunState } from './run-state.js'

const ITEMS_PER_READ = 100
/** Up to this many iterations, to read them all is quicker than to pass over them. */
const FEW_ITERATIONS = 30

/** What a step can see of its run. */
export interface Surroundings {
  context: Map<string, Json>
  item?: Json
  index?: number
}

export function itemKey(scope: string): string {
  return `item:${scope}`
}

/** The results in scopes that have been read. Of two steps with one name, the later iteration wins. */
export function contextOf(runState: RunState, scopes: string[] = [RUN_SCOPE]): Map<string, Json> {
  const context = new Map<string, Json>()
  for (const scope of scopes) {
    const paths = new Map<string, string>()
    for (const { name, path, result } of runState.shown(scope).sort((a, b) => a.seq - b.seq)) {
      // A retry can add a step to an early iteration, so the order of creation does not tell which is later.
      const rival = paths.get(name)
      if (!result || (rival !== undefined && isInEarlierIteration(path, rival))) continue
      paths.set(name, path)
      context.set(name, result)
    }
  }
  return context
}

/**
 * Clears `inContext` on the results inside a loop or a machine that a later iteration has overwritten, and notes
 * which of the ended `iterations` still show a result, so that a read of the context passes over all the others. The
 * scope of `repeater` must have been read.
 */
export function hideOverwritten(runState: RunState, repeater: Step, iterations: number): void {
  const scope = scopeOf(repeater.path)
  const context = contextOf(runState, [scope])
  for (const step of runState.shown(scope)) {
    if (!isBelow(step.path, repeater.path) || context.get(step.name) === step.result) continue
    step.inContext = false
    runState.touch(step)
  }
  const { retries, aborting } = runState.run.state
  // An aborted handler may yet record a result in an iteration that has ended.
  if (aborting > 0 || iterations < FEW_ITERATIONS) return
  runState.run.state.longLoop = true
  const showing = runState.shown(scope).flatMap(({ path }) => {
    const isIterated = path.startsWith(`${repeater.path}/${SEQUENCE.iteration}`)
    return isIterated ? Number.parseInt(path.slice(repeater.path.length + 2), 10) : []
  })
  repeater.state.shown = { retries, before: iterations, iterations: [...new Set(showing)] }
}

/** The result that was recorded last among these steps. */
export function lastResult(steps: Step[]): Json | undefined {
  let last: Step | undefined
  for (const step of steps) if (!last || step.ordinal > last.ordinal) last = step
  return last?.result ?? undefined
}

/** Reads, in one go, all that `surroundings` will need for these paths. */
export function* readSurroundings(runState: RunState, paths: string[]): Flow {
  yield* runState.read(paths)
  yield* runState.readScopes(paths.flatMap(scopesOf))
  yield* runState.readValues(
    paths
      .map(scopeOf)
      .filter((scope) => scope !== RUN_SCOPE)
      .map(itemKey),
  )
}

/**
 * The context, item and index that a step at `path` sees. The step need not exist, but its ancestors must have been
 * read.
 */
export function* surroundings(runState: RunState, path: string): Flow<Surroundings> {
  const scopes = scopesOf(path)
  yield* runState.readScopes(scopes)
  const seen: Surroundings = { context: contextOf(runState, scopes) }
  for (const ancestor of ancestryOf(path).reverse()) {
    const { sequence } = placeOf(ancestor)
    const parentPath = parentOf(ancestor)
    if (sequence.kind === SEQUENCE.iteration && runState.step(parentPath ?? '').type === 'loop')
      seen.index ??= sequence.number
    if (sequence.kind !== SEQUENCE.item) continue
    seen.index ??= sequence.number
    const keyAt = (ahead: number): string =>
      itemKey(sequencePath(parentPath, { ...sequence, number: sequence.number + ahead }))
    // Items are opened in order, so the next ones will be wanted soon.
    if (!runState.hasRead(keyAt(0)))
      yield* runState.readValues(Array.from({ length: ITEMS_PER_READ }, (_, n) => keyAt(n)))
    seen.item = yield* runState.value(keyAt(0))
    break
  }
  return seen
}

/**
 * A signal as expressions see it. Its fields are listed one by one, so that their order is the same for a new signal
 * as for one that was read back.
 */
export function signalVariable(signal: Signal): object {
  const { id, tenantId, source, type, resourceType, resourceId, environment, idempotencyKey } = signal
  const createdAt = new Date(signal.createdAt).toISOString()
  return defineLazy(
    { id, tenantId, source, type, resourceType, resourceId, environment, idempotencyKey, createdAt },
    'payload',
    () => signal.payload.shared,
  )
}

/** What the expressions of a step see, or those of the workflow when there is no step. */
export function* variables(
  runState: RunState,
  step?: Step,
  config?: Record<string, unknown>,
): Flow<Variables> {
  const { context, item, index } = yield* surroundings(runState, step?.path ?? '.0')
  const results = {}
  for (const [name, result] of context) defineLazy(results, name, () => result.shared)
  const { id, tenantId, isReplay } = runState.run
  return {
    trigger: signalVariable(runState.signal),
    context: results,
    config: { ...runState.version.spec.config, ...config },
    run: { id, tenantId, isReplay },
    ...(item && { item: item.shared }),
    ...(index !== undefined && { index }),
    [METER]: runState.budget,
  }
}

/** The position of the first of these choices whose `when` is true or absent, or -1. */
export function* firstThatHolds(
  runState: RunState,
  choices: { when?: string }[],
  seen: Variables,
): Flow<number> {
  for (const [position, { when }] of choices.entries()) {
    if (when === undefined || evaluateCondition(when, seen)) return position
    yield* pauseIfDue(runState.budget)
  }
  return -1
}

/** Serialises what an expression gave, within one of the limits on size. */
export function storable(
  runState: RunState,
  value: unknown,
  field: string,
  bytesLimit: 'payloadBytes' | 'contextBytes',
): Json {
  try {
    const json = toJson(value, [field], {
      bytes: runState.limits[bytesLimit],
      bytesLimit,
      depth: runState.limits.valueDepth,
    })
    runState.budget.spend(json.text.length * COST.byte)
    return json
  } catch (error) {
    if (!(error instanceof JsonFault)) throw error
    throw new StepFailure(error.overLimit ? 'LIMIT_EXCEEDED' : 'EXPRESSION_FAILED', error.message)
  }
}

/** Puts a step's result into the context, unless that would pass `limits.contextBytes`. */
export function* show(runState: RunState, step: Step, result: Json): Flow {
  const { state } = runState.run
  const { contextBytes } = runState.limits
  let bytes = result.bytes
  // `resultBytes` counts every result that the run has recorded, so the context is measured only when it may be too
  // large.
  if (state.resultBytes + bytes > contextBytes) {
    const scopes = scopesOf(step.path)
    yield* runState.readScopes(scopes)
    for (const [name, other] of contextOf(runState, scopes)) if (name !== step.name) bytes += other.bytes
    if (bytes > contextBytes) {
      throw new StepFailure(
        'LIMIT_EXCEEDED',
        `The result would bring the context to ${bytes} bytes, past ${contextBytes}. Keep large data in ctx.artifacts, or raise limits.contextBytes.`,
      )
    }
  }
  showUnchecked(runState, step, result)
}

/** As `show`, with no check of size. Given no result, it takes the step out of the context. */
export function showUnchecked(runState: RunState, step: Step, result: Json | undefined): void {
  step.result = result ?? null
  step.inContext = result !== undefined
  step.ordinal = ++runState.run.state.endings
  runState.run.state.resultBytes += result?.bytes ?? 0
  runState.touch(step)
}

/** Records the result of a function's call. Its body may be shown all of them at once, so they share `limits.contextBytes`. */
export function keepForBody({ run: { state }, limits }: RunState, step: Step, result: Json): void {
  const bytes = (state.callBytes ?? 0) - (step.result?.bytes ?? 0) + result.bytes
  if (bytes > limits.contextBytes) {
    throw new StepFailure(
      'LIMIT_EXCEEDED',
      `The result would bring those of the function's steps to ${bytes} bytes, past ${limits.contextBytes}. Keep large data in ctx.artifacts, go on with step.restart, or raise limits.contextBytes.`,
    )
  }
  state.callBytes = bytes
  step.result = result
}
