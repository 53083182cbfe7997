import { useQuery } from '@tanstack/react-query'
import { Ban, CornerDownRight, Pause, Play, RotateCw } from 'lucide-react'
import type { ReactNode } from 'react'
import type { Run, Step } from '../../client/index.js'
import { hasEnded } from '../../types/records.js'
import { api } from '../app/session.js'
import { ReasonField, reasonOf, UpgradeFirst, versionIn } from '../runs/fields.js'
import { Replay } from '../signals/replay.js'
import { Button } from '../ui/button.js'
import { Ask, Confirmation, useCommand } from '../ui/command.js'
import type { RunView } from './run-view.js'

/** Offers to retry on the workflow's latest version, if the run is on an earlier one. */
function NewerVersion({ run: { definitionId, definitionVersion } }: { run: Run }): ReactNode {
  const { data } = useQuery({
    queryKey: ['workflow', definitionId],
    queryFn: () => api.getWorkflow(definitionId),
  })
  if (!data || data.version <= definitionVersion) return null
  return (
    <UpgradeFirst>
      Upgrade it first, from version {definitionVersion} to the latest, which is {data.version}
    </UpgradeFirst>
  )
}

function Retry({ view: { run, tree } }: { view: RunView }): ReactNode {
  const wasRolledBack = tree.steps.some(({ name }) => name.endsWith(':compensate'))
  const send = (form: FormData): Promise<string> =>
    api.retryRun(run.id, versionIn(form)).then(() => 'Retried the run')
  return (
    <Ask
      icon={RotateCw}
      look="primary"
      dialog={(onClose) => (
        <Confirmation title="Retry this run?" verb="Retry run" send={send} onClose={onClose}>
          <p>
            It goes on from each failed step.{' '}
            {wasRolledBack
              ? 'Steps that were rolled back run again, with new idempotency keys.'
              : 'Completed steps do not run again.'}
          </p>
          <NewerVersion run={run} />
        </Confirmation>
      )}
    >
      Retry
    </Ask>
  )
}

export function RetryFrom({ run, step: { name } }: { run: Run; step: Step }): ReactNode {
  const send = (form: FormData): Promise<string> =>
    api.retryRun(run.id, { fromStep: name, ...versionIn(form) }).then(() => `Retried the run from ${name}`)
  return (
    <Ask
      icon={CornerDownRight}
      dialog={(onClose) => (
        <Confirmation title={`Retry from ${name}?`} verb="Retry from this step" send={send} onClose={onClose}>
          <p>
            This step and all after it run again, even those that completed. They get new idempotency keys, so
            their effects, such as a charge, happen a second time. Nothing is undone first.
          </p>
          <NewerVersion run={run} />
        </Confirmation>
      )}
    >
      Retry from here
    </Ask>
  )
}

function Cancel({ run }: { run: Run }): ReactNode {
  const send = (form: FormData): Promise<string> =>
    api.cancelRun(run.id, reasonOf(form)).then(() => 'Canceled the run')
  return (
    <Ask
      icon={Ban}
      dialog={(onClose) => (
        <Confirmation title="Cancel this run?" verb="Cancel run" isDestructive send={send} onClose={onClose}>
          <p>
            Its running handlers and child runs are stopped, and completed steps that have a compensation are
            undone.
          </p>
          <ReasonField />
        </Confirmation>
      )}
    >
      Cancel
    </Ask>
  )
}

function PauseOrResume({ run: { id, status } }: { run: Run }): ReactNode {
  const isPaused = status === 'paused'
  const toggle = useCommand(() =>
    isPaused
      ? api.resumeRun(id).then(() => 'Resumed the run')
      : api.pauseRun(id).then(() => 'Paused the run'),
  )
  return (
    <Button icon={isPaused ? Play : Pause} look={isPaused ? 'primary' : undefined} onClick={toggle}>
      {isPaused ? 'Resume' : 'Pause'}
    </Button>
  )
}

export function RunActions({ view }: { view: RunView }): ReactNode {
  const { run } = view
  return (
    <>
      <Replay signalId={run.triggerId} definitionId={run.definitionId} />
      {!hasEnded(run.status) && <PauseOrResume run={run} />}
      {!hasEnded(run.status) && <Cancel run={run} />}
      {run.status === 'failed' && <Retry view={view} />}
    </>
  )
}
