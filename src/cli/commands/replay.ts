import { SIGNAL_FILTERS } from '../../base/filters.js'
import { parseSignalFilter } from '../../queries/parse.js'
import { countTriggers } from '../../queries/signal-lists.js'
import type { ReplayOptions, TriggerQuery } from '../../types/calls.js'
import { type Connection, withEngine } from '../connect.js'
import { explain, Failure, UsageError } from '../failures.js'
import { type FilterFlags, filterOf, workflowId } from '../filters.js'
import type { GlobalFlags } from '../flags.js'
import { keepHeapSmall } from '../heap.js'
import { interruption } from '../interrupt.js'
import { confirm } from '../terminal/confirm.js'
import { report, tell } from '../terminal/output.js'
import { withProgress } from '../terminal/progress.js'
import { counted, number } from '../views/words.js'

interface ReplayFlags extends GlobalFlags, FilterFlags {
  dryRun?: boolean
  skipDelays?: boolean
  skipWaits?: boolean
  yes?: boolean
}

async function optionsOf(connection: Connection, flags: ReplayFlags): Promise<ReplayOptions> {
  const { dryRun, skipDelays, skipWaits } = flags
  return { dryRun, skipDelays, skipWaits, definitionId: await workflowId(connection, flags) }
}

async function replayOne(connection: Connection, flags: ReplayFlags, id: string): Promise<void> {
  const { engine } = connection
  const signal = await engine.getTrigger(id)
  if (!signal)
    throw new Failure(
      `There is no signal "${id}". Its id begins with trg_, and "millrace runs show" prints it.`,
    )
  const runs = await engine.replay(id, await optionsOf(connection, { ...flags, tenant: signal.tenantId }))
  report(flags, runs, () => [
    `Replayed ${id}, with ${counted(runs.length, flags.dryRun ? 'dry run' : 'run')}.`,
    ...runs.map((run) => `  ${run.id}`),
  ])
}

async function replayRange(connection: Connection, flags: ReplayFlags, given: TriggerQuery): Promise<void> {
  const { engine, runtime } = connection
  // The filter is checked as it was given, since the end that is added below would hide that it is empty.
  parseSignalFilter(given, runtime.limits)
  const options = await optionsOf(connection, flags)
  const db = await runtime.database.open()
  // End the filter at the present, so that signals which arrive while the user is asked to confirm are not replayed.
  const filter = {
    ...given,
    to: new Date(Math.min(+(given.to ?? Number.POSITIVE_INFINITY), (await db.readClock()) + 1)),
  }
  const total = await countTriggers(db, parseSignalFilter(filter, runtime.limits))
  let done = { signals: 0, runs: 0 }
  const summary = (): string =>
    `Replayed ${counted(done.signals, 'signal')}, with ${counted(done.runs, flags.dryRun ? 'dry run' : 'run')}.`
  if (total === 0) return report(flags, done, () => ['No signal matches.'])

  const effect = flags.dryRun
    ? 'In a dry run, runs are made and conditions are asked, and every action is skipped.'
    : 'Their actions will run again, except those registered with replaySafe: false.'
  tell(`${counted(total, 'signal')} ${total === 1 ? 'matches' : 'match'}. ${effect}`)
  if (!flags.yes) await confirm('Replay?')
  keepHeapSmall()
  const abortSignal = interruption()
  try {
    done = await withProgress((advance) =>
      engine.replayMany(filter, {
        ...options,
        abortSignal,
        onProgress(totals) {
          done = totals
          advance(`${number(done.signals)} of ${counted(total, 'signal')}`, done.signals / total)
        },
      }),
    )
  } catch (error) {
    const reason = abortSignal.aborted ? 'Interrupted.' : explain(error).message
    throw new Failure(`${reason}\n${summary()} The oldest went first.`)
  }
  report(flags, done, () => [summary()])
}

export async function replay(flags: ReplayFlags, id: string | undefined): Promise<void> {
  const filter = filterOf(SIGNAL_FILTERS, flags)
  if ((id === undefined) === (Object.keys(filter).length === 0))
    throw new UsageError(
      'Give either the id of one signal, or a range with flags such as --type, --from and --to.',
    )
  await withEngine(flags, (connection) =>
    id === undefined ? replayRange(connection, flags, filter) : replayOne(connection, flags, id),
  )
}
