import type { TriggerInput } from '../../types/records.js'
import { type Connection, withEngine } from '../connect.js'
import { UsageError } from '../failures.js'
import type { GlobalFlags } from '../flags.js'
import { print, printJson, styled, tell } from '../terminal/output.js'
import { counted } from '../views/words.js'
import { showEndings, waitForAll } from '../waiting.js'
import { emitFile } from './emit-file.js'

interface EmitFlags extends GlobalFlags, Omit<TriggerInput, 'tenantId' | 'type'> {
  tenant?: string
  file?: string
  wait?: boolean
  timeout?: number
  expiresAt?: Date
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
