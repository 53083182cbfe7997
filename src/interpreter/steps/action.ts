// An `action` step goes to a worker, unless its result is in the cache or the run is a dry run. If its handler
// returns `steps`, they run as the action's children, and the action ends when they do.
import { digest } from '../../base/ids.js'
import { renderText } from '../../expressions/template.js'
import type { Move, StepKind } from '../kind.js'
import { isDryRun } from '../model.js'
import { ask, type Flow } from '../needs.js'
import { SEQUENCE } from '../paths.js'
import { variables } from '../scope.js'

export const OPEN_DYNAMIC: Move = { to: 'open', sequences: [{ kind: SEQUENCE.dynamic, number: 0 }] }

export const action: StepKind<'action'> = {
  *begin({ runState, step, definition }): Flow<Move> {
    const { state } = step
    // Its handler has succeeded already, and only the steps that it returned are left.
    if (state.steps) return OPEN_DYNAMIC
    if (isDryRun(runState.run)) return { to: 'skip', reason: 'dryRun' }
    if (definition.cache) {
      const key = renderText(definition.cache.key, yield* variables(runState, step, definition.config))
      const namespace = runState.version.isAutomation ? ['automation'] : []
      state.cacheKey = digest(runState.run.tenantId, definition.handler ?? definition.name, key, ...namespace)
      // A step that a retry runs afresh has an `epoch`, and must not take its result from the cache.
      const hit = state.epoch ? undefined : yield* ask('cache', state.cacheKey)
      // The result is a live run's, so a replay may not undo it.
      if (hit && runState.run.isReplay) state.void = true
      if (hit) return { to: 'complete', result: hit.result ?? undefined }
    }
    return { to: 'work' }
  },
  sequenceEnded: ({ step }, _sequence, error) =>
    error ? { to: 'fail', error } : { to: 'complete', result: step.result ?? undefined },
}
