import { Zap } from 'lucide-react'
import type { ReactNode } from 'react'
import type { Signal } from '../../client/index.js'
import { href, useRoute } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import {
  ClearFilters,
  criteriaOf,
  filterKey,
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

function columns(hasTenant: boolean): (Column<Signal> | false)[] {
  return [
    {
      title: 'Type',
      cell: ({ id, type, tenantId, resourceId }) => (
        <>
          <a className="row-link" href={href('signals', id)}>
            {type}
          </a>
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
        <TimeFilter />
      </div>
      <List
        label="Signals"
        queryKey={['signals', key]}
        read={(page, options) =>
          api.listSignals({ ...criteriaOf(params), ...picked(params, 'type'), ...page }, options)
        }
        columns={columns(!useCaller().isConfined)}
        isCostly={params.has('payload')}
        empty={empty}
      />
    </Page>
  )
}
