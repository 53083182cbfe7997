import { Inbox } from 'lucide-react'
import type { ReactNode } from 'react'
import type {
  Page as ListPage,
  PageQuery,
  ReadOptions,
  RunCount,
  RunFilter,
  RunListItem,
} from '../../client/index.js'
import { href, useRoute } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import { numeral } from '../text/numbers.js'
import { ClearFilters, filterKey, picked } from '../ui/filters.js'
import { List } from '../ui/list.js'
import { NoMatch } from '../ui/no-match.js'
import { Page } from '../ui/page.js'
import { useSelection } from '../ui/selection.js'
import { Empty } from '../ui/states.js'
import { BulkActions, countedRuns } from './bulk.js'
import { runColumns } from './columns.js'
import { LinkedFilters, RunFilters, StatusFilter } from './controls.js'
import { runFilterOf } from './filter.js'

type CountedPage = ListPage<RunListItem> & { total: RunCount }

/** A list that fits one page is its own count. */
async function readCounted(filter: RunFilter, query: PageQuery, options: ReadOptions): Promise<CountedPage> {
  const page = await api.listRuns({ ...filter, ...query }, options)
  const isWhole = !query.cursor && !page.nextCursor
  return {
    ...page,
    total: isWhole ? { count: page.items.length, capped: false } : await api.countRuns(filter, options),
  }
}

function NoRuns({ params }: { params: URLSearchParams }): ReactNode {
  if (!filterKey(params))
    return (
      <Empty icon={Inbox} title="No runs yet">
        A run starts when a signal matches a workflow. Send one with <code>engine.emit</code> or{' '}
        <code>millrace emit</code>.
      </Empty>
    )
  return (
    <NoMatch noun="run">
      {params.has('fingerprint') ? (
        'A run that has been retried has left its cause.'
      ) : (
        <>
          A signal that started no run is under{' '}
          <a
            href={href('signals', {
              ...picked(params, 'tenantId', 'resourceId', 'payload'),
              started: 'false',
            })}
          >
            Signals
          </a>
          .
        </>
      )}
    </NoMatch>
  )
}

export function RunsPage(): ReactNode {
  const { params } = useRoute()
  const { isConfined, isOperator } = useCaller()
  const key = filterKey(params)
  const { ids, column, clear } = useSelection<RunListItem>(key)
  const above = (page: CountedPage | undefined): ReactNode => (
    <>
      <LinkedFilters example={page?.items[0]} />
      <div className="row wrap">
        <StatusFilter />
        <span className="row wrap push">
          {ids.length > 0 && (
            <>
              <strong>{numeral(ids.length)} selected</strong>
              <button type="button" className="link" onClick={clear}>
                Select none
              </button>
            </>
          )}
          <span className="muted">{page && countedRuns(page.total)}</span>
          {key && <ClearFilters />}
        </span>
      </div>
    </>
  )
  return (
    <Page title="Runs" actions={isOperator && <BulkActions params={params} selected={ids} onDone={clear} />}>
      <RunFilters />
      <List
        label="Runs"
        queryKey={['runs', key]}
        read={(page, options) => readCounted(runFilterOf(params), page, options)}
        columns={[isOperator && column, ...runColumns({ hasTenant: !isConfined })]}
        isCostly={params.has('payload') || params.has('errorMessage')}
        above={above}
        empty={<NoRuns params={params} />}
      />
    </Page>
  )
}
