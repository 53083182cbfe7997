import type { ReactNode } from 'react'
import type { Stats } from '../../client/index.js'
import { counted, numeral } from '../text/numbers.js'
import { span } from '../text/times.js'
import { Card } from '../ui/page.js'
import { Status } from '../ui/status.js'
import { Table } from '../ui/table.js'
import { Ago } from '../ui/time.js'
import { Meter } from './meter.js'

export function Queues({ queues }: { queues: Stats['queues'] }): ReactNode {
  const figure = { width: 84, isNumber: true }
  return (
    <Card title="Queues">
      <Table
        label="Queues"
        rows={queues}
        keyOf={({ name }) => name}
        columns={[
          {
            title: 'Queue',
            cell: ({ name, paused }) => (
              <span className="row">
                <span className="clip">{name}</span>
                {paused && <Status status="paused" />}
              </span>
            ),
          },
          { title: 'Running', ...figure, cell: ({ running }) => numeral(running) },
          { title: 'Ready', ...figure, cell: ({ ready }) => numeral(ready) },
          { title: 'Delayed', ...figure, from: 'medium', cell: ({ delayed }) => numeral(delayed) },
          {
            title: 'Oldest',
            ...figure,
            width: 96,
            cell: ({ ready, oldestReadyMs }) => (ready > 0 ? span(oldestReadyMs) : '–'),
          },
          {
            title: 'Oldest not held',
            ...figure,
            width: 124,
            from: 'medium',
            cell: ({ oldestRunnableMs }) => (oldestRunnableMs > 0 ? span(oldestRunnableMs) : '–'),
          },
        ]}
      />
    </Card>
  )
}

export function Workers({ workers }: { workers: Stats['workers'] }): ReactNode {
  return (
    <Card title="Workers" beside={<span className="muted">{numeral(workers.length)} live</span>}>
      <Table
        label="Workers"
        rows={workers}
        keyOf={({ id }) => id}
        columns={[
          { title: 'Worker', cell: ({ id }) => <code>{id}</code> },
          {
            title: 'Queues',
            width: '16%',
            from: 'medium',
            cell: ({ queues }) => queues?.join(', ') ?? 'all',
          },
          {
            title: 'Handlers',
            width: 110,
            from: 'medium',
            cell: ({ handlers }) => (
              <span title={handlers.join('\n')}>{counted(handlers.length, 'handler')}</span>
            ),
          },
          {
            title: 'Load',
            width: 90,
            from: 'medium',
            cell: ({ load }) => <Meter shares={[['running', load]]} />,
          },
          {
            title: 'Busy',
            width: 80,
            isNumber: true,
            cell: (worker) => `${worker.running} of ${worker.concurrency}`,
          },
          { title: 'Started', width: 116, isNumber: true, cell: ({ startedAt }) => <Ago at={startedAt} /> },
        ]}
      />
    </Card>
  )
}
