import { SearchX, Workflow as WorkflowIcon } from 'lucide-react'
import type { ReactNode } from 'react'
import { ALL_TENANTS } from '../../base/limits.js'
import type { Workflow } from '../../client/index.js'
import { isFunction } from '../../definition/function-shape.js'
import { href, useRoute } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import { ClearFilters, picked, TenantFilter, TextFilter } from '../ui/filters.js'
import { List } from '../ui/list.js'
import { Page } from '../ui/page.js'
import { Empty } from '../ui/states.js'
import type { Column } from '../ui/table.js'
import { Ago } from '../ui/time.js'
import { WorkflowSwitch } from './switch.js'
import { scheduleOf, tenantWord } from './words.js'

function Start({ workflow }: { workflow: Workflow }): ReactNode {
  const start = scheduleOf(workflow) ?? workflow.triggerType
  if (!start) return <span className="muted">request</span>
  const filters = [workflow.environmentFilter, workflow.resourceTypeFilter, workflow.filter].filter(Boolean)
  return (
    <>
      <code>{start}</code>
      {filters.length > 0 && <code className="clip muted second-line">only {filters.join(', ')}</code>}
    </>
  )
}

const COLUMNS: Column<Workflow>[] = [
  {
    title: 'Workflow',
    cell: ({ id, name, key, tenantId, steps }) => (
      <>
        <a className="row-link" href={href('workflows', id)}>
          {name}
        </a>
        {isFunction({ steps }) && <span className="tag after">function</span>}
        <code className="muted after" data-from="wide">
          {key}
        </code>
        <span className="narrow-only clip muted">{tenantWord(tenantId)}</span>
      </>
    ),
  },
  { title: 'Tenant', width: '13%', from: 'medium', cell: (workflow) => tenantWord(workflow.tenantId) },
  {
    title: 'Starts on',
    width: '22%',
    from: 'medium',
    cell: (workflow) => <Start workflow={workflow} />,
  },
  {
    title: 'Next tick',
    width: 116,
    from: 'medium',
    cell: ({ nextTicks }) => nextTicks?.[0] && <Ago at={nextTicks[0]} />,
  },
  { title: 'Version', width: 90, from: 'wide', cell: (workflow) => workflow.version },
  { title: 'Changed', width: 116, from: 'wide', cell: (workflow) => <Ago at={workflow.updatedAt} /> },
  { title: 'State', width: 124, cell: (workflow) => <WorkflowSwitch workflow={workflow} /> },
]

export function WorkflowsPage(): ReactNode {
  const filter = picked(useRoute().params, 'tenantId', 'search')
  const { isConfined } = useCaller()
  const isOfTenant = !isConfined && (filter.tenantId ?? ALL_TENANTS) !== ALL_TENANTS
  return (
    <Page title="Workflows">
      <div className="filters few">
        <TextFilter name="search" label="Name or key" />
        <TenantFilter />
      </div>
      <List
        label="Workflows"
        queryKey={['workflows', filter]}
        read={(page, options) => api.listWorkflows({ ...filter, ...page }, options)}
        columns={COLUMNS}
        empty={
          filter.search ? (
            <Empty icon={SearchX} title="No workflow matches" action={<ClearFilters />}>
              Names and keys were searched for “{filter.search}”. Deleted workflows are not listed.
            </Empty>
          ) : (
            <Empty
              icon={WorkflowIcon}
              title={isOfTenant ? 'This tenant has no workflows of its own' : 'No workflows yet'}
            >
              Save one with <code>engine.upsertWorkflow</code>, or from a file with{' '}
              <code>millrace apply</code>.
            </Empty>
          )
        }
      />
      {isOfTenant && (
        <p className="muted">
          The <a href={href('workflows', { ...filter, tenantId: ALL_TENANTS })}>workflows for all tenants</a>{' '}
          run for this one too.
        </p>
      )}
    </Page>
  )
}
