import type { RefusedRuns } from '../../types/calls.js'
import { counted } from './words.js'

/** The runs that an upgrade has refused: each reason, and under it the first of their ids. */
export function refusalLines(refused: RefusedRuns[] = []): string[] {
  return refused.flatMap(({ reason, count, runIds }) => [
    `${counted(count, 'run')} refused: ${reason}`,
    ...runIds.map((id) => `  ${id}`),
    ...(count > runIds.length ? [`  and ${count - runIds.length} more`] : []),
  ])
}
