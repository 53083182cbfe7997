// The controls of the list of runs. Every filter that the address can hold is in sight while it applies.
import { useQuery } from '@tanstack/react-query'
import { X } from 'lucide-react'
import type { ReactNode } from 'react'
import { ALL_TENANTS } from '../../base/limits.js'
import type { RunListItem, Workflow } from '../../client/index.js'
import { RUN_STATUSES } from '../../types/records.js'
import { setParams, useRoute } from '../app/route.js'
import { api } from '../app/session.js'
import { counted } from '../text/numbers.js'
import { Button, Choices } from '../ui/button.js'
import { Field } from '../ui/field.js'
import { FlagFilter, PayloadFilter, picked, TenantFilter, TextFilter, TimeFilter } from '../ui/filters.js'
import { Mark, Notice, statusWord } from '../ui/status.js'
import { tenantWord } from '../workflows/words.js'
import { statusesOf } from './filter.js'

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

export function RunFilters(): ReactNode {
  const { params } = useRoute()
  const hasAny = (...names: string[]): boolean => names.some((name) => params.has(name))
  return (
    <div className="filters">
      <TenantFilter />
      {hasAny('workflow') && <TextFilter name="workflow" label="Workflow key" />}
      {(hasAny('definitionId') || !hasAny('workflow')) && <WorkflowFilter />}
      {hasAny('definitionId', 'definitionVersion') && <TextFilter name="definitionVersion" label="Version" />}
      <TextFilter name="triggerType" label="Signal type" />
      <TextFilter name="resourceId" label="Resource id" />
      <TextFilter name="uniqueKey" label="Unique key" />
      <PayloadFilter />
      <TextFilter name="errorMessage" label="Error contains" />
      {(statusesOf(params).includes('failed') || hasAny('failedStep', 'errorCode')) && (
        <>
          <TextFilter name="failedStep" label="Failed step" />
          <TextFilter name="errorCode" label="Error code" />
        </>
      )}
      {(statusesOf(params).includes('paused') || hasAny('pausedByFault')) && (
        <FlagFilter name="pausedByFault" label="Paused by a fault" ifTrue="Yes" ifFalse="No" />
      )}
      <TimeFilter hasEnd />
    </div>
  )
}

export function StatusFilter(): ReactNode {
  const statuses = statusesOf(useRoute().params)
  return (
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
  )
}

/** The filters that only a link can set. A cause is described by `example`, one of the runs in the list. */
export function LinkedFilters({ example }: { example: RunListItem | undefined }): ReactNode {
  const { fingerprint, ids } = picked(useRoute().params, 'fingerprint', 'ids')
  const error = example?.error?.fingerprint === fingerprint ? example?.error : undefined
  const remove = (name: string): ReactNode => (
    <Button icon={X} onClick={() => setParams({ [name]: undefined })}>
      Remove this filter
    </Button>
  )
  return (
    <>
      {fingerprint && (
        <Notice
          status="failed"
          title="Only runs that are failed with this cause. "
          action={remove('fingerprint')}
        >
          {error && <p className="message">{error.message}</p>}
          <p className="muted">
            {error && [example?.workflowName, error.stepName].filter(Boolean).join(' › ')}
            <code className={error && 'after'}>{error?.code ?? fingerprint}</code>
          </p>
        </Notice>
      )}
      {ids && (
        <Notice
          status="pending"
          title={`Only ${counted(ids.split(',').length, 'run')}, by id.`}
          action={remove('ids')}
        />
      )}
    </>
  )
}
