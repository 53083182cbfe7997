import { MillraceError, quote } from '../base/errors.js'
import { readField } from '../base/readable.js'
import type { Runtime } from '../commit/runtime.js'
import type { WorkflowRun } from '../types/records.js'
import type { RunReads } from './read.js'
import { waitForRun } from './wait.js'

function outputOf(run: WorkflowRun): unknown {
  const { id, status, error, cancelReason } = run
  if (status === 'completed') return run.output
  if (status === 'canceled')
    throw new MillraceError(
      'RUN_CANCELED',
      `Run ${id} was canceled${cancelReason ? `: ${cancelReason}` : '.'}`,
      { run },
    )
  const where = error?.stepName === undefined ? '' : ` at the step ${quote(error.stepName)}`
  throw new MillraceError('RUN_FAILED', `Run ${id} failed${where} with ${error?.code}: ${error?.message}`, {
    run,
  })
}

/** Waits for a run to end, or the last that it has restarted as, and gives its output. It rejects if the run failed or was canceled. */
export async function getResult(
  runtime: Runtime,
  reads: RunReads,
  runOrId: unknown,
  given: unknown,
): Promise<unknown> {
  const id = readField(runOrId, 'id') ?? runOrId
  return outputOf(await waitForRun(runtime, reads, id, given, { followsRestarts: true }))
}
