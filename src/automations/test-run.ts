// An automation's `test`: a dry run of a definition that is not saved. The interpreter does no I/O, so the run is held
// in memory, and this file stands in for the database and the workers. A test therefore needs no worker, waits behind
// no backlog, and leaves nothing behind.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { longKey, options, parseArgument } from '../base/arguments.js'
import { formatPath, quote, refusal } from '../base/errors.js'
import { newId } from '../base/ids.js'
import { Json } from '../base/json.js'
import type { Limits } from '../base/limits.js'
import { payloadOf } from '../base/payload.js'
import { schemaIssues } from '../base/standard-schema.js'
import { didYouMean } from '../base/suggest.js'
import { stepView } from '../commit/views.js'
import { descriptionOf } from '../definition/step-types.js'
import { allSteps } from '../definition/walk.js'
import { WorkBudget } from '../interpreter/budget.js'
import { newRun } from '../interpreter/create.js'
import { noteWithheld } from '../interpreter/dry-run.js'
import { deliverDue } from '../interpreter/messages.js'
import type { Signal, Step } from '../interpreter/model.js'
import type { DueMessage, Flow, Need } from '../interpreter/needs.js'
import { report } from '../interpreter/outcomes.js'
import { conclude, start } from '../interpreter/phases.js'
import type { RunState, StandIn } from '../interpreter/run-state.js'
import { surroundings } from '../interpreter/scope.js'
import { apply } from '../interpreter/walk.js'
import { jsonObject } from '../queries/parse.js'
import { viewOf } from '../runs/read.js'
import type { Automations } from '../types/automations.js'
import type { WorkflowSpec } from '../types/workflows.js'
import { askCondition, type ConditionHost } from './test-conditions.js'

export interface TestHost extends ConditionHost {
  tenantId: string
  limits: Limits
}

/** A test holds a request open and runs in the application's process, so it has tighter bounds than a run. */
const LONGEST_MS = 10_000
const MOST_STEPS = 10_000
/** In the units of `WorkBudget`, where reading or writing a byte of JSON costs a half. It bounds memory too. */
const MOST_WORK = 60_000_000

const HOLDER = { workerId: 'test', fence: 0 }

const testOptions = options({ payload: jsonObject, resourceId: longKey, mocks: jsonObject }).partial()

/** Reads the results by step name, and refuses one for a step that does not exist or cannot give it. */
function readMocks(given: unknown, spec: WorkflowSpec, limits: Limits): Map<string, unknown> {
  const mocks = new Map(Object.entries(payloadOf(given ?? {}, ['mocks'], limits, 'INVALID_OPTIONS').shared))
  const types = new Map(Array.from(allSteps(spec), ({ name, type }) => [name, type]))
  for (const [name, result] of mocks) {
    const type = types.get(name)
    if (type && (type !== 'condition' || typeof result === 'boolean')) continue
    const message = type
      ? 'is the answer of a condition. Use true or false.'
      : `there is no step ${quote(name)}. ${didYouMean(name, types.keys()) ?? 'Remove it.'}`
    throw refusal('INVALID_OPTIONS', 'Invalid options', [{ path: formatPath(['mocks', name]), message }])
  }
  return mocks
}

function standIn(runState: RunState, mocks: Map<string, unknown>, step: Step): StandIn | undefined {
  const result = mocks.get(step.name)
  // A child is another automation, which has a test of its own.
  if (result === undefined) return step.type === 'workflow' ? { to: 'skip', reason: 'dryRun' } : undefined
  // The steps inside a mocked container do not run, so whatever needs their results is skipped.
  if (descriptionOf(step.type)?.lists) noteWithheld(runState, step)
  if (step.type !== 'condition') return { to: 'complete', result: Json.of(result) }
  step.state.passed = result as boolean
  return { to: 'complete' }
}

async function signalFor(
  { registry, tenantId, limits }: TestHost,
  { triggerType, cronExpression, environmentFilter }: WorkflowSpec,
  given: { payload?: object; resourceId?: string },
): Promise<Signal> {
  const createdAt = Date.now()
  const type = triggerType ?? 'millrace.start'
  const { source = 'api', resourceType, payloadSchema } = registry.triggers.get(type, tenantId) ?? {}
  const ofTick = cronExpression === undefined ? {} : { scheduledFor: new Date(createdAt).toISOString() }
  const payload = payloadOf(given.payload ?? ofTick, ['payload'], limits, 'INVALID_SIGNAL')
  const issues =
    payloadSchema && given.payload ? await schemaIssues(payloadSchema, given.payload, ['payload']) : []
  if (issues.length > 0) throw refusal('INVALID_SIGNAL', `Invalid signal of the type ${quote(type)}`, issues)
  const { resourceId = 'test' } = given
  const environment = environmentFilter
  return {
    id: newId('trg'),
    tenantId,
    source,
    type,
    resourceType,
    resourceId,
    environment,
    payload,
    createdAt,
  }
}

