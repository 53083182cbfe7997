import { quote } from '../../base/errors.js'
import { type Counts, countTarget, eraseTarget } from '../../maintenance/erase/erase.js'
import { parseErasure, type Target } from '../../maintenance/erase/target.js'
import type { Erased } from '../../types/calls.js'
import { present } from '../../types/records.js'
import { withEngine } from '../connect.js'
import { UsageError } from '../failures.js'
import type { GlobalFlags } from '../flags.js'
import { keepHeapSmall } from '../heap.js'
import { confirm } from '../terminal/confirm.js'
import { report, tell } from '../terminal/output.js'
import { withProgress } from '../terminal/progress.js'
import { counted } from '../views/words.js'

interface EraseFlags extends GlobalFlags {
  tenant: string
  resourceType?: string
  resourceId?: string
  all?: true
  dryRun?: boolean
  yes?: boolean
}

function amount({ runs, signals }: Counts): string {
  return `${counted(runs, 'run')} and ${counted(signals, 'signal')}`
}

function holderLines({ holders }: Erased): string[] {
  if (holders.length === 0) return []
  return [
    'These runs of other resources took one of the signals, and keep their copy:',
    ...holders.map((id) => `  ${id}`),
  ]
}

function forecast({ tenantId, resourceId }: Target, counts: Erased): string[] {
  const what =
    resourceId === undefined
      ? `the tenant ${quote(tenantId)} deletes ${amount(counts)}, and its workflows, schedules, limits and counts`
      : `${quote(resourceId)} of the tenant ${quote(tenantId)} deletes ${amount(counts)}, and its schedules`
  return [`Erasing ${what}.`, ...holderLines(counts)]
}

export async function erase(flags: EraseFlags): Promise<void> {
  const { tenant: tenantId, resourceType, resourceId, all } = flags
  if ((all === undefined) === (resourceId === undefined))
    throw new UsageError('Give either --resource-id, or --all to erase the whole tenant.')
  const target = parseErasure(present({ tenantId, resourceType, resourceId, all })).target as Target
  keepHeapSmall()
  await withEngine(flags, async ({ runtime }) => {
    const counts = await countTarget(await runtime.database.open(), target)
    if (flags.dryRun) return report(flags, counts, () => forecast(target, counts))
    for (const line of forecast(target, counts)) tell(line)
    if (!flags.yes) await confirm('This cannot be undone. Erase?')
    const erased = await withProgress((advance) =>
      eraseTarget(runtime, target, (done) => advance(`Erased ${amount(done)} so far`)),
    )
    report(flags, erased, () => [`Erased ${amount(erased)}.`, ...holderLines(erased)])
  })
}
