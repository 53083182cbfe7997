import type { RunCompleteEvent } from '../../types/handlers.js'
import { styled, tell } from '../terminal/output.js'
import { shortened } from '../terminal/text.js'
import { statusStyle, timeOfDay } from './words.js'

/** The line that `dev` prints for each run that ends. */
export function noteEnding({ run, status }: RunCompleteEvent): void {
  tell([
    styled('dim', `${timeOfDay(new Date()).slice(0, 8)}  `),
    `${run.id}  `,
    styled(statusStyle(status), status.padEnd(11)),
    [run.tenantId, run.definitionSnapshot.triggerType].filter(Boolean).join('  '),
    run.error ? styled('red', `  ${shortened(run.error.message, 100)}`) : '',
  ])
}
