import type { Move, StepKind } from '../kind.js'
import type { Flow } from '../needs.js'
import { renderTime } from './time-field.js'

export const delay: StepKind<'delay'> = {
  *begin(stepContext): Flow<Move> {
    const { runState, step, definition } = stepContext
    if (runState.run.state.replay?.skipDelays) return { to: 'skip', reason: 'replayOption' }
    // A retry keeps the time that was set before a sibling's failure stopped the step.
    if (step.scheduledFor !== null) return { to: 'sleep', until: step.scheduledFor }
    if (definition.at === undefined) return { to: 'sleep', until: { afterMs: definition.delayMs ?? 0 } }
    return { to: 'sleep', until: yield* renderTime(stepContext, 'at', definition.at) }
  },
  woken: () => ({ to: 'complete' }),
}
