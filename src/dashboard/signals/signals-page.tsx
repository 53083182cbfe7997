import { Zap } from 'lucide-react'
import type { ReactNode } from 'react'
import type { Page as PageOf, PageQuery, ReadOptions, Signal, SignalFilter } from '../../client/index.js'
import { href, useRoute } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import {
  ClearFilters,
  criteriaOf,
  FlagFilter,
  filterKey,
  flagIn,
  PayloadFilter,
  picked,
  TenantFilter,
  TextFilter,
  TimeFilter,
} from '../ui/filters.js'
import { List } from '../ui/list.js'
import { NoMatch } from '../ui/no-match.js'
import { Page } from '../ui/page.js'
import { Empty } from '../ui/states.js'
import type { Column } from '../ui/table.js'
import { Moment } from '../ui/time.js'

const PREVIEW_LENGTH = 160

type Row = Signal & { hasStarted: boolean }

/** A signal does not say whether it has started a run, so the page's span of time is read again for those that have not. */
async function read(query: SignalFilter & PageQuery, options: ReadOptions): Promise<PageOf<Row>> {
  const page = await api.listSignals(query, options)
  const [newest, oldest] = [page.items[0], page.items.at(-1)]
  const unstarted = new Set<string>()
  if (query.started === undefined && newest && oldest) {
    const span = { from: oldest.createdAt, to: new Date(Date.parse(newest.createdAt) + 1) }
    const { items } = await api.listSignals({ ...query, ...span, started: false }, options)
    for (const { id } of items) unstarted.add(id)
  }
  return {
    ...page,
    items: page.items.map((item) => ({ ...item, hasStarted: query.started ?? !unstarted.has(item.id) })),
  }
}

function columns(hasTenant: boolean): (Column<Row> | false)[] {
  return [
    {
      title: 'Type',
      cell: ({ id, type, tenantId, resourceId, hasStarted }) => (
        <>
          <span className="row">
            <a className="row-link clip" href={href('signals', id)}>
              {type}
            </a>
            {!hasStarted && <span className="tag">no run</span>}
          </span>
          <span className="narrow-only clip muted">
            {[hasTenant && tenantId, resourceId].filter(Boolean).join(' · ')}
          </span>
        </>
      ),
    },
    hasTenant && { title: 'Tenant', width: '11%', from: 'medium', cell: (signal) => signal.tenantId },
    { title: 'Resource', width: '13%', from: 'medium', cell: (signal) => <code>{signal.resourceId}</code> },
    { title: 'Source', width: '10%', from: 'medium', cell: (signal) => signal.source },
    {
      title: 'Payload',
      width: '38%',
      from: 'wide',
      cell: ({ payload }) => (
        <code className="muted">{JSON.stringify(payload).slice(0, PREVIEW_LENGTH)}</code>
      ),
    },
    {
      title: 'Received',
      width: 144,
      isNumber: true,
      cell: (signal) => <Moment at={signal.createdAt} isMuted />,
    },
  ]
}

export function SignalsPage(): ReactNode {
  const { params } = useRoute()
  const key = filterKey(params)
  const empty = key ? (
    <NoMatch noun="signal" />
  ) : (
    <Empty icon={Zap} title="No signals yet">
      Every signal is kept here, whether or not it starts a run. Send one with <code>engine.emit</code> or{' '}
      <code>millrace emit</code>.
    </Empty>
  )
  return (
    <Page title="Signals" actions={key && <ClearFilters />}>
      <div className="filters">
        <TenantFilter />
        <TextFilter name="type" label="Signal type" />
        <TextFilter name="resourceId" label="Resource id" />
        <PayloadFilter />
        <FlagFilter name="started" label="Started a run" ifTrue="Yes" ifFalse="No" />
        <TimeFilter />
      </div>
      <List
        label="Signals"
        queryKey={['signals', key]}
        read={(page, options) =>
          read(
            { ...criteriaOf(params), ...picked(params, 'type'), ...flagIn(params, 'started'), ...page },
            options,
          )
        }
        columns={columns(!useCaller().isConfined)}
        isCostly={params.has('payload')}
        empty={empty}
      />
    </Page>
  )
}
