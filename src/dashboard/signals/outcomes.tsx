// What became of a signal in each workflow that listened for it.
import { type UseQueryResult, useQuery } from '@tanstack/react-query'
import { Inbox } from 'lucide-react'
import type { ReactNode } from 'react'
import type { TriggerExplanation, TriggerOutcome } from '../../client/index.js'
import { href } from '../app/route.js'
import { api } from '../app/session.js'
import { POLL_MS } from '../ui/list.js'
import { Card } from '../ui/page.js'
import { Empty, Loaded } from '../ui/states.js'
import { type AnyStatus, Mark } from '../ui/status.js'
import { Table } from '../ui/table.js'

/** The last of each is said where the server gives no `detail`. */
const OUTCOMES: Record<TriggerOutcome, [AnyStatus, title: string, meaning?: string]> = {
  started: ['completed', 'Started'],
  disabled: ['skipped', 'Disabled', 'The workflow was switched off.'],
  overridden: ['skipped', 'Overridden', "The tenant's own workflow with this key took its place."],
  environment: ['skipped', 'Other environment'],
  resourceType: ['skipped', 'Other resource type'],
  filtered: ['skipped', 'Filtered out', "The workflow's filter was false."],
  filterFailed: ['failed', 'Expression failed'],
  throttled: ['skipped', 'Throttled', "The workflow's throttle skipped it."],
  concurrency: ['skipped', 'At the limit', "The workflow's concurrency limit skipped it."],
  pending: ['waiting', 'Still held', 'A debounce or startAt holds it, and it needs no replay.'],
  debounced: ['skipped', 'Debounced', 'A later signal took its place.'],
  unknown: ['pending', 'Unknown', 'Version 0.1.0 handled the signal, and recorded no reason.'],
}

export function useOutcomes(signalId: string): UseQueryResult<TriggerExplanation[]> {
  return useQuery({
    queryKey: ['outcomes', signalId],
    queryFn: ({ signal }) => api.explainSignal(signalId, { abortSignal: signal }),
    refetchInterval: ({ state }) =>
      (state.data?.some(({ outcome }) => outcome === 'pending') ?? true) && POLL_MS,
  })
}

/** A workflow that has been deleted goes by its key or id. */
function WorkflowLink({ entry: { definitionId, key } }: { entry: TriggerExplanation }): ReactNode {
  const { data } = useQuery({
    queryKey: ['workflow', definitionId],
    queryFn: () => api.getWorkflow(definitionId),
  })
  return <a href={href('workflows', definitionId)}>{data?.name ?? key ?? definitionId}</a>
}

function Reason({ entry: { outcome, detail, runId } }: { entry: TriggerExplanation }): ReactNode {
  const [status, title, meaning] = OUTCOMES[outcome]
  const [successor] = (outcome === 'debounced' && detail?.match(/trg_\w+/)) || []
  return (
    <>
      <span className="status" data-status={status}>
        <Mark status={status} />
        {title}
      </span>
      <p className="muted">
        {successor ? meaning : (detail ?? meaning)}{' '}
        {successor && <a href={href('signals', successor)}>Open that signal</a>}
        {runId && <a href={href('runs', runId)}>Open its run</a>}
      </p>
    </>
  )
}

export function Outcomes({ signalId }: { signalId: string }): ReactNode {
  return (
    <Card title="What each workflow did">
      <Loaded query={useOutcomes(signalId)}>
        {(entries) =>
          entries.length === 0 ? (
            <Empty icon={Inbox} title="No workflow listened for this type">
              It may still have ended a wait, or canceled a run.
            </Empty>
          ) : (
            <div className="wordy">
              <Table
                label="Outcomes"
                rows={entries}
                keyOf={({ definitionId }) => definitionId}
                columns={[
                  { title: 'Workflow', width: '32%', cell: (entry) => <WorkflowLink entry={entry} /> },
                  { title: 'Outcome', cell: (entry) => <Reason entry={entry} /> },
                ]}
              />
            </div>
          )
        }
      </Loaded>
    </Card>
  )
}
