import { useQuery } from '@tanstack/react-query'
import { type ReactNode, useMemo, useState } from 'react'
import type { Workflow } from '../../client/index.js'
import { isFunction } from '../../definition/function-shape.js'
import { allSteps } from '../../definition/walk.js'
import { href, useRoute } from '../app/route.js'
import { api, statusOf } from '../app/session.js'
import { drawWorkflow } from '../graph/draw.js'
import { Graph } from '../graph/graph.js'
import { fullMomentOf, span } from '../text/times.js'
import { POLL_MS } from '../ui/list.js'
import { Card, Facts, Page } from '../ui/page.js'
import { Loaded, Stale } from '../ui/states.js'
import { Notice } from '../ui/status.js'
import { Ago, Moment } from '../ui/time.js'
import { Value } from '../ui/value.js'
import { definitionOf } from './changes.js'
import { RecentCalls } from './recent-calls.js'
import { WorkflowSwitch } from './switch.js'
import { Comparison, readVersions, useVersion, type VersionSummary, Versions } from './versions.js'
import { scheduleOf, tenantWord, termsOf } from './words.js'

function Ticks({ ticks }: { ticks: string[] }): ReactNode {
  return (
    <Card title="Next ticks">
      {ticks.length === 0 && <p className="padded muted">A disabled workflow does not tick.</p>}
      <ol className="entries listed" hidden={ticks.length === 0}>
        {ticks.map((tick) => (
          <li key={tick}>
            <Moment at={tick}>{fullMomentOf(tick)}</Moment>
            <span className="muted number">
              <Ago at={tick} />
            </span>
          </li>
        ))}
      </ol>
    </Card>
  )
}

function WorkflowFacts({ workflow }: { workflow: Workflow }): ReactNode {
  const { triggerType, concurrency, throttle, debounce, timeoutMs, expiresAfterMs } = workflow
  const code = (text: string | undefined): ReactNode => text && <code>{text}</code>
  return (
    <Facts
      isAcross
      facts={{
        Tenant: tenantWord(workflow.tenantId),
        Key: code(workflow.key),
        Version: workflow.version,
        Signal: triggerType && <a href={href('signals', { type: triggerType })}>{triggerType}</a>,
        Schedule: code(scheduleOf(workflow)),
        'Only in environment': code(workflow.environmentFilter),
        'Only for resource type': code(workflow.resourceTypeFilter),
        Filter: code(workflow.filter),
        'Canceled by': code(workflow.cancelOn?.map(({ signal }) => signal).join(', ')),
        Timeout: timeoutMs !== undefined && span(timeoutMs),
        'Expires after': expiresAfterMs !== undefined && span(expiresAfterMs),
        Concurrency: concurrency && `${concurrency.limit}${termsOf(concurrency)}`,
        Throttle: throttle && `${throttle.limit} in ${span(throttle.windowMs)}${termsOf(throttle)}`,
        Debounce: debounce && `${span(debounce.windowMs)}${termsOf(debounce)}`,
      }}
    />
  )
}

interface BodyProps {
  shown: Workflow
  versions: VersionSummary[]
  /** The workflow as it is now. */
  current: Workflow | undefined
  isDeleted: boolean
}

/** Says how what is shown differs from what new runs follow, or from what the address asked for. */
function Caveats({ shown, versions, isDeleted }: BodyProps): ReactNode {
  const asked = useRoute().params.get('version')
  const newest = versions.at(-1)?.version
  return (
    <>
      {isDeleted && (
        <Notice status="canceled" title="This workflow was deleted. ">
          It starts no more runs, and does not tick. Its versions and its runs are kept.
        </Notice>
      )}
      {asked && !versions.some(({ version }) => version === Number(asked)) && (
        <Notice status="waiting" title={`There is no version ${asked}. `}>
          This is the newest, version {newest}.
        </Notice>
      )}
      {shown.version !== newest && (
        <Notice status="waiting" title="This is an earlier version. ">
          {isDeleted ? 'The last was' : 'New runs, and any ticks, follow'}{' '}
          <a href={href('workflows', shown.id)}>version {newest}</a>.
        </Notice>
      )}
    </>
  )
}

function WorkflowBody(props: BodyProps): ReactNode {
  const { shown, versions, current } = props
  const [selected, setSelected] = useState<string>()
  const drawing = useMemo(() => drawWorkflow(shown), [shown])
  const step = [...allSteps(shown)].find(({ name }) => name === selected)
  const ticks = current?.version === shown.version && current.nextTicks
  return (
    <>
      <Caveats {...props} />
      {shown.description && <p className="muted">{shown.description}</p>}
      <WorkflowFacts workflow={shown} />
      {isFunction(shown) ? (
        <RecentCalls workflow={shown} />
      ) : (
        <div className="card tall">
          <Graph
            drawing={drawing}
            selected={selected}
            onSelect={(name) => setSelected(name === selected ? undefined : name)}
          />
        </div>
      )}
      {step && (
        <div className="card padded values">
          <Value title={`Step ${step.name}`} value={step} lines={40} />
        </div>
      )}
      <div className="columns">
        <div className="stack">
          <Versions versions={versions} shown={shown} />
          <Comparison versions={versions} shown={shown} />
        </div>
        <div className="stack">
          {ticks && <Ticks ticks={ticks} />}
          <div className="card padded values">
            <Value title="Definition" value={definitionOf(shown)} lines={40} />
          </div>
        </div>
      </div>
    </>
  )
}

export function WorkflowPage({ id }: { id: string }): ReactNode {
  const wanted = Number(useRoute().params.get('version'))
  const latest = useQuery({
    queryKey: ['workflow', id],
    // A deleted workflow is not found, and still has its versions.
    queryFn: () =>
      api.getWorkflow(id).catch((error) => (statusOf(error) === 404 ? null : Promise.reject(error))),
    refetchInterval: POLL_MS,
  })
  const current = latest.data ?? undefined
  const versions = useQuery({
    queryKey: ['versions', id, current?.version],
    queryFn: ({ signal }) => readVersions(id, signal),
    enabled: latest.isFetched,
  })
  const number = (versions.data?.find(({ version }) => version === wanted) ?? versions.data?.at(-1))?.version
  const chosen = useVersion(id, number)
  const shown = chosen.data
  return (
    <Page
      title={shown?.name ?? 'Workflow'}
      within={['Workflows', id]}
      beside={shown && isFunction(shown) && <span className="tag">function</span>}
      actions={
        shown && (
          <>
            {current && <WorkflowSwitch workflow={current} />}
            <a className="button after" href={href('schedules', { definitionId: id })}>
              See its schedules
            </a>
            <a className="button" href={href('runs', { definitionId: id })}>
              See its runs
            </a>
          </>
        )
      }
    >
      {shown && <Stale error={latest.error} />}
      <Loaded query={versions}>
        {(all) => (
          <Loaded query={chosen}>
            {(version) => (
              <WorkflowBody
                shown={version}
                versions={all}
                current={current}
                isDeleted={latest.data === null}
              />
            )}
          </Loaded>
        )}
      </Loaded>
    </Page>
  )
}
