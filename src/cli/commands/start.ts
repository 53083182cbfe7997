import type { StartInput, StartRunOptions } from '../../types/calls.js'
import { withEngine } from '../connect.js'
import type { GlobalFlags } from '../flags.js'
import { print, printJson } from '../terminal/output.js'
import { statusWord } from '../views/words.js'
import { showEndings, waitForAll } from '../waiting.js'

interface StartFlags extends GlobalFlags, Omit<StartInput, 'tenantId'>, StartRunOptions {
  tenant: string
  wait?: boolean
  timeout?: number
}

export function start(flags: StartFlags, keyOrId: string): Promise<void> {
  const { tenant: tenantId, payload, resourceId, idempotencyKey } = flags
  const { startAt, expiresAt, priority, uniqueKey, onDuplicate } = flags
  return withEngine(flags, async (connection) => {
    const started = await connection.engine.startRun(
      keyOrId,
      { tenantId, source: 'cli', payload, resourceId, idempotencyKey },
      { startAt, expiresAt, priority, uniqueKey, onDuplicate },
    )
    if (!flags.json) print([[`${started.id} is `, statusWord(started.status), '.']])
    const [run = started] = flags.wait ? await waitForAll(connection, [started], flags.timeout) : []
    if (flags.json) printJson(run, 2)
    if (flags.wait) await showEndings(connection.engine, flags, [run])
  })
}
