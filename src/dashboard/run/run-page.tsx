import { type ReactNode, useRef } from 'react'
import type { Step } from '../../client/index.js'
import { href, setParams, useRoute } from '../app/route.js'
import { useCaller } from '../app/session.js'
import { endOf, ReplayTag } from '../runs/columns.js'
import { Dialogs } from '../ui/command.js'
import { picked } from '../ui/filters.js'
import { Facts, Page } from '../ui/page.js'
import { Failure, Loading, Stale } from '../ui/states.js'
import { Status } from '../ui/status.js'
import { Elapsed, Moment } from '../ui/time.js'
import { RunActions } from './actions.js'
import { ChildRuns } from './children.js'
import { Inspector } from './inspector.js'
import { useLiveRun } from './live-run.js'
import { EarlierRuns } from './restarts.js'
import { History, RunValues } from './run-details.js'
import { RunGraph } from './run-graph.js'
import { LiveView, type RunView, useRunView } from './run-view.js'
import { Situation } from './situation.js'
import { failedStep, unfinishedSteps } from './standing.js'
import { isBody } from './tree.js'
import { Waterfall } from './waterfall.js'

function RunFacts({ view: { run, signal } }: { view: RunView }): ReactNode {
  const { tenantId, definitionId, definitionVersion, triggerId, parentRunId, uniqueKey, startedAt } = run
  const { resourceId } = signal ?? {}
  return (
    <Facts
      isAcross
      facts={{
        Tenant: <a href={href('runs', { tenantId })}>{tenantId}</a>,
        Workflow: (
          <a href={href('workflows', definitionId, { version: `${definitionVersion}` })}>
            Version {definitionVersion}
          </a>
        ),
        Signal: <a href={href('signals', triggerId)}>{signal?.type ?? 'Open'}</a>,
        Resource: resourceId && <a href={href('runs', { tenantId, resourceId })}>{resourceId}</a>,
        'Started by': parentRunId && (
          <a href={href('runs', parentRunId, { child: run.firstRunId ?? run.id })}>Parent run</a>
        ),
        'Restarted from': run.firstRunId && <EarlierRuns run={run} />,
        'Unique key': uniqueKey && (
          <a href={href('runs', { tenantId, definitionId, uniqueKey })}>{uniqueKey}</a>
        ),
        Created: <Moment at={run.createdAt} />,
        Expires: run.expiresAt && <Moment at={run.expiresAt} />,
        Duration: startedAt && <Elapsed from={startedAt} to={endOf(run)} />,
      }}
    />
  )
}

function RunBody({ view }: { view: RunView }): ReactNode {
  const { tree, workflow, isPartial } = view
  const { step: stepId = '', child } = picked(useRoute().params, 'step', 'child')
  const chosen = child ? tree.steps.find((step) => step.childRunId === child) : tree.byId.get(stepId)
  // Until the user chooses a step, show the failed or unfinished one. With many unfinished steps that choice would
  // keep jumping, so the last top-level step is shown instead.
  const unfinished = unfinishedSteps(tree)
  const fallback = unfinished.length > 3 ? tree.children.get(undefined)?.at(-1) : unfinished[0]
  const faulty = view.run.pauseReason && tree.steps.find(isBody)
  const suggested = failedStep(view) ?? faulty ?? fallback ?? tree.children.get(undefined)?.at(-1)
  const selected = chosen ?? (isPartial ? undefined : suggested)
  const inspector = useRef<HTMLDivElement>(null)
  const select = (step: Step | undefined): void => setParams({ step: step?.id, child: undefined }, 'replace')
  function show(step: Step): void {
    select(step)
    inspector.current?.scrollIntoView({ block: 'nearest' })
  }
  return (
    <>
      <RunFacts view={view} />
      <Situation view={view} onShow={show} />
      <div className="card">
        <RunGraph {...{ workflow, tree, isPartial, selected }} onSelect={select} />
      </div>
      <div className="columns run-columns">
        <Waterfall view={view} selected={selected} onSelect={select} />
        <div ref={inspector} className="inspector">
          {selected && <Inspector key={selected.id} view={view} step={selected} />}
        </div>
        <div className="stack">
          <ChildRuns view={view} />
          <RunValues view={view} />
          <History view={view} />
        </div>
      </div>
    </>
  )
}

function LoadedRun({ view, fault }: { view: RunView; fault: Error | undefined }): ReactNode {
  const { run, workflow } = view
  return (
    <Page
      title={workflow.name ?? 'Run'}
      within={['Runs', run.id]}
      beside={
        <span className="row" aria-live="polite">
          <Status status={run.status} isPill />
          <ReplayTag run={run} />
        </span>
      }
      actions={useCaller().isOperator && <RunActions view={view} />}
    >
      <Stale error={fault} />
      <RunBody view={view} />
    </Page>
  )
}

export function RunPage({ id }: { id: string }): ReactNode {
  const live = useLiveRun(id)
  const view = useRunView(live)
  return (
    <LiveView value={view}>
      <Dialogs>
        {view ? (
          <LoadedRun view={view} fault={live.fault} />
        ) : (
          <Page title="Run" within={['Runs', id]}>
            <div className="card">
              {live.fault ? <Failure error={live.fault} onRetry={live.refresh} /> : <Loading />}
            </div>
          </Page>
        )}
      </Dialogs>
    </LiveView>
  )
}
