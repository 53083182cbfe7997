// The causes of failure. A cause's figure is the number of runs that its link opens: those that are failed with it
// now. How often it has happened, retried runs included, is said beside that where it differs.
import { useQuery } from '@tanstack/react-query'
import { CircleCheck } from 'lucide-react'
import type { ReactNode } from 'react'
import type { Overview } from '../../client/index.js'
import { href, type Params, searchParamsOf } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import { runFilterOf } from '../runs/filter.js'
import { counted, numeral } from '../text/numbers.js'
import { POLL_MS } from '../ui/list.js'
import { Card } from '../ui/page.js'
import { Empty } from '../ui/states.js'
import { Table } from '../ui/table.js'
import { Ago } from '../ui/time.js'

const MOST_TENANTS = 5

type Cause = Overview['failures'][number]

interface CauseProps {
  cause: Cause
  /** The filters of the list of its runs. */
  params: Params
}

/** A failure under 0.1.0 has no fingerprint, so its runs are found by the longest part of its message that has no id. */
function filtersOf({ fingerprint, definitionId, stepName, code, message }: Cause): Params {
  if (fingerprint) return { definitionId, failedStep: stepName, fingerprint }
  const [errorMessage] = message.split(/\S*[\d…]\S*/).sort((a, b) => b.length - a.length)
  return { definitionId, failedStep: stepName, errorCode: code, errorMessage: errorMessage?.trim() }
}

function StillFailed({ cause, params }: CauseProps): ReactNode {
  const { data } = useQuery({
    queryKey: ['cause count', params],
    queryFn: () => api.countRuns(runFilterOf(searchParamsOf(params))),
    enabled: !cause.stillFailed,
    refetchInterval: POLL_MS * 5,
  })
  const runs = cause.stillFailed ?? data
  if (!runs) return null
  return (
    <>
      <strong className={runs.count > 0 ? undefined : 'muted'}>
        {numeral(runs.count)}
        {runs.capped && '+'}
      </strong>
      {cause.count > runs.count && <small className="clip muted">of {counted(cause.count, 'failure')}</small>}
    </>
  )
}

function CauseTenants({ cause: { tenants, tenantCount, stillFailed }, params }: CauseProps): ReactNode {
  const shown = tenants.slice(0, MOST_TENANTS)
  return (
    <span className="row wrap cause-tenants">
      {shown.map(({ tenantId, count }) => (
        <a key={tenantId} className="tag above" href={href('runs', { ...params, tenantId })}>
          {tenantId} {numeral(count)}
          {stillFailed?.capped && '+'}
        </a>
      ))}
      {tenantCount > shown.length && (
        <small className="muted">and {counted(tenantCount - shown.length, 'more tenant')}</small>
      )}
    </span>
  )
}

export function Failures({ overview, scope }: { overview: Overview; scope: Params }): ReactNode {
  const hasTenants = !useCaller().isConfined && !scope.tenantId
  const isOver = ({ stillFailed }: Cause): number => Number(stillFailed?.count === 0)
  const rows = overview.failures
    .toSorted((a, b) => isOver(a) - isOver(b))
    .map((cause) => ({
      cause,
      params: { ...scope, status: 'failed', ...filtersOf(cause), endedFrom: overview.from },
    }))
  const all = (
    <a className="push" href={href('runs', { ...scope, status: 'failed' })}>
      All failed runs
    </a>
  )
  return (
    <Card title="Failures by cause" beside={all}>
      {rows.length === 0 ? (
        <Empty icon={CircleCheck} title="No run failed in this time" />
      ) : (
        <Table<CauseProps>
          label="Failures by cause"
          rows={rows}
          keyOf={({ cause }) => cause.fingerprint ?? `${cause.lastRunId} ${cause.stepName} ${cause.message}`}
          columns={[
            {
              title: 'Cause',
              cell: ({ cause, params }) => (
                <>
                  <a className="row-link message" href={href('runs', params)}>
                    {cause.message || cause.code}
                  </a>
                  <span className="clip muted">
                    {[cause.workflowName, cause.stepName].filter(Boolean).join(' › ')}
                    <code className="after">{cause.code}</code>
                  </span>
                  {hasTenants && <CauseTenants cause={cause} params={params} />}
                </>
              ),
            },
            { title: 'Still failed', width: 112, isNumber: true, cell: (row) => <StillFailed {...row} /> },
            {
              title: 'Latest',
              width: 116,
              from: 'medium',
              isNumber: true,
              cell: ({ cause: { lastRunId, lastAt } }) => (
                <a className="above" href={href('runs', lastRunId)}>
                  <Ago at={lastAt} />
                </a>
              ),
            },
          ]}
        />
      )}
    </Card>
  )
}
