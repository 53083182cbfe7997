import { liveTransports } from '../../dispatch/mismatch.js'
import type { Engine } from '../../engine/api.js'
import { hasEnded, type TriggerInput, type WorkflowRun } from '../../types/records.js'
import { type Connection, withEngine } from '../connect.js'
import { Failure, UsageError } from '../failures.js'
import type { GlobalFlags } from '../flags.js'
import { print, printJson, styled, tell, warn } from '../terminal/output.js'
import { runDetails } from '../views/run.js'
import { counted, span } from '../views/words.js'
import { emitFile } from './emit-file.js'

interface EmitFlags extends GlobalFlags, Omit<TriggerInput, 'tenantId' | 'type'> {
  tenant?: string
  file?: string
  wait?: boolean
  timeout?: number
  expiresAt?: Date
}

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

async function emitOne(connection: Connection, flags: EmitFlags, input: TriggerInput): Promise<void> {
  const { engine } = connection
  const signal = await engine.emit(input, { expiresAt: flags.expiresAt })
  let runs = (await engine.getRunsByTrigger(signal.id)).filter(({ isReplay }) => !isReplay)
  if (!flags.json) {
    print([['Stored ', styled('bold', signal.id), `, with ${counted(runs.length, 'run')}.`]])
    if (!flags.wait) print(runs.map(({ id }) => `  ${id}`))
  }
  if (runs.length === 0)
    tell(
      `No run yet: no enabled workflow of ${signal.tenantId} matches ${signal.type}, or a limit holds it back. Runs that wait for it still get it. For the reason: millrace signals show ${signal.id}`,
    )
  else if (flags.wait) runs = await waitForAll(connection, runs, flags.timeout)
  if (flags.json) printJson({ ...signal, runs }, 2)
  if (flags.wait) await showEndings(engine, flags, runs)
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
  flags: Pick<EmitFlags, 'json' | 'timeout'>,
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

export async function emit(flags: EmitFlags, type: string | undefined): Promise<void> {
  const {
    file,
    tenant: tenantId,
    source,
    resourceType,
    resourceId,
    environment,
    payload,
    idempotencyKey,
  } = flags
  const shared = { tenantId, type, source, resourceType, environment }
  if (file !== undefined) return emitFile(flags, file, shared)
  if (type === undefined)
    throw new UsageError('Name the type of the signal, or a file of signals with --file.')
  if (tenantId === undefined) throw new UsageError("Name the signal's tenant with --tenant.")
  const input = { ...shared, tenantId, type, resourceId, payload, idempotencyKey }
  await withEngine(flags, (connection) => emitOne(connection, flags, input))
}
