import { keepPreviousData, useQuery } from '@tanstack/react-query'
import { type ReactNode, useState } from 'react'
import type { Workflow } from '../../client/index.js'
import { allSteps } from '../../definition/walk.js'
import { href, useRoute } from '../app/route.js'
import { api, statusOf } from '../app/session.js'
import { Graph } from '../graph/graph.js'
import { span } from '../text/times.js'
import { POLL_MS } from '../ui/list.js'
import { Card, Facts, Page } from '../ui/page.js'
import { Loaded, Stale } from '../ui/states.js'
import { Notice } from '../ui/status.js'
import { Table } from '../ui/table.js'
import { Ago, Moment } from '../ui/time.js'
import { Value } from '../ui/value.js'
import { WorkflowSwitch } from './switch.js'
import { scheduleOf, tenantWord } from './words.js'

const BOOKKEEPING = ['id', 'version', 'isEnabled', 'createdAt', 'updatedAt', 'nextTicks']

function definitionOf(workflow: Workflow): Record<string, unknown> {
  const { name, steps, ...others } = workflow
  const fields = Object.entries({ name, ...others, steps })
  return Object.fromEntries(fields.filter(([field]) => !BOOKKEEPING.includes(field)))
}

function changedFields(workflow: Workflow, before: Workflow | undefined): string {
  if (!before) return 'created'
  const [now, then] = [definitionOf(workflow), definitionOf(before)]
  const fields = Object.keys({ ...then, ...now })
  return fields.filter((field) => JSON.stringify(now[field]) !== JSON.stringify(then[field])).join(', ')
}

/** What the table of versions shows of one. */
interface VersionSummary extends Pick<Workflow, 'id' | 'version' | 'updatedAt'> {
  changes: string
}

/** Reads the versions a page at a time, and keeps none of their definitions. */
async function readVersions(id: string, abortSignal: AbortSignal): Promise<VersionSummary[]> {
  const summaries: VersionSummary[] = []
  let before: Workflow | undefined
  let cursor: string | undefined
  do {
    const page = await api.listWorkflowVersions(id, { limit: 1000, cursor }, { abortSignal })
    for (const workflow of page.items) {
      const { version, updatedAt } = workflow
      summaries.push({ id, version, updatedAt, changes: changedFields(workflow, before) })
      before = workflow
    }
    cursor = page.nextCursor
  } while (cursor)
  return summaries
}

function Versions({ versions, shown }: { versions: VersionSummary[]; shown: Workflow }): ReactNode {
  return (
    <Card title="Versions">
      <Table
        label="Versions"
        rows={versions.toReversed()}
        keyOf={({ version }) => `${version}`}
        columns={[
          {
            title: 'Version',
            width: 104,
            cell: ({ id, version }) => (
              <a
                className="row-link"
                href={href('workflows', id, { version: `${version}` })}
                aria-current={version === shown.version}
              >
                Version {version}
              </a>
            ),
          },
          { title: 'Changes', cell: ({ changes }) => changes },
          {
            title: 'Saved',
            width: 144,
            isNumber: true,
            cell: (each) => <Moment at={each.updatedAt} isMuted />,
          },
        ]}
      />
    </Card>
  )
}

function Ticks({ ticks }: { ticks: string[] }): ReactNode {
  return (
    <Card title="Next ticks">
      {ticks.length === 0 && <p className="padded muted">A disabled workflow does not tick.</p>}
      <ol className="entries listed" hidden={ticks.length === 0}>
        {ticks.map((tick) => (
          <li key={tick}>
            <Moment at={tick} />
            <span className="muted number">
              <Ago at={tick} />
            </span>
          </li>
        ))}
      </ol>
    </Card>
  )
}

function WorkflowBody(props: {
  shown: Workflow
  versions: VersionSummary[]
  ticks: string[] | undefined
}): ReactNode {
  const { shown, versions, ticks } = props
  const [selected, setSelected] = useState<string>()
  const step = [...allSteps(shown)].find(({ name }) => name === selected)
  const { id, triggerType, concurrency, throttle, debounce, timeoutMs, expiresAfterMs } = shown
  const newest = versions.at(-1)?.version
  return (
    <>
      {shown.description && <p className="muted">{shown.description}</p>}
      <Facts
        isAcross
        facts={{
          Tenant: tenantWord(shown.tenantId),
          Key: shown.key && <code>{shown.key}</code>,
          Version: shown.version,
          Signal: triggerType && <a href={href('signals', { type: triggerType })}>{triggerType}</a>,
          Schedule: shown.cronExpression && <code>{scheduleOf(shown)}</code>,
          Filter: shown.filter && <code>{shown.filter}</code>,
          Timeout: timeoutMs !== undefined && span(timeoutMs),
          'Expires after': expiresAfterMs !== undefined && span(expiresAfterMs),
          Concurrency: concurrency?.limit,
          Throttle: throttle && `${throttle.limit} in ${span(throttle.windowMs)}`,
          Debounce: debounce && span(debounce.windowMs),
        }}
      />
      {shown.version !== newest && (
        <Notice status="waiting" title="This is an earlier version. ">
          New runs follow <a href={href('workflows', id)}>version {newest}</a>.
        </Notice>
      )}
      <div className="card tall">
        <Graph
          workflow={shown}
          selected={selected}
          onSelect={(name) => setSelected(name === selected ? undefined : name)}
        />
      </div>
      <div className="columns">
        <div className="card padded values">
          <Value
            title={step ? `Step ${step.name}` : 'Definition'}
            value={step ?? definitionOf(shown)}
            lines={40}
          />
        </div>
        <div className="stack">
          {ticks && <Ticks ticks={ticks} />}
          <Versions versions={versions} shown={shown} />
        </div>
      </div>
    </>
  )
}

export function WorkflowPage({ id }: { id: string }): ReactNode {
  const wanted = Number(useRoute().params.get('version'))
  const current = useQuery({
    queryKey: ['workflow', id],
    queryFn: () => api.getWorkflow(id),
    refetchInterval: POLL_MS,
  })
  // A deleted workflow still has its versions.
  const versions = useQuery({
    queryKey: ['versions', id, current.data?.version],
    queryFn: ({ signal }) => readVersions(id, signal),
    enabled: current.isFetched,
  })
  const number = (versions.data?.find(({ version }) => version === wanted) ?? versions.data?.at(-1))?.version
  const chosen = useQuery({
    queryKey: ['shown version', id, number],
    queryFn: ({ signal }) => api.getWorkflowVersion(id, number ?? 0, { abortSignal: signal }),
    enabled: number !== undefined,
    placeholderData: keepPreviousData,
  })
  const shown = chosen.data
  const isGone = statusOf(current.error) === 404
  return (
    <Page
      title={shown?.name ?? 'Workflow'}
      within={['Workflows', id]}
      actions={
        shown && (
          <>
            {current.data && !isGone && <WorkflowSwitch workflow={current.data} />}
            <a className="button after" href={href('runs', { definitionId: id })}>
              See its runs
            </a>
          </>
        )
      }
    >
      {shown && !isGone && <Stale error={current.error} />}
      <Loaded query={versions}>
        {(all) => (
          <Loaded query={chosen}>
            {(version) => <WorkflowBody shown={version} versions={all} ticks={current.data?.nextTicks} />}
          </Loaded>
        )}
      </Loaded>
    </Page>
  )
}
