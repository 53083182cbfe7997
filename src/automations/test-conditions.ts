// Calls a registered condition during an automation's test. Its `ctx` reads as a worker's does, and stores nothing.
import { detached } from '../base/detached.js'
import { describeType } from '../base/errors.js'
import { newId } from '../base/ids.js'
import { readableText } from '../base/readable.js'
import { endsWithin } from '../base/timing.js'
import { runView, signalView, stepView } from '../commit/views.js'
import { definitionOf } from '../interpreter/lists.js'
import type { Outcome, Step } from '../interpreter/model.js'
import type { RunState } from '../interpreter/run-state.js'
import type { Surroundings } from '../interpreter/scope.js'
import type { Middleware, WorkflowContext } from '../types/handlers.js'
import { failure } from '../worker/results.js'
import type { Registry } from '../workflows/registry.js'

export interface ConditionHost {
  registry: Registry
  services: unknown
  middleware: Middleware[]
}

interface Question {
  runState: RunState
  step: Step
  /** The handler's id. */
  handler: string
  seen: Surroundings
}

function ignore(): void {}

function contextFor(
  services: unknown,
  { runState, step, seen }: Question,
  abortSignal: AbortSignal,
): WorkflowContext {
  const { version, signal } = runState
  const createdAt = signal.createdAt
  const run = runView({ ...runState.run, createdAt, updatedAt: createdAt }, version, seen.context)
  return {
    tenantId: run.tenantId,
    trigger: signalView(signal),
    run,
    step: stepView(run, { ...step, createdAt }),
    isReplay: true,
    services: services as WorkflowContext['services'],
    context: run.context,
    config: structuredClone({ ...version.spec.config, ...definitionOf(runState, step).config }),
    input: step.input?.copy(),
    item: seen.item?.copy(),
    index: seen.index,
    attempt: step.attempt,
    idempotencyKey: `${run.id}:${step.seq}`,
    abortSignal,
    log: Object.assign(() => {}, { warn: ignore, error: ignore }),
    emit: async (input) => ({
      ...input,
      payload: input.payload ?? {},
      id: newId('trg'),
      createdAt: new Date(),
    }),
    memo: async (_key, compute) => compute(),
    progress: ignore,
    stream: () => ({ write: async () => {} }),
    artifacts: { put: async () => {}, get: async () => null },
    createWaitToken: async () => 'wtk_test',
  }
}

/** It has one attempt, of at most `mostMs`. */
export async function askCondition(
  host: ConditionHost,
  question: Question,
  mostMs: number,
): Promise<Outcome> {
  const controller = new AbortController()
  const ctx = contextFor(host.services, question, controller.signal)
  const from = async (position: number): Promise<unknown> => {
    const layer = host.middleware[position]
    return layer ? layer(ctx, () => from(position + 1)) : host.registry.named(question.handler)?.call(ctx)
  }
  const timeoutMs = Math.ceil(
    Math.min(definitionOf(question.runState, question.step).timeoutMs ?? mostMs, mostMs),
  )
  try {
    const answering = detached(() => from(0))
    if (!(await endsWithin(answering, timeoutMs))) {
      const message = `The condition timed out after ${timeoutMs} ms.`
      controller.abort(new DOMException(message, 'TimeoutError'))
      return failure('STEP_TIMEOUT', message, false)
    }
    const passed = await answering
    if (typeof passed === 'boolean') return { kind: 'answered', passed }
    return failure(
      'INVALID_RESULT',
      `The condition returned ${describeType(passed)}. Return true or false.`,
      false,
    )
  } catch (error) {
    return failure('HANDLER_FAILED', readableText(error), false, error)
  }
}