/** Drives a run that is never committed, so that its `RunState` holds all of its steps and values. */
class MemoryDriver {
  readonly #runState: RunState
  readonly #inbox = new Map<string, DueMessage>()
  readonly deadline = performance.now() + LONGEST_MS
  #work = 0

  constructor(runState: RunState) {
    this.#runState = runState
  }

  get hasMessages(): boolean {
    return this.#inbox.size > 0
  }

  get isExhausted(): boolean {
    return this.#work > MOST_WORK || performance.now() >= this.deadline
  }

  /** Applies one event with a budget of its own, as a transition does, and lets other work run before it. */
  async transition<Result>(event: Flow<Result>): Promise<Result> {
    const runState = this.#runState
    await nextTurn()
    runState.budget = new WorkBudget()
    const flow = apply(runState, event)
    let next = flow.next()
    while (!next.done) next = flow.next(await this.#answer(next.value))
    this.#work += runState.budget.spent
    for (const [key, entry] of runState.changes.messages) {
      // No time passes in a test: every timer is due at once, and the run's own timeout never is.
      if (entry === null || entry === 'hold' || entry.message.type === 'timeout') this.#inbox.delete(key)
      else this.#inbox.set(key, { key, message: entry.message, dueAt: 0 })
    }
    runState.changes.messages.clear()
    return next.value
  }

  #answer({ kind }: Need): unknown {
    if (kind === 'pause') return nextTurn()
    if (kind === 'messages') return { items: [...this.#inbox.values()], more: false }
    if (kind === 'signals') return { items: [], more: false }
    if (kind === 'missingRuns') return []
    throw new Error(`A test run cannot answer the question "${kind}"`)
  }
}

/** Takes a step that waits for a worker. In a dry run, only a condition does. */
function takeTask(runState: RunState): { step: Step; handler: string } | undefined {
  for (const [path, request] of runState.changes.tasks) {
    runState.changes.tasks.delete(path)
    if (request === null || request === 'abort') continue
    const step = runState.step(path)
    step.task = { holder: HOLDER, startedAt: Date.now() }
    return { step, handler: request.handler }
  }
  return undefined
}

export async function testRun(
  host: TestHost,
  given: WorkflowSpec,
  settings: unknown,
): ReturnType<Automations['test']> {
  const parsed = parseArgument(testOptions, settings ?? {})
  const mocks = readMocks(parsed.mocks, given, host.limits)
  const version = { definitionId: newId('wfd'), version: 0, isAutomation: true, spec: given }
  const limits = { ...host.limits, stepRuns: Math.min(host.limits.stepRuns, MOST_STEPS) }
  const replay = { dryRun: true, skipDelays: true, skipWaits: true }
  const runState = newRun(version, await signalFor(host, given, parsed), limits, { depth: 1, replay })
  const { run } = runState
  runState.standIn = (step) => standIn(runState, mocks, step)
  const driver = new MemoryDriver(runState)
  await driver.transition(start(runState))
  while (run.state.phase !== 'done' && !driver.isExhausted) {
    const task = takeTask(runState)
    if (task) {
      const seen = await driver.transition(surroundings(runState, task.step.path))
      const outcome = await askCondition(
        host,
        { runState, ...task, seen },
        driver.deadline - performance.now(),
      )
      await driver.transition(report(runState, { path: task.step.path, holder: HOLDER, outcome }))
    } else if (driver.hasMessages) await driver.transition(deliverDue(runState))
    else throw new Error('A test run has stalled')
  }
  if (run.state.phase !== 'done') {
    // Ending the run as one that never started leaves out its clean-up, which could go on as long again.
    run.state.phase = 'pending'
    const message = 'The test needs too much time or memory. Try it with a smaller payload.'
    await driver.transition(conclude(runState, 'failed', { code: 'LIMIT_EXCEEDED', message }))
  }
  const steps = await driver.transition(runState.all())
  runState.committed(Date.now())
  return { ...viewOf(runState), steps: steps.map((step) => stepView(run, step)) }
}
