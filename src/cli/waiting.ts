// Waits for runs and shows how they ended, for the commands that take `--wait`.
import { liveTransports } from '../dispatch/mismatch.js'
import type { Engine } from '../engine/api.js'
import { hasEnded, type WorkflowRun } from '../types/records.js'
import type { Connection } from './connect.js'
import { Failure } from './failures.js'
import { print, warn } from './terminal/output.js'
import { runDetails } from './views/run.js'
import { counted, span } from './views/words.js'

export async function warnIfNoWorker({ runtime }: Connection): Promise<void> {
  if ((await liveTransports(await runtime.database.open())).length === 0)
    warn('No worker is up, so this waits until one is. Start one with "millrace worker <app>".')
}

/** The run as it stands when it ends, or when the time is up. */
function settled(
  engine: Engine,
  run: WorkflowRun,
  timeoutMs: number | undefined,
): Promise<WorkflowRun | null> {
  return engine.waitForRun(run.id, { timeoutMs }).catch((error) => {
    // A run that a workflow's limit turns away is removed again.
    if (error.code !== 'TIMEOUT' && error.code !== 'NOT_FOUND') throw error
    return engine.getRun(run.id)
  })
}

/** The runs as they stand when all have ended, or when the time is up. */
export async function waitForAll(
  connection: Connection,
  runs: WorkflowRun[],
  timeoutMs: number | undefined,
): Promise<WorkflowRun[]> {
  if (runs.some(({ status }) => !hasEnded(status))) await warnIfNoWorker(connection)
  const outcomes = await Promise.all(runs.map((run) => settled(connection.engine, run, timeoutMs)))
  return outcomes.filter((run) => run !== null)
}

/** Draws the runs that were waited for, and fails unless all have completed. */
export async function showEndings(
  engine: Engine,
  flags: { json?: boolean; timeout?: number },
  runs: WorkflowRun[],
): Promise<void> {
  for (const run of flags.json ? [] : runs) print(['', ...(await runDetails(engine, run))])
  const live = runs.find(({ status }) => !hasEnded(status))
  if (live)
    throw new Failure(
      `${live.id} did not end within ${span(flags.timeout ?? 0)}. It goes on: follow it with "millrace runs watch".`,
    )
  const failed = runs.filter(({ status }) => status !== 'completed')
  if (failed.length > 0) throw new Failure(`${counted(failed.length, 'run')} did not complete.`)
}
