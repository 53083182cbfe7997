import { useQuery } from '@tanstack/react-query'
import { Inbox } from 'lucide-react'
import type { ReactNode } from 'react'
import type { Signal } from '../../client/index.js'
import { href } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import { runColumns } from '../runs/columns.js'
import { List } from '../ui/list.js'
import { Facts, Page } from '../ui/page.js'
import { Empty, Loaded } from '../ui/states.js'
import { Moment } from '../ui/time.js'
import { Value } from '../ui/value.js'
import { Outcomes } from './outcomes.js'
import { Replay } from './replay.js'

function SignalBody({ signal }: { signal: Signal }): ReactNode {
  const { id, tenantId, resourceId } = signal
  return (
    <>
      <Facts
        isAcross
        facts={{
          Tenant: <a href={href('signals', { tenantId })}>{tenantId}</a>,
          Source: signal.source,
          'Resource type': signal.resourceType,
          Resource: resourceId && <a href={href('signals', { tenantId, resourceId })}>{resourceId}</a>,
          Environment: signal.environment,
          'Idempotency key': signal.idempotencyKey,
          Received: <Moment at={signal.createdAt} />,
        }}
      />
      <Outcomes signalId={id} />
      <div className="card padded values">
        <Value title="Payload" value={signal.payload} />
      </div>
      <h2>Runs that it started</h2>
      <List
        label="Runs"
        queryKey={['signal runs', id]}
        read={(page, options) => api.listSignalRuns(id, page, options)}
        columns={runColumns({ hasTenant: false })}
        empty={<Empty icon={Inbox} title="It has no run" />}
      />
    </>
  )
}

export function SignalPage({ id }: { id: string }): ReactNode {
  const { isOperator } = useCaller()
  const query = useQuery({ queryKey: ['signal', id], queryFn: () => api.getSignal(id), staleTime: 'static' })
  return (
    <Page
      title={query.data?.type ?? 'Signal'}
      within={['Signals', id]}
      actions={isOperator && query.data && <Replay signalId={id} />}
    >
      <Loaded query={query}>{(signal) => <SignalBody signal={signal} />}</Loaded>
    </Page>
  )
}
