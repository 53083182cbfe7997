import type { ReactNode } from 'react'
import type { Run, RunListItem } from '../../client/index.js'
import { href } from '../app/route.js'
import { Mark, Status } from '../ui/status.js'
import type { Column } from '../ui/table.js'
import { Elapsed, Moment } from '../ui/time.js'

export function endOf(run: Run | RunListItem): string | undefined {
  return run.completedAt ?? run.failedAt ?? run.canceledAt
}

export function ReplayTag({ run }: { run: Run | RunListItem }): ReactNode {
  return run.isReplay && <span className="tag">{run.isDryRun ? 'dry run' : 'replay'}</span>
}

/** What the run is about: its resource or, for a job without one, its unique key. */
function subjectOf({ resourceId, uniqueKey }: RunListItem): string | undefined {
  return resourceId ?? uniqueKey
}

function Name({ run }: { run: RunListItem }): ReactNode {
  return (
    <span className="row">
      <span className="narrow-only status">
        <Mark status={run.status} isNamed />
      </span>
      <a className="row-link clip" href={href('runs', run.id)}>
        {run.workflowName}
      </a>
      <ReplayTag run={run} />
      {run.restartedAs && <span className="tag">restarted</span>}
      {run.parentRunId && <span className="tag">child</span>}
    </span>
  )
}

function Cause({ run }: { run: RunListItem }): ReactNode {
  const { error = run.pauseReason, cancelReason, triggerType } = run
  if (!error) return <span className="muted">{cancelReason ?? triggerType}</span>
  return (
    <>
      {error.stepName && <span className="muted">{error.stepName}: </span>}
      <span className="danger">{error.message}</span>
    </>
  )
}

export function runColumns({ hasTenant }: { hasTenant: boolean }): (Column<RunListItem> | false)[] {
  return [
    { title: 'Status', width: 124, from: 'medium', cell: (run) => <Status status={run.status} /> },
    {
      title: 'Workflow',
      cell: (run) => (
        <>
          <Name run={run} />
          <span className="narrow-only clip muted">
            {[hasTenant && run.tenantId, subjectOf(run), (run.error ?? run.pauseReason)?.message]
              .filter(Boolean)
              .join(' · ')}
          </span>
        </>
      ),
    },
    hasTenant && { title: 'Tenant', width: '11%', from: 'medium', cell: (run) => run.tenantId },
    {
      title: 'Resource or key',
      width: '13%',
      from: 'medium',
      cell: (run) => <code>{subjectOf(run)}</code>,
    },
    { title: 'Signal or error', width: '28%', from: 'wide', cell: (run) => <Cause run={run} /> },
    {
      title: 'Duration',
      width: 84,
      from: 'medium',
      isNumber: true,
      cell: (run) => run.startedAt && <Elapsed from={run.startedAt} to={endOf(run)} />,
    },
    {
      title: 'Created',
      width: 144,
      isNumber: true,
      cell: (run) => <Moment at={run.createdAt} isMuted />,
    },
  ]
}
