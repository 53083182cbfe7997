// `runs upgrade`. It shows what a dry run finds, asks, and then moves the runs.
import { RUN_FILTERS } from '../../base/filters.js'
import type { RunQuery, Upgraded, UpgradeOptions } from '../../types/calls.js'
import { withEngine } from '../connect.js'
import { Failure, UsageError } from '../failures.js'
import { filterOf } from '../filters.js'
import { keepHeapSmall } from '../heap.js'
import { confirm } from '../terminal/confirm.js'
import { report, tell } from '../terminal/output.js'
import { refusalLines } from '../views/refusals.js'
import { counted } from '../views/words.js'
import type { BulkFlags } from './runs-bulk.js'

function summary({ upgraded, refused }: Upgraded, isDryRun: boolean): string[] {
  const runs = counted(upgraded, 'run')
  return [isDryRun ? `${runs} can be upgraded.` : `Upgraded ${runs}.`, ...refusalLines(refused)]
}

export async function upgrade(flags: BulkFlags & UpgradeOptions): Promise<void> {
  const { toVersion, rename, dryRun = false } = flags
  // `--workflow` may be a key, which only the filter `workflow` takes.
  const { definitionId: workflow, ...others }: RunQuery = filterOf(RUN_FILTERS, flags)
  if (workflow === undefined)
    throw new UsageError('Name the workflow whose runs to upgrade, with --workflow.')
  await withEngine(flags, async ({ engine }) => {
    const filter = { ...others, workflow }
    keepHeapSmall()
    let result = await engine.upgradeRuns(filter, { toVersion, rename, dryRun: dryRun || !flags.yes })
    if (!dryRun && !flags.yes && result.upgraded > 0) {
      for (const line of summary(result, true)) tell(line)
      await confirm('Upgrade?')
      result = await engine.upgradeRuns(filter, { toVersion, rename })
    }
    report(flags, result, () => summary(result, dryRun))
    const refused = result.refused.reduce((sum, { count }) => sum + count, 0)
    if (refused > 0 && !dryRun) throw new Failure(`${counted(refused, 'run')} could not be upgraded.`)
  })
}
