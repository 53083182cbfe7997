// A step records how its child run ended. The child can be retried from its own page after that, so its present
// status is read from the child itself.
import { keepPreviousData, useQuery } from '@tanstack/react-query'
import type { ReactNode } from 'react'
import type { Step, WorkflowStatus } from '../../client/index.js'
import { href } from '../app/route.js'
import { newestRuns } from '../runs/filter.js'
import { POLL_MS } from '../ui/list.js'
import { Card } from '../ui/page.js'
import { Status, statusWord } from '../ui/status.js'
import { Portions } from './entries.js'
import { nameOf } from './items.js'
import { useLastRun } from './restarts.js'
import type { RunView } from './run-view.js'

/** The statuses of this many children are read together. */
const BATCH = 50

/** Children in one batch share a request. One that has restarted has the status of the last run of its chain. */
function useStatus(id: string, batch = [id]): WorkflowStatus | undefined {
  const { data } = useQuery({
    queryKey: ['child runs', batch],
    queryFn: () => newestRuns({ ids: batch }, batch.length),
    placeholderData: keepPreviousData,
    refetchInterval: POLL_MS,
  })
  const child = data?.runs.find((run) => run.id === id)
  return useLastRun(child)?.status ?? (child?.restartedAs ? undefined : child?.status)
}

export function ChildLink({ id }: { id: string }): ReactNode {
  const status = useStatus(id)
  return (
    <>
      <a className="mono" href={href('runs', id)}>
        {id}
      </a>{' '}
      {status && <Status status={status} />}
    </>
  )
}

/** For a step that failed with its child. It says so if the child has been retried since. */
export function ChildSince({ id }: { id: string }): ReactNode {
  const status = useStatus(id)
  if (!status || status === 'failed' || status === 'canceled') return null
  return (
    <p>
      Its <a href={href('runs', id)}>child run</a> has been retried since, and is now{' '}
      {statusWord(status).toLowerCase()}. Retry this run to go on with the child's result.
    </p>
  )
}

function ChildRow({ view, step, batch }: { view: RunView; step: Step; batch: string[] }): ReactNode {
  const id = step.childRunId ?? ''
  const status = useStatus(id, batch)
  const definition = view.definitions.get(step.name)
  return (
    <>
      <a className="mono" href={href('runs', id)}>
        {id}
      </a>
      <span className="row wrap">
        {status && <Status status={status} />}
        {nameOf(view.tree, step)}
        {definition?.type === 'workflow' && definition.detach && <span className="tag">detached</span>}
      </span>
    </>
  )
}

export function ChildRuns({ view }: { view: RunView }): ReactNode {
  const starters = view.tree.steps.filter((step) => step.childRunId)
  if (starters.length === 0) return null
  function batchOf(place: number): string[] {
    const first = place - (place % BATCH)
    return starters.slice(first, first + BATCH).map((step) => step.childRunId ?? '')
  }
  return (
    <Card title="Child runs">
      <div className="listed">
        <Portions items={starters} keptAs="children">
          {(step, place) => <ChildRow view={view} step={step} batch={batchOf(place)} />}
        </Portions>
      </div>
    </Card>
  )
}
