// `runs retry` and `runs cancel` with a filter in place of an id. Each counts the runs, asks, and then changes them.
import { RUN_FILTERS } from '../../base/filters.js'
import type { Engine } from '../../engine/api.js'
import { parseRunFilter } from '../../queries/parse.js'
import { countMatching } from '../../queries/search.js'
import type { RefusedRuns, RunQuery } from '../../types/calls.js'
import type { WorkflowStatus } from '../../types/records.js'
import { withEngine } from '../connect.js'
import { UsageError } from '../failures.js'
import { type FilterFlags, filterOf, runFilterOf } from '../filters.js'
import type { GlobalFlags } from '../flags.js'
import { keepHeapSmall } from '../heap.js'
import { confirm } from '../terminal/confirm.js'
import { report, tell } from '../terminal/output.js'
import { refusalLines } from '../views/refusals.js'
import { counted } from '../views/words.js'

export interface BulkFlags extends GlobalFlags, FilterFlags {
  yes?: boolean
}

export interface BulkCommand {
  /** The runs that it can act on, and what they are called. */
  statuses: WorkflowStatus[]
  noun: string
  /** The bound that is set to the present, which leaves out the runs that come to match while the user is asked. */
  end: 'to' | 'endedTo'
  question: string
  done: string
  change(engine: Engine, filter: RunQuery): Promise<{ count: number; refused?: RefusedRuns[] }>
}

/** Whether a command names one run. It must do that or give a filter. */
export function namesOneRun(flags: BulkFlags, id: string | undefined): id is string {
  if ((id === undefined) === (Object.keys(filterOf(RUN_FILTERS, flags)).length === 0))
    throw new UsageError(
      'Give either the id of one run, or a filter with flags such as --fingerprint and --tenant.',
    )
  return id !== undefined
}

export function changeMatching(flags: BulkFlags, command: BulkCommand): Promise<void> {
  const { statuses, noun, end, question, done } = command
  return withEngine(flags, async (connection) => {
    const { engine, runtime } = connection
    const given = await runFilterOf(connection, flags)
    // The filter is checked as it was given, since what is added below would hide that it is empty.
    const { status = statuses } = parseRunFilter(given, runtime.limits)
    const now = await (await runtime.database.open()).readClock()
    const filter = {
      ...given,
      status: status.filter((each) => statuses.includes(each)),
      [end]: new Date(Math.min(+(given[end] ?? Number.POSITIVE_INFINITY), now + 1)),
    }
    const { count, capped } = await countMatching(runtime, filter)
    if (count === 0) return report(flags, { count }, () => [`No ${noun} matches.`])
    tell(`${capped ? 'More than ' : ''}${counted(count, noun)} ${count === 1 ? 'matches' : 'match'}.`)
    if (!flags.yes) await confirm(question)
    keepHeapSmall()
    const changed = await command.change(engine, filter)
    report(flags, changed, () => [
      `${done} ${counted(changed.count, 'run')}.`,
      ...refusalLines(changed.refused),
    ])
  })
}
