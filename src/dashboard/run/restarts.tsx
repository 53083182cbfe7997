// A function that calls `step.restart` makes a chain of runs, of which only the last can be unfinished.
import { useQuery } from '@tanstack/react-query'
import type { ReactNode } from 'react'
import type { Run } from '../../client/index.js'
import { href } from '../app/route.js'
import { api } from '../app/session.js'
import { POLL_MS } from '../ui/list.js'
import { Notice, statusWord } from '../ui/status.js'

/** Gives nothing for a run that has not restarted. */
export function useLastRun(run: Pick<Run, 'id' | 'restartedAs'> | undefined): Run | undefined {
  return useQuery({
    queryKey: ['last run', run?.id],
    queryFn: ({ signal }) => api.getLastRun(run?.id ?? '', { abortSignal: signal }),
    enabled: !!run?.restartedAs,
    refetchInterval: POLL_MS,
  }).data
}

export function Restarted({ run }: { run: Run }): ReactNode {
  const last = useLastRun(run)
  if (!run.restartedAs) return null
  return (
    <Notice status="completed" title="Restarted. ">
      The function went on in its <a href={href('runs', run.restartedAs)}>next run</a>.{' '}
      {last && (
        <>
          Its <a href={href('runs', last.id)}>latest run</a> {last.status === 'failed' ? 'has' : 'is'}{' '}
          {statusWord(last.status).toLowerCase()}.
        </>
      )}
    </Notice>
  )
}

export function EarlierRuns({ run: { restartedFrom, firstRunId } }: { run: Run }): ReactNode {
  return (
    <>
      {restartedFrom && <a href={href('runs', restartedFrom)}>Previous run</a>}
      {firstRunId && firstRunId !== restartedFrom && (
        <a className="after" href={href('runs', firstRunId)}>
          First run
        </a>
      )}
    </>
  )
}
