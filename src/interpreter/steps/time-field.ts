import { describeType, quote, StepFailure } from '../../base/errors.js'
import { parseIsoTime } from '../../base/iso-time.js'
import { render } from '../../expressions/template.js'
import type { StepContext } from '../kind.js'
import type { Flow } from '../needs.js'
import { variables } from '../scope.js'

const LAST_TIME = Date.UTC(9999, 0)

/** Renders a step's template that must give an ISO time. `field` names it in the failure. */
export function* renderTime(
  { runState, step, definition }: StepContext<'delay'> | StepContext<'wait'>,
  field: string,
  template: string,
): Flow<number> {
  const given = render(template, yield* variables(runState, step, definition.config))
  const time = parseIsoTime(given)
  if (time === undefined) {
    throw new StepFailure(
      'EXPRESSION_FAILED',
      `${field}: ${quote(template)} gave ${describeType(given)}, which is not an ISO time such as "2030-01-31T09:00:00Z".`,
    )
  }
  return Math.min(Math.max(time, 0), LAST_TIME)
}
