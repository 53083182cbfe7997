import { keepPreviousData, useQuery } from '@tanstack/react-query'
import type { ReactNode } from 'react'
import type { Overview, OverviewRange, Stats } from '../../client/index.js'
import { href, setParams, useRoute } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import { numeral, percent, shortNumeral } from '../text/numbers.js'
import { ROUND_SPANS, span } from '../text/times.js'
import { Choices } from '../ui/button.js'
import { picked, TenantInput } from '../ui/filters.js'
import { POLL_MS } from '../ui/list.js'
import { Page } from '../ui/page.js'
import { Loaded, Stale } from '../ui/states.js'
import { Status } from '../ui/status.js'
import { Alarms } from './alarms.js'
import { Failures } from './causes.js'
import { Chart } from './chart.js'
import { Queues, Workers } from './tables.js'
import { Tenants } from './tenants.js'

const RANGES = (['1h', '24h', '7d', '30d'] as const).map((range) => [range, range] as const)
const LIVE_STATUSES = ['running', 'waiting', 'pending', 'paused'] as const
const COUNT_STEPS = Array.from({ length: 10 }, (_, power) => [1, 2, 5].map((n) => n * 10 ** power)).flat()
const AGE_STEPS = ROUND_SPANS.filter((ms) => ms >= 500)

function Charts({ overview, stats }: { overview: Overview; stats: Stats | undefined }): ReactNode {
  const total = (field: 'completed' | 'failed' | 'canceled'): number =>
    overview.series.reduce((sum, point) => sum + point[field], 0)
  const ended = total('completed') + total('failed') + total('canceled')
  const runs = (field: 'completed' | 'failed'): string => (total(field) === 1 ? 'run' : 'runs')
  const worst = Math.max(0, ...overview.series.map((point) => point.oldestReadyMs))
  const age = Math.max(0, ...(stats?.queues ?? []).map((queue) => queue.oldestReadyMs))
  const counts = { overview, steps: COUNT_STEPS, format: numeral, abridge: shortNumeral }
  return (
    <div className="charts">
      <Chart
        {...counts}
        title="Throughput"
        figure={numeral(total('completed'))}
        caption={`${runs('completed')} completed`}
        status="completed"
        measure={(point) => point.completed}
      />
      <Chart
        {...counts}
        title="Failures"
        figure={numeral(total('failed'))}
        caption={`${runs('failed')} failed${ended > 0 ? `, ${percent(total('failed') / ended)} of all that ended` : ''}`}
        status="failed"
        measure={(point) => point.failed}
      />
      <Chart
        title="Queue age"
        figure={span(age)}
        caption={`now, and ${span(Math.max(worst, age))} at worst`}
        overview={overview}
        status="waiting"
        measure={(point) => point.oldestReadyMs}
        format={span}
        steps={AGE_STEPS}
      />
    </div>
  )
}

export function OverviewPage(): ReactNode {
  const { params } = useRoute()
  const { isConfined } = useCaller()
  const scope = picked(params, 'tenantId')
  const range = (params.get('range') ?? '1h') as OverviewRange
  const polled = { placeholderData: keepPreviousData, refetchInterval: POLL_MS }
  const overview = useQuery({
    queryKey: ['overview', range, scope],
    queryFn: ({ signal }) => api.getOverview({ range, ...scope }, { abortSignal: signal }),
    ...polled,
  })
  const { data: stats, error } = useQuery({
    queryKey: ['stats', scope],
    queryFn: ({ signal }) => api.getStats(scope, { abortSignal: signal }),
    ...polled,
  })
  const actions = (
    <>
      {!isConfined && <TenantInput aria-label="Tenant" className="short" />}
      <Choices
        label="Range"
        options={RANGES}
        isChosen={(each) => each === range}
        onChoose={(each) => setParams({ range: each })}
      />
    </>
  )
  return (
    <Page title="Overview" actions={actions}>
      {overview.data && <Stale error={overview.error ?? error} />}
      {stats && <Alarms stats={stats} scope={scope} />}
      <Loaded query={overview}>
        {(data) => (
          <>
            <Charts overview={data} stats={stats} />
            <div className="card live-counts">
              {LIVE_STATUSES.map((status) => (
                <a key={status} href={href('runs', { ...scope, status })}>
                  <Status status={status} />
                  <strong className="number">{stats ? numeral(stats.runs[status]) : '–'}</strong>
                </a>
              ))}
            </div>
            <div className="columns">
              <div className="stack">
                <Failures overview={data} scope={scope} />
                {stats && <Queues queues={stats.queues} />}
                {stats && stats.workers.length > 0 && <Workers workers={stats.workers} />}
              </div>
              <Tenants overview={data} />
            </div>
          </>
        )}
      </Loaded>
    </Page>
  )
}
