import { notFound } from '../../base/errors.js'
import { SIGNAL_FILTERS } from '../../base/filters.js'
import { withEngine } from '../connect.js'
import { type FilterFlags, filterOf } from '../filters.js'
import type { GlobalFlags } from '../flags.js'
import { print, printJson, report, tell } from '../terminal/output.js'
import { signalDetails, signalTable } from '../views/signal.js'

export function list(flags: GlobalFlags & FilterFlags & { limit?: number; cursor?: string }): Promise<void> {
  const filter = filterOf(SIGNAL_FILTERS, flags)
  const { limit, cursor } = flags
  return withEngine(flags, async ({ engine }) => {
    const page = await engine.listTriggers({ ...filter, limit, cursor })
    if (flags.json) return printJson(page, 2)
    if (page.items.length === 0) return tell('No signals found.')
    print(signalTable(page.items))
    if (page.nextCursor) tell(`For older signals, add: --cursor ${page.nextCursor}`)
  })
}

export function show(flags: GlobalFlags, id: string): Promise<void> {
  return withEngine(flags, async ({ engine }) => {
    const signal = await engine.getTrigger(id)
    if (!signal) throw notFound('signal', id)
    const outcomes = await engine.explainTrigger(id)
    report(flags, { ...signal, outcomes }, () => signalDetails(signal, outcomes))
  })
}
