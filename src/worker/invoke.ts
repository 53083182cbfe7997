import type { Claim } from '../commit/tasks.js'
import type { Outcome } from '../interpreter/model.js'
import type { WorkflowContext } from '../types/handlers.js'
import type { Handler } from '../workflows/registry.js'
import { refuseUnexposedSteps } from './automation-guard.js'
import { checkInputs, outcomeOfReturn } from './results.js'
import type { WorkerContext } from './worker-context.js'

/** Checks a handler's inputs, calls it through the middleware, and checks what it returns. It throws on any failure. */
export async function invokeHandler(
  workerContext: WorkerContext,
  claim: Claim,
  handler: Handler,
  ctx: WorkflowContext,
): Promise<Outcome> {
  const { middleware } = workerContext.settings
  if (handler.options.inputSchema || handler.options.configSchema) await checkInputs(handler, ctx)
  const from = async (position: number): Promise<unknown> => {
    const layer = middleware[position]
    return layer ? layer(ctx, () => from(position + 1)) : handler.call(ctx)
  }
  const outcome = await outcomeOfReturn(await from(0), handler, claim, workerContext.runtime.throttledLogger)
  refuseUnexposedSteps(workerContext, claim, outcome)
  return outcome
}
