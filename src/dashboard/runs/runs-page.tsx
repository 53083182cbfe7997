import { useQuery } from '@tanstack/react-query'
import { Inbox, SearchX } from 'lucide-react'
import type { ReactNode } from 'react'
import { ALL_TENANTS } from '../../base/limits.js'
import type { Workflow } from '../../client/index.js'
import { RUN_STATUSES } from '../../types/records.js'
import { href, setParams, useRoute } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import { Choices } from '../ui/button.js'
import { Field } from '../ui/field.js'
import {
  ClearFilters,
  filterKey,
  PayloadFilter,
  picked,
  TenantFilter,
  TextFilter,
  TimeFilter,
} from '../ui/filters.js'
import { List, POLL_MS } from '../ui/list.js'
import { Page } from '../ui/page.js'
import { Empty } from '../ui/states.js'
import { Mark, statusWord } from '../ui/status.js'
import { tenantWord } from '../workflows/words.js'
import { BulkActions, countedRuns } from './bulk.js'
import { runColumns } from './columns.js'
import { runFilterOf, statusesOf } from './filter.js'

const STATUS_CHOICES = RUN_STATUSES.map((status) => {
  const content = (
    <>
      <Mark status={status} />
      {statusWord(status)}
    </>
  )
  return [status, content] as const
})

const MOST_CHOICES = 200

type Choice = Pick<Workflow, 'id' | 'name' | 'tenantId'>

/** Large definitions make short pages, so this may take several. */
async function newestWorkflows(tenantId: string | undefined): Promise<Choice[]> {
  const choices: Choice[] = []
  let cursor: string | undefined
  do {
    const page = await api.listWorkflows({ tenantId, limit: MOST_CHOICES - choices.length, cursor })
    choices.push(...page.items.map(({ id, name, tenantId }) => ({ id, name, tenantId })))
    cursor = page.nextCursor
  } while (cursor && choices.length < MOST_CHOICES)
  return choices
}

/** The newest workflows that may have run for a tenant, or for any, by name. */
async function workflowsFor(tenantId: string | undefined): Promise<Choice[]> {
  const lists = await Promise.all([tenantId, ALL_TENANTS].map(newestWorkflows))
  const byId = new Map(lists.flat().map((each) => [each.id, each]))
  return [...byId.values()].sort((a, b) => a.name.localeCompare(b.name))
}

function WorkflowFilter(): ReactNode {
  const { definitionId = '', tenantId } = picked(useRoute().params, 'definitionId', 'tenantId')
  const { data: choices = [] } = useQuery({
    queryKey: ['workflow choices', tenantId],
    queryFn: () => workflowsFor(tenantId),
    staleTime: 60_000,
  })
  return (
    <Field label="Workflow">
      {(field) => (
        <select
          {...field}
          value={definitionId}
          onChange={({ target }) => setParams({ definitionId: target.value })}
        >
          <option value="">All workflows</option>
          {choices.map((each) => (
            <option key={each.id} value={each.id}>
              {each.name} ({tenantWord(each.tenantId)})
            </option>
          ))}
          {definitionId && !choices.some(({ id }) => id === definitionId) && <option>{definitionId}</option>}
        </select>
      )}
    </Field>
  )
}

export function RunsPage(): ReactNode {
  const { params } = useRoute()
  const { isConfined, isOperator } = useCaller()
  const key = filterKey(params)
  const statuses = statusesOf(params)
  const isCostly = params.has('payload')
  const count = useQuery({
    queryKey: ['run count', key],
    queryFn: ({ signal }) => api.countRuns(runFilterOf(params), { abortSignal: signal }),
    refetchInterval: !isCostly && POLL_MS,
  })
  const empty = key ? (
    <Empty icon={SearchX} title="No run matches" action={<ClearFilters />}>
      Ids and values must match whole, and <code>id=7</code> is not <code>id="7"</code>. A signal that started
      no run is under{' '}
      <a href={href('signals', picked(params, 'tenantId', 'resourceId', 'payload'))}>Signals</a>.
    </Empty>
  ) : (
    <Empty icon={Inbox} title="No runs yet">
      A run starts when a signal matches a workflow. Send one with <code>engine.emit</code> or{' '}
      <code>millrace emit</code>.
    </Empty>
  )
  return (
    <Page title="Runs" actions={isOperator && <BulkActions params={params} />}>
      <div className="filters">
        <TenantFilter />
        <WorkflowFilter />
        <TextFilter name="triggerType" label="Signal type" />
        <TextFilter name="resourceId" label="Resource id" />
        {params.has('uniqueKey') && <TextFilter name="uniqueKey" label="Unique key" />}
        <PayloadFilter />
        <TimeFilter />
        {(statuses.includes('failed') || params.has('failedStep') || params.has('errorCode')) && (
          <>
            <TextFilter name="failedStep" label="Failed step" />
            <TextFilter name="errorCode" label="Error code" />
          </>
        )}
      </div>
      <div className="row wrap">
        <Choices
          label="Status"
          options={STATUS_CHOICES}
          isChosen={(status) => statuses.includes(status)}
          onChoose={(status) => {
            const next = statuses.includes(status)
              ? statuses.filter((each) => each !== status)
              : [...statuses, status]
            setParams({ status: next.join(',') })
          }}
        />
        <span className="row push">
          <span className="muted">{count.data && countedRuns(count.data)}</span>
          {key && <ClearFilters />}
        </span>
      </div>
      <List
        label="Runs"
        queryKey={['runs', key]}
        read={(page, options) => api.listRuns({ ...runFilterOf(params), ...page }, options)}
        columns={runColumns({ hasTenant: !isConfined })}
        isCostly={isCostly}
        empty={empty}
      />
    </Page>
  )
}
