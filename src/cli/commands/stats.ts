import { RUN_STATUSES } from '../../types/records.js'
import { withEngine } from '../connect.js'
import type { GlobalFlags } from '../flags.js'
import { report } from '../terminal/output.js'
import { table } from '../terminal/table.js'
import { counted, number, span, statusWord } from '../views/words.js'

export async function stats(flags: GlobalFlags & { tenant?: string }): Promise<void> {
  const found = await withEngine(flags, ({ engine }) => engine.getStats({ tenantId: flags.tenant }))
  const { runs, pausedByFault, queues, overdueMs, workers } = found
  report(flags, found, () => [
    ...table(
      ['STATUS', 'RUNS'],
      RUN_STATUSES.map((status) => [statusWord(status), number(runs[status])]),
    ),
    '',
    ...table(
      ['QUEUE', 'READY', 'RUNNING', 'DELAYED', 'OLDEST READY', 'OLDEST RUNNABLE'],
      queues.map(({ name, paused, ready, running, delayed, oldestReadyMs, oldestRunnableMs }) => [
        paused ? `${name} (paused)` : name,
        ...[ready, running, delayed].map(number),
        ready > 0 ? span(oldestReadyMs) : '',
        oldestRunnableMs > 0 ? span(oldestRunnableMs) : '',
      ]),
    ),
    '',
    ...(pausedByFault > 0
      ? [`A fault in a function's code has paused ${counted(pausedByFault, 'run')}.`, '']
      : []),
    ...(overdueMs > 0 ? [`The most overdue timer, tick or start is ${span(overdueMs)} late.`, ''] : []),
    ...(workers.length === 0
      ? ['No worker is up.']
      : table(
          ['WORKER', 'BUSY', 'QUEUES', 'HANDLERS', 'UP FOR', 'VERSION'],
          workers.map(({ id, running, concurrency, queues, handlers, startedAt, version }) => [
            id,
            `${running}/${concurrency}`,
            queues?.join(', ') ?? 'all',
            number(handlers.length),
            span(Date.now() - +startedAt),
            version,
          ]),
        )),
  ])
}
